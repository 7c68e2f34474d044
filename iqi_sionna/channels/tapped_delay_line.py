"""Rayleigh paths with a Jakes Doppler spectrum."""

import numpy as np
import tensorflow as tf
from scipy.constants import speed_of_light
from sionna.phy import config
from sionna.phy.channel import ChannelModel
from sionna.phy.utils import complex_normal

from iqi_sionna._backend import Tensor, stored
from iqi_sionna._checks import finite, positive, whole
from iqi_sionna.delay_profile import DelayProfile

NUM_SINUSOIDS = 32


def doppler_hz(speed_kmh: float, carrier_frequency: float) -> float:
    """The largest Doppler shift."""
    speed = finite("speed_kmh", speed_kmh, 0) / 3.6
    return speed * positive("carrier_frequency", carrier_frequency) / speed_of_light


class TappedDelayLine(ChannelModel):
    """Independent Rayleigh paths of unit total power, on each pair of antennas.

    Each path is a sum of sinusoids with Gaussian amplitudes, so it is exactly Rayleigh at every
    instant, and its autocorrelation over frames is exactly `J0(2 pi f_d t)`.

    `profile` is a `DelayProfile` or the name of a standard one. A call gives Sionna's `a`,
    `[batch, 1, num_rx_ant, 1, num_tx_ant, num_paths, num_time_steps]`, and `tau`,
    `[batch, 1, 1, num_paths]`.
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
        super().__init__(precision=precision)
        self.profile = profile if isinstance(profile, DelayProfile) else DelayProfile.named(profile)
        self.speed_kmh, self.carrier_frequency = speed_kmh, carrier_frequency
        self.max_doppler_hz = doppler_hz(speed_kmh, carrier_frequency)
        self.num_rx_ant = whole("num_rx_ant", num_rx_ant, 1)
        self.num_tx_ant = whole("num_tx_ant", num_tx_ant, 1)

    def __call__(
        self, batch_size: Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        paths = len(self.profile.delays)
        sinusoids = NUM_SINUSOIDS if self.max_doppler_hz else 1
        powers = np.tile(self.profile.powers, self.num_rx_ant * self.num_tx_ant) / sinusoids
        gains = complex_normal([batch_size, len(powers), sinusoids], precision=self.precision)
        gains = stored(gains * tf.constant(np.sqrt(powers)[:, None], self.cdtype))
        if self.max_doppler_hz:
            gains = gains @ self._sinusoids(batch_size, num_time_steps, sampling_frequency)
        else:
            gains = tf.tile(gains, [1, 1, num_time_steps])
        shape = [batch_size, 1, self.num_rx_ant, 1, self.num_tx_ant, paths, num_time_steps]
        delays = tf.constant(self.profile.delays, self.rdtype)
        return tf.reshape(gains, shape), tf.broadcast_to(delays, [batch_size, 1, 1, paths])

    def _sinusoids(self, batch_size: Tensor, steps: int, rate: float) -> Tensor:
        # One angle of arrival from each equal sector keeps a single frame close to Jakes too.
        jitter = config.tf_rng.uniform([batch_size, NUM_SINUSOIDS, 1], dtype=tf.float64)
        angles = (np.arange(NUM_SINUSOIDS)[:, None] + jitter) * (np.pi / NUM_SINUSOIDS)
        times = tf.range(steps, dtype=tf.float64) / tf.cast(rate, tf.float64)
        # Whole turns go in double precision, or a long frame would gain phase noise.
        turns = stored(self.max_doppler_hz * tf.cos(angles)) * times
        phase = stored(tf.cast(2 * np.pi * (turns - tf.floor(turns)), self.rdtype))
        return tf.complex(tf.cos(phase), tf.sin(phase))
