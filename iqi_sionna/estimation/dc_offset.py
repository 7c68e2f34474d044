"""A recording's DC offset, steady or moving, and how far a signal may have made it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from iqi_sionna.estimation.circularity import CLEAR, Blocks
from iqi_sionna.estimation.dc_shapes import NEAR, explain
from iqi_sionna.estimation.repetition import long_loops
from iqi_sionna.estimation.wideband import hann

# The fewest means that longer blocks may leave.
FEWEST_MEANS = 48
# Longer blocks are taken if they lower the noise's density by this factor. Lower keeps out weaker
# signals near the centre; higher follows a jump more sharply.
QUIETER = 4
# Blocks are weighted if the mean of their powers is this many times the harmonic mean. Lower uses
# shallower gaps; higher keeps a steady signal from weighting itself, which would bias the mean.
BURSTY = 3
# A movement must last for more than this many means.
CLICK = 2.5
# A tone of fewer turns in the recording cannot be told from the DC offset's own movement.
DISTINCT_TURNS = 1.5


class DcOffset(NamedTuple):
    """A DC offset's `mean` has the standard `error`. One that moves has `values` at `times`."""

    mean: complex
    error: float = 0.0
    # The share of a signal's own mean that gets into `mean`. Gaps between bursts make it small.
    exposure: float = 1.0
    times: Any = None
    values: Any = None

    @property
    def moves(self) -> bool:
        return self.values is not None

    @property
    def drift(self) -> float:
        """Return the root mean square of its distance from the mean."""
        return float(np.std(self.values)) if self.moves else 0.0

    @property
    def power(self) -> float:
        return abs(self.mean) ** 2 + self.drift**2

    @property
    def is_clear(self) -> bool:
        """Tell whether it stands clear of its doubt."""
        return abs(self.mean) > CLEAR * self.error or self.moves

    def at(self, times: Any) -> Any:
        """Return its values at these samples, or the one value that it has at all."""
        return np.interp(times, self.times, self.values) if self.moves else self.mean

    def over(self, start: int, length: int) -> Any:
        """Return the same for a stretch."""
        if not self.moves:
            return self.mean
        # Straight lines between knots are several times quicker than `at` for every sample.
        step = int(self.times[1] - self.times[0]) // 8
        knots = self.at(np.arange(start, start + length + step, step)).astype(np.complex64)
        lines = np.outer(np.diff(knots), (np.arange(step) / step).astype(np.complex64))
        return (lines + knots[:-1, None]).ravel()[:length]


def find_dc_offset(blocks: Blocks) -> DcOffset:
    """Find it from the first pass over a recording."""
    size, means, variances = _quietest_means(blocks)
    found = explain(means - blocks.mean, variances)
    values, times = found.offset + blocks.mean, size * np.arange(1, len(means) + 1) - 0.5
    # Several tones around the centre are one signal, which has as much at the centre itself.
    near = {turns: x for turns, x in found.tones.items() if abs(turns) < NEAR}
    near = {turns: x for turns, x in near.items() if len(near) > 1 or abs(turns) < DISTINCT_TURNS}
    doubt, drift = float(np.linalg.norm([*near.values()])), float(np.std(values))
    exposure = float(1 / (np.mean(variances) * np.mean(1 / variances)))
    # The edge of a strong burst leaves a click in one or two means.
    moved = abs(values - np.median(values.real) - 1j * np.median(values.imag)) ** 2
    if found.moves and drift > CLEAR * doubt and moved.sum() > CLICK * moved.max():
        # Straight on to the recording's ends.
        times = np.r_[times[0] - size, times, times[-1] + size]
        values = np.pad(values, 1, "reflect", reflect_type="odd")
        moving = DcOffset(0, float(np.hypot(found.error, doubt)), exposure, times, values)
        each = moving.at(blocks.times)
        # A carrier that is keyed or wanders comes back, and outweighs the rest of the recording.
        comes_back = abs(np.diff(values)).sum() > 1.9 * abs(values - values[0]).max()
        if not (comes_back and drift**2 > blocks.moments(each)[0]):
            return moving._replace(mean=complex(np.average(each, weights=blocks.lengths)))
    # A looped frame has the same mean each time, which therefore does not average out.
    chance = found.error * long_loops(blocks) ** 0.5
    error, mean = float(np.linalg.norm([chance, doubt, drift])), complex(values.mean())
    # The plain mean uses every sample, and is as good unless bursts or a tone have pulled it.
    return DcOffset(blocks.mean if abs(mean - blocks.mean) < error else mean, error, exposure)


def _quietest_means(blocks: Blocks) -> tuple[int, NDArray[Any], NDArray[np.float64]]:
    """Return the spacing, values and variances of means that keep out signals near the centre."""
    fine = blocks.smooth_means
    powers = blocks.powers + abs(blocks.means - blocks.mean) ** 2
    powers = np.maximum(powers[:-1], powers[1:])[: len(fine)]
    least, choices, factor = 1e-10 * blocks.moments(blocks.mean)[0], [], 1
    while factor == 1 or len(fine) // factor > FEWEST_MEANS:
        means, loudness = fine, powers
        if factor > 1:
            # The first of the blocks has no mean of its own, and the window is 0 there.
            rows, loud = (np.r_[x[0], x][: (len(x) + 1) // factor * factor] for x in (fine, powers))
            up = hann(2 * factor)[:factor]
            rows, loud = rows.reshape(-1, factor), loud.reshape(-1, factor)
            means, loudness = ((x[:-1] @ up + x[1:] @ (1 - up)) / factor for x in (rows, loud))
        size = factor * blocks.size
        choices.append((size, means, _variances(means, loudness + least) + least / size))
        factor *= 2
    densities = np.array([size / np.mean(1 / variances) for size, _, variances in choices])
    return choices[int(np.argmax(densities < QUIETER * densities.min()))]


def _variances(means: Any, powers: Any) -> NDArray[np.float64]:
    """Return each mean's, from the roughness of those that are as loud. So gaps count most."""
    # White noise gives the second difference 3.5 times the variance that it adds to a long mean.
    # Medians pass over a jump.
    roughness, powers = abs(np.diff(means, 2)) ** 2 / 3.5, maximum_filter1d(powers, 3)
    if np.mean(powers) * np.mean(1 / powers) < BURSTY:
        return np.full(len(means), np.median(roughness) / np.log(2))
    groups = np.array_split(np.argsort(powers[1:-1]), np.clip(len(means) // 24, 1, 32))
    levels = np.array([np.median(powers[1:-1][group]) for group in groups])
    found = np.maximum.accumulate([np.median(roughness[group]) / np.log(2) for group in groups])
    # A signal that dwells at the centre is smooth too, but no quieter for it.
    least = np.where(powers > levels.mean() / BURSTY, powers * found.mean() / levels.mean(), 0)
    return np.maximum(np.interp(powers, levels, found), least)
