"""A radio link in plain NumPy and SciPy, for recordings whose truth is known."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.signal import lfilter, resample

from iqi_sionna import Imbalance

Array = NDArray[Any]
TX, RX = Imbalance.from_irr(15, 40), Imbalance.from_irr(16, -100)


def complex_normal(rng: Generator, *shape: int) -> Array:
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def mixed(x: Array, imbalance: Imbalance) -> Array:
    return imbalance.alpha * x + imbalance.beta * x.conj()


def read_sent(stem: Path | str) -> Array:
    return np.fromfile(f"{stem}.sigmf-data", "<c8").reshape(-1, 2).T.astype(complex)


def over_the_air(
    sent: Array,
    cycles: float = 0.0,
    ppm: float = 0.0,
    lead: int = 5000,
    snr_db: float = 25,
    seed: int = 1,
    antennas: int = 1,
) -> Array:
    """`cycles` is the carrier offset for each sample, and `ppm` how much faster the RX samples."""
    rng, rows = np.random.default_rng(seed), []
    sent = mixed(sent, TX) / np.sqrt(2 * np.mean(np.abs(sent) ** 2))
    for _ in range(antennas):
        y = sum(np.convolve(x, complex_normal(rng, 6) / 6**0.5) for x in sent)
        y = np.pad(y, (lead, 3000))
        if ppm:
            y = np.pad(y, (0, -len(y) % 100_000))
            y = resample(y, round(len(y) * (1 + ppm * 1e-6)))
        y = y * np.exp(2j * np.pi * cycles * np.arange(len(y)))
        rows.append(mixed(y + complex_normal(rng, len(y)) * 10 ** (-snr_db / 20), RX) + 0.15j)
    return np.squeeze(rows)


def received(
    x: Array, gain_db: float = 0.4, phase_deg: float = 2.5, skew: float = 0.04, tilt_db: float = 0.3
) -> Array:
    """Behind a mixer whose Q branch is off in gain and phase, late, and stronger at the edges."""
    q = (x * np.exp(-1j * np.radians(phase_deg))).imag
    f = np.fft.rfftfreq(len(x))
    branch = 10 ** ((gain_db + 4 * tilt_db * f**2) / 20) * np.exp(-2j * np.pi * f * skew)
    return x.real + 1j * np.fft.irfft(np.fft.rfft(q) * branch, len(x))


def channel(rng: Generator, count: int, low: float, high: float) -> Array:
    """Noise of unit density between two frequencies, in cycles per sample."""
    f = np.fft.fftfreq(count)
    return np.fft.ifft(
        np.where((low < f) & (f < high), complex_normal(rng, count), 0), norm="ortho"
    )


def scene(name: str, seed: int = 0) -> Array:
    rng, count = np.random.default_rng(seed), 33_768 if name == "short fading" else 2**17
    if "fading" in name:
        edge = 0.48 if name == "short fading" else 0.42
        taps = complex_normal(rng, 8) / 8**0.5
        return lfilter(taps, 1, channel(rng, count, -edge, edge)) + 0.1 * complex_normal(rng, count)
    bands = {
        "white noise": [],
        "one channel": [(30, 0.2, 0.3)],
        "three channels": [(30, 0.05, 0.15), (20, 0.2, 0.27), (10, -0.42, -0.3)],
    }[name]
    return 0.3 * complex_normal(rng, count) + sum(a * channel(rng, count, *f) for a, *f in bands)


SCENES = ("white noise", "three channels", "one channel", "fading", "short fading")


def rejection_db(x: Array, y: Array) -> float:
    """The power of `x` in `y` over that of its image, by least squares in narrow bands."""
    spectra = [np.fft.fftshift(np.fft.fft(each)) for each in (x, x.conj(), y)]
    direct, image, y = (each[: len(x) // 128 * 128].reshape(-1, 128) for each in spectra)
    paths = np.stack([direct, image], axis=-1)
    gains = np.linalg.pinv(paths) @ y[..., None]
    powers = np.sum(np.abs(paths * gains.swapaxes(1, 2)) ** 2, axis=(0, 1))
    return 10 * np.log10(powers[0] / powers[1])


def flat_correction(z: Array) -> Array:
    """The usual blind corrector: one coefficient that makes the mean of `z^2` zero."""
    square, power = np.mean(z * z), np.mean(np.abs(z) ** 2)
    return z - z.conj() * square / (power + np.sqrt(power**2 - abs(square) ** 2))
