"""The mirror constraint between a pair's images and direct paths, as far as the data bear it out.

With one `gamma_t` for the band and both TX antennas, `R = gamma_t G W`, where the unit quaternion
`W = S^H bar(S)` is shared by the pair. So `B = G bar(R)^H`, with its second entry rotated by the
phase of `gamma_t^2`, equals `bar(B)^H`. What is left of the RX image, `epsilon bar(G)` in `R`,
adds `epsilon (|G|^2 - |bar(G)|^2)` to their difference. Any other imbalance breaks the equality,
which lowers the constraint's weight.
"""

from typing import NamedTuple

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import Tensor, constant, materialize
from iqi_sionna.layers.core.alamouti import ENTRY, Quaternion, mirror
from iqi_sionna.layers.pair.band import MAX_MISFIT, SMALL, Band, band_means
from iqi_sionna.layers.pair.paths import PathState

# `tools/fit_constants.py` checks and re-derives these constants.
# Of the sums for `gamma_t^2` and `epsilon`. Higher gives quieter estimates; lower forgets the
# cold start sooner.
PHASE_MEMORY = 0.95
LEAK_MEMORY = 0.9
# The share of the difference that a block removes: this times the filter's gain, up to a limit.
# Higher gains more where the model holds; lower does less harm where it nearly does.
STEP_SIZE = 1.6
MAX_STEP_SIZE = 0.55
# How far the image's slope moves to the one that the direct path implies. Higher lags less in
# fast fading; lower takes over less of that path's noise.
SLOPE_STEP_SIZE = 0.7


class Constraint(NamedTuple):
    """Fading sums over the band, for each example and antenna."""

    # A multiple of `gamma_t^2`.
    phase_real: Tensor
    phase_imag: Tensor
    # `epsilon` times `leak_weight`.
    leak_real: Tensor
    leak_imag: Tensor
    leak_weight: Tensor
    # The power of the latest difference over what the errors of the images explain.
    mismatch: Tensor

    def joined(self) -> Tensor:
        """As one tensor, which a single kernel updates."""
        return ops.concatenate(self, axis=ENTRY)

    @classmethod
    def of(cls, joined: Tensor) -> "Constraint":
        return cls(*ops.split(joined, len(cls._fields), axis=ENTRY))


def fresh_constraint(block: Quaternion) -> Constraint:
    """The sums before any block."""
    return Constraint(*[ops.zeros_like(block.parts[..., :1, :1, :1])] * len(Constraint._fields))


def apply_constraint(paths: PathState, band: Band, sums: Tensor) -> tuple[PathState, Tensor]:
    """`paths` drawn towards the model, and a `Constraint.joined` with what they showed."""
    past = Constraint.of(sums)
    direct, variance = paths.direct, paths.image_variance
    product = (direct @ paths.image.bar().materialize().H).materialize()
    mirrored = product.bar().H.materialize()
    power = materialize(direct.norm2())
    contrast = materialize(power - mirror(power))
    precision = materialize(1 / (variance * mirror(power) + mirror(variance) * power + SMALL))

    phase = _phase(past)
    raw = (product.times_complex(*phase) - mirrored).materialize()
    leak = [materialize(x / (past.leak_weight + SMALL)) for x in (past.leak_real, past.leak_imag)]
    difference = (raw - raw.identity().times_complex(*leak) * contrast).materialize()

    weight = materialize(1 / (1 + ops.square(ops.square(past.mismatch))))
    size = materialize(weight * ops.minimum(STEP_SIZE * band.gain, MAX_STEP_SIZE))
    step = ((difference @ direct.bar().materialize()) * materialize(size * precision)).materialize()
    image = (paths.image + step * variance).materialize()
    # The image fades as its direct path does: `dR = gamma_t dG G^-1 gamma_t^-1 R`.
    change = (paths.direct_slope @ direct.H).materialize().times_complex(*phase)
    slope = (change * materialize(1 / (power + band.noise))).materialize() @ image
    constrained = paths._replace(
        direct=direct + step @ paths.covariance.H,
        image=image,
        image_slope=(
            paths.image_slope + (slope - paths.image_slope) * (SLOPE_STEP_SIZE * weight)
        ).materialize(),
    )

    _, _, b_real, b_imag = product.components()
    _, _, real, imag = mirrored.components()
    raw_real, raw_imag, _, _ = raw.components()
    means = band_means(
        real * b_real + imag * b_imag,
        imag * b_real - real * b_imag,
        raw_real * contrast * precision,
        raw_imag * contrast * precision,
        contrast * contrast * precision,
        ops.minimum(difference.norm2() * precision, MAX_MISFIT),
    )
    unit = constant(np.eye(len(past))[..., None, None], sums.dtype)
    memory = PHASE_MEMORY * (unit[0] + unit[1]) + LEAK_MEMORY * (unit[2] + unit[3] + unit[4])
    return constrained, memory * sums + means


def _phase(constraint: Constraint) -> tuple[Tensor, Tensor]:
    """The factors that keep a first entry, and rotate a second by the phase of `gamma_t^2`."""
    # Squaring the sums as they are could leave the range of float32.
    size = ops.abs(constraint.phase_real) + ops.abs(constraint.phase_imag) + SMALL
    real, imag = constraint.phase_real / size, constraint.phase_imag / size
    second = constant([[[0.0]], [[1.0]]], size.dtype)
    unit = second * ops.rsqrt(real * real + imag * imag + SMALL)
    return materialize(1 - second + real * unit), materialize(imag * unit)
