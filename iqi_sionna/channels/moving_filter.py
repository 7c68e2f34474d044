"""A filter whose taps move, without ever holding every tap at every sample.

That array would take most of a time-domain link's time and memory. Here a tap is a polynomial over
each interval of the frame, and is evaluated inside the kernel that uses it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    flip,
    is_on_gpu,
    make_complex,
    materialize,
    repeat,
    take_rows,
)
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
        x = ops.concatenate([ops.real(x[:, 0]), ops.imag(x[:, 0])], axis=1)
        x = materialize(ops.pad(materialize(x), [(0, 0), (0, 0), (lags - 1, span - x.shape[-1])]))
        real, imag = taps[: self._count, ..., :1, :], taps[: self._count, ..., 1:, :]
        gains = ops.concatenate(
            [ops.concatenate([real, imag], -2), ops.concatenate([-imag, real], -2)], axis=4
        )
        # To [lag, part and TX antenna, power, batch, rx, part, interval, 1].
        gains = materialize(ops.transpose(gains, (6, 4, 1, 2, 3, 5, 0)))[..., None]

        def add_lag(y: Tensor, at_lag: Tensor, late: Tensor) -> Tensor:
            late = ops.reshape(late, [-1, 2 * senders, 1, 1, self._count, self._interval])
            for source, polynomial in enumerate(ops.unstack(at_lag)):
                y = y + self._values(polynomial) * late[:, source]
            return y

        if is_on_gpu():
            # Written out, the lags are too many for one kernel, and XLA would store them all.
            def step(lag: Tensor, y: Tensor) -> Tensor:
                late = ops.slice(x, [0, 0, lags - 1 - lag], [*ops.shape(x)[:2], span])
                return add_lag(y, take_rows(gains, lag), late)

            shape = [ops.shape(x)[0], antennas, 2, self._count, self._interval]
            y = repeat(lags, step, ops.zeros(shape, x.dtype))
        else:
            y = ops.zeros((), x.dtype)
            for lag, at_lag in enumerate(ops.unstack(gains)):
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
        gains = materialize(ops.transpose(taps[: self._count], (6, 4, 1, 2, 3, 5, 0)))[..., None]
        times_j = constant([[[-1]], [[1]]], taps.dtype)

        def add_path(path: Tensor, y: Tensor) -> Tensor:
            x = delayed(path)
            x = ops.reshape(x, [-1, x.shape[1], senders, 1, self._count, self._interval])
            real, imag = materialize(ops.real(x)), materialize(ops.imag(x))
            for sender, polynomial in enumerate(ops.unstack(materialize(take_rows(gains, path)))):
                turned = materialize(flip(polynomial, -3) * times_j)
                y = y + self._values(polynomial) * real[:, :, sender]
                y = y + self._values(turned) * imag[:, :, sender]
            return y

        shape = [ops.shape(taps)[2], antennas, 2, self._count, self._interval]
        return self._as_samples(repeat(paths, add_path, ops.zeros(shape, taps.dtype)))

    def _values(self, polynomial: Tensor) -> Tensor:
        value, *lower = ops.unstack(polynomial)
        for coefficient in lower:
            value = value * constant(positions(self._interval), value.dtype) + coefficient
        return value

    def _as_samples(self, y: Tensor) -> Tensor:
        y = ops.reshape(y, [-1, 1, y.shape[1], 2, self.span])[..., : self._length]
        return make_complex(y[..., 0, :], y[..., 1, :])

    def means(self, taps: Tensor, samples: NDArray[Any], weights: NDArray[Any]) -> Tensor:
        """The weighted mean tap over each row of `samples`: `[batch, 1, rx, 1, tx, row, lag]`."""
        taps = make_complex(taps[..., 0, :], taps[..., 1, :])
        interval, step = np.divmod(samples, self._interval)
        first, offset = interval[:, :1], interval - interval[:, :1]
        shares = np.zeros((len(samples), offset.max() + 1, taps.shape[1]), complex)
        basis = np.vander(positions(self._interval), taps.shape[1])[step] * weights[..., None]
        np.add.at(shares, (np.arange(len(samples))[:, None], offset), basis / samples.shape[1])
        touched = np.minimum(first + np.arange(shares.shape[1]), taps.shape[0] - 1)
        shares, taps = constant(shares, taps.dtype), take_rows(taps, constant(touched, "int32"))
        return ops.einsum("sip,sipbrtl->brtsl", shares, taps)[:, None, :, None]
