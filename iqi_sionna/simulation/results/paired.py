"""Intervals of the gap and the ratio between two curves, which may have met the same frames.

A jackknife leaves one group of frames out of every point at once. That keeps whatever the points
have in common, so it need not know which frames they share. Equations are those of the manual's
"Intervals and deep fades".
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator
from scipy.special import stdtrit

from iqi_sionna.simulation.results import crossings
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.statistics import GROUPS, Estimate, effective_frames

# The effective frames that a point needs to be paired. More is safer against a rare bad frame that
# has not come; fewer narrow the interval of shorter runs. See `tools/paired_coverage.py`.
LEAST_EFFECTIVE_FRAMES = 10
# The factor on the half-width, as the errors of frames are skewed. More covers more often, and
# takes more frames to prove a gain.
SKEW_ALLOWANCE = 1.1


class Ratio(Estimate):
    """An `Estimate` at the place `x` on the axis."""

    x: float = math.nan

    def __repr__(self) -> str:
        return f"Ratio(x={self.x:g}, value={self.value!r}, low={self.low!r}, high={self.high!r})"


def gap(curve: Sequence[Point], reference: Sequence[Point], target: float, metric: str) -> Estimate:
    """How much further along the axis `curve` falls to this rate than `reference` does."""
    both = curve, reference
    found = [crossings.of_points(points, target, metric) for points in both]
    independent = crossings.gap(*found)
    if not all(_crosses_with_enough_errors(points, target, metric) for points in both):
        return independent
    shifts, bends = zip(*(_shifts(points, target, metric) for points in both), strict=True)
    # What straight lines would change stands for the error of interpolating.
    half = math.hypot(_half_width(shifts[0] - shifts[1]), bends[0] - bends[1])
    if not math.isfinite(half):
        return independent
    return Estimate(independent.value, independent.value - half, independent.value + half)


def ratio(point: Point, reference: Point, metric: str) -> Ratio:
    """Of two points' rates."""
    top, bottom = (getattr(each, metric) for each in (point, reference))
    value = _quotient(top.value, bottom.value)
    if _can_be_paired(point, metric) and _can_be_paired(reference, metric):
        rates = [_without_each_group(each, metric) for each in (point, reference)]
        factor = math.exp(_half_width(np.log(rates[0] / rates[1])))
        low, high = value / factor, value * factor
    elif top.low and bottom.low:
        low, high = np.exp(crossings.gap(*(Estimate(*np.log(x)) for x in (top, bottom)))[1:])
    else:
        low, high = _quotient(top.low, bottom.high), _quotient(top.high, bottom.low)
    found = Ratio(value, float(low), float(high))
    found.x = point.x
    return found


def _quotient(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.inf if top else math.nan


def _groups(point: Point, metric: str) -> Any:
    return point.tally.bit_groups if metric == "ber" else point.tally.block_groups


def _can_be_paired(point: Point, metric: str) -> bool:
    tally = point.tally
    bits, blocks = tally.weighted_bits or tally.bits, tally.weighted_blocks or tally.blocks
    has_errors = effective_frames(bits if metric == "ber" else blocks) >= LEAST_EFFECTIVE_FRAMES
    has_groups = point.frames >= GROUPS and np.count_nonzero(_groups(point, metric) or 0) > 1
    # A snapshot that repeats is in several groups, so no group leaves it out.
    if point.independent_frames < point.frames:
        return False
    # Where every block fails, the frames show no spread.
    return bool(has_errors and has_groups and getattr(point, metric).high < 1)


def _without_each_group(point: Point, metric: str) -> NDArray[np.float64]:
    """The point's rate, equation (7)."""
    assert point.info
    sums = np.array(_groups(point, metric))
    frames = (point.frames - np.arange(GROUPS) + GROUPS - 1) // GROUPS
    trials = point.info.bits_per_frame if metric == "ber" else point.info.blocks_per_frame
    return (sums.sum() - sums) / ((point.frames - frames) * trials)


def _crosses_with_enough_errors(points: Sequence[Point], target: float, metric: str) -> bool:
    after = crossings.first_below([getattr(point, metric).value for point in points], target)
    return all(_can_be_paired(point, metric) for point in points[after - 1 : after + 1])


def _shifts(points: Sequence[Point], target: float, metric: str) -> tuple[Any, float]:
    """How far the crossing moves without each group, and how far with straight lines."""
    points = [point for point in points if getattr(point, metric).value]
    x, rates = [point.x for point in points], [getattr(point, metric).value for point in points]
    curved, straight, *_ = crossings.roots(x, rates, target)
    # The points with few errors only bend the cubic.
    by_group = [
        _without_each_group(point, metric) if _can_be_paired(point, metric) else [rate] * GROUPS
        for point, rate in zip(points, rates, strict=True)
    ]
    # One group moves it so little that the curve's slope tells how far.
    slope = PchipInterpolator(x, np.log(rates))(curved, 1) or math.nan
    return -PchipInterpolator(x, np.log(by_group))(curved) / slope, curved - straight


def _half_width(values: NDArray[np.float64]) -> float:
    """Of the 95 % interval, from a figure's values without each group: equations (8) and (9)."""
    squares = (values - values.mean()) ** 2
    if not (total := squares.sum()):
        return 0.0
    # A variance that rests on a few groups is less sure.
    freedom = min(3 * total**2 / np.sum(squares**2), GROUPS - 1)
    return float(
        SKEW_ALLOWANCE * stdtrit(freedom, 0.975) * math.sqrt(total * (GROUPS - 1) / GROUPS)
    )
