"""DC offset and RX imbalance from the moments of a circular signal, with a test that it is one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex128]
Read = Callable[[int, int], Samples]

MIN_SAMPLES = 1024
# The signal is cut into this many stretches, whose scatter gives every uncertainty.
STRETCHES = 32
PIECE = 2**18
# The tests take this many samples of each stretch, in FFTs of this size.
TESTED, FFT_SIZE = 2**16, 32
# A test fails beyond this many standard errors and this size. Lower finds a weaker improper signal;
# higher lets a mixer's own slight frequency dependence pass.
STANDARD_ERRORS, LEAST_EFFECT = 6, 0.03
# No working mixer has an image this strong, 6 dB below its signal.
IMPLAUSIBLE = 0.5


class Circularity(NamedTuple):
    """`power` is that without DC. The `_without` arrays leave out one stretch each."""

    dc: complex
    power: float
    gamma_r: complex
    dc_without: Samples
    gamma_r_without: Samples


def solve_gamma_r(square: Any, power: Any) -> Any:
    """The `gamma_r` that makes `z + gamma_r conj(z)` circular, from `E z^2` and `E |z|^2`."""
    return -square / (power + np.sqrt(np.maximum(power**2 - np.abs(square) ** 2, 0)) + 1e-300)


def standard_error(without: Any) -> float:
    """The jackknife's, from a quantity computed with each stretch left out."""
    return float(np.sqrt((len(without) - 1) * np.var(without)))


def circularity(read: Read, count: int) -> Circularity:
    """Of the `count` samples that `read(start, length)` gives."""
    if count < MIN_SAMPLES:
        raise ValueError(f"it has {count} samples, and at least {MIN_SAMPLES} are needed")
    edges, sums = _edges(count), np.zeros((STRETCHES, 4), complex)
    # A strong DC would otherwise swamp the other moments in rounding.
    guess = read(0, min(count, PIECE)).mean()
    for stretch, (first, end) in enumerate(edges):
        for start in range(first, end, PIECE):
            y = read(start, min(PIECE, end - start)) - guess
            sums[stretch] += len(y), y.sum(), np.vdot(y, y), y @ y
    total = sums.sum(axis=0)
    number, first_moment, energy, square = np.vstack([total, total - sums]).T
    dc = first_moment / number
    power, square = (energy / number).real - np.abs(dc) ** 2, square / number - dc**2
    if not power[0] > 1e-20 * abs(guess) ** 2:
        raise ValueError("it is constant, so it holds no signal")
    if abs(square[0]) > 0.99 * power[0]:
        raise ValueError(
            "the signal is not circular: it is real but for a phase, like BPSK at the centre or a "
            "dead I or Q branch. Its imbalance cannot be told; tune off-centre, or record noise"
        )
    gamma_r, dc = solve_gamma_r(square, power), dc + guess
    return Circularity(complex(dc[0]), float(power[0]), complex(gamma_r[0]), dc[1:], gamma_r[1:])


def objections(read: Read, count: int, found: Circularity) -> list[str]:
    """Why what was found may be the signal's own doing, and not a mixer's."""
    bands, fourth = [], []
    for first, end in _edges(count):
        y = read(first, min(end - first, TESTED)) - found.dc
        z = (y + found.gamma_r * y.conj()) / found.power**0.5
        frames = z[: len(z) // FFT_SIZE * FFT_SIZE].reshape(-1, FFT_SIZE)
        spectra = np.fft.fft(frames * np.hanning(FFT_SIZE + 1)[:-1])
        mirrored = np.roll(spectra[:, ::-1], 1, axis=1)
        pairs = np.mean([spectra * mirrored, (abs(spectra) ** 2 + abs(mirrored) ** 2) / 2], axis=1)
        bands.append(pairs[:, : FFT_SIZE // 2].reshape(2, 8, -1).sum(axis=2))
        fourth.append([np.mean(z**3 * z.conj()), np.mean(abs(z) ** 4)])
    squares, powers = np.array(bands).swapaxes(0, 1)
    # A band that holds next to nothing may hold only what was added behind the mixer.
    is_heard = powers.real.sum(axis=0) > 0.01 * powers.real.sum()
    reasons = []
    if abs(found.gamma_r) > IMPLAUSIBLE:
        reasons.append("its image would be less than 6 dB down")
    if _is_significant(squares[:, is_heard], powers[:, is_heard]):
        reasons.append("its image differs over the band, which branch filters can cause too")
    if _is_significant(*np.transpose(fourth)):
        reasons.append("it keeps a preferred axis after the correction")
    advice = "Do not trust the imbalance: tune off-centre, or record noise"
    return [f"the signal may not be circular: {', and '.join(reasons)}. {advice}"] * bool(reasons)


def _is_significant(values: Samples, scales: Samples) -> bool:
    size, error = np.abs(values.mean(axis=0)), values.std(axis=0) / (len(values) - 1) ** 0.5
    least = LEAST_EFFECT * scales.real.mean(axis=0)
    return bool(np.any(size > np.maximum(STANDARD_ERRORS * error, least)))


def _edges(count: int) -> list[tuple[int, int]]:
    return [(count * i // STRETCHES, count * (i + 1) // STRETCHES) for i in range(STRETCHES)]
