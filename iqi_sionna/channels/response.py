"""From impulse responses to frequency responses and taps, and from coarse to fine time."""

from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, make_complex, materialize, on_device_of, sinc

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
    >>> frequency_response(ops.array([0.0, 1e6]), *make_channel("epa")(4, 3, 1e3)).shape
    TensorShape([4, 1, 1, 1, 2, 3, 2])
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


def _combined(x: Tensor, weights: NDArray[Any]) -> Tensor:
    """For each interval of `x`'s first axis, the sums of its nodes: `[interval, sum, ...]`."""
    intervals, nodes = x.shape[0] - STENCIL + 1, materialize(x)[:, None]
    total = ops.zeros((), x.dtype)
    for i, weight in enumerate(weights):
        total += nodes[i : i + intervals] * weight.reshape(-1, *[1] * (len(x.shape) - 1))
    return total


def _on_fine_steps(x: Tensor, weights: NDArray[Any]) -> Tensor:
    fine = _combined(x, weights)
    return ops.reshape(fine, [fine.shape[0] * fine.shape[1], -1, *x.shape[2:]])


def upsample(x: Tensor, factor: int, start: float = 0.0) -> Tensor:
    """Return real `x`, `factor` times as dense along its first axis.

    It begins `start` fine steps after sample `LEAD`.
    """
    return _on_fine_steps(x, _lagrange_weights(factor, start))


def slopes(x: Tensor, factor: int, spacing: float) -> Tensor:
    """Return the derivative of `upsample(x, factor)`, for samples that are `spacing` apart."""
    return _on_fine_steps(x, _lagrange_weights(factor, derivative=1) / spacing)


def positions(length: int) -> NDArray[np.float64]:
    """The variable of `cubics`, at each fine step of an interval."""
    return np.linspace(-1, 1, length)


def cubics(x: Tensor, factor: int, start: float = 0.0) -> Tensor:
    """`upsample` as a polynomial for each interval, `[interval, power, ...]`, the highest first.

    At 16 samples for each period, a cubic differs from it by less than -100 dB.
    """
    fits = np.polyfit(positions(factor), _lagrange_weights(factor, start).T, min(factor - 1, 3))
    return _combined(x, fits.T)


def as_parts(x: Tensor) -> Tensor:
    """Sionna's complex `[batch, 1, rx, 1, tx, step, n]` as real `[step, batch, rx, tx, 2, n]`."""
    x = ops.transpose(x[:, 0, :, 0], (3, 0, 1, 2, 4))
    return ops.stack([ops.real(x), ops.imag(x)], axis=-2)


def as_sionna(parts: Tensor) -> Tensor:
    """The inverse of `as_parts`."""
    x = make_complex(parts[..., 0, :], parts[..., 1, :])
    return ops.transpose(x, (1, 2, 3, 0, 4))[:, None, :, None]
