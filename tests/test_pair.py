"""The mirror-pair receiver, on a plain NumPy link and, at full length, in `DifferentialLink`."""

import functools

import numpy as np
import pytest
import tensorflow as tf
from support import SEVERE, complex_normal, measure_ber, plain_encode, with_imbalance

from iqi_sionna import Imbalance
from iqi_sionna.alamouti import Quaternion
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import PairDetector
from iqi_sionna.layers.pair_decisions import posterior
from iqi_sionna.layers.psk import Psk, psk_points
from iqi_sionna.links import DifferentialLink, make_resource_grid

FRAMES, BLOCKS, WARMUP, SIZE = 48, 161, 100, 64
GRID = make_resource_grid(BLOCKS, SIZE)
ACTIVE = np.asarray(GRID.effective_subcarrier_ind)
STRONG, OTHER = Imbalance.preset("severe"), Imbalance.from_db(-3.0, 12.0)
IDEAL = Imbalance.from_db(0.0, 0.0)
# Radians an OFDM symbol at 200 km/h.
FAST = 2 * np.pi * 463 * 16e-6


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


def receive(num_bits, h, snr_db, tx=(STRONG, STRONG), rx=STRONG, seed=0):
    sent = frames(num_bits)[1]
    y = sum(h[:, i] * with_imbalance(sent[:, i], tx[i]) for i in range(2))
    y += 10 ** (-snr_db / 20) * complex_normal(np.random.default_rng([seed, 1]), *y.shape)
    return with_imbalance(y, rx)[:, None, None].astype(np.complex64)


def as_bits(labels, num_bits):
    bits = (labels[..., None] >> np.arange(num_bits)[::-1]) & 1
    return bits.reshape(FRAMES, BLOCKS - 1, -1)[:, WARMUP:]


def detect(num_bits, y, no=0.0):
    """The LLRs after the warm-up, and which of them are wrong."""
    llrs = detector(num_bits)(y, no).numpy().reshape(FRAMES, BLOCKS - 1, -1)[:, WARMUP:]
    return llrs, (llrs > 0) != as_bits(frames(num_bits)[0], num_bits)


def ber(num_bits, y):
    return detect(num_bits, y)[1].mean()


def ideal_differential_ber(num_bits, h, snr_db):
    """Of a plain differential detector with perfect hardware, on the same channel and noise."""
    y = receive(num_bits, h, snr_db, (IDEAL, IDEAL), IDEAL)[:, 0, 0][..., ACTIVE]
    a, b, c, d = y[:, :-2:2], y[:, 1:-2:2], y[:, 2::2], y[:, 3::2]
    metric = np.stack([a.conj() * c + b * d.conj(), a.conj() * d - b * c.conj()], axis=2)
    labels = np.argmax((metric[..., None] * psk_points(num_bits).conj()).real, axis=-1)
    return np.mean(as_bits(labels, num_bits) != as_bits(frames(num_bits)[0], num_bits))


@pytest.mark.parametrize("num_bits", [1, 2, 3, 4])
def test_the_posterior_equals_a_sum_over_all_points(num_bits):
    metric = complex_normal(np.random.default_rng(0), 2, 200) * np.logspace(-1, 2.5, 200)
    points = psk_points(num_bits) / np.sqrt(2)
    scores = (metric[..., None] * points.conj()).real
    odds = np.exp(scores - scores.max(-1, keepdims=True))
    expected = odds @ points / odds.sum(-1)
    mean, variance = posterior(Psk(num_bits), Quaternion.from_pairs(tf.constant(metric)))
    np.testing.assert_allclose(mean.pairs(), expected, atol=1e-12)
    np.testing.assert_allclose(variance[0, 0], 1 - np.sum(np.abs(expected) ** 2, 0), atol=1e-12)


@pytest.mark.parametrize(
    ("num_bits", "doppler", "snr_db", "most"),
    [
        (2, 0, 15, 0.64),
        (3, 0, 20, 0.69),
        (2, FAST, 15, 0.78),
        (3, FAST, 20, 0.9),
        (3, FAST, 30, 0.1),
    ],
)
def test_with_severe_imbalance_it_rivals_perfect_hardware(num_bits, doppler, snr_db, most):
    h = fading(doppler)
    reference = ideal_differential_ber(num_bits, h, snr_db)
    assert ber(num_bits, receive(num_bits, h, snr_db)) < most * reference


@pytest.mark.parametrize(("doppler", "most"), [(0, 0.88), (1.5 * FAST, 0.93)])
def test_without_imbalance_it_beats_the_differential_detector(doppler, most):
    h = fading(doppler)
    y = receive(2, h, 12, (IDEAL, IDEAL), IDEAL)
    assert ber(2, y) < most * ideal_differential_ber(2, h, 12)


@pytest.mark.parametrize("tx", [(STRONG, STRONG), (STRONG, OTHER)])
@pytest.mark.parametrize("snr_db", [40, np.inf])
def test_a_static_channel_has_no_floor(tx, snr_db):
    assert ber(3, receive(3, fading(0), snr_db, tx)) == 0


def test_it_recovers_within_50_blocks_from_a_new_channel():
    settled = fading(0)
    changed = settled.copy()
    changed[:, :, : 2 * (WARMUP - 50)] = fading(0, 1)[:, :, : 2 * (WARMUP - 50)]
    after, usual = (detect(3, receive(3, h, 20))[1][:, :20].mean() for h in (changed, settled))
    assert after < 1.15 * usual
    assert ber(3, receive(3, changed, 40)) == 0


def test_it_starts_after_silence():
    y = receive(2, fading(0), 30)
    y[..., :40, :] = 0
    assert ber(2, y) < 1e-5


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
@pytest.mark.parametrize(("num_bits", "snr_db"), [(2, 2), (2, 12), (3, 8), (3, 18)])
def test_bits_are_wrong_as_often_as_their_llrs_say(num_bits, snr_db, doppler):
    llrs, wrong = detect(num_bits, receive(num_bits, fading(doppler), snr_db), 10 ** (-snr_db / 10))
    size = np.abs(llrs)
    said = 1 / (1 + np.exp(np.minimum(size, 50)))
    for low, high, factor in ((0, 1, 1.08), (1, 2, 1.2), (2, 4, 1.3)):
        chosen = (size >= low) & (size < high)
        assert 1 / factor < wrong[chosen].sum() / said[chosen].sum() < factor, low
    assert wrong[size > 10].sum() < 1e-5 * wrong.size


@pytest.mark.slow
def test_antennas_are_weighed_by_their_own_noise():
    good = receive(2, fading(FAST), 10)
    second = receive(2, fading(FAST, 1), 10, rx=OTHER, seed=1)
    noise = 30 * receive(2, 0 * fading(FAST), 0, seed=1)
    alone = ber(2, good)
    both, with_noise, with_silence = (
        ber(2, np.concatenate([good, y], axis=2)) for y in (second, noise, 0 * good)
    )
    assert both < 0.13 * alone
    assert with_noise < 1.3 * alone
    assert with_silence == pytest.approx(alone, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("num_bits", [2, 3])
@pytest.mark.parametrize(
    ("channel", "speed", "limits"),
    [
        ("rayleigh", 0, {20: {2: 0.35, 3: 0.85}}),
        ("itu-va", 200, {20: {2: 0.7, 3: 1.0}, 30: {2: 0.7, 3: 0.7}}),
    ],
)
def test_its_link_beats_a_link_with_perfect_hardware(channel, speed, limits, num_bits):
    shared = {
        "num_bits_per_symbol": num_bits,
        "channel_model": make_channel(channel, speed),
        "warmup_blocks": WARMUP,
    }
    links = DifferentialLink("pair", **shared, **SEVERE), DifferentialLink(**shared)
    for snr_db, limit in limits.items():
        pair, ideal = (measure_ber(link, snr_db, 1000) for link in links)
        assert pair < limit[num_bits] * ideal
    if not speed:
        floor = measure_ber(links[0], 40, 2000)
        assert floor < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("num_bits", "fft_size", "antennas"), [(1, 16, 1), (4, 2048, 1), (3, 64, 3)]
)
def test_it_beats_wl_under_frequency_selective_imbalance(num_bits, fft_size, antennas):
    selective = STRONG.with_filters([1, 0.1], skew=0.1)
    shared = {
        "num_bits_per_symbol": num_bits,
        "channel_model": make_channel("itu-va", 60, num_rx_ant=antennas),
        "resource_grid": make_resource_grid(BLOCKS, fft_size),
        "tx_iqi": selective,
        "rx_iqi": [selective, OTHER, IDEAL][:antennas],
    }
    count = 8192 // fft_size
    snr_db = 6 + 6 * num_bits - 4 * antennas
    pair, wl = (
        measure_ber(DifferentialLink(name, **shared), snr_db, count, count)
        for name in ("pair", "wl")
    )
    assert pair < 0.9 * wl
