"""What a link needs to know about any Sionna channel model, found by drawing from it."""

import itertools
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL

from iqi_sionna.backend.tensors import Tensor, other_random_stream, to_numpy
from iqi_sionna.channels import internals
from iqi_sionna.channels.catalog import channel_from_config
from iqi_sionna.channels.recipe import channel_config
from iqi_sionna.channels.urban import UrbanChannel

# Enough frames for the mean gain to 0.1 dB, and for the late paths of a model with random delays.
FULL_SURVEY = 4096
_BATCH_SIZE = 256
_MAX_DRAWS = 64
_DOPPLER_FRAMES = 64
# A dataset may be sorted, as along a route, so it is read to its end. An endless or slow one is
# left at either of these bounds, and only watched from there on.
_DATASET_PATHS, _DATASET_SECONDS = 2**20, 2.0
# The gain on the subcarriers is taken on as many frames of a batch as this many products of a path
# and a subcarrier allow, but on no fewer than the second. More would slow a wide grid's survey.
_BAND_TERMS, _MIN_BAND_FRAMES = 2**20, 16


def max_doppler_hz(model: ChannelModel) -> float | None:
    """The model's largest Doppler shift, if it is fixed and known."""
    if isinstance(model, TDL | CDL):
        return float(internals.doppler_at_max_speed(model))
    return getattr(model, "max_doppler_hz", None)


def apparent_doppler_hz(model: ChannelModel, symbol_rate: float) -> float:
    """Return the model's largest Doppler shift, or else the one that its paths change as fast as.

    Under Jakes's spectrum, a short step `t` changes a path by `2 (pi doppler t)^2` of its power.
    """
    known = max_doppler_hz(model)
    if known is not None:
        return known
    with other_random_stream(), internals.without_large_scale_fading(model):
        is_dataset = isinstance(model, CIRDataset)
        a, _ = next(_read(model)) if is_dataset else model(_DOPPLER_FRAMES, 2, symbol_rate)
    a = to_numpy(a)
    if a.shape[-1] == 1:
        return 0.0
    change = np.mean(np.abs(np.diff(a)) ** 2) / np.mean(np.abs(a) ** 2)
    return float(np.sqrt(change / 2) * symbol_rate / np.pi)


@dataclass(frozen=True)
class Survey:
    """Statistics of a sample of frames."""

    num_rx_ant: int
    num_paths: int
    # The number of time steps that a dataset returns whatever it is asked for.
    fixed_steps: int | None
    frame_gains: NDArray[np.float64]
    delays: NDArray[np.float64]
    # Each delay's share of all frames' power, every frame weighing the same.
    shares: NDArray[np.float64]
    # For some frames, the gain on the link's subcarriers and the sum of the paths' powers.
    band_and_paths: NDArray[np.float64]

    def band_gain(self, per_frame: bool) -> float:
        """The mean gain on the subcarriers over that of the paths, or 1 if within chance or 0.1 dB.

        It is 1 for paths of independent phases. The taps of a measured response are not such.
        """
        band, paths = self.band_and_paths[self.band_and_paths[:, 1] > 0].T
        if not len(band):
            return 1.0
        if per_frame:
            band, paths = band / paths, np.ones_like(paths)
        mean = band.sum() / paths.sum()
        error = np.linalg.norm(band - mean * paths) / paths.sum()
        if mean < 1e-9:
            raise ValueError("the channel model's paths cancel on all of the link's subcarriers")
        return float(mean) if abs(mean - 1) > max(4 * error, 0.023) else 1.0

    def share_beyond(self, delay: float) -> float:
        """The share of the power that arrives later than `delay`."""
        return float(self.shares[is_later(self.delays, delay)].sum())

    @property
    def frame_delays(self) -> NDArray[np.float64]:
        """The delays as `[frame, path]`, with NaN for a path without power."""
        frames = np.count_nonzero(self.frame_gains)
        return np.where(self.shares > 0, self.delays, np.nan).reshape(frames, -1)

    @property
    def min_delay(self) -> float:
        """That of the first path if it is negative, as a measured one may be, or else 0."""
        return float(self.delays[self.shares > 0].min(initial=0))

    @property
    def max_delay(self) -> float:
        """The delay by which all but 1e-5 of the power has arrived."""
        order = np.argsort(self.delays)
        return float(self.delays[order][np.searchsorted(np.cumsum(self.shares[order]), 1 - 1e-5)])


def is_later(delays: NDArray[Any], limit: float) -> NDArray[Any]:
    """Whether each delay passes `limit` by more than its rounding."""
    return delays > limit * (1 + 1e-6) + 1e-15


def path_powers(a: Tensor, tau: Tensor) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each path's part of its frame's gain, and its delay: both `[frame, path]`."""
    power = np.mean(np.abs(to_numpy(a)).astype(float) ** 2, axis=-1) / (2 * a.shape[2])
    delay = to_numpy(tau).astype(float)
    if delay.ndim == 4:
        power = power.sum(axis=(2, 4))
    delay = np.broadcast_to(delay, power.shape)
    return power.reshape(len(power), -1), delay.reshape(len(power), -1)


def _band_and_paths(a: Tensor, tau: Tensor, frequencies: NDArray[Any] | None) -> NDArray[Any]:
    if frequencies is None:
        return np.empty((0, 2))
    a, tau = to_numpy(a[..., :1]).astype(complex), to_numpy(tau).astype(float)
    count = max(_BAND_TERMS // (tau[0].size * len(frequencies)), _MIN_BAND_FRAMES)
    step = max(len(a) // count, 1)
    a, tau = a[::step], tau[::step]
    band = [
        np.mean(abs(gains.mT @ np.exp(-2j * np.pi * delays[..., None] * frequencies)) ** 2)
        for gains, delays in zip(a, tau, strict=True)
    ]
    return np.stack([band, path_powers(a, tau)[0].sum(axis=1)], axis=1)


def survey(
    model: ChannelModel,
    rate: float,
    num_frames: int,
    precision: str,
    frequencies: NDArray[Any] | None,
) -> Survey:
    """Draw about `num_frames` frames, leaving Sionna's random stream as it was.

    `frequencies` are those of the link's subcarriers, or `None` if the gain on them is known.
    """
    if not callable(model):
        raise ValueError(f"channel_model must be a Sionna ChannelModel, got {model!r}")
    if getattr(model, "precision", precision) != precision:
        raise ValueError(f"the channel model must have the link's precision, {precision!r}")
    if internals.lacks_topology(model):
        raise ValueError("call set_topology() on the channel model first, or use make_channel()")
    if isinstance(model, UrbanChannel) and (recipe := channel_config(model)):
        return _survey_named(json.dumps(recipe, default=np.generic.item), num_frames, precision)
    return _survey(model, rate, num_frames, frequencies)


@lru_cache(maxsize=8)
def _survey_named(recipe: str, num_frames: int, precision: str) -> Survey:
    """A survey that takes seconds is made once for all links on that channel."""
    return _survey(channel_from_config(json.loads(recipe), precision), 1.0, num_frames, None)


def _survey(
    model: ChannelModel, rate: float, num_frames: int, frequencies: NDArray[Any] | None
) -> Survey:
    is_dataset = type(model) is CIRDataset
    batches = []
    with other_random_stream(), internals.without_large_scale_fading(model):
        for a, tau in _read(model) if is_dataset else _draw(model, rate, num_frames):
            _check_shape(a)
            batches.append((*path_powers(a, tau), _band_and_paths(a, tau, frequencies)))
    if not batches:
        raise ValueError("the dataset's generator gives no frames")
    power, delays, band = map(np.concatenate, zip(*batches, strict=True))
    gains = power.sum(axis=1)
    if not np.all(np.isfinite(gains)) or not gains.any():
        raise ValueError("the channel model gives paths that are all zero, or not finite")
    shares = power[gains > 0] / gains[gains > 0, None] / np.count_nonzero(gains)
    steps = a.shape[-1] if isinstance(model, CIRDataset) else None
    return Survey(
        a.shape[2], a.shape[5], steps, gains, delays[gains > 0].ravel(), shares.ravel(), band
    )


def _draw(model: ChannelModel, rate: float, num_frames: int) -> Iterator[tuple[Tensor, Tensor]]:
    drawn = 0
    for _ in range(_MAX_DRAWS):
        a, tau = model(min(num_frames, _BATCH_SIZE), 1, rate)
        yield a, tau
        if (drawn := drawn + a.shape[0]) >= num_frames:
            return


def _read(dataset: CIRDataset) -> Iterator[tuple[Tensor, Tensor]]:
    frames, read, paths = internals.dataset_frames(dataset), 0, 0
    deadline = time.monotonic() + _DATASET_SECONDS
    while batch := list(itertools.islice(frames, _BATCH_SIZE)):
        a, tau = (np.stack([*map(to_numpy, part)]) for part in zip(*batch, strict=True))
        yield a, tau
        read, paths = read + len(a), paths + tau.size
        if read >= FULL_SURVEY and (paths > _DATASET_PATHS or time.monotonic() > deadline):
            return


def _check_shape(a: Tensor) -> None:
    if len(a.shape) != 7 or (a.shape[1], a.shape[3], a.shape[4]) != (1, 1, 2):
        raise ValueError(
            "the channel model must link one transmitter with two antennas (num_tx_ant=2) to one "
            f"receiver, [batch, 1, num_rx_ant, 1, 2, paths, steps], but gives {list(a.shape)}"
        )
