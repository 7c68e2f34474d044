"""A filter whose taps move, without ever holding every tap at every sample.

That array would take most of a time-domain link's time and memory. Here a tap is a polynomial over
each interval of the frame, and is evaluated inside the kernel that uses it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, is_on_gpu, materialize, repeat
from iqi_sionna.channels.response import positions

# More lags in a kernel pass over the samples less often; fewer keep its taps in registers.
LAGS_IN_A_KERNEL = 2


class MovingFilter:
    """For an output of `length` samples, in intervals of `interval`.

    Its `taps` are real, `[interval, power, batch, rx, tx, part, lag]`, the highest power first.
    """

    def __init__(self, length: int, interval: int) -> None:
        self._length, self._interval = length, interval
        self._count = math.ceil(length / interval)
        self.span = self._count * interval

    def __call__(self, x: Tensor, taps: Tensor) -> Tensor:
        """What Sionna's `ApplyTimeChannel` makes of `x`, `[batch, 1, tx, sample]`."""
        *_, antennas, senders, _, lags = taps.shape
        span = self.span
        x = tf.concat([tf.math.real(x[:, 0]), tf.math.imag(x[:, 0])], axis=1)
        x = materialize(tf.pad(materialize(x), [(0, 0), (0, 0), (lags - 1, span - x.shape[-1])]))
        real, imag = taps[: self._count, ..., :1, :], taps[: self._count, ..., 1:, :]
        gains = tf.concat([tf.concat([real, imag], -2), tf.concat([-imag, real], -2)], axis=4)
        # To [lag, part and TX antenna, power, batch, rx, part, interval, 1].
        gains = materialize(tf.transpose(gains, (6, 4, 1, 2, 3, 5, 0)))[..., None]

        def add_lag(y: Tensor, at_lag: Tensor, late: Tensor) -> Tensor:
            late = tf.reshape(late, [-1, 2 * senders, 1, 1, self._count, self._interval])
            for source, polynomial in enumerate(tf.unstack(at_lag)):
                y += self._values(polynomial) * late[:, source]
            return y

        if is_on_gpu():
            # Written out, the lags are too many for one kernel, and XLA would store them all.
            def step(lag: Tensor, y: Tensor) -> Tensor:
                late = tf.slice(x, [0, 0, lags - 1 - lag], [-1, -1, span])
                return add_lag(y, tf.gather(gains, lag), late)

            shape = [x.shape[0] or tf.shape(x)[0], antennas, 2, self._count, self._interval]
            y = repeat(lags, step, tf.zeros(shape, x.dtype))
        else:
            y = tf.zeros((), x.dtype)
            for lag, at_lag in enumerate(tf.unstack(gains)):
                y = add_lag(y, at_lag, x[..., lags - 1 - lag : lags - 1 - lag + span])
                if (lag + 1) % LAGS_IN_A_KERNEL == 0 or lag + 1 == lags:
                    y = materialize(y)
        return self._as_samples(y)

    def sum_of_paths(self, delayed: Callable[[Tensor], Tensor], taps: Tensor) -> Tensor:
        """Return the sum over the last axis of `taps`, each times its own `delayed(index)`.

        Those signals are complex, `[batch, rx or 1, tx, span]`.
        """
        *_, antennas, senders, _, paths = taps.shape
        # To [path, TX antenna, power, batch, rx, part, interval, 1].
        gains = materialize(tf.transpose(taps[: self._count], (6, 4, 1, 2, 3, 5, 0)))[..., None]
        times_j = tf.constant([-1, 1], taps.dtype, (2, 1, 1))

        def add_path(path: Tensor, y: Tensor) -> Tensor:
            x = delayed(path)
            x = tf.reshape(x, [-1, x.shape[1], senders, 1, self._count, self._interval])
            real, imag = materialize(tf.math.real(x)), materialize(tf.math.imag(x))
            for sender, polynomial in enumerate(tf.unstack(materialize(tf.gather(gains, path)))):
                turned = materialize(tf.reverse(polynomial, [-3]) * times_j)
                y += self._values(polynomial) * real[:, :, sender]
                y += self._values(turned) * imag[:, :, sender]
            return y

        shape = [taps.shape[2] or tf.shape(taps)[2], antennas, 2, self._count, self._interval]
        return self._as_samples(repeat(paths, add_path, tf.zeros(shape, taps.dtype)))

    def _values(self, polynomial: Tensor) -> Tensor:
        value, *lower = tf.unstack(polynomial)
        for coefficient in lower:
            value = value * tf.constant(positions(self._interval), value.dtype) + coefficient
        return value

    def _as_samples(self, y: Tensor) -> Tensor:
        y = tf.reshape(y, [-1, 1, y.shape[1], 2, self.span])[..., : self._length]
        return tf.complex(y[..., 0, :], y[..., 1, :])

    def means(self, taps: Tensor, samples: NDArray[Any], weights: NDArray[Any]) -> Tensor:
        """The weighted mean tap over each row of `samples`: `[batch, 1, rx, 1, tx, row, lag]`."""
        taps = tf.complex(taps[..., 0, :], taps[..., 1, :])
        interval, step = np.divmod(samples, self._interval)
        first, offset = interval[:, :1], interval - interval[:, :1]
        shares = np.zeros((len(samples), offset.max() + 1, taps.shape[1]), complex)
        basis = np.vander(positions(self._interval), taps.shape[1])[step] * weights[..., None]
        np.add.at(shares, (np.arange(len(samples))[:, None], offset), basis / samples.shape[1])
        touched = np.minimum(first + np.arange(shares.shape[1]), taps.shape[0] - 1)
        shares = tf.constant(shares, taps.dtype)
        return tf.einsum("sip,sipbrtl->brtsl", shares, tf.gather(taps, touched))[:, None, :, None]
