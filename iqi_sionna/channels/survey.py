"""What a link needs to know about any Sionna channel model, found by drawing from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sionna.phy import config
from sionna.phy.channel import ChannelModel, CIRDataset
from sionna.phy.channel.tr38901 import CDL, TDL, SystemLevelChannel

from iqi_sionna._backend import Tensor

_BATCH_SIZE = 256
_MAX_DRAWS = 64


def max_doppler_hz(model: ChannelModel) -> float | None:
    """The model's largest Doppler shift, if it is fixed and known."""
    if isinstance(model, TDL):
        return float(model._max_doppler) / (2 * np.pi)
    if isinstance(model, CDL):
        return float(model._max_speed * model._cir_sampler._lambda_0**-1)
    return getattr(model, "max_doppler_hz", None)


@contextmanager
def without_large_scale_fading(model: ChannelModel) -> Iterator[None]:
    """Switch off path loss and shadowing, for which Sionna only has constructor arguments."""
    if not isinstance(model, SystemLevelChannel):
        yield
        return
    scenario = model._scenario
    before = scenario._enable_pathloss, scenario._enable_shadow_fading
    scenario._enable_pathloss = scenario._enable_shadow_fading = False
    try:
        yield
    finally:
        scenario._enable_pathloss, scenario._enable_shadow_fading = before


@contextmanager
def _own_random_stream() -> Iterator[None]:
    state = config.tf_rng.state.numpy()
    config.tf_rng.reset_from_seed(0)
    try:
        yield
    finally:
        config.tf_rng.reset(state)


@dataclass(frozen=True)
class Survey:
    """Statistics of a sample of frames."""

    num_rx_ant: int
    # The number of time steps that a dataset returns whatever it is asked for.
    fixed_steps: int | None
    frame_gains: NDArray[np.float64]
    delays: NDArray[np.float64]
    # Each delay's share of all frames' power, every frame weighing the same.
    shares: NDArray[np.float64]

    def share_beyond(self, delay: float) -> float:
        """The share of the power that arrives later than `delay`."""
        return float(self.shares[self.delays > delay * (1 + 1e-6) + 1e-15].sum())

    @property
    def max_delay(self) -> float:
        """The delay by which all but 1e-5 of the power has arrived."""
        order = np.argsort(self.delays)
        return float(self.delays[order][np.searchsorted(np.cumsum(self.shares[order]), 1 - 1e-5)])


def survey(model: ChannelModel, rate: float, num_frames: int, precision: str) -> Survey:
    """Draw about `num_frames` frames, leaving Sionna's random stream as it was."""
    if not callable(model):
        raise ValueError(f"channel_model must be a Sionna ChannelModel, got {model!r}")
    if getattr(model, "precision", precision) != precision:
        raise ValueError(f"the channel model must have the link's precision, {precision!r}")
    if isinstance(model, SystemLevelChannel) and not model._set_topology_called:
        raise ValueError("call set_topology() on the channel model first, or use make_channel()")
    powers: list[NDArray[Any]] = []
    delays = []
    with _own_random_stream(), without_large_scale_fading(model):
        while len(powers) < _MAX_DRAWS and sum(map(len, powers)) < num_frames:
            a, tau = model(min(num_frames, _BATCH_SIZE), 1, rate)
            _check_shape(a)
            power = np.mean(np.abs(np.asarray(a, complex)) ** 2, axis=-1)
            delay = np.asarray(tau, float)
            delay = delay[:, :, None, :, None] if delay.ndim == 4 else delay
            powers.append(power.reshape(len(power), -1) / (2 * a.shape[2]))
            delays.append(np.broadcast_to(delay, power.shape).reshape(len(power), -1))
    power = np.concatenate(powers)
    gains = power.sum(axis=1)
    if not np.all(np.isfinite(gains)) or not gains.any():
        raise ValueError("the channel model gives paths that are all zero, or not finite")
    shares = power[gains > 0] / gains[gains > 0, None] / np.count_nonzero(gains)
    steps = a.shape[-1] if isinstance(model, CIRDataset) else None
    return Survey(
        a.shape[2], steps, gains, np.concatenate(delays)[gains > 0].ravel(), shares.ravel()
    )


def _check_shape(a: Tensor) -> None:
    if len(a.shape) != 7 or (a.shape[1], a.shape[3], a.shape[4]) != (1, 1, 2):
        raise ValueError(
            "the channel model must link one transmitter with two antennas (num_tx_ant=2) to one "
            f"receiver, [batch, 1, num_rx_ant, 1, 2, paths, steps], but gives {list(a.shape)}"
        )
