"""The mirror-pair receiver, on a plain NumPy link and in `DifferentialLink`.

Compiling takes most of the time, so the tests share layers, and only QPSK's is not marked slow.
Unless a test says otherwise, a bound on a BER is under 12 % above its seeded value, while a loss of
0.5 dB adds 15 % or more.
"""

import functools

import numpy as np
import pytest
from backends import tensor
from support import ROOT, complex_normal, measure_ber, plain_encode, with_imbalance

from iqi_sionna import Imbalance
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import DifferentialDetector, PairDetector, RxIQI, TxIQI, WLCompensator
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.psk import Psk, psk_points
from iqi_sionna.layers.pair.decisions import posterior
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import load_experiment, run
from tools import reference_link

FRAMES, BLOCKS, WARMUP, SIZE = 48, 161, 100, 64
GRID = make_resource_grid(BLOCKS, SIZE)
ACTIVE = np.asarray(GRID.effective_subcarrier_ind)
STRONG, OTHER = Imbalance.preset("severe"), Imbalance.from_db(-3.0, 12.0)
IDEAL = Imbalance.from_db(0.0, 0.0)
SELECTIVE = STRONG.with_filters([1, 0.1], skew=0.1)
# Radians an OFDM symbol at 200 km/h.
FAST = 2 * np.pi * 463 * 16e-6
slow = functools.partial(pytest.param, marks=pytest.mark.statistical)


@functools.cache
def detector(num_bits):
    return PairDetector(GRID, num_bits)


@functools.cache
def frames(num_bits):
    labels = np.random.default_rng(num_bits).integers(
        2**num_bits, size=(FRAMES, BLOCKS - 1, 2, len(ACTIVE))
    )
    return labels, plain_encode(psk_points(num_bits)[labels].reshape(FRAMES, -1), GRID)[:, 0]


@functools.cache
def fading(doppler, seed=0):
    """Eight equal taps of twelve Jakes rays each: `[frame, TX antenna, symbol, subcarrier]`."""
    rng = np.random.default_rng(seed)
    rates = doppler * np.cos(rng.uniform(0, 2 * np.pi, (FRAMES, 2, 1, 8, 12)))
    rays = np.exp(1j * rates * np.arange(2 * BLOCKS)[:, None, None])
    return np.fft.fft(np.sum(rays * complex_normal(rng, *rates.shape), -1), SIZE) / np.sqrt(96)


@functools.cache
def documented_fading(profile, speed_kmh, seed):
    """The channels of the manual, shaped like `fading`."""
    response = reference_link.channel(np.random.default_rng(seed), profile, speed_kmh, FRAMES)
    h = np.zeros((2, FRAMES, 2 * BLOCKS if speed_kmh else 1, SIZE), np.complex64)
    h[..., ACTIVE] = np.stack([response(t) for t in range(h.shape[2])], axis=2)
    return h.swapaxes(0, 1)


@functools.cache
def transmitted(num_bits, antenna, mixer):
    return with_imbalance(frames(num_bits)[1][:, antenna], mixer).astype(np.complex64)


@functools.lru_cache(4)
def unit_noise(seed):
    rng = np.random.default_rng([seed, 1])
    return complex_normal(rng, FRAMES, 2 * BLOCKS, SIZE).astype(np.complex64)


def receive(num_bits, h, snr_db, tx=(STRONG, STRONG), rx=STRONG, seed=0):
    y = sum(h[:, i] * transmitted(num_bits, i, tx[i]) for i in range(2))
    y += 10 ** (-snr_db / 20) * unit_noise(seed)
    return with_imbalance(y, rx)[:, None, None].astype(np.complex64)


def as_bits(labels, num_bits):
    bits = (labels[..., None] >> np.arange(num_bits)[::-1]) & 1
    return bits.reshape(FRAMES, BLOCKS - 1 - WARMUP, -1).astype(bool)


@functools.cache
def counted_bits(num_bits):
    return as_bits(frames(num_bits)[0][:, WARMUP:], num_bits)


def detect(num_bits, y, no=0.0):
    """The LLRs after the warm-up, and which of them are wrong."""
    llrs = detector(num_bits)(y, no).numpy().reshape(FRAMES, BLOCKS - 1, -1)[:, WARMUP:]
    return llrs, (llrs > 0) != counted_bits(num_bits)


def ber(num_bits, y):
    return detect(num_bits, y)[1].mean()


def ideal_differential_ber(num_bits, h, snr_db, seed=0):
    """Of a plain differential detector with perfect hardware, on the same channel and noise."""
    y = receive(num_bits, h, snr_db, (IDEAL, IDEAL), IDEAL, seed)[:, 0, 0, 2 * WARMUP :][
        ..., ACTIVE
    ]
    a, b, c, d = y[:, :-2:2], y[:, 1:-2:2], y[:, 2::2], y[:, 3::2]
    metric = np.stack([a.conj() * c + b * d.conj(), a.conj() * d - b * c.conj()], axis=2)
    labels = np.argmax((metric[..., None] * psk_points(num_bits).conj()).real, axis=-1)
    return np.mean(as_bits(labels, num_bits) != counted_bits(num_bits))


@pytest.mark.parametrize("num_bits", [1, 2, 3, 4])
def test_the_posterior_equals_a_sum_over_all_points(num_bits):
    metric = complex_normal(np.random.default_rng(0), 2, 200) * np.logspace(-1, 2.5, 200)
    points = psk_points(num_bits) / np.sqrt(2)
    scores = (metric[..., None] * points.conj()).real
    odds = np.exp(scores - scores.max(-1, keepdims=True))
    expected = odds @ points / odds.sum(-1)
    mean, variance = posterior(Psk(num_bits), Quaternion.from_pairs(tensor(metric)))
    np.testing.assert_allclose(mean.pairs(), expected, atol=1e-12)
    np.testing.assert_allclose(variance[0, 0], 1 - np.sum(np.abs(expected) ** 2, 0), atol=1e-12)


@pytest.mark.parametrize(
    ("num_bits", "doppler", "snr_db", "most"),
    [
        (2, 0, 15, 0.62),
        slow(3, 0, 20, 0.66),
        (2, FAST, 15, 0.76),
        slow(3, FAST, 20, 0.86),
        # 0.05, from about 50 errors.
        slow(3, FAST, 30, 0.06),
    ],
)
def test_with_severe_imbalance_it_rivals_perfect_hardware(num_bits, doppler, snr_db, most):
    h = fading(doppler)
    reference = ideal_differential_ber(num_bits, h, snr_db)
    assert ber(num_bits, receive(num_bits, h, snr_db)) < most * reference


@pytest.mark.parametrize(("doppler", "most"), [(0, 0.86), (1.5 * FAST, 0.9)])
def test_without_imbalance_it_beats_the_differential_detector(doppler, most):
    h = fading(doppler)
    y = receive(2, h, 12, (IDEAL, IDEAL), IDEAL)
    assert ber(2, y) < most * ideal_differential_ber(2, h, 12)


@pytest.mark.long
@pytest.mark.parametrize("tx", [(STRONG, STRONG), (STRONG, OTHER)])
@pytest.mark.parametrize("snr_db", [40, np.inf])
def test_48_static_frames_at_high_snr_show_no_error(tx, snr_db):
    """Too few frames to show the floor, which comes from rare fades."""
    assert ber(3, receive(3, fading(0), snr_db, tx)) == 0


@pytest.mark.statistical
def test_it_recovers_within_50_blocks_from_a_new_channel():
    settled = fading(0)
    changed = settled.copy()
    changed[:, :, : 2 * (WARMUP - 50)] = fading(0, 1)[:, :, : 2 * (WARMUP - 50)]
    after, usual = (detect(3, receive(3, h, 20))[1][:, :20].mean() for h in (changed, settled))
    assert after < 1.1 * usual
    assert ber(3, receive(3, changed, 40)) == 0


def test_it_starts_after_silence():
    y = receive(2, fading(0), 30)
    y[..., :40, :] = 0
    assert ber(2, y) == 0


@pytest.mark.parametrize("gain", [2.0**-30, 2.0**30])
def test_the_channel_gain_does_not_matter(gain):
    y = receive(2, fading(FAST), 15)
    np.testing.assert_allclose(
        detect(2, y * gain, 0.03 * gain**2)[0], detect(2, y, 0.03)[0], atol=0.01
    )


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_wrong_noise_variance_hardly_changes_the_llrs(factor):
    y, no = receive(2, fading(FAST), 15), 10**-1.5
    np.testing.assert_allclose(detect(2, y, factor * no)[0], detect(2, y, no)[0], 0.15, 1e-4)


@pytest.mark.parametrize("doppler", [0, FAST])
@pytest.mark.parametrize(("num_bits", "snr_db"), [(2, 2), (2, 12), slow(3, 8), slow(3, 18)])
def test_bits_are_wrong_as_often_as_their_llrs_say(num_bits, snr_db, doppler):
    llrs, wrong = detect(num_bits, receive(num_bits, fading(doppler), snr_db), 10 ** (-snr_db / 10))
    size = np.abs(llrs)
    said = 1 / (1 + np.exp(np.minimum(size, 50)))
    for low, high, factor in ((0, 1, 1.08), (1, 2, 1.2), (2, 4, 1.3)):
        chosen = (size >= low) & (size < high)
        assert 1 / factor < wrong[chosen].sum() / said[chosen].sum() < factor, low
    assert wrong[size > 10].sum() < 1e-5 * wrong.size


@pytest.mark.long
def test_antennas_are_weighed_by_their_own_noise():
    good = receive(3, fading(FAST), 15)
    second = receive(3, fading(FAST, 1), 15, rx=OTHER, seed=1)
    noise = 30 * receive(3, 0 * fading(FAST), 0, seed=1)
    alone = ber(3, good)
    # A silent third antenna gives the shape of the next test, which is then compiled once.
    both, with_noise, with_silence = (
        ber(3, np.concatenate([good, y, 0 * good], axis=2)) for y in (second, noise, 0 * good)
    )
    assert both < 0.13 * alone
    assert with_noise < 1.15 * alone
    assert with_silence == pytest.approx(alone, rel=0.02)


@pytest.mark.long
def test_it_beats_wl_with_three_different_mixers():
    x = TxIQI(SELECTIVE)(frames(3)[1][:, None]).numpy()[:, 0]
    signals = [np.sum(documented_fading("itu-va", 60, seed) * x, axis=1) for seed in range(3)]
    y = np.stack([z + 10 ** (-12 / 20) * unit_noise(k) for k, z in enumerate(signals)], axis=1)
    y = RxIQI([SELECTIVE, OTHER, IDEAL])(y[:, None])
    bits = DifferentialDetector(GRID, 3, hard_out=True)(WLCompensator(GRID, 3)(y)).numpy()
    wl = np.mean(bits.reshape(FRAMES, BLOCKS - 1, -1)[:, WARMUP:] != counted_bits(3))
    assert ber(3, y) < 0.34 * wl


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("channel", "batches", "num_bits", "snr_db", "most"),
    [
        (("rayleigh", 0), 10, 2, 20, 0.28),
        (("rayleigh", 0), 10, 3, 20, 0.71),
        (("itu-va", 200), 4, 2, 20, 0.58),
        (("itu-va", 200), 4, 3, 20, 1.09),
        (("itu-va", 200), 4, 3, 30, 0.14),
    ],
)
def test_the_manuals_ratios_to_perfect_hardware(channel, batches, num_bits, snr_db, most):
    pair = ideal = 0
    # Perfect hardware gets the power that the TX mixer adds.
    louder_db = snr_db + 10 * np.log10(abs(STRONG.alpha) ** 2 + abs(STRONG.beta) ** 2)
    for seed in range(batches):
        h = documented_fading(*channel, seed)
        pair += ber(num_bits, receive(num_bits, h, snr_db, seed=seed))
        ideal += ideal_differential_ber(num_bits, h, louder_db, seed)
    assert pair / ideal < most


@pytest.mark.long
def test_its_ratios_to_perfect_hardware_in_both_domains_are_the_manuals():
    study = load_experiment(ROOT / "experiments" / "pair-domains.toml")
    result = run(study.model_copy(update={"seed": 9}))
    for domain, expected in {"frequency": [0.16, 0.030], "time": [0.24, 0.046]}.items():
        plain, *pair = (x.ber.value for x in result.points if x.settings["domain"] == domain)
        np.testing.assert_allclose(np.divide(pair, plain), expected, rtol=0.2)


@pytest.mark.long
@pytest.mark.parametrize(("num_bits", "fft_size", "most"), [(1, 16, 0.67), (4, 2048, 0.33)])
def test_it_beats_wl_under_frequency_selective_imbalance(num_bits, fft_size, most):
    shared = {
        "num_bits_per_symbol": num_bits,
        "channel_model": make_channel("itu-va", 60),
        "domain": "frequency",
        "resource_grid": make_resource_grid(BLOCKS, fft_size),
        "tx_iqi": SELECTIVE,
        "rx_iqi": SELECTIVE,
    }
    count = 8192 // fft_size
    snr_db = 2 + 6 * num_bits
    pair, wl = (
        measure_ber(DifferentialLink(name, **shared), snr_db, count, count)
        for name in ("pair", "wl")
    )
    assert pair < most * wl
