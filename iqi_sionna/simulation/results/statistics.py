"""Error counts by frame, and their 95 % intervals.

Frames are independent, but the errors within one are not: a fade brings hundreds at once. So the
interval takes its width from the spread between frames. That spread is skewed, so the total is
treated as gamma-distributed, as Fay and Feuer do for weighted sums of rare events.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, NonNegativeFloat, NonNegativeInt
from scipy.special import gammaincinv, ndtri, stdtrit

from iqi_sionna.simulation.experiment.stop import MIN_FRAMES
from iqi_sionna.spec.sampling import PLAIN_SHARE

# These are fitted with tools/interval_coverage.py.
# How far an unseen frame may pass the worst one: coverage of short runs against their width.
RECORD_STEP = 4.0
# The variance over the squared mean at which half of that step is taken. Less would widen the
# intervals at low SNR; more would lose coverage where the frames seen look alike by chance.
HALF_UNEVEN = 2.0
# The most of a frame that the step aims at. More would prolong runs of links that we do not know.
DEEPEST_FADE = 0.2
# With weights, how far an unseen frame may pass a worst one that holds all the errors. It trades as
# `RECORD_STEP` does, and is checked by the tests of deep fades.
WEIGHTED_RECORD_STEP = 8.0


# Frame `i` belongs to the group `i % GROUPS`. More give a steadier paired interval; fewer keep
# `run.json` small, and serve shorter runs.
GROUPS = 32
# The errors in each, times their weights if there are any.
Groups = Annotated[tuple[NonNegativeFloat, ...], Field(min_length=GROUPS, max_length=GROUPS)]


def add_to_groups(sums: Groups | None, first_frame: int, by_frame: NDArray[Any]) -> Groups:
    """With more frames. One by one, they round alike however a run is cut up."""
    added = np.array(sums or [0.0] * GROUPS)
    np.add.at(added, (first_frame + np.arange(len(by_frame))) % GROUPS, by_frame)
    return tuple(added.tolist())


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

    def rate(
        self, frames: int, per_frame: int, bad_frame: float, independent: int | None = None
    ) -> Estimate:
        """Return the error rate, where a frame has `per_frame` trials.

        If only `independent` frames have a channel of their own, the interval is that of so many.

        The upper end allows for a bad frame that has not come yet. It is as bad as the worst seen,
        worse if a few frames hold most errors, and has `bad_frame` errors while too few have any.
        """
        value = self.total / (frames * per_frame)
        share = independent / frames if independent and independent < frames else 1
        total, squares, frames = self.total * share, self.squares * share, independent or frames
        trials = frames * per_frame
        if not total:
            return Estimate(0.0, 0.0, min(-math.log(0.05) * bad_frame / trials, 1.0))
        if value == 1:
            return Estimate(1.0, 0.05 ** (1 / frames), 1.0)
        if frames == 1:
            return Estimate(value, 0.0, 1.0)
        mean = total / frames
        spread, variance = _variances(frames, total, squares)
        worst = max(self.largest - mean, 0)
        # The next record lies somewhere between the worst frame so far and a deep fade.
        step = RECORD_STEP * math.sqrt(worst * min(bad_frame, DEEPEST_FADE * per_frame))
        record = min(worst + step * _unevenness(mean, spread), per_frame - mean)
        unseen = max(record, bad_frame / (1 + self.frames_hit * share / MIN_FRAMES))
        low = _gamma_quantile(0.025, total, variance)
        high = _upper_end(total, variance, unseen)
        if mean > per_frame / 2:
            # Where most blocks fail, it is the good frame that is rare and may not have come yet.
            lucky = mean * _unevenness(per_frame - mean, spread)
            low = min(low, max(trials - _upper_end(trials - total, variance, lucky), 0.0))
        return Estimate(value, low / trials, min(high / trials, 1.0))


class WeightedErrors(BaseModel):
    """Sums over frames of each frame's errors times its weight, under importance sampling."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    total: NonNegativeFloat = 0.0
    squares: NonNegativeFloat = 0.0
    largest: NonNegativeFloat = 0.0
    # Of the weight times the squared errors: what `squares` would be for plain frames.
    plain_squares: NonNegativeFloat = 0.0

    def plus(self, by_frame: NDArray[Any], weights: NDArray[Any]) -> "WeightedErrors":
        """These sums with more frames. One by one, they round alike however a run is cut up."""
        total, squares, largest, plain = self.total, self.squares, self.largest, self.plain_squares
        for count, x in zip(by_frame.tolist(), (by_frame * weights).tolist(), strict=True):
            total, squares, plain = total + x, squares + x * x, plain + x * count
            largest = max(largest, x)
        return WeightedErrors(total=total, squares=squares, largest=largest, plain_squares=plain)

    def rate(self, frames: int, per_frame: int, bad_frame: float, frames_hit: int) -> Estimate:
        """As `Errors.rate`. The frame that has not come yet may have the largest weight."""
        trials, heaviest = frames * per_frame, bad_frame / PLAIN_SHARE
        if not self.total:
            return Errors().rate(frames, per_frame, heaviest)
        value = min(self.total / trials, 1.0)
        if frames == 1:
            return Estimate(value, 0.0, 1.0)
        _, variance = _variances(frames, self.total, self.squares)
        record = self.largest * (1 + WEIGHTED_RECORD_STEP * self.largest / self.total)
        # Weights span many decades, and a few errors do not show that the fades find them all.
        trust = min(frames_hit / MIN_FRAMES, 1.0)
        unseen = record**trust * max(heaviest, record) ** (1 - trust)
        low = _gamma_quantile(0.025, self.total, variance) / trials
        high = _upper_end(self.total, variance, unseen) / trials
        return Estimate(value, min(low, value), min(high, 1.0))

    def plain_frames(self, frames: int) -> float:
        """How many plain frames would give the same variance, as far as these frames tell."""
        mean_part = self.total**2 / frames
        if self.squares <= mean_part or self.plain_squares <= mean_part:
            return math.nan
        return frames * (self.plain_squares - mean_part) / (self.squares - mean_part)


def effective_frames(errors: Errors | WeightedErrors) -> float:
    """How many frames of equal errors the sum rests on. A precision of 10 % takes about 400."""
    return errors.total**2 / errors.squares if errors.squares else 0.0


def _variances(frames: int, total: float, squares: float) -> tuple[float, float]:
    """Of one frame, and of the total with Student's allowance for not knowing it."""
    spread = max(frames * squares - total**2, 0) / (frames * (frames - 1))
    return spread, float(stdtrit(frames - 1, 0.975) / ndtri(0.975)) ** 2 * frames * spread


def _unevenness(mean: float, variance: float) -> float:
    """From 0 if all frames are alike, to 1 if a few hold all of the count."""
    return variance / (variance + HALF_UNEVEN * mean**2)


def _upper_end(total: float, variance: float, unseen: float) -> float:
    return _gamma_quantile(0.975, total + unseen / 2, variance + unseen**2 / 2)


def _gamma_quantile(probability: float, mean: float, variance: float) -> float:
    if variance <= 0:
        return mean
    return float(gammaincinv(mean * mean / variance, probability)) * variance / mean
