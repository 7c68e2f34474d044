"""Rayleigh paths with a Jakes Doppler spectrum, and a line of sight."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from sionna.phy.channel import ChannelModel
from sionna.phy.utils import complex_normal

from iqi_sionna._support.checks import whole
from iqi_sionna._support.run_time_values import value_of
from iqi_sionna.backend.tensors import (
    DTYPES,
    Tensor,
    constant,
    make_complex,
    materialize,
    on_device_of,
    uniform,
)
from iqi_sionna.profiles.delay_profile import DelayProfile
from iqi_sionna.spec.domains import doppler_hz

NUM_SINUSOIDS = 32
# 3GPP TR 38.901 has the line of sight arrive at 45 degrees to the direction of travel.
DOPPLER_SHARE = np.cos(np.pi / 4)


def step_times(num_time_steps: Tensor, sampling_frequency: Tensor) -> Tensor:
    """In seconds, and in double precision."""
    steps = ops.arange(num_time_steps, dtype="float64")
    return steps / ops.cast(ops.convert_to_tensor(sampling_frequency), "float64")


def phasor_of_cycles(cycles: Tensor, rdtype: Any) -> Tensor:
    """`exp(2j pi cycles)`. Whole cycles go in double precision, or they leave phase noise."""
    phase = materialize(ops.cast(2 * np.pi * (cycles - ops.floor(cycles)), rdtype))
    return make_complex(ops.cos(phase), ops.sin(phase))


class Rays(NamedTuple):
    """All that is random in a batch of a `TappedDelayLine`."""

    # White and Gaussian, `[batch, antenna pair and path, sinusoid]`.
    amplitudes: Tensor
    # Each sinusoid's Doppler shift, `[batch, sinusoid, 1]`, if the receiver moves.
    shifts_hz: Tensor | None
    # The phase of the line of sight, `[batch, 1, 1]` in cycles, if there is one.
    start: Tensor | None


class TappedDelayLine(ChannelModel):
    """Independent Rayleigh paths of unit total power, on each pair of antennas.

    Each path is a sum of sinusoids with Gaussian amplitudes, so it is exactly Rayleigh at every
    instant, and its autocorrelation over frames is exactly `J0(2 pi f_d t)`.

    The profile's line of sight, if it has one, does not fade: it has one random phase for all
    antennas, and 0.7 of the largest Doppler shift.

    Args:
        profile: a `DelayProfile`, or the name of a standard one.
        speed_kmh, carrier_frequency: together they set the Doppler shift; the carrier is in Hz.
        num_rx_ant, num_tx_ant: the numbers of antennas. A link needs two at the transmitter.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Inputs: `batch_size`, `num_time_steps` and `sampling_frequency`, as for any Sionna model.

    Outputs: `a`, `[batch, 1, num_rx_ant, 1, num_tx_ant, num_paths, num_time_steps]`, and `tau`,
    `[batch, 1, 1, num_paths]`.

    >>> rician = DelayProfile([0, 0, 1e-6], [0, -10, -13], line_of_sight=0)
    >>> a, tau = TappedDelayLine(rician, speed_kmh=50)(4, 10, 62_500.0)
    >>> round(float(abs(a[0, 0, 0, 0, 0, 0, 9]) ** 2), 2)
    0.87
    """

    def __init__(
        self,
        profile: DelayProfile | str,
        speed_kmh: float = 0.0,
        carrier_frequency: float = 2.5e9,
        num_rx_ant: int = 1,
        num_tx_ant: int = 2,
        precision: str | None = None,
    ) -> None:
        self._set_up(speed_kmh, carrier_frequency, num_rx_ant, num_tx_ant, precision)
        self.profile = profile if isinstance(profile, DelayProfile) else DelayProfile.named(profile)

    def _set_up(
        self,
        speed_kmh: float,
        carrier_frequency: float,
        num_rx_ant: int,
        num_tx_ant: int,
        precision: str | None,
    ) -> None:
        super().__init__(precision=precision)
        self.speed_kmh, self.carrier_frequency = speed_kmh, carrier_frequency
        doppler_hz(speed_kmh, carrier_frequency)
        self.num_rx_ant = whole("num_rx_ant", num_rx_ant, 1)
        self.num_tx_ant = whole("num_tx_ant", num_tx_ant, 1)

    def arguments(self) -> dict[str, Any]:
        """Return those of `make_channel` that give this model as it is now."""
        profile = {key: x for key, x in asdict(self.profile).items() if x is not None}
        own = ("speed_kmh", "carrier_frequency", "num_rx_ant")
        return {"name": profile, **{key: getattr(self, key) for key in own}}

    @property
    def max_doppler_hz(self) -> float:
        """The largest Doppler shift. Setting it sets the speed."""
        return doppler_hz(self.speed_kmh, self.carrier_frequency)

    @max_doppler_hz.setter
    def max_doppler_hz(self, value: float) -> None:
        self.speed_kmh = value / doppler_hz(1, self.carrier_frequency)

    def __call__(
        self, batch_size: Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        with on_device_of(self):
            times = step_times(num_time_steps, sampling_frequency)
            return self.path_gains(self.draw_rays(batch_size), times), self.path_delays(batch_size)

    def draw_rays(self, batch_size: Tensor) -> Rays:
        """The random part of a call."""
        paths = self.num_rx_ant * self.num_tx_ant * len(self.profile.delays)
        sinusoids = NUM_SINUSOIDS if self.max_doppler_hz else 1
        amplitudes = complex_normal([batch_size, paths, sinusoids], precision=self.precision)
        shifts = start = None
        if self.max_doppler_hz:
            # One angle of arrival from each equal sector keeps a single frame close to Jakes too.
            jitter = uniform([batch_size, sinusoids, 1], "float64")
            angles = (constant(np.arange(sinusoids)[:, None], "float64") + jitter) * (
                np.pi / sinusoids
            )
            shifts = materialize(value_of(self, "max_doppler_hz") * ops.cos(angles))
        if self.profile.line_of_sight is not None:
            start = uniform([batch_size, 1, 1], "float64")
        return Rays(ops.convert_to_tensor(amplitudes), shifts, start)

    def phasors(self, rays: Rays, times: Tensor, dtype: Any) -> tuple[Tensor, Tensor | None]:
        """Of the sinusoids, `[batch or 1, sinusoid, time]`, and of any line of sight."""
        shifts = ops.zeros([1, 1, 1], "float64") if rays.shifts_hz is None else rays.shifts_hz
        sinusoids = phasor_of_cycles(shifts * times, dtype)
        if rays.start is None:
            return sinusoids, None
        cycles = rays.start + DOPPLER_SHARE * value_of(self, "max_doppler_hz") * times
        return sinusoids, phasor_of_cycles(cycles, dtype)

    def path_gains(self, rays: Rays, times: Tensor) -> Tensor:
        """`a` at these times in seconds."""
        pairs, paths = self.num_rx_ant * self.num_tx_ant, len(self.profile.delays)
        powers = np.tile(self.profile.powers, pairs) / rays.amplitudes.shape[-1]
        gains = materialize(rays.amplitudes * constant(np.sqrt(powers)[:, None], self.cdtype))
        sinusoids, direct = self.phasors(rays, times, DTYPES[self.precision][0])
        gains = gains * sinusoids if rays.shifts_hz is None else gains @ sinusoids
        steps = ops.shape(times)[0]
        a = ops.reshape(gains, [-1, 1, self.num_rx_ant, 1, self.num_tx_ant, paths, steps])
        if (index := self.profile.line_of_sight) is None or direct is None:
            return a
        direct = direct[:, None, None, None, None] * float(self.profile.powers[index]) ** 0.5
        return ops.where(constant(np.arange(paths)[:, None] == index, "bool"), direct, a)

    def path_delays(self, batch_size: Tensor) -> Tensor:
        """`tau`."""
        delays = constant(self.profile.delays, DTYPES[self.precision][0])
        return ops.broadcast_to(delays, [batch_size, 1, 1, len(self.profile.delays)])
