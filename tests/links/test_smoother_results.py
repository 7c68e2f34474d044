"""What the manual claims of `pair-smoother`, on whole links, with another seed than its tables."""

import numpy as np
import pytest
from support import SEVERE

from iqi_sionna.simulation import Experiment, run

pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
PACKET = {"receiver": "pair-smoother", "blocks": 7, "warmup_blocks": 0, "channel": "itu-va"}
OSCILLATOR = {"cfo_hz": 25e3, "linewidth_hz": 100, "dc_offset_db": -15, "timing_offset": 30}


def points(link, curves, frames):
    labelled = [each | {"label": str(number)} for number, each in enumerate(curves)]
    link = SEVERE | {"domain": "frequency"} | link
    study = Experiment(link=link, curve=labelled, stop={"frames": frames}, seed=3)
    return run(study, workers=1).points


def bers(link, curves, frames):
    return np.array([point.ber.value for point in points(link, curves, frames)])


@pytest.mark.statistical
def test_packets_of_7_blocks_have_the_bers_of_the_manual():
    link = PACKET | {"snr_db": 25, "sampling": "deep-fades"}
    found = bers(link, [{"speed_kmh": 3}, {"speed_kmh": 200}], 8000)
    # A loss of 0.5 dB adds over 30 %. Twice the BER of a settled `pair` is 2.2e-5 and 1.1e-4.
    np.testing.assert_allclose(found, [1.7e-5, 7.9e-5], rtol=0.18)


@pytest.mark.long
def test_on_an_lte_grid_it_beats_pair_with_perfect_mixers():
    link = {"numerology": "lte-1.4mhz", "channel": "eva", "speed_kmh": 120, "domain": "time"}
    curves = [
        {"receiver": "pair-smoother", "warmup_blocks": 100},
        # At equal sent power.
        {"receiver": "pair", "tx_iqi": "none", "rx_iqi": "none", "snr_db": 30.28},
    ]
    smoother, perfect = bers(link | {"snr_db": 30, "modulation": "8psk"}, curves, 100)
    assert smoother < 0.88 * perfect


@pytest.mark.long
@pytest.mark.parametrize(
    ("link", "frames", "most"),
    [
        ({"snr_db": 15, "tx_iqi": "none", "rx_iqi": "none"}, 100, 0.9),
        ({"snr_db": 20, "tx_skew": 0.1, "rx_skew": 0.1}, 100, 0.75),
        (
            {"snr_db": 20, "tx_iqi": "severe/-1.5,8", "channel": "itu-pb", "speed_kmh": 300},
            100,
            0.6,
        ),
        ({"snr_db": 50, "channel": "itu-va", "speed_kmh": 3, "sampling": "deep-fades"}, 500, 0.5),
    ],
)
def test_it_beats_pair_on_the_same_long_frames(link, frames, most):
    curves = [{"receiver": x, "warmup_blocks": 100} for x in ("pair-smoother", "pair")]
    smoother, pair = bers(link, curves, frames)
    assert smoother < most * pair


@pytest.mark.long
def test_it_loses_fewer_codewords_than_pair_on_the_same_packets():
    link = {"channel": "etu", "speed_kmh": 300, "snr_db": 12, "coderate": 0.75, "blocks": 24}
    curves = [{"receiver": name, "warmup_blocks": 0} for name in ("pair-smoother", "pair")]
    smoother, pair = points(link, curves, 400)
    assert smoother.bler.value < 0.7 * pair.bler.value


@pytest.mark.long
def test_blind_sync_serves_a_packet_of_24_blocks():
    link = PACKET | {"blocks": 24, "speed_kmh": 60, "snr_db": 15, "domain": "time"}
    perfect, real = bers(link, [{}, OSCILLATOR | {"sync": "blind"}], 400)
    assert real < 1.3 * perfect


@pytest.mark.long
def test_the_coherent_link_delivers_more_in_a_packet_of_7_blocks():
    """One cell of the study, with whole coded links and the study's winning settings."""
    link = PACKET | {"speed_kmh": 120, "snr_db": 25, "domain": "time", "codeword_length": 500}
    coherent = {"receiver": "coherent-wl", "modulation": "64qam", "pilot_spacing": 7}
    curves = [{"modulation": "16psk", "coderate": 0.8}, coherent | {"coderate": 0.8}]
    mbps = [point.throughput.value / 1e6 for point in points(link, curves, 400)]
    np.testing.assert_allclose(mbps, [9.82, 12.55], rtol=0.04)
