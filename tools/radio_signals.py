"""Signals that a radio may hear, each at a power near 1, and trials of `correct` on them."""

import warnings
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.signal import butter, lfilter

from iqi_sionna.recordings import correct
from tools.radio import Array, channel, complex_normal, received


def turned(x: Array, cycles: float, phase: float = 0.0) -> Array:
    """Moved by `cycles` per sample."""
    return x * np.exp(1j * (2 * np.pi * cycles * np.arange(len(x)) + phase))


def tuned(rng: Generator, x: Array) -> Array:
    """At the centre, turning slowly there, near it, or far off."""
    cycles = rng.choice([0, 1 / len(x), 10 / len(x), 0.003, 0.3]) * rng.uniform(-1, 1)
    return turned(x / np.sqrt(np.mean(abs(x) ** 2)), cycles, rng.uniform(0, 2 * np.pi))


def ofdm(rng: Generator, count: int) -> Array:
    """With a prefix, empty edges and centre, and four pilots of binary PSK."""
    grid = np.exp(0.5j * np.pi * (rng.integers(4, size=(count // 80 + 1, 64)) + 0.5))
    grid[:, [7, 21, -7, -21]] = rng.choice([-1, 1], (len(grid), 1))
    grid[:, 0] = grid[:, 27:38] = 0
    symbols = np.fft.ifft(grid) * 64 / 52**0.5
    return np.c_[symbols[:, -16:], symbols].ravel()[:count]


def audio(rng: Generator, count: int) -> Array:
    x = lfilter(*butter(4, rng.uniform(0.01, 0.1)), rng.normal(size=count))
    return x / x.std()


def fm(rng: Generator, count: int) -> Array:
    return np.exp(2j * np.pi * rng.uniform(0.002, 0.05) * np.cumsum(audio(rng, count)))


def keyed(rng: Generator, count: int, levels: Any) -> Array:
    length = rng.integers(2, 40)
    return rng.choice(levels, count // length + 1).repeat(length)[:count] + 0j


def bursts(rng: Generator, count: int) -> Array:
    period = rng.uniform(0.03, 0.7) * count
    is_on = (np.arange(count) / period + rng.random()) % 1 < rng.uniform(0.1, 0.6)
    return rng.choice([ofdm, fm])(rng, count) * is_on


def tones(rng: Generator, count: int) -> Array:
    return sum(
        10 ** rng.uniform(-1.5, 0)
        * turned(np.ones(count), rng.uniform(-0.4, 0.4), 7 * rng.random())
        for _ in range(rng.integers(1, 4))
    )


def looped(rng: Generator, count: int) -> Array:
    frame = rng.choice([ofdm, fm, bursts])(rng, int(80 * (count / 160) ** rng.random()))
    return np.resize(frame, count)


def random_ofdm(rng: Generator, count: int) -> Array:
    """Return OFDM with a prefix and empty edges, but without pilots."""
    grid = np.exp(0.5j * np.pi * rng.integers(4, size=(count // 160 + 1, 128)))
    symbols = np.fft.ifft(grid * (abs(np.fft.fftfreq(128)) < 0.3))
    return np.c_[symbols[:, -32:], symbols].ravel()[:count]


def qpsk(rng: Generator, count: int) -> Array:
    return keyed(rng, count, [1, 1j, -1, -1j])


def cyclic_buffer(rng: Generator, count: int, loops: float) -> Array:
    """Return what is heard of a sender that repeats its buffer, as an ADALM-Pluto does."""
    frame = rng.choice([qpsk, random_ofdm, ofdm, fm, complex_normal])(rng, int(count / loops))
    noise = 10 ** rng.uniform(-2.5, -1) * complex_normal(rng, count)
    return tuned(rng, np.resize(frame, count)) + noise


def band(rng: Generator, count: int) -> Array:
    width = max(10 ** rng.uniform(-3.5, -0.5), 3 / count)
    return channel(rng, count, -width, width)


KINDS = {
    "OFDM": ofdm,
    "bursts": bursts,
    "AM": lambda rng, count: 1 + rng.uniform(0.1, 0.3) * audio(rng, count),
    "FM": fm,
    "FSK": lambda rng, count: np.exp(1j * np.cumsum(keyed(rng, count, [-0.15, 0.15]))),
    "BPSK": lambda rng, count: keyed(rng, count, [-1, 1]),
    "tones": tones,
    "looped": looped,
    "band of noise": band,
}


def trial(kind: str, seed: int, longest: int = 2**17) -> tuple[Array, ...]:
    """A clean signal with its noise, what the radio recorded of it, and the radio's faults."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    count = int(1024 * (longest / 1024) ** rng.random())
    x = tuned(rng, KINDS[kind](rng, count))
    x = x + 10 ** rng.uniform(-2.5, -0.5) * complex_normal(rng, count)
    # From perfect to an IRR of 13 dB, and to a DC offset of -10 dB.
    size, dc = (rng.choice([0, 10 ** rng.uniform(-2, 0)], p=[0.3, 0.7]) for _ in range(2))
    gain_db, phase_deg, skew = size * rng.uniform(-1, 1, 3) * [2.5, 20, 0.1]
    dc = 0.3 * dc * np.exp(7j * rng.random())
    z = received(x, gain_db, phase_deg, skew * rng.integers(2), 0) + dc
    return x, z, {"size": size, "dc": dc}


def distance_db(x: Array, y: Array) -> float:
    """Of `y` from `x`, but for a gain and a delay, which a skew gives the signal itself."""
    spectrum = np.fft.fft(x)
    copies = np.c_[x, np.fft.ifft(spectrum * np.fft.fftfreq(len(x)))]
    rest = y - copies @ np.linalg.lstsq(copies, y)[0]
    return 10 * np.log10(np.sum(abs(rest) ** 2) / np.sum(abs(y) ** 2) + 1e-12)


def corrected(z: Array, **arguments: Any) -> tuple[Any, ...]:
    """What `correct` writes, what it says, and its warnings."""
    np.save("rx.npy", z)
    lines = []
    with warnings.catch_warnings(record=True) as log:
        warnings.simplefilter("always")
        y = np.load(
            correct("rx.npy", "clean.npy", overwrite=True, report=lines.append, **arguments)
        )
    return y.astype(complex), "\n".join(lines), [str(each.message) for each in log]


def outcome(kind: str, seed: int, longest: int = 2**17) -> tuple[Any, ...]:
    """The change in distance from the clean signal in dB, or `None` after a warning or an error."""
    x, z, _ = trial(kind, seed, longest)
    try:
        y, _, said = corrected(z)
    except ValueError:
        return None
    return None if said else distance_db(x, y) - distance_db(x, z)
