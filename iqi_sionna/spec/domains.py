"""The models of the channel that a link can run in, and how `domain="auto"` chooses among them."""

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.checks import finite, positive
from iqi_sionna._support.limits import MAX_TIME_TAPS
from iqi_sionna.spec.grid import Grid
from iqi_sionna.spec.parts import ChannelSpec

AUTO, FREQUENCY, TIME = "auto", "frequency", "time"
# Only `auto` leads to these two.
FREQUENCY_ICI, CONTINUOUS_TIME = "frequency-ici", "continuous-time"

SPEED_OF_LIGHT = 299_792_458.0
# At 16 samples for each Doppler period, interpolation errs by less than -90 dB.
OVERSAMPLING = 16
# A delay profile is drawn at least every so many symbols. More draw a slow channel faster; fewer
# let more speeds share their compiled code.
LONGEST_STEP = 8
# In samples. A delay this close to a sample falls on it, whatever single precision has made of it.
ROUNDING = 1e-4


def doppler_hz(speed_kmh: float, carrier_frequency: float) -> float:
    """Return the largest Doppler shift."""
    speed = finite("speed_kmh", speed_kmh, 0) / 3.6
    return speed * positive("carrier_frequency", carrier_frequency) / SPEED_OF_LIGHT


def is_slow(doppler: float, symbol_rate: float) -> bool:
    """Tell whether a gain is a straight line within a symbol, to 25 dB below the ICI."""
    return OVERSAMPLING * doppler <= symbol_rate


def longest_spread(lags: NDArray[np.float64]) -> float:
    """Return the most by which a frame's last path follows its first."""
    return float(np.max(np.nanmax(lags, axis=-1) - np.nanmin(lags, axis=-1)))


def are_whole(lags: NDArray[np.float64]) -> bool:
    """Tell whether all paths fall on samples."""
    return bool(np.nanmax(np.abs(lags - np.round(lags))) <= ROUNDING)


def cheapest_domain(
    grid: Grid, delays: NDArray[np.float64], doppler: float | None, needs_samples: bool
) -> str:
    """Return the cheapest model that shows all the interference of a channel, and adds none.

    Args:
        grid: the link's.
        delays: in seconds, `[frame, path]`, with NaN for a path without power.
        doppler: the largest Doppler shift in Hz, or `None` for a channel that does not tell it.
        needs_samples: whether any part of the link acts on time samples.
    """
    lags, prefix = delays * grid.bandwidth, grid.cyclic_prefix_length
    if longest_spread(lags) > prefix + ROUNDING:
        return CONTINUOUS_TIME
    if not needs_samples and is_slow(doppler or 0, grid.symbol_rate):
        return FREQUENCY if doppler == 0 else FREQUENCY_ICI
    # A filter is exact for paths that fall on samples of the prefix, as they have no sinc tails.
    last = min(prefix, MAX_TIME_TAPS - 1) + ROUNDING
    is_filter = are_whole(lags) and np.nanmin(lags) >= 0 and np.nanmax(lags) <= last
    return TIME if is_filter else CONTINUOUS_TIME


def known_delays(channel: ChannelSpec, bandwidth: float) -> NDArray[np.float64] | None:
    """Return the delays in seconds, or `None` for a model that shows them only in a survey."""
    if channel.has_profile:
        return np.array(channel.profile(bandwidth).delays)
    return np.zeros(1) if channel.name == "awgn" else None


def foreseen_domain(grid: Grid, channel: ChannelSpec, needs_samples: bool) -> str:
    """Return `cheapest_domain` if the channel's description tells it, and else `auto`."""
    delays = known_delays(channel, grid.bandwidth)
    if delays is None:
        return AUTO
    speed_kmh = channel.speed_kmh if channel.has_profile else 0.0
    doppler = doppler_hz(speed_kmh, channel.carrier_frequency)
    return cheapest_domain(grid, delays[None], doppler, needs_samples)
