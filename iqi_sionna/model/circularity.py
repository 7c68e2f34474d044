"""The DC offset, the power and a first, flat RX imbalance, from a circular signal's moments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex128]
Read = Callable[[int, int], Samples]

MIN_SAMPLES = 1024
# The signal is cut into this many stretches, whose scatter gives every uncertainty.
STRETCHES = 32
# Samples that are handled at once. More spend less time between pieces; fewer stay in the cache.
PIECE = 2**15


class Circularity(NamedTuple):
    """`power` is that without DC. `dc_error` is the standard error of `dc`."""

    dc: complex
    power: float
    gamma_r: complex
    dc_error: float


def solve_gamma_r(square: Any, power: Any) -> Any:
    """The `gamma_r` that makes `z + gamma_r conj(z)` circular, from `E z^2` and `E |z|^2`."""
    return -square / (power + np.sqrt(np.maximum(power**2 - np.abs(square) ** 2, 0)) + 1e-300)


def circularity(read: Read, count: int) -> Circularity:
    """Of the `count` samples that `read(start, length)` gives."""
    if count < MIN_SAMPLES:
        raise ValueError(f"it has {count} samples, and at least {MIN_SAMPLES} are needed")
    sums = np.zeros((STRETCHES, 4), complex)
    # A strong DC would otherwise swamp the other moments in rounding.
    guess = read(0, min(count, PIECE)).mean(dtype=complex)
    for stretch, (first, end) in enumerate(stretches(count)):
        for start in range(first, end, PIECE):
            y = read(start, min(PIECE, end - start)) - guess
            # BLAS would start threads for these, which a busy machine makes many times slower.
            energy = np.einsum("i,i", y.view(float), y.view(float))
            sums[stretch] += len(y), y.sum(), energy, np.einsum("i,i", y, y)
    _, dc, energy, square = sums.sum(axis=0) / count
    power, square = energy.real - abs(dc) ** 2, square - dc**2
    if not power > 1e-20 * abs(guess) ** 2:
        raise ValueError("it is constant, so it holds no signal")
    if abs(square) > 0.99 * power:
        raise ValueError(
            "the signal is not circular: it is real but for a phase, like BPSK at the centre or a "
            "dead I or Q branch. Its imbalance cannot be told; tune off-centre"
        )
    error = np.std(sums[:, 1] / sums[:, 0]) / (STRETCHES - 1) ** 0.5
    gamma_r = complex(solve_gamma_r(square, power))
    return Circularity(complex(dc + guess), float(power), gamma_r, float(error))


def stretches(count: int) -> list[tuple[int, int]]:
    """The start and end of each."""
    return [(count * i // STRETCHES, count * (i + 1) // STRETCHES) for i in range(STRETCHES)]
