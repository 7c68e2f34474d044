"""Known symbols in every data block, and the phases that they give."""

import hashlib

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy import config
from sionna.phy.mapping import Mapper
from support import SEVERE, plain_receive

from iqi_sionna import Imbalance, ModelWarning, register_receiver
from iqi_sionna.layers import (
    AlamoutiEncoder,
    CoherentWLDetector,
    LSDetector,
    PilotPhaseSmoother,
    PilotPhaseTracker,
)
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, run

GRID = make_resource_grid(9, 16, cyclic_prefix_length=8)
PILOTS = {"pilot_spacing": 4, "tracking_pilots": 4}


@given(st.integers(1, 6), st.integers(2, 9))
def test_they_lie_in_mirror_pairs_and_the_data_fill_the_rest_in_order(pairs, spacing):
    encoder = AlamoutiEncoder(GRID, pilot_spacing=spacing, tracking_pilots=2 * pairs)
    symbols = np.arange(encoder.num_symbols)[None] + 10 + 0j
    blocks = encoder(symbols).numpy()[0, 0, 0].reshape(9, 2, 16) * 2**0.5
    data = np.delete(blocks, [*range(0, 9, spacing), 8], axis=0)
    is_known = np.isclose(abs(data), 1)
    (places,) = np.nonzero(is_known.all(axis=(0, 1)))
    assert len(places) == 2 * pairs and set(places) == set(16 - places)
    np.testing.assert_allclose(data[abs(data) > 2], symbols[0], rtol=1e-5)


def test_their_places_and_values_are_those_of_the_manual():
    encoder = AlamoutiEncoder(make_resource_grid(3), pilot_spacing=2, tracking_pilots=4)
    sent = encoder(np.zeros((1, encoder.num_symbols), "complex64")).numpy()[0, 0, 0, 2:4]
    assert (np.flatnonzero(sent[0]) - 32).tolist() == [-24, -8, 8, 24]
    numbers = np.array([*hashlib.shake_128(b"iqi_sionna tracking pilots").digest(16)])
    real, imag = (1 - 2 * (numbers % 2)).reshape(2, 2, 4).swapaxes(0, 1)
    np.testing.assert_allclose(sent[:, sent[0] != 0], (real + 1j * imag) / 2)


def test_they_are_charged_to_the_bit_rate_and_to_ebno():
    plain, with_pilots = (CoherentLink("coherent-ls", tracking_pilots=n) for n in (0, 4))
    assert with_pilots.bit_rate == pytest.approx(plain.bit_rate * 58 / 62)
    assert with_pilots.ebno_to_no(5.0) == pytest.approx(plain.ebno_to_no(5.0) * 62 / 58)


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["coherent-ls", "coherent-wl"])
def test_without_phase_noise_they_leave_the_ber_of_the_data_alone(receiver):
    link = {"receiver": receiver, "snr_db": 8, "blocks": 8, "warmup_blocks": 0}
    study = Experiment(link=link, sweep={"tracking_pilots": [0, 8]}, stop={"frames": 1500})
    none, some = run(study).points
    assert some.bits == none.bits // 62 * 54
    assert some.ber.value == pytest.approx(none.ber.value, rel=0.03)


@pytest.mark.long
def test_the_smoother_undoes_a_random_walk_for_two_rx_antennas():
    rng, grid = np.random.default_rng(1), make_resource_grid(33, 32)
    encoder = AlamoutiEncoder(grid, **PILOTS)
    bits = rng.integers(2, size=(6, 6 * encoder.num_symbols))
    x = encoder(Mapper("qam", 6)(bits)).numpy()
    h = rng.normal(size=(6, 1, 2, 2, 1, 3, 2)) @ [1, 1j] / 6**0.5
    y = np.sum(np.fft.fftshift(np.fft.fft(h, 32), -1) * x[:, :, None], axis=3)
    y += 0.01 * plain_receive(rng, 0 * x, Imbalance(), 1, antennas=2)[0]
    y *= np.exp(1j * np.cumsum(0.2 * rng.normal(size=(6, 1, 1, 66, 1)), axis=3))
    options = {"constellation": "64qam", **PILOTS}
    detect = CoherentWLDetector(grid, hard_out=True, **options)
    assert np.mean(detect(y, 1e-4) != bits) > 0.05
    assert not np.any(detect(PilotPhaseSmoother(grid, **options)(y, 1e-4), 1e-4) != bits)


@pytest.mark.long
def test_a_coded_link_with_them_and_sync_survives_saving(tmp_path):
    radio = {**SEVERE, "linewidth_hz": 200, "cfo_hz": 3e4, "sync": "blind", "coderate": 0.5}
    link = CoherentLink(
        "coherent-wl", constellation="16qam", num_blocks=24, tracking_pilots=4, **radio
    )
    link.save(tmp_path / "link.keras")
    config.seed = 1
    bits, bits_hat = keras.saving.load_model(tmp_path / "link.keras")(8, snr_db=25)
    assert bits.shape[1] * bits.shape[2] == pytest.approx(21 * 58 * 4, abs=10)
    np.testing.assert_array_equal(bits, bits_hat)


def test_a_custom_receiver_gets_them_only_if_it_takes_them():
    def old(grid, bits, pilot_spacing, pilot_boost_db):
        return LSDetector(grid, bits, pilot_spacing=pilot_spacing)

    def new(grid, bits, tracking_pilots=0, **options):
        return LSDetector(grid, bits, tracking_pilots=tracking_pilots, **options)

    for build in (old, new):
        register_receiver(build.__name__, build, waveform="pilots")
    curves = [{"receiver": "old"}, {"receiver": "new"}, {"receiver": "pair"}]
    study = Experiment(link={"snr_db": 9, "tracking_pilots": 4}, curve=curves)
    assert [x.settings.link().payload.data_subcarriers for x in study.plan()] == [62, 58, 62]
    link = CoherentLink(LSDetector(GRID, **PILOTS), resource_grid=GRID)
    assert link.encoder.num_symbols == 6 * 2 * 10


def test_what_cannot_have_them_says_so():
    for make, message in (
        (lambda: CoherentLink("coherent-ls", tracking_pilots=3), "must be even"),
        (lambda: CoherentLink("coherent-ls", tracking_pilots=62), "from 0 to 60"),
        (lambda: CoherentLink("coherent-ls", tracking_pilots=2, receiver_options=PILOTS), "once"),
        (lambda: CoherentLink(tracking_pilots=4), "has no pilots"),
        (lambda: DifferentialLink("pair", tracking_pilots=4), "has no pilots"),
        (lambda: AlamoutiEncoder(GRID, tracking_pilots=4), "needs a pilot_spacing"),
        (lambda: PilotPhaseSmoother(GRID, tracking_pilots=0), "use PilotPhaseTracker"),
        (lambda: PilotPhaseTracker(GRID, **PILOTS), "use PilotPhaseSmoother"),
    ):
        with pytest.raises(ValueError, match=message):
            make()
    with pytest.warns(ModelWarning, match="no effect"):
        CoherentLink(LSDetector(GRID), resource_grid=GRID, tracking_pilots=4)
