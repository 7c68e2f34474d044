"""LLRs against counted errors, and coded links."""

import numpy as np
import pytest
from sionna.phy import config
from support import SEVERE

from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink
from iqi_sionna.simulation import Experiment, run
from iqi_sionna.spec.receivers import RECEIVERS

QUICK = ("differential", "wl")


@pytest.mark.statistical
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n not in QUICK)) for n in RECEIVERS]
)
def test_bits_are_wrong_about_as_often_as_their_llrs_say(name):
    row = RECEIVERS[name]
    kind = DifferentialLink if row.waveform == "differential" else CoherentLink
    link = kind(name, channel_model=make_channel("itu-va", 300), hard_out=False, **SEVERE)
    config.seed = 1
    for snr_db in (3, 20):
        bits, llrs = (x.numpy() for x in link(60, snr_db=snr_db))
        size, wrong = np.abs(llrs), (llrs > 0) != bits
        said = 1 / (1 + np.exp(np.minimum(size, 50)))
        # Receivers that are unaware of imbalance are too cautious where it dominates.
        lowest = 0.15 if name in ("coherent", "coherent-ls") and snr_db == 20 else 0.45
        for low, high, most in ((0, 1, 1.25), (1, 2, 1.6), (2, 4, 2.1)):
            chosen = (size >= low) & (size < high)
            assert lowest < wrong[chosen].sum() / said[chosen].sum() < most, (snr_db, low)
        # An uncompensated TX image can move a block right onto a wrong symbol.
        share = 2e-3 if name in ("differential", "rx-only") else 3e-4
        assert wrong[size > 10].sum() <= np.ceil(share * np.sum(size > 10))


@pytest.mark.long
def test_an_image_is_not_taken_to_average_out_over_antennas():
    channel = make_channel("itu-va", 300, num_rx_ant=4)
    link = DifferentialLink(num_bits_per_symbol=3, channel_model=channel, hard_out=False, **SEVERE)
    config.seed = 1
    bits, llrs = (x.numpy() for x in link(60, snr_db=20))
    chosen = (np.abs(llrs) >= 2) & (np.abs(llrs) < 4)
    said = 1 / (1 + np.exp(np.abs(llrs[chosen])))
    # Treating it as noise gives a ratio near 5.
    assert 1 / 2.5 < np.sum((llrs[chosen] > 0) != bits[chosen]) / said.sum() < 2.5


@pytest.mark.statistical
def test_a_coded_link_decodes_where_capacity_allows_and_fails_where_it_does_not():
    link = {"receiver": "wl", "coderate": 0.5, "blocks": 16, "warmup_blocks": 30, **SEVERE}
    result = run(Experiment(link=link, sweep={"snr_db": [0, 14]}, stop={"frames": 50}))
    lost, decoded = result.points
    assert (lost.info.blocks_per_frame, lost.info.bits_per_frame) == (4, 16 * 248 // 2)
    assert (lost.bler.value, lost.throughput.value) == (1, 0)
    assert decoded.bit_errors == 0
    assert decoded.throughput.value == pytest.approx(124 / 32e-6 * 46 / 47)
    assert decoded.info.ebno_db == pytest.approx(
        14.282 + 10 * np.log10(80 / 64 * 47 / 46), abs=1e-3
    )


@pytest.mark.slow
def test_a_coded_link_returns_its_codewords_in_a_third_axis():
    bits, bits_hat = CoherentLink("coherent-ls", coderate=0.75, num_blocks=16)(5, 20.0)
    assert bits.shape == (5, 4, 651)
    np.testing.assert_array_equal(bits, bits_hat)
