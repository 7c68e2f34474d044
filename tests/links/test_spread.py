"""Mixers that scatter: for each frame, and for each numbered device."""

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from random_links import SMALL
from sionna.phy import config
from sweeping import tallies

from iqi_sionna import Imbalance
from iqi_sionna.backend.tensors import normal
from iqi_sionna.layers import RxIQI, TxIQI
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import Experiment, rows, run, sweep
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.spread import Spread

LINK = {"blocks": 2, "warmup_blocks": 0, "fft_size": 12, "cyclic_prefix": 8, "snr_db": 30}


def gains(layer, count):
    """`alpha` and `beta` of each example and antenna, from what the layer makes of 1 and j."""
    y = layer(np.tile(np.array([1, 1j]), (count, 1, 2, 1))).numpy()[:, 0]
    return (y[..., 0] - 1j * y[..., 1]) / 2, (y[..., 0] + 1j * y[..., 1]) / 2


def test_the_mean_image_follows_the_formula_for_small_errors():
    config.seed = 1
    alpha, beta = gains(TxIQI(spread=(0.2, 1)), 20_000)
    expected = ((0.2 * np.log(10) / 20) ** 2 + np.radians(1) ** 2) / 4
    assert np.mean(abs(beta / alpha) ** 2) == pytest.approx(expected, rel=0.02)
    assert abs(np.corrcoef(beta.real.T)[0, 1]) < 0.03


@settings(max_examples=10)
@given(st.floats(-1, 1), st.floats(-9, 9), st.sampled_from(["datasheet", "paper"]))
def test_the_errors_add_in_db_and_degrees_in_either_convention(amplitude, phase, convention):
    mixer = Imbalance.from_db(amplitude, phase, convention)
    config.seed = 1
    errors = normal([2, 3, 1, 2], dtype="float64").numpy().reshape(2, -1).T
    config.seed = 1
    drawn = np.reshape(
        gains(RxIQI(mixer, spread=(0.2, 2, convention), precision="double"), 3), (2, -1)
    )
    for (first, second), found in zip(errors, drawn.T, strict=True):
        want = Imbalance.from_db(amplitude + 0.2 * first, phase + 2 * second, convention)
        moved = Spread(0.2, 2, convention).moved(mixer, first, second)
        np.testing.assert_allclose(
            [found, (moved.alpha, moved.beta)], [(want.alpha, want.beta)] * 2, atol=1e-9
        )


@pytest.mark.statistical
@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_the_population_has_the_mean_ber_of_a_plain_loop_over_fixed_mixers(domain):
    shared = {"resource_grid": SMALL, "num_bits_per_symbol": 3, "domain": domain}
    rng, link, bers = np.random.default_rng(0), DifferentialLink(tx_iqi=["none"] * 2, **shared), []
    config.seed = 1
    # Gauss and Hermite's rule over the RX mixer, whose image decides the BER; the TX's are drawn.
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    for amplitude, phase in np.ndindex(9, 9):
        link.rx_iqi.imbalance = Imbalance.from_db(1 + nodes[amplitude], 8 * nodes[phase])
        for _ in range(4):
            link.tx_iqi.imbalance = [Imbalance.from_db(*rng.normal(0, [0.3, 2])) for _ in range(2)]
            bers.append(np.mean(np.not_equal(*link(1000, snr_db=30))))
    looped = weights @ np.reshape(bers, (9, 9, 4)).mean(axis=2) @ weights / (2 * np.pi)
    spreads = {"rx_iqi": Imbalance.from_db(1, 0), "tx_spread": "0.3,2", "rx_spread": (1, 8)}
    (point,) = sweep(DifferentialLink(**spreads, **shared), snr_db=30, frames=60_000).points
    assert point.ber.value == pytest.approx(looped, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_the_genie_knows_each_frames_mixers(domain):
    spreads = {"tx_spread": "2,10", "rx_spread": "2,10", "rx_antennas": 2, "modulation": "16psk"}
    link = LINK | spreads | {"snr_db": 80, "domain": domain}
    curves = [{"receiver": name} for name in ("genie", "differential")]
    genie, plain = run(Experiment(link=link, curve=curves, stop={"frames": 200})).points
    assert genie.bit_errors == 0 and plain.ber.value > 0.05


@pytest.mark.slow
def test_a_spread_leaves_the_frames_alone_and_reaches_training_data_and_files(tmp_path):
    def batch(link):
        config.seed = 1
        (y, _), bits = next(iter(link.training_data(4, snr_db=20)))
        return y.numpy()[:, 0, 0, :, 1:], bits

    DifferentialLink(resource_grid=SMALL, rx_spread=(1, 5)).save(tmp_path / "link.keras")
    y, bits = batch(keras.saving.load_model(tmp_path / "link.keras"))
    clean, same_bits = batch(DifferentialLink(resource_grid=SMALL))
    np.testing.assert_array_equal(bits, same_bits)
    betas = []
    for frame, before in zip(y, clean, strict=True):
        terms = np.stack([before.ravel(), before[:, ::-1].conj().ravel()], axis=1)
        (_, beta), (residual,), *_ = np.linalg.lstsq(terms, frame.ravel())
        assert residual < 1e-8
        betas.append(round(abs(beta), 3))
    assert len(set(betas)) == 4


def test_devices_are_fixed_and_scatter_as_asked():
    def mixers(device):
        given = {"rx_gain_db": 0.5, "rx_spread": "0.2,1", "tx_spread": "0.1,3", "rx_antennas": 2}
        spec = Settings(snr_db=0, device=device, **given).link()
        return [x for each in spec.tx_iqi.imbalances + spec.rx_iqi.imbalances for x in each.to_db()]

    figures = np.array([*map(mixers, range(300))])
    np.testing.assert_allclose(figures.std(axis=0), [0.1, 3] * 2 + [0.2, 1] * 2, rtol=0.15)
    np.testing.assert_allclose(figures[:, 4::2].mean(axis=0), 0.5, atol=0.04)
    assert np.abs(np.corrcoef(figures.T) - np.eye(8)).max() < 0.2
    # Results resume by a device's number, so its mixers must stay.
    errors = np.random.RandomState([7, 0]).standard_normal(2)
    np.testing.assert_allclose(figures[7, :2], errors * [0.1, 3])


@pytest.mark.slow
def test_a_device_is_the_link_of_the_mixers_in_its_csv_row():
    study = Experiment(
        link=LINK | {"tx_spread": "1,5", "rx_spread": "1,9"},
        sweep={"device": [3, 4]},
        stop={"frames": 99},
    )
    result = run(study, batch_size=99)
    row = rows(result)[1]
    tx1, tx2, rx = (
        Imbalance.from_db(row[f"{x}_gain_db"], row[f"{x}_phase_deg"]) for x in ("tx1", "tx2", "rx1")
    )
    links = {
        "written out": DifferentialLink(resource_grid=SMALL, tx_iqi=[tx1, tx2], rx_iqi=rx),
        "by number": DifferentialLink(
            resource_grid=SMALL, tx_spread="1,5", rx_spread="1,9", device=4
        ),
    }
    assert tallies(sweep(links, snr_db=30, frames=99, batch_size=99)) == tallies(result)[1:] * 2


def test_gain_and_phase_are_numbers_in_the_chosen_convention():
    given = Settings(snr_db=0, tx_gain_db=1, tx_phase_deg=5, iqi_convention="paper", rx_phase_deg=2)
    assert given.imbalances("tx") == (Imbalance.preset("severe"),)
    assert given.imbalances("rx") == (Imbalance.from_db(0, 2, "paper"),)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RxIQI(spread=(0.1, 20)), "reaches an impossible mixer"),
        (lambda: DifferentialLink(tx_spread=(0.6, 1, "paper")), "tx_spread: .* impossible mixer"),
        (lambda: Settings(snr_db=0, rx_phase_deg=80, rx_spread="0,2"), "rx_spread: .* impossible"),
        (lambda: RxIQI(spread=0.1), "two standard deviations"),
        (lambda: Settings(snr_db=0, rx_spread="-1,2"), "at least 0"),
        (lambda: DifferentialLink(device=1), "needs tx_spread or rx_spread"),
        (lambda: Experiment(link={"snr_db": 0}, sweep={"device": [1]}), "needs tx_spread"),
        (lambda: DifferentialLink(rx_iqi=RxIQI(), rx_spread=(1, 1)), "takes spread= itself"),
        (lambda: Settings(snr_db=0, rx_gain_db=1, irr_db=20), "rx_gain_db sets the mixer"),
        (lambda: RxIQI(spread=(1, 1), return_state=True)(np.ones((1, 2), complex)), "a stream"),
    ],
)
def test_what_cannot_be_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
