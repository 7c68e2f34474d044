"""The first pass over a signal: its moments in blocks, and from them a flat RX imbalance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.estimation.wideband import hann

Samples = NDArray[np.complex128]
Read = Callable[[int, int], Samples]

MIN_SAMPLES = 1024
# The signal is cut into this many stretches, whose scatter gives an uncertainty.
STRETCHES = 32
# Samples that are handled at once. More spend less time between pieces; fewer stay in the cache.
PIECE = 2**15
# The usual number of blocks, and the most. More follow a faster DC offset; fewer fit sooner.
USUAL_BLOCKS, MOST_BLOCKS = 2**11, 2**14
# Standard errors from which an image or a DC offset stands clear of its doubt. Lower removes
# weaker ones; higher applies noise as a correction less often.
CLEAR = 3.0


@dataclass
class Blocks:
    """The moments of each block of `size` samples. The last block may be shorter."""

    size: int
    lengths: NDArray[Any]
    means: Samples
    # The means of `|y|^2` and `y^2`, where `y` is what is left without the block's mean.
    powers: NDArray[np.float64]
    squares: Samples
    # Means under a Hann window over each two whole blocks, which keeps out signals off the centre.
    smooth_means: Samples

    @property
    def count(self) -> int:
        return int(self.lengths.sum())

    @property
    def mean(self) -> complex:
        return complex(np.average(self.means, weights=self.lengths))

    @property
    def times(self) -> NDArray[np.float64]:
        """The middle of each block, in samples."""
        return np.cumsum(self.lengths) - (self.lengths + 1) / 2

    def moments(self, dc: Any) -> tuple[float, complex]:
        """The means of `|z - dc|^2` and `(z - dc)^2`, for one `dc` or one in each block."""
        rest, shares = self.means - dc, self.lengths / self.count
        power, square = self.powers + abs(rest) ** 2, self.squares + rest**2
        return float(np.sum(shares * power)), complex(np.sum(shares * square))

    def energy(self, ends: Any) -> Any:
        """Up to each of these samples, without DC."""
        edges = np.r_[0, np.cumsum(self.lengths)]
        return np.interp(ends, edges, np.r_[0, np.cumsum(self.powers * self.lengths)])

    def loudest(self, most: int) -> tuple[int, int]:
        """The start and length of an excerpt of up to `most` samples, loud in its middle."""
        from scipy.fft import prev_fast_len

        length = 32 * prev_fast_len(min(most, self.count) // 32)
        starts = np.arange(0, self.count - length + 1, self.size)
        middle = self.energy(starts + 0.75 * length) - self.energy(starts + 0.25 * length)
        return int(starts[middle.argmax()]), length


def from_sample(read: Read, first: int) -> Read:
    """The same samples, counted from `first`."""
    return lambda start, length: read(first + start, length)


def read_blocks(read: Read, count: int) -> Blocks:
    """Of the `count` samples that `read(start, length)` gives."""
    if count < MIN_SAMPLES:
        raise ValueError(f"it has {count} samples, and at least {MIN_SAMPLES} are needed")
    size = max(int(np.clip(count // USUAL_BLOCKS, 16, 1024)), count // MOST_BLOCKS)
    # The rising half of the Hann window. The falling half is 1 less this.
    windows = np.array([np.ones(size), hann(4 * size)[1 : 2 * size : 2]], complex)[:, None]
    # A strong DC would otherwise swamp the other moments in rounding.
    guess = read(0, min(count, PIECE)).mean(dtype=complex)
    sums, piece = [], max(PIECE // size, 1) * size
    for start in range(0, count, piece):
        y = read(start, min(piece, count - start)) - guess
        y = (np.pad(y, (0, -len(y) % size)) if len(y) % size else y).reshape(-1, size)
        # Row by row, BLAS starts no threads, which a busy machine makes many times slower.
        sums.append([*np.vecdot(windows, y), np.vecdot(y, y), np.vecdot(y.conj(), y)])
    total, risen, energy, square = np.concatenate(sums, axis=1)
    lengths = np.minimum(count - size * np.arange(len(total)), size)
    means, smooth = total / lengths, (risen[:-1] + (total - risen)[1:])[: count // size - 1] / size
    powers = np.maximum(energy.real / lengths - abs(means) ** 2, 0)
    found = Blocks(
        size, lengths, means + guess, powers, square / lengths - means**2, smooth + guess
    )
    if not found.moments(found.mean)[0] > 1e-20 * abs(guess) ** 2:
        raise ValueError("it is constant, so it holds no signal")
    return found


def solve_gamma_r(square: Any, power: Any) -> Any:
    """The `gamma_r` that makes `z + gamma_r conj(z)` circular, from `E z^2` and `E |z|^2`."""
    return -square / (power + np.sqrt(np.maximum(power**2 - np.abs(square) ** 2, 0)) + 1e-300)


def circularity(blocks: Blocks, dc: Any) -> tuple[float, complex]:
    """The power without `dc`, and a first, flat `gamma_r`."""
    power, square = blocks.moments(dc)
    if abs(square) > 0.99 * power:
        raise ValueError(
            "the signal is not circular: it is real but for a phase, like BPSK at the centre or a "
            "dead I or Q branch. Its imbalance cannot be told; tune off-centre"
        )
    return power, complex(solve_gamma_r(square, power))


def stretches(count: int) -> list[tuple[int, int]]:
    """The start and end of each."""
    return [(count * i // STRETCHES, count * (i + 1) // STRETCHES) for i in range(STRETCHES)]
