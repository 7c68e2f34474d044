"""The path that does not fade, and Sionna's TDL with it kept out of the antenna correlation."""

from typing import Any

import numpy as np
from keras import ops
from sionna.phy.channel.tr38901 import TDL

from iqi_sionna.backend.tensors import (
    DTYPES,
    Tensor,
    constant,
    make_complex,
    materialize,
    on_device_of,
    uniform,
)
from iqi_sionna.channels.internals import doppler_at_max_speed, split_line_of_sight

# 3GPP TR 38.901 has the path arrive at 45 degrees to the direction of travel.
DOPPLER_SHARE = np.cos(np.pi / 4)


def step_times(num_time_steps: Tensor, sampling_frequency: Tensor) -> Tensor:
    """In seconds, and in double precision."""
    steps = ops.arange(num_time_steps, dtype="float64")
    return steps / ops.cast(ops.convert_to_tensor(sampling_frequency), "float64")


def phasor_of_cycles(cycles: Tensor, rdtype: Any) -> Tensor:
    """`exp(2j pi cycles)`. Whole cycles go in double precision, or they leave phase noise."""
    phase = materialize(ops.cast(2 * np.pi * (cycles - ops.floor(cycles)), rdtype))
    return make_complex(ops.cos(phase), ops.sin(phase))


class CorrelatedRicianTDL(TDL):
    """TDL-D or TDL-E at one speed, whose correlation matrices apply to the scattered paths.

    Sionna multiplies the line of sight by their roots as well. That path is already the same on
    all antennas, so it adds up in amplitude, and the channel gains several dB.
    """

    def __call__(
        self, batch_size: Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        scattered, power = split_line_of_sight(self)
        a, tau = TDL.__call__(scattered, batch_size, num_time_steps, sampling_frequency)
        with on_device_of(self):
            # A gain of modulus one, with one random phase for all antennas.
            start = uniform([batch_size, 1, 1, 1, 1, 1, 1], "float64")
            times = step_times(num_time_steps, sampling_frequency)
            cycles = start + DOPPLER_SHARE * doppler_at_max_speed(self) * times
            direct = phasor_of_cycles(cycles, DTYPES[self.precision][0])
            first_path = constant(np.eye(self.delays.shape[0], 1), self.cdtype)
            return a + direct * ops.sqrt(power) * first_path, tau
