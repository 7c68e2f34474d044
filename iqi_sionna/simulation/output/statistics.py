"""Error counts by frame, and their 95 % intervals.

Frames are independent, but the errors within one are not: a fade brings hundreds at once. So the
interval takes its width from the spread between frames. That spread is skewed, so the total is
treated as gamma-distributed, as Fay and Feuer do for weighted sums of rare events.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, NonNegativeInt
from scipy.special import gammaincinv, ndtri, stdtrit

from iqi_sionna.simulation.spec.stop import MIN_FRAMES

# These are fitted with experiments/interval_coverage.py.
# How far an unseen frame may pass the worst one: coverage of short runs against their width.
RECORD_STEP = 4.0
# The variance over the squared mean at which half of that step is taken. Less would widen the
# intervals at low SNR; more would lose coverage where the frames seen look alike by chance.
HALF_UNEVEN = 2.0
# The most of a frame that the step aims at. More would prolong runs of links that we do not know.
DEEPEST_FADE = 0.2


class Estimate(NamedTuple):
    """A value with its 95 % interval."""

    value: float
    low: float
    high: float


class Errors(BaseModel):
    """Sums over frames of each frame's number of errors. Whole numbers add up in any order."""

    model_config = ConfigDict(frozen=True)

    total: NonNegativeInt = 0
    squares: NonNegativeInt = 0
    largest: NonNegativeInt = 0
    frames_hit: NonNegativeInt = 0

    def plus(self, by_frame: NDArray[Any]) -> "Errors":
        """These sums with more frames."""
        counts = by_frame.tolist()
        return Errors(
            total=self.total + sum(counts),
            squares=self.squares + sum(count * count for count in counts),
            largest=max(self.largest, *counts),
            frames_hit=self.frames_hit + int(np.count_nonzero(by_frame)),
        )

    def rate(self, frames: int, per_frame: int, burst: float) -> Estimate:
        """The error rate, where a frame has `per_frame` trials.

        The upper end allows for a bad frame that has not come yet. It is as bad as the worst seen,
        worse if a few frames hold most errors, and brings `burst` while there are too few to tell.
        """
        trials = frames * per_frame
        if not self.total:
            return Estimate(0.0, 0.0, min(-math.log(0.05) * burst / trials, 1.0))
        if self.total == trials:
            return Estimate(1.0, 0.05 ** (1 / frames), 1.0)
        if frames == 1:
            return Estimate(self.total / trials, 0.0, 1.0)
        mean = self.total / frames
        spread = (frames * self.squares - self.total**2) / (frames * (frames - 1))
        variance = float(stdtrit(frames - 1, 0.975) / ndtri(0.975)) ** 2 * frames * spread
        worst = self.largest - mean
        # The next record lies somewhere between the worst frame so far and a deep fade.
        step = RECORD_STEP * math.sqrt(worst * min(burst, DEEPEST_FADE * per_frame))
        record = min(worst + step * _unevenness(mean, spread), per_frame - mean)
        unseen = max(record, burst / (1 + self.frames_hit / MIN_FRAMES))
        low = _gamma_quantile(0.025, self.total, variance)
        high = _upper_end(self.total, variance, unseen)
        if mean > per_frame / 2:
            # Where most blocks fail, it is the good frame that is rare and may not have come yet.
            lucky = mean * _unevenness(per_frame - mean, spread)
            low = min(low, max(trials - _upper_end(trials - self.total, variance, lucky), 0.0))
        return Estimate(self.total / trials, low / trials, min(high / trials, 1.0))


def _unevenness(mean: float, variance: float) -> float:
    """From 0 if all frames are alike, to 1 if a few hold all of the count."""
    return variance / (variance + HALF_UNEVEN * mean**2)


def _upper_end(total: float, variance: float, unseen: float) -> float:
    return _gamma_quantile(0.975, total + unseen / 2, variance + unseen**2 / 2)


def _gamma_quantile(probability: float, mean: float, variance: float) -> float:
    if variance <= 0:
        return mean
    return float(gammaincinv(mean * mean / variance, probability)) * variance / mean
