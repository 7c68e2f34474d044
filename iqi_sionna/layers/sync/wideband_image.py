"""The RX image over the band, on tensors: the estimate of `model.wideband`, and its filter."""

from typing import Any

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import Tensor, constant, fft, ifft, make_complex, materialize
from iqi_sionna.estimation import wideband
from iqi_sionna.layers.core.sample_layer import phasor
from iqi_sionna.layers.sync.stretches import stretch_members

SIZE, HOP, DELAY = wideband.FFT_SIZE, wideband.FFT_SIZE // 2, wideband.LOOK_AHEAD
# From this `turning`, a TX image is kept out of the estimate. Higher leaves its bias in more short
# frames; lower tells the two images apart on less evidence, and so with more noise.
LEAST_TURNING = 0.2
# The flat term is dropped below this many variances, and shrunk above. Higher adds less image to a
# mixer that has none; lower leaves less of a weak one.
FLAT_VARIANCES = 2.0
# The same for its scatter over the stretches of a frame, under a slow offset.
STEADY_VARIANCES = 5.0
# The FFT by which a signal is filtered in pieces. Longer overlaps less; shorter stays in the cache.
FILTER_SIZE = 1024


def short_spectra(x: Tensor, count: int) -> Tensor:
    """`[batch, 1, antenna, count, SIZE]`, of the last samples."""
    halves = ops.reshape(x[..., -(count + 1) * HOP :], (-1, *x.shape[1:3], count + 1, HOP))
    frames = ops.concatenate([halves[..., :-1, :], halves[..., 1:, :]], axis=-1)
    return materialize(fft(frames * constant(wideband.hann(SIZE) / HOP, x.dtype)))


def coefficients_of(sums: Tensor) -> Tensor:
    """From `wideband.pair_sums`, stacked before the last axis."""
    sums = ops.unstack(ops.cast(sums, "float64"), axis=-2)
    found = wideband.fit(sums, wideband.effective_frames(sums), SIZE, xp=ops)
    return _kept(found)


def _kept(found: wideband.Fit, doubt: Any = 1) -> Tensor:
    return (wideband.significant(found, ops, doubt) @ found.coefficients[..., None])[..., 0]


def turning(rotations: Tensor, axis: int | tuple[int, ...]) -> Tensor:
    """From 0 if these `exp(2j phase)` are all alike, to 1 if their mean is 0."""
    mean = ops.mean(rotations, axis=axis, keepdims=True)
    return 1 - ops.real(mean) ** 2 - ops.imag(mean) ** 2


def is_slow(offset: Tensor) -> Tensor:
    """Whether an offset in cycles a sample hardly turns the carrier within one short spectrum."""
    return ops.abs(offset) * SIZE < 0.25


def coefficients_under_offset(x: Tensor, offset: Tensor) -> Tensor:
    """Of a frame whose carrier is off by `offset` cycles a sample, `[batch, 1, 1, 1, 1]`.

    A TX image is improper too, but its share of `Z(f) Z(-f)` rotates with twice the carrier. The
    spectra are weighted so that this share sums to 0, unless the carrier stands still.
    """
    x = padded(x, max(SIZE - x.shape[-1], 0))
    count = x.shape[-1] // HOP - 1
    times = constant(4 * np.pi * HOP * np.arange(count)[:, None], offset.dtype)
    rotations = phasor(offset * times)
    spread = turning(rotations, -2)
    weight = ops.where(
        (spread > LEAST_TURNING) & is_slow(offset), 1 / ops.maximum(spread, LEAST_TURNING), 0
    )
    mean = ops.mean(rotations, axis=-2, keepdims=True)
    taper = 1 - ops.cast(weight, x.dtype) * mean * ops.conj(rotations - mean)
    sums = [ops.cast(s, "float64") for s in wideband.pair_sums(short_spectra(x, count), ops, taper)]
    frames = wideband.effective_frames(sums) / ops.cast(ops.maximum(weight[..., 0], 1), "float64")
    found = wideband.fit(sums, frames, SIZE, xp=ops)
    # A TX image that has not turned could pass for any shape of mixer.
    is_told_apart = ((spread > LEAST_TURNING) | ~is_slow(offset))[..., 0]
    doubt = wideband.tx_image_doubt(found, ops)
    kept = _kept(found, ops.where(is_told_apart, doubt, wideband.ONLY_FLAT))
    terms = ops.einsum("...ji,...j->...i", found.root, kept)
    variances = ops.sum(terms * terms, axis=-1, keepdims=True) / (2 * doubt)
    kept = kept * (1 - FLAT_VARIANCES / ops.maximum(variances, FLAT_VARIANCES))
    # A TX image's share fades with the channel, and then does not quite sum to 0. An RX image's
    # share is steady. Only a batch with a slow offset needs to know.
    inputs = [ops.stop_gradient(each) for each in (x, rotations)]
    variance = ops.cond(
        ops.any(is_slow(offset)),
        lambda: _flat_variance(*inputs),
        lambda: ops.zeros_like(ops.real(inputs[0][..., :1])),
    )
    least = STEADY_VARIANCES * ops.cast(variance, "float64")
    size = ops.sum(kept[..., :2] ** 2, axis=-1, keepdims=True)
    steady = 1 - (least / ops.maximum(size, least + 1e-30)) ** 4
    return ops.where(is_slow(offset)[..., 0], kept * ops.stop_gradient(steady), kept)


def _flat_variance(x: Tensor, rotations: Tensor) -> Tensor:
    """Of a flat `gamma_r`, from how `mean(x^2)` moves within the frame, beside these rotations."""
    count = rotations.shape[-2]
    members = stretch_members(count)
    means = members / members.sum(axis=1, keepdims=True)
    deviations = constant(means - means.mean(axis=0), x.dtype)
    hops = ops.reshape(x[..., -count * HOP :], (-1, *x.shape[1:3], count, HOP))
    squares = deviations @ materialize(ops.mean(hops * hops, axis=-1, keepdims=True))
    turns = deviations @ rotations

    def power(x: Tensor, axis: int) -> Tensor:
        return ops.mean(ops.real(x) ** 2 + ops.imag(x) ** 2, axis=axis, keepdims=True)

    explained = power(ops.mean(squares * ops.conj(turns), -2, True), -2) / (power(turns, -2) + 1e-6)
    rest = (power(squares, -2) - explained)[..., 0] / max(len(members) - 2, 1)
    return ops.relu(rest) / (4 * power(x, -1) ** 2 + 1e-30)


def filtered(x: Tensor, coefficients: Tensor) -> Tensor:
    """`x` without its image, `DELAY` samples late."""
    frequencies, design = wideband.filter_design()
    real, imag = gamma_r(coefficients, frequencies, ops.real(x).dtype)
    gain = 1 / (1 - ops.mean(real**2 + imag**2, axis=-1, keepdims=True))
    taps = make_complex(real, imag) @ constant(design, x.dtype)
    image = _convolved(ops.conj(x), taps)
    late = ops.concatenate([x[..., :DELAY], x[..., :-DELAY]], axis=-1)
    return (late + image) * make_complex(gain, 0 * gain)


def _convolved(x: Tensor, taps: Tensor) -> Tensor:
    """By overlap and save, with silence before `x`."""
    memory, length = taps.shape[-1] - 1, x.shape[-1]
    hop = FILTER_SIZE - memory
    count = -(-length // hop)
    x = ops.pad(x, [(0, 0)] * 3 + [(hop, count * hop - length)])
    rows = ops.reshape(x, (-1, *x.shape[1:3], count + 1, hop))
    pieces = ops.concatenate([rows[..., :-1, -memory:], rows[..., 1:, :]], axis=-1)
    spectrum = fft(padded(taps, hop - 1))[..., None, :]
    filtered = ifft(spectrum * fft(pieces))[..., memory:]
    return ops.reshape(filtered, (-1, *x.shape[1:3], count * hop))[..., :length]


def without_image(x: Tensor, coefficients: Tensor) -> Tensor:
    """A whole signal, not delayed."""
    return filtered(ops.pad(x, [(0, 0)] * 3 + [(DELAY, DELAY)]), coefficients)[..., 2 * DELAY :]


def gamma_r(coefficients: Tensor, frequencies: Any, dtype: Any) -> list[Tensor]:
    """Its real and imaginary part at these frequencies."""
    return [ops.cast(part, dtype) for part in wideband.gamma_parts(coefficients, frequencies, ops)]


def padded(x: Tensor, zeros: int) -> Tensor:
    """With zeros after the samples."""
    return ops.pad(x, [(0, 0)] * 3 + [(0, zeros)])
