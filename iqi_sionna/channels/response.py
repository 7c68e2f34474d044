"""From impulse responses to frequency responses and taps, and from coarse to fine time."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    make_complex,
    materialize,
    on_device_of,
    sinc,
    take_rows,
)

# Lagrange interpolation uses this many samples, the interval sought being the middle one.
STENCIL = 6
LEAD = STENCIL // 2 - 1


def frequency_response(frequencies: Tensor, a: Tensor, tau: Tensor) -> Tensor:
    """Sionna's `cir_to_ofdm_channel(frequencies, a, tau)`, as one matrix product.

    Args:
        frequencies: in Hz, `[num_frequencies]`.
        a, tau: path gains `[batch, rx, rx_ant, tx, tx_ant, path, step]`, and delays in seconds
            `[batch, rx, tx, path]`, as a Sionna `ChannelModel` gives them.

    Output: `[batch, rx, rx_ant, tx, tx_ant, step, num_frequencies]`.

    >>> from iqi_sionna.channels import make_channel
    >>> list(frequency_response(ops.array([0.0, 1e6]), *make_channel("epa")(4, 3, 1e3)).shape)
    [4, 1, 1, 1, 2, 3, 2]
    """
    with on_device_of(a):
        return _sum_paths(a, make_complex(*_path_responses(frequencies, tau)))


def response_parts(frequencies: Tensor, a: Tensor, tau: Tensor) -> Tensor:
    """Return `as_parts(frequency_response(...))` by a real product, which is faster."""
    delays, antennas = (tau[:, 0, :, 0], "rt") if len(tau.shape) == 6 else (tau[:, 0, 0], "")
    real, imag = _path_responses(frequencies, delays)
    # What a path's real part, and then its imaginary part, adds to both parts of the response.
    of_real, of_imag = ops.stack([real, imag], axis=-2), ops.stack([-imag, real], axis=-2)
    kernel = ops.concatenate([of_real, of_imag], axis=-3)
    by_step = ops.transpose(a[:, 0, :, 0], (4, 0, 1, 2, 3))
    gains = ops.concatenate([ops.real(by_step), ops.imag(by_step)], axis=-1)
    return ops.einsum(f"kbrtp,b{antennas}pcf->kbrtcf", gains, kernel)


def _path_responses(frequencies: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    frequencies = ops.cast(ops.convert_to_tensor(frequencies), tau.dtype)
    phase = materialize(-2 * np.pi * tau[..., None] * frequencies)
    return ops.cos(phase), ops.sin(phase)


def time_taps(bandwidth: float, a: Tensor, tau: Tensor, l_min: int, l_max: int) -> Tensor:
    """Sionna's `cir_to_time_channel(bandwidth, a, tau, l_min, l_max)`, as one matrix product."""
    lags = ops.arange(l_min, l_max + 1, dtype=tau.dtype)
    pulses = sinc(lags - tau[..., None] * bandwidth)
    return _sum_paths(a, ops.cast(pulses, a.dtype))


def _sum_paths(a: Tensor, kernel: Tensor) -> Tensor:
    if len(kernel.shape) == 5:
        return ops.einsum("brmtnpk,brtpf->brmtnkf", a, kernel)
    return ops.einsum("brmtnpk,brmtnpf->brmtnkf", a, kernel)


def _lagrange_weights(factor: int, start: float = 0.0, derivative: int = 0) -> NDArray[np.float64]:
    """Return `[node, fine step]` for `factor` steps, from `start` steps after the middle node."""
    nodes = np.arange(STENCIL) - LEAD
    position = (start + np.arange(factor)) / factor
    others = {node: nodes[nodes != node] for node in nodes}
    basis = [np.poly(x) / np.prod(node - x) for node, x in others.items()]
    return np.stack([np.polyval(np.polyder(each, derivative), position) for each in basis])


class Interpolated(NamedTuple):
    """Real values on a coarse time grid, and how to find them on the fine one."""

    # `[coarse step, ...]`.
    nodes: Tensor
    # `[fine step in a coarse one, kind, node of the stencil]`. The first kind gives the values.
    weights: Tensor

    @classmethod
    def of(cls, nodes: Tensor, factor: int, start: float = 0.0) -> "Interpolated":
        """Return them `factor` times as dense, from `start` fine steps after the node `LEAD`."""
        return cls(nodes, constant(_lagrange_weights(factor, start).T[:, None], nodes.dtype))

    @classmethod
    def with_slopes(cls, nodes: Tensor, factor: int, spacing: float) -> "Interpolated":
        """Return `of` with the derivative as a second kind, for nodes that are `spacing` apart."""
        kinds = _lagrange_weights(factor), _lagrange_weights(factor, derivative=1) / spacing
        return cls(nodes, constant(np.transpose(kinds, (2, 0, 1)), nodes.dtype))

    def at(self, steps: Tensor) -> Tensor:
        """Return `[*steps, kind, ...]` for these fine steps."""
        factor, kinds, _ = self.weights.shape
        shape = *steps.shape, kinds, *[1] * (len(self.nodes.shape) - 1)
        first = materialize(ops.repeat(steps[..., None] // factor, kinds, axis=-1))
        weights = ops.unstack(materialize(take_rows(self.weights, steps % factor)), axis=-1)
        terms = (
            take_rows(self.nodes, first + i) * ops.reshape(weight, shape)
            for i, weight in enumerate(weights)
        )
        return materialize(reduce(operator.add, terms))


def positions(length: int) -> NDArray[np.float64]:
    """The variable of `cubics`, at each fine step of an interval."""
    return np.linspace(-1, 1, length)


def cubics(x: Tensor, factor: int, start: float = 0.0) -> Tensor:
    """Return `Interpolated.of` as polynomials, `[interval, power, ...]`, the highest power first.

    At 16 samples for each period, a cubic differs from it by less than -100 dB.
    """
    fits = np.polyfit(positions(factor), _lagrange_weights(factor, start).T, min(factor - 1, 3))
    intervals, nodes = x.shape[0] - STENCIL + 1, materialize(x)[:, None]
    shape = -1, *[1] * (len(x.shape) - 1)
    weights = (constant(fit.reshape(shape), x.dtype) for fit in fits.T)
    return sum(nodes[i : i + intervals] * weight for i, weight in enumerate(weights))


def as_parts(x: Tensor) -> Tensor:
    """Sionna's complex `[batch, 1, rx, 1, tx, step, n]` as real `[step, batch, rx, tx, 2, n]`."""
    x = ops.transpose(x[:, 0, :, 0], (3, 0, 1, 2, 4))
    return ops.stack([ops.real(x), ops.imag(x)], axis=-2)


def as_sionna(parts: Tensor) -> Tensor:
    """The inverse of `as_parts`."""
    x = make_complex(parts[..., 0, :], parts[..., 1, :])
    return ops.transpose(x, (1, 2, 3, 0, 4))[:, None, :, None]
