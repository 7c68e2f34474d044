"""Where a curve falls through a target BER, and the gap between two curves there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from iqi_sionna._support.checks import known_name, positive
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.statistics import Estimate
from iqi_sionna.simulation.results.yields import DEVICE_AXIS
from iqi_sionna.theory import OutOfRangeError

RATES = ("ber", "bler")


class Target(NamedTuple):
    """A BER or a BLER to reach."""

    metric: str
    rate: float

    @classmethod
    def of(cls, target_ber: float | None, target_bler: float | None) -> "Target | None":
        """Read the two arguments, of which at most one is given."""
        if target_ber is not None and target_bler is not None:
            raise ValueError("give either target_ber or target_bler")
        if target_bler is not None:
            return cls("bler", target_bler)
        return None if target_ber is None else cls("ber", target_ber)

    def check(self, axis: str | None = None) -> None:
        """Refuse what no result could answer, or none on this axis."""
        name = f"target_{known_name('metric', self.metric, RATES)}"
        positive(name, self.rate, 0.5 if self.metric == "ber" else 1)
        if axis not in (None, DEVICE_AXIS) and not str(axis).endswith("_db"):
            raise ValueError(f"{name}: it needs an axis in dB, such as the SNR, and this is {axis}")

    def __str__(self) -> str:
        return f"{self.metric.upper()} {self.rate:g}"


def of_points(points: Sequence[Point], target: float, metric: str) -> Estimate:
    """Return the `crossing` of a curve's BER or BLER."""
    return crossing([p.x for p in points], [getattr(p, metric) for p in points], target)


def first_below(rates: Sequence[float], target: float) -> int:
    """Return the point that ends the first stretch which crosses."""
    return max(int(np.argmax(np.asarray(rates) <= target)), 1)


def crossing(x: Sequence[float], bers: Sequence[Estimate], target: float) -> Estimate:
    """Between the points at `x`, by a monotone cubic through the logarithm of the BER.

    The interval reaches from where the lower ends cross to where the upper ends do, and on either
    side as far as a straight line would differ from the cubic.
    """
    if len(x) < 2:
        raise OutOfRangeError("it takes at least two points")
    value, low, high = np.transpose(bers)
    if value[0] < target:
        raise OutOfRangeError(f"it is below {target:g} already at {x[0]:g} dB")
    if value[-1] > target:
        raise OutOfRangeError(f"it is still above {target:g} at {x[-1]:g} dB")
    after = first_below(value, target)
    if not value[after]:
        raise OutOfRangeError(
            f"it crosses between {x[after - 1]:g} and {x[after]:g} dB, where no error was seen"
        )
    lows, highs = roots(x, low, target), roots(x, high, target)
    found = roots(x, value, target)
    first = min(lows + found) if low[0] >= target else -math.inf
    last = max(highs + found) if high[-1] <= target else math.inf
    return Estimate(found[0], first, last)


def roots(x: Sequence[float], bers: Sequence[float], target: float) -> list[float]:
    """Return each crossing of the cubic, followed by the two places that bound its error."""
    logs = np.log(np.maximum(bers, 1e-300) / target)
    is_seen = np.asarray(bers) > 0
    found = []
    for i in np.flatnonzero(logs[:-1] * logs[1:] <= 0).tolist():
        if not (is_seen[i] and is_seen[i + 1]) or logs[i] == logs[i + 1]:
            found += [x[i], x[i + 1]]
            continue
        cubic = PchipInterpolator(np.asarray(x)[is_seen], logs[is_seen])
        straight = x[i] + (x[i + 1] - x[i]) * logs[i] / (logs[i] - logs[i + 1])
        # The cubic is monotone, so it has one root here. Rounding can hide one on a point itself.
        inside = (root for root in cubic.solve(extrapolate=False) if x[i] <= root <= x[i + 1])
        curved = next(inside, straight)
        found += [curved, straight, np.clip(2 * curved - straight, x[i], x[i + 1])]
    return [float(root) for root in found]


def gap(curve: Estimate, reference: Estimate) -> Estimate:
    """Return their difference, as if independent. That is wide for curves on the same frames."""
    value = curve.value - reference.value
    below = math.hypot(curve.value - curve.low, reference.high - reference.value)
    above = math.hypot(curve.high - curve.value, reference.value - reference.low)
    return Estimate(value, value - below, value + above)
