"""The path that does not fade, and Sionna's TDL with it kept out of the antenna correlation."""

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL

from iqi_sionna._support.backend import Tensor, materialize
from iqi_sionna.channels.internals import doppler_at_max_speed, split_line_of_sight

# 3GPP TR 38.901 has the path arrive at 45 degrees to the direction of travel.
DOPPLER_SHARE = np.cos(np.pi / 4)


def phasor_of_cycles(cycles: Tensor, rdtype: tf.DType) -> Tensor:
    """`exp(2j pi cycles)`. Whole cycles go in double precision, or they leave phase noise."""
    phase = materialize(tf.cast(2 * np.pi * (cycles - tf.floor(cycles)), rdtype))
    return tf.complex(tf.cos(phase), tf.sin(phase))


def line_of_sight(
    batch_size: Tensor, steps: int, rate: float, max_doppler_hz: Tensor, rdtype: tf.DType
) -> Tensor:
    """A gain of modulus one and random phase for all antennas, `[batch, 1, 1, 1, 1, 1, steps]`."""
    start = config.tf_rng.uniform([batch_size, 1, 1, 1, 1, 1, 1], dtype=tf.float64)
    times = tf.range(steps, dtype=tf.float64) / tf.cast(rate, tf.float64)
    return phasor_of_cycles(start + DOPPLER_SHARE * max_doppler_hz * times, rdtype)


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
        doppler = doppler_at_max_speed(self)
        direct = line_of_sight(batch_size, num_time_steps, sampling_frequency, doppler, self.rdtype)
        first_path = tf.cast(tf.one_hot(0, self.delays.shape[0])[:, None], self.cdtype)
        return a + direct * tf.sqrt(power) * first_path, tau
