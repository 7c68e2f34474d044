"""Samples in a file, read in pieces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from iqi_sionna.model.circularity import PIECE, Samples

# Told the name of a pass over the samples, and the share of it that is done.
Progress = Callable[[str, float], None] | None
# More than this share of the values at the very extremes is clipping, not chance.
CLIPPED_SHARE = 1e-3


@dataclass
class Recording:
    """`count` samples of interleaved channels from byte `offset`, each as two `component`s."""

    name: str
    file: IO[bytes]
    offset: int
    count: int
    component: np.dtype[Any]
    channels: int = 1
    sample_rate: float | None = None
    # The channels lie one after the other, as in a NumPy array `[channel, time]`.
    is_planar: bool = False
    # With I and Q swapped, a recording is the conjugate but for a phase.
    is_swapped: bool = False

    def read(self, start: int, length: int) -> Samples:
        """`[channel, length]` at a full scale of 1, with zeros for what is missing or NaN."""
        first, end = max(start, 0), min(start + length, self.count)
        samples = np.zeros((self.channels, length), complex)
        if first < end:
            parts = self._components(first, end - first)
            if not (is_finite := np.isfinite(parts)).all():
                parts[~is_finite.all(axis=-1)] = 0
            samples[:, first - start : end - start] = parts.view(complex)[..., 0]
        return samples.conj() if self.is_swapped else samples

    def faults(self, start: int, end: int, progress: Progress) -> list[str]:
        """What is wrong with the samples themselves."""
        broken, extremes = 0, {-1: (-np.inf, 0), 1: (-np.inf, 0)}
        for first, length in pieces(start, end, PIECE, "Checking", progress):
            parts = self._components(first, length)
            if not (is_finite := np.isfinite(parts)).all():
                broken += int(np.sum(~is_finite.all(axis=-1)))
                parts[~is_finite] = 0
            for sign, (old, hits) in extremes.items():
                top = max(old, parts.max() if sign > 0 else -parts.min())
                extremes[sign] = top, hits * (top == old) + int(np.sum(parts == sign * top))
        total = self.channels * (end - start)
        if broken > total / 10:
            raise ValueError(f"{broken / total:.0%} of its samples are NaN or infinite")
        found = [f"{broken} samples are NaN or infinite, and were taken as zero"] * bool(broken)
        clipped = sum(hits for top, hits in extremes.values() if top and hits > 4) / (2 * total)
        if clipped > CLIPPED_SHARE:
            found.append(f"{clipped:.1%} of the I and Q values look clipped: lower the gain")
        return found

    def _components(self, start: int, length: int) -> Any:
        """`[channel, length, 2]`."""
        if self.is_planar:
            starts = range(start, start + self.channels * self.count, self.count)
            raw = np.stack([self._values(first, length) for first in starts])
        else:
            raw = self._values(start * self.channels, length * self.channels)
            raw = raw.reshape(length, self.channels, 2).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            parts = np.ascontiguousarray(raw, float).copy()
        if self.component.kind == "f":
            return parts
        scale = 2.0 ** (8 * self.component.itemsize - 1)
        return (parts - (scale - 0.5) * (self.component.kind == "u")) / scale

    def _values(self, start: int, length: int) -> Any:
        size = 2 * self.component.itemsize
        self.file.seek(self.offset + start * size)
        return np.frombuffer(self.file.read(length * size), self.component).reshape(length, 2)


def pieces(
    start: int, end: int, size: int, name: str, progress: Progress
) -> Iterator[tuple[int, int]]:
    """The start and length of each piece of a pass."""
    for first in range(start, end, size):
        if progress:
            progress(name, (first - start) / (end - start))
        yield first, min(size, end - first)
