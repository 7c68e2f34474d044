"""Keeps checking, frame by frame, what the survey of a channel model promised."""

import math

import numpy as np

from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.channels.survey import Survey, is_later, path_powers

# A smaller step reports a drifting gain sooner and more often. The mean must also be this many
# standard errors off, which plain fading hardly ever is.
GAIN_STEP_DB, STANDARD_ERRORS = 0.5, 5
MIN_FRAMES = 32


class ChannelMonitor:
    """Warns, with the figure, of a wrong mean gain, of frames without a path and of late paths."""

    def __init__(self, survey: Survey, has_unit_gain: bool, band_gain: float) -> None:
        self._survey, self._has_unit_gain, self._band_gain = survey, has_unit_gain, band_gain
        self._spread = float(survey.frame_gains.std() / survey.frame_gains.mean())
        self._frames, self._empty, self._gain, self._late = 0, 0, 0.0, 0.0
        self._latest_delay, self._late_text = math.inf, ""
        # A figure is reported when it has passed these.
        self._known_db, self._most_empty, self._most_late = 0.0, 0.0, math.inf
        self._check_empty(float(np.mean(survey.frame_gains == 0)))

    def limit_delay(self, delay: float, tolerance: float, text: str) -> None:
        """Warn with `text`, given the share, if more than `tolerance` of the power comes later.

        A path before the survey's first counts too.
        """
        self._latest_delay, self._most_late, self._late_text = delay, tolerance, text
        self._check_late(self._survey.share_beyond(delay))

    def add(self, a: Tensor, tau: Tensor) -> None:
        """Take note of frames, as the link will use them."""
        power, delays = path_powers(a, tau)
        gains = power.sum(axis=1)
        if not np.all(np.isfinite(gains)):
            raise ValueError("the channel model gives paths that are not finite")
        is_early = is_later(-delays, -self._survey.min_delay)
        late = np.sum(power * (is_later(delays, self._latest_delay) | is_early), axis=1)
        self._frames += len(gains)
        self._empty += int(np.sum(gains == 0))
        self._gain += self._band_gain * float(gains.sum())
        self._late += float(np.sum(late[gains > 0] / gains[gains > 0]))
        if self._frames >= MIN_FRAMES:
            self._check_empty(self._empty / self._frames)
            self._check_late(self._late / self._frames)
            self._check_gain(self._gain / self._frames)

    def _check_empty(self, share: float) -> None:
        if share > self._most_empty:
            self._most_empty = 3 * share
            warn(
                f"{100 * share:.2g} % of the channel's frames have no path, so the BER cannot fall "
                f"below {share / 2:.2g} at any SNR. Leave those frames out of the dataset, and "
                "report them as outage"
            )

    def _check_late(self, share: float) -> None:
        if share > self._most_late:
            self._most_late = 10 * share
            warn(self._late_text.format(share))

    def _check_gain(self, mean: float) -> None:
        if not self._has_unit_gain or not mean:
            return
        gain_db = 10 * math.log10(mean)
        is_chance = abs(mean - 1) < STANDARD_ERRORS * self._spread / math.sqrt(self._frames)
        # Once it has been reported, it takes twice the step to be worth another line.
        step_db = 2 * GAIN_STEP_DB if self._known_db else GAIN_STEP_DB
        if not is_chance and abs(gain_db - self._known_db) > step_db:
            self._known_db = gain_db
            warn(
                f"the channel's mean gain over its first {self._frames} frames is {gain_db:+.1f} "
                "dB, so the true SNR is that far from the stated one. Shuffle a dataset that is in "
                "order, as along a route, or pass normalization='frame'"
            )
