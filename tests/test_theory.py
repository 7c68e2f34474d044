"""The analysis against quadrature, Monte Carlo runs of a bare NumPy link and published values."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from iqi_sionna import theory
from iqi_sionna.simulation.experiment import overlays
from iqi_sionna.simulation.experiment.settings import Settings

MODERATE, SEVERE = 18.08, 11.62
seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)


def simulate(snr_db, bits, *, tx_irr_db=np.inf, rx_irr_db=np.inf, coherent=False, antennas=1):
    """BER of independent mirror pairs, with literal 2x2 matrices and none of the package's code."""
    rng, order, count = np.random.default_rng(1), 2**bits, 60_000

    def gaussian(*shape):
        return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)

    def alamouti(pair):
        return np.stack([pair, np.stack([-pair[..., 1], pair[..., 0]], -1).conj()], -2)

    def impair(x, irr_db):
        return x + 10 ** (-irr_db / 20) * np.exp(0.4j) * x[::-1].conj()

    def send(block):
        noise = 10 ** (-snr_db / 20) * gaussian(*channel.shape)
        return alamouti(impair(channel @ impair(block, tx_irr_db) + noise, rx_irr_db))

    sent = rng.integers(order, size=(2, count, 2))
    data = alamouti(np.exp(1j * np.pi * (2 * sent + 1) / order)) / np.sqrt(2)
    channel = gaussian(2, count, antennas, 2)
    if coherent:
        reference, received = alamouti(channel), send(data)
    else:
        start = gaussian(2, count, 2)
        start = alamouti(start / np.linalg.norm(start, axis=-1, keepdims=True))
        reference, received = send(start), send(start @ data)
    metric = np.einsum("pnai,pnaij->pnj", reference[..., 0].conj(), received)
    decided = np.floor(np.angle(metric) * order / (2 * np.pi)).astype(int) % order
    wrong = sent ^ (sent >> 1) ^ decided ^ (decided >> 1)
    return np.mean([(wrong >> bit) & 1 for bit in range(bits)])


def averaged_erfc(scale, density, bits):
    margin = scale * np.sin(np.pi / 2**bits) ** 2
    value, _ = integrate.quad(
        lambda t: special.erfc(np.sqrt(t)) * density(t / margin) / margin, 0, 60, epsabs=0
    )
    return value / max(bits, 2)


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize(
    ("bits", "snr_db", "antennas"),
    [(1, 5, 1), (2, 10, 1), (3, 0, 1), (3, 9, 2), (4, 2, 1), (4, 17, 1)],
)
def test_exact_ber_matches_monte_carlo(bits, snr_db, antennas, coherent):
    exact = theory.exact_ber(snr_db, bits, coherent=coherent, num_rx_ant=antennas)
    measured = simulate(snr_db, bits, coherent=coherent, antennas=antennas)
    assert measured == pytest.approx(exact, abs=4 * np.sqrt(exact / (240_000 * bits)))


@pytest.mark.parametrize("antennas", [1, 2, 4])
@pytest.mark.parametrize("bits", [1, 2])
def test_exact_ber_is_the_textbook_combining_formula_far_into_the_tail(bits, antennas):
    snr_db = np.arange(-30, 71, 10)
    per_bit = 10 ** (snr_db / 10) / (2 * bits)
    one_branch = -np.expm1(-0.5 * np.log1p(1 / per_bit)) / 2
    expected = special.betainc(2 * antennas, 2 * antennas, one_branch)
    exact = theory.exact_ber(snr_db, bits, coherent=True, num_rx_ant=antennas)
    np.testing.assert_allclose(exact, expected, rtol=1e-9)
    assert exact[-1] < 1e-12


@pytest.mark.parametrize(
    ("snr_db", "coherent", "expected"),
    [
        (15, True, (2.50e-3, 1.33e-2)),
        (15, False, (8.47e-3, 3.50e-2)),
        (25, False, (1.15e-4, 8.47e-4)),
    ],
)
def test_exact_ber_matches_an_independent_ofdm_simulation(snr_db, coherent, expected):
    exact = [theory.exact_ber(snr_db, bits, coherent=coherent) for bits in (2, 3)]
    np.testing.assert_allclose(exact, expected, rtol=0.05)


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_integral_forms_match_quadrature(bits):
    eps = 2.5e-3 / np.sin(np.pi / 2**bits) ** 2
    scale = (1 - eps) ** 2 / (4 * (10**-2.2 + 10**-2.5))
    expected = averaged_erfc(scale, stats.gamma(2).pdf, bits)
    assert theory.ber(22, bits, 30, 25) == pytest.approx(expected, rel=1e-7)
    for irr_db in (10, 30, 60):
        expected = averaged_erfc(10 ** (irr_db / 10) / 2, stats.f(4, 4).pdf, bits)
        assert theory.rx_floor(irr_db, bits) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_model_meets_the_exact_ber_at_high_snr(bits, coherent):
    # Errors beyond the nearest neighbours add a few percent; a BPSK double count would be 2.
    ratio = theory.exact_ber(50, bits, coherent=coherent) / theory.ber(50, bits, coherent=coherent)
    assert 0.999 < ratio < 1.04


def test_closed_form_is_the_average_of_the_exponential_fit():
    scale = 10 ** (-theory.tx_snr_loss_db(20, 3) / 10) / (4 * (1e-2 + 1e-3))
    expected = stats.gamma(2).expect(lambda x: 0.2 * np.exp(-7 * scale * x / (8**1.9 + 1)))
    assert theory.ber(20, 3, 20, 30, closed_form=True) == pytest.approx(expected)


def test_published_values():
    assert theory.tx_snr_loss_db(MODERATE, 2) == pytest.approx(0.70, abs=0.005)
    assert theory.tx_snr_loss_db(MODERATE, 3) == pytest.approx(2.68, abs=0.005)
    assert theory.threshold_irr_db(2) == pytest.approx(12.04, abs=0.005)
    assert theory.threshold_irr_db(3) == pytest.approx(17.4, abs=0.05)
    assert theory.compensated_snr_loss_db(SEVERE) == pytest.approx(1.18, abs=0.005)
    assert theory.rx_floor_gap_db(2, 3) == pytest.approx(5.5, abs=0.005)
    assert theory.floor_onset_snr_db(MODERATE) == pytest.approx(28.08)
    assert theory.equivalent_snr_db(20, 20) == pytest.approx(16.99, abs=0.005)


def test_gap_between_rx_floors():
    shifted = theory.rx_floor(30 + theory.rx_floor_gap_db(2, 3), 3, closed_form=True)
    assert shifted == pytest.approx(theory.rx_floor(30, 2, closed_form=True))


def test_coherent_detection_gains_3_db_in_snr_and_in_irr():
    gain = 10 * np.log10(2)
    differential = theory.ber(20 + gain, 3, 19 + gain, 25 + gain)
    assert theory.ber(20, 3, 19, 25, coherent=True) == pytest.approx(differential)
    assert theory.rx_floor(20, 2, coherent=True) == pytest.approx(theory.rx_floor(20 + gain, 2))
    exact = theory.exact_ber(40 + gain, 2)
    assert theory.exact_ber(40, 2, coherent=True) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("coherent", [False, True])
def test_tx_floor_starts_at_the_threshold(coherent):
    threshold = theory.threshold_irr_db(3, coherent=coherent)
    for irr_db, has_floor in ((threshold + 0.5, False), (threshold - 1, True)):
        assert (simulate(np.inf, 3, tx_irr_db=irr_db, coherent=coherent) > 0) == has_floor
        floor = theory.tx_floor(irr_db, 3, coherent=coherent, angle_deg=np.degrees(0.4))
        assert (floor > 0) == has_floor


@pytest.mark.parametrize("coherent", [False, True])
@pytest.mark.parametrize(("bits", "irr_db"), [(3, 8), (3, 14), (4, 14), (4, 21)])
def test_tx_floor_is_the_simulated_one(bits, irr_db, coherent):
    floor = theory.tx_floor(irr_db, bits, coherent=coherent, angle_deg=np.degrees(0.4))
    simulated = simulate(np.inf, bits, tx_irr_db=irr_db, coherent=coherent)
    assert floor == pytest.approx(simulated, rel=0.06)


@pytest.mark.parametrize(
    ("link", "applies"),
    [
        ({"channel": "rayleigh"}, True),
        ({"channel": "itu-va"}, True),
        ({"channel": "tdl-a"}, True),
        ({"channel": "tdl-a", "delay_spread_ns": 10}, False),
        ({"channel": "itu-pa"}, False),
        ({"channel": {"delays_ns": [0], "powers_db": [0]}}, False),
    ],
)
def test_no_rx_floor_is_overlaid_where_the_mirror_fades_alike(link, applies):
    found = overlays.of_point(["floor", "integral"], Settings(snr_db=60, rx_irr_db=18, **link))
    assert [isinstance(x, float) for x in found.values()] == [applies] * 2


def test_floors_match_monte_carlo():
    assert theory.tx_floor(SEVERE, 3) == pytest.approx(
        simulate(np.inf, 3, tx_irr_db=SEVERE), rel=0.1
    )
    assert theory.rx_floor(MODERATE, 3) == pytest.approx(
        simulate(np.inf, 3, rx_irr_db=MODERATE), rel=0.06
    )


@seeded
@given(
    snr_db=st.floats(0, 60),
    irr_db=st.floats(24, 45),
    bits=st.integers(1, 4),
    side=st.sampled_from(["both", "tx", "rx"]),
    coherent=st.booleans(),
)
def test_required_irr_inverts_ber(snr_db, irr_db, bits, side, coherent):
    irrs = {"both": (irr_db, irr_db), "tx": (irr_db, np.inf), "rx": (np.inf, irr_db)}[side]
    target = theory.ber(snr_db, bits, *irrs, coherent=coherent)
    found = theory.required_irr_db(target, snr_db, bits, side=side, coherent=coherent)
    assert found == pytest.approx(irr_db, abs=1e-6)


@seeded
@given(st.floats(-10, 60), st.floats(24, 60), st.floats(3, 60), st.integers(1, 4))
def test_ber_falls_with_snr_and_with_either_irr(snr_db, tx_irr_db, rx_irr_db, bits):
    step = np.eye(3)
    better = theory.ber(snr_db + step[0], bits, tx_irr_db + step[1], rx_irr_db + step[2])
    assert np.all((better > 0) & (better < theory.ber(snr_db, bits, tx_irr_db, rx_irr_db)))


def test_arguments_broadcast_and_scalars_give_floats():
    grid = theory.required_irr_db([[1e-3], [1e-4]], [30, 35, 40], 2)
    assert grid.shape == (2, 3)
    assert grid[1, 2] == theory.required_irr_db(1e-4, 40, 2)
    scalars = [
        theory.ber(9, 2),
        theory.exact_ber(9, 2),
        theory.tx_floor(9, 2),
        theory.rx_floor(9, 2),
    ]
    assert all(isinstance(value, float) for value in scalars)


@pytest.mark.filterwarnings("error")
def test_limits():
    assert theory.ber(np.inf, 2) == theory.ber(np.inf, 2, closed_form=True) == 0
    assert theory.exact_ber(np.inf, 4) == theory.rx_floor(np.inf, 2) == 0
    assert theory.tx_floor(np.inf, 2) == theory.compensated_snr_loss_db(np.inf) == 0
    for bits in (1, 2, 3, 4):
        assert theory.exact_ber(-np.inf, bits) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.ber(20, 3, SEVERE), "at least 17.37 dB.*eps = 1.18"),
        (lambda: theory.tx_snr_loss_db([30, SEVERE], 2), "first-order expansion"),
        (lambda: theory.tx_snr_loss_db(8, 2, coherent=True), "at least 9.03 dB"),
        (lambda: theory.ber(20, 1, closed_form=True), "BPSK"),
        (lambda: theory.rx_floor(-25, 2), "rx_irr_db must be above 0 dB"),
        (lambda: theory.required_irr_db(1e-6, 10, 2), "noise alone"),
        (lambda: theory.required_irr_db(1e-2, 40, 2, side="tx"), "already met"),
    ],
)
def test_out_of_range_says_why(call, message):
    with pytest.raises(theory.OutOfRangeError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: theory.ber(20, 8), "num_bits_per_symbol"),
        (lambda: theory.exact_ber(20, 2.5), "num_bits_per_symbol"),
        (lambda: theory.exact_ber(20, 2, num_rx_ant=0), "num_rx_ant"),
        (lambda: theory.ber([20, np.nan], 2), "snr_db"),
        (lambda: theory.required_irr_db(0, 20, 2), "target_ber"),
        (lambda: theory.required_irr_db(1e-3, 30, 2, side="up"), "side"),
    ],
)
def test_bad_input_names_the_argument(call, name):
    with pytest.raises(ValueError, match=name):
        call()


def test_import_does_not_load_tensorflow():
    code = "import sys, iqi_sionna.theory; sys.exit('tensorflow' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("snr_db", "bits", "imbalance", "ratio"),
    [
        (0, 3, {"rx_irr_db": 18.08}, 0.67),
        (10, 3, {}, 0.87),
        (10, 3, {"tx_irr_db": 18.08}, 1.15),
        (15, 3, {"tx_irr_db": 18.08}, 1.32),
        (15, 2, {"tx_irr_db": 18.08}, 1.06),
    ],
)
def test_the_approximation_errs_as_its_page_says(snr_db, bits, imbalance, ratio):
    found = theory.ber(snr_db, bits, **imbalance) / simulate(snr_db, bits, **imbalance)
    assert found == pytest.approx(ratio, abs=0.03)
