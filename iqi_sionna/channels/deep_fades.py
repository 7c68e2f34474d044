"""Importance sampling: frames with a deep fade on purpose, and the weights that make up for it.

A `TappedDelayLine` is linear in white Gaussian amplitudes `g`. On each pair of antennas, the
responses of a subcarrier and its mirror at one instant are `v = A g + m`, where `m` is the line of
sight. A proposal multiplies the density of `g` by `exp(-v^H D v)` for a diagonal `D`, which leaves
it Gaussian. A frame takes a random proposal, subcarrier and instant. Its weight is its true density
over that of the whole mixture, so a weighted mean is unbiased whatever the receiver does.
"""

from typing import Any, NamedTuple

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.stream import Key, Role, drawing_from
from iqi_sionna.backend.tensors import Tensor, constant, flip, materialize, take_rows, uniform
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.channels.tapped_delay_line import Rays, TappedDelayLine
from iqi_sionna.spec.sampling import PLAIN_SHARE

# Single precision holds a response of this power to 1 %.
DEEPEST = 1e-9
# As the mirror's entry of `D`, this triples its mean power.
RAISED = -2 / 3


def proposals(depth: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each proposal's share of the frames, and its `D`. Noise starts to cause errors at `depth`.

    More of one kind speeds up the receivers that fail there, and slows the others.
    """
    depth = max(depth, DEEPEST)
    table = np.array(
        [
            # Noise in a fade.
            (0.2, 1 / (3 * depth), 0),
            (0.15, 1 / (10 * depth), 0),
            # The same, for a receiver that also hears the data's image on the mirror.
            (0.15, 1 / (3 * depth), 1 / (50 * depth)),
            # What is left of a strong mirror's image, and motion. Neither falls with the noise.
            (0.15, 1 / (30 * depth), RAISED),
            (0.15, 1 / (3e-3 + depth), RAISED),
            (0.2, 1 / (3e-2 + depth), 0),
        ]
    )
    shares = (1 - PLAIN_SHARE) * table[:, 0] / table[:, 0].sum()
    return np.r_[PLAIN_SHARE, shares], np.r_[np.zeros((1, 2)), table[:, 1:]]


class Mixture(NamedTuple):
    """The proposals at one depth. A draw takes `g` to `g + A^H (shrink A g + shift)`."""

    shares: Tensor
    tilts: Tensor
    # For each proposal and subcarrier. The scale is the log of the share over `E exp(-v^H D v)`.
    shrink: Tensor
    shift: Tensor
    log_scale: Tensor


class DeepFades:
    """Draws for a `sampler`, with a fade at one of its fine time `steps`.

    `responses` is what each path of gain one gives on each active subcarrier.
    """

    def __init__(
        self, sampler: ChannelSampler, responses: NDArray[Any], steps: NDArray[Any]
    ) -> None:
        self._sampler, self._responses = sampler, responses
        self._model: TappedDelayLine = sampler.model
        self._instants = sampler.times_of(steps[:1] if sampler.is_static else steps)
        profile = self._model.profile
        # `[subcarrier, itself or its mirror, path]`.
        both = np.stack([responses.T, responses.T[::-1]], axis=1) * np.sqrt(profile.powers)
        is_direct = np.arange(len(profile.delays)) == profile.line_of_sight
        self._scattered, self._direct = both * ~is_direct, (both * is_direct).sum(-1, keepdims=True)

    def mixture(self, no: float, points: NDArray[Any]) -> Mixture:
        """The proposals for a constellation's `points` in this noise."""
        shares, tilts = proposals(no / (np.abs(points[1:] - points[0]).min() / 2) ** 2)
        tilt, eye = tilts[:, None, :, None] * np.eye(2), np.eye(2)
        widening = eye + self._scattered @ _adjoint(self._scattered) @ tilt
        determinant = np.linalg.det(widening).real[..., None, None]
        trace = np.trace(widening, axis1=-2, axis2=-1).real[..., None, None]
        root = (widening + eye * determinant**0.5) / np.sqrt(trace + 2 * determinant**0.5)
        shift = -tilt @ np.linalg.inv(widening) @ self._direct
        log_mean = ((_adjoint(self._direct) @ shift).real - np.log(determinant))[..., 0, 0]
        antenna_pairs = self._model.num_rx_ant * self._model.num_tx_ant
        fade_positions = len(self._instants) * len(self._scattered)
        log_scale = np.log(shares / fade_positions)[:, None] - antenna_pairs * log_mean
        shrink = -tilt @ np.linalg.inv(root + widening)
        parts = shares, tilts, shrink, shift, log_scale
        return Mixture(*(constant(x, x.dtype.name) for x in parts))

    def draw(
        self, batch_size: int, mixture: Mixture, key: Key
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        """The paths, as `sampler.draw` gives them, and each frame's weight."""
        with drawing_from(key, Role.DEEP_FADES):
            rays = self._faded(self._model.draw_rays(batch_size), mixture)
        times = constant(self._sampler.times, "float64")
        a = self._sampler.normalised(self._model.path_gains(rays, times))
        return (a, self._model.path_delays(batch_size)), self._weights(rays, mixture)

    def _faded(self, rays: Rays, mixture: Mixture) -> Rays:
        frames, _, sinusoids = rays.amplitudes.shape
        chances, width = ops.unstack(uniform([3, frames], "float64")), len(self._scattered)
        passed = chances[0][:, None] >= ops.cumsum(mixture.shares)[:-1]
        proposal = ops.sum(ops.cast(passed, "int32"), axis=1)
        subcarrier = ops.cast(chances[1] * width, "int32")
        instants = constant(self._instants, "float64")
        instant = take_rows(instants, ops.cast(chances[2] * len(self._instants), "int32"))
        shrink, shift = (
            take_rows(ops.reshape(x, (-1, *x.shape[2:])), proposal * width + subcarrier)
            for x in (mixture.shrink, mixture.shift)
        )
        # A nearly flat channel makes `shrink` large, so this part is in double precision.
        phasors, direct = self._model.phasors(rays, instant[:, None, None], "float64")
        rows = take_rows(constant(self._scattered, "complex128"), subcarrier)
        rows = rows[..., None] * phasors[:, None, None, :, 0]
        rows = ops.reshape(rows, [frames, 2, -1]) / sinusoids**0.5
        g = ops.reshape(ops.cast(rays.amplitudes, "complex128"), [frames, -1, rows.shape[-1]])
        change = shrink @ (rows @ ops.swapaxes(g, 1, 2))
        if direct is not None:
            change = change + shift * direct
        g = g + ops.swapaxes(change, 1, 2) @ ops.conj(rows)
        amplitudes = ops.cast(ops.reshape(g, rays.amplitudes.shape), rays.amplitudes.dtype)
        return rays._replace(amplitudes=materialize(amplitudes))

    def _weights(self, rays: Rays, mixture: Mixture) -> Tensor:
        a = self._model.path_gains(rays, constant(self._instants, "float64"))[:, 0, :, 0]
        h = materialize(ops.einsum("brtpi,pk->brtik", a, constant(self._responses, a.dtype)))
        power = materialize(ops.sum(ops.real(h) ** 2 + ops.imag(h) ** 2, axis=(1, 2)))
        tilts, log_scale = (
            ops.cast(x, power.dtype)[:, None, None] for x in (mixture.tilts, mixture.log_scale)
        )
        exponents = log_scale - tilts[..., :1] * power - tilts[..., 1:] * flip(power, -1)
        by_proposal = ops.logsumexp(materialize(exponents[1:]), axis=(2, 3))
        return 1 / (PLAIN_SHARE + ops.sum(ops.exp(ops.cast(by_proposal, "float64")), axis=0))


def _adjoint(matrices: NDArray[Any]) -> NDArray[Any]:
    return matrices.conj().swapaxes(-1, -2)
