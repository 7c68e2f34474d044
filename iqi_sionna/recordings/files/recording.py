"""Samples in a file, read in pieces."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.checks import finite
from iqi_sionna.estimation.circularity import PIECE, Read, Samples

# Told the name of a pass over the samples, and the share of it that is done.
Progress = Callable[[str, float], None] | None
# From a start and a length, I and Q at a full scale of 1: `[channel, length, 2]`.
Parts = Callable[[int, int], NDArray[np.floating[Any]]]
# More than this share of the values at the very extremes is clipping, not chance. But a converter
# that clips spans all its levels, and none has much under 256.
CLIPPED_SHARE, CLIPPED_LEVELS = 1e-3, 250
# With fewer, rounding adds about 1 % to the power of noise, and that has no image.
FEW_LEVELS = 32


@dataclass
class Recording:
    """A recording has `count` samples of each channel, whose I and Q are a `component` each."""

    name: str
    parts: Parts
    count: int
    component: np.dtype[Any]
    channels: int = 1
    sample_rate: float | None = None
    # As in SigMF.
    metadata: dict[str, Any] = field(default_factory=dict)
    # What opening it has shown.
    warnings: list[str] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    # With I and Q swapped, a recording is the conjugate but for a phase.
    is_swapped: bool = False

    def read(self, start: int, length: int, dc: Sequence[Any] = (), fast: bool = False) -> Samples:
        """Return `[channel, length]` less each channel's `dc`, with 0 for what is missing or NaN.

        A `dc` is one value, or one for each sample. With `fast` the result is in single
        precision, unless the file holds more.
        """
        first, end = max(start, 0), min(start + length, self.count)
        real = np.result_type(self.component, np.float32 if fast else float)
        if first >= end:
            return np.zeros((self.channels, length), np.result_type(real, 1j))
        parts = self.parts(first, end - first)
        with np.errstate(invalid="ignore"):
            samples = np.array(parts, real, order="C").view(np.result_type(real, 1j))[..., 0]
        if self.is_swapped:
            np.conjugate(samples, out=samples)
        for row, offset in zip(samples, dc, strict=False):
            row -= offset[first - start : end - start] if np.ndim(offset) else complex(offset)
        if not np.isfinite(parts).all():
            samples[~np.isfinite(samples)] = 0
        missing = first - start, start + length - end
        return np.pad(samples, [(0, 0), missing]) if any(missing) else samples

    def reader(self, channel: int, first: int, count: int, progress: Progress) -> Read:
        """Return a function that reads one channel's `count` samples from `first`."""

        def read(start: int, length: int) -> Samples:
            if progress:
                progress("Measuring the mixer", start / count)
            return self.read(first + start, length, fast=True)[channel]

        return read

    def tunings(self, start: int, end: int) -> dict[int, float]:
        """Return the frequencies in Hz that are stated for a stretch, by their first sample."""
        stated: dict[int, float] = {}
        for capture in self.metadata.get("captures", []):
            first, hz = capture.get("core:sample_start", 0), capture.get("core:frequency")
            if isinstance(first, int) and isinstance(hz, int | float) and abs(hz) < 1e30:
                stated[first] = hz
        offset = self.metadata.get("global", {}).get("core:offset") or 0
        # Some writers count from the file's start whatever the offset.
        if not stated or (min(stated) < offset and max(stated) < self.count):
            offset = 0
        return {max(at - offset, start): hz for at, hz in stated.items() if at - offset < end}

    def tuning(self, start: int = 0, count: int | None = None) -> float | None:
        """Return the first of a stretch's `tunings`."""
        return next(iter(self.tunings(start, start + (count or self.count)).values()), None)

    def between_retunings(self, start: int, end: int) -> list[range]:
        """Cut a stretch wherever the frequency changes, since the mixer changes with it."""
        tunings = pairwise(sorted(self.tunings(start, end).items()))
        cuts = [at for (_, before), (at, hz) in tunings if hz != before]
        return [range(*ends) for ends in pairwise([start, *cuts, end])]

    def shift(self, shift_hz: float | None) -> float | None:
        """Return a shift that a user has stated, in cycles per sample."""
        if shift_hz is None or finite("shift_hz", shift_hz) == 0:
            return None if shift_hz is None else 0.0
        rate = self.sample_rate
        if not rate:
            raise ValueError("a shift in Hz needs the sample rate: give --sample-rate")
        return finite("shift_hz, within the band,", shift_hz, -rate / 2, rate / 2) / rate

    def faults(
        self, start: int, end: int, progress: Progress, channels: slice = slice(None)
    ) -> list[str]:
        """Return what is wrong with the file, or with a stretch of its samples."""
        broken, total, step, extremes = 0, 0, np.inf, {-1: (-np.inf, 0), 1: (-np.inf, 0)}
        for first, length in pieces(start, end, 4 * PIECE, "Checking", progress):
            parts = self.parts(first, length)[channels]
            total += parts.size // 2
            is_finite = np.isfinite(parts)
            if not is_finite.all():
                broken += int(np.sum(~is_finite.all(axis=-1)))
                parts = np.where(is_finite, parts, 0)
            for sign, (old, hits) in extremes.items():
                top = max(old, float(parts.max() if sign > 0 else -parts.min()))
                hits = (hits if top == old else 0) + int(np.count_nonzero(parts == sign * top))
                extremes[sign] = top, hits
            gaps = np.diff(np.sort(parts[:, :: 1 + length // 2000].astype(float), axis=1), axis=1)
            step = gaps.min(initial=step, where=gaps > 0)
        (low, _), (high, _) = extremes.values()
        if broken > total / 10:
            raise ValueError(f"{broken / total:.0%} of its samples are NaN or infinite")
        if max(low, high) > 1e30:
            raise ValueError(f"its values reach {max(low, high):.0e}: is its format right?")
        found = [f"{broken} samples are NaN or infinite, and were taken as zero"] if broken else []
        clipped = sum(hits for top, hits in extremes.values() if top and hits > 4) / (2 * total)
        levels = (low + high) / step + 1
        if clipped > CLIPPED_SHARE and (levels > CLIPPED_LEVELS or 0.98 < max(low, high) <= 1):
            found.append(f"{clipped:.1%} of the I and Q values look clipped: lower the gain")
        elif levels < FEW_LEVELS:
            found.append(
                f"it spans only {levels:.0f} of the converter's levels, so rounding and the "
                "converter's own noise may hide the mixer: raise the gain"
            )
        return self.warnings + found


def open_file(path: Path, stack: ExitStack) -> tuple[IO[bytes], int]:
    """Open a file, and return it with its size."""
    try:
        if path.exists() and not path.is_file():
            raise ValueError(f"cannot read {path}: it is not a regular file")
        return stack.enter_context(path.open("rb")), path.stat().st_size
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


def zero_and_scale(component: np.dtype[Any]) -> tuple[float, float]:
    """Return the stored value of 0, and the step from there to the full scale."""
    scale = 1.0 if component.kind == "f" else 2.0 ** (8 * component.itemsize - 1)
    return (scale - 0.5 if component.kind == "u" else 0.0), scale


def raw_parts(
    file: IO[bytes], offset: int, component: np.dtype[Any], channels: int = 1, plane: int = 0
) -> Parts:
    """Read channels from byte `offset`: interleaved, or each `plane` samples after the last."""
    size, (zero, scale) = 2 * component.itemsize, zero_and_scale(component)

    def values(start: int, length: int) -> Any:
        file.seek(offset + start * size)
        return np.frombuffer(file.read(length * size), component).reshape(length, 2)

    def parts(start: int, length: int) -> Any:
        if plane:
            raw = np.stack([values(start + each * plane, length) for each in range(channels)])
        else:
            raw = values(start * channels, length * channels).reshape(length, channels, 2)
            raw = raw.swapaxes(0, 1)
        raw = raw.astype(np.result_type(component, np.float32), copy=False)
        return raw if scale == 1 else (raw - zero) / scale

    return parts


def pieces(
    start: int, end: int, size: int, name: str, progress: Progress
) -> Iterator[tuple[int, int]]:
    """Yield the start and length of each piece of a pass."""
    for first in range(start, end, size):
        if progress:
            progress(name, (first - start) / (end - start))
        yield first, min(size, end - first)
