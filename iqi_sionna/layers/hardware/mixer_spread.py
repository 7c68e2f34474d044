"""`Spread.moved` on tensors, so that each frame can have mixers of its own."""

import math
from collections.abc import Sequence

from keras import ops

from iqi_sionna.backend.tensors import Tensor, make_complex, normal
from iqi_sionna.spec.spread import REACH, Spread


def drawn_mixers(
    alpha: Tensor, beta: Tensor, spread: Spread, shape: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Gains of this `shape`, whose last axis is the antenna, scattered about `alpha` and `beta`."""
    errors = normal([2, *shape], ops.real(alpha).dtype)
    return moved_mixers(alpha, beta, spread, ops.clip(errors, -REACH, REACH))


def moved_mixers(
    alpha: Tensor, beta: Tensor, spread: Spread, errors: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gains with `errors`, `[amplitude or phase, ...]` in standard deviations."""
    # The amplitude's error as the logarithm of a power ratio, and half of the phase's.
    log_ratio = errors[0] * (spread.amplitude_db * math.log(10) / 10)
    half_phase = errors[1] * (math.radians(spread.phase_deg) / 2)
    if spread.convention == "datasheet":
        # The I branch has the gain alpha + beta, and the Q branch alpha - beta.
        size = ops.exp(log_ratio / 4)
        factor = make_complex(size * ops.cos(half_phase), -size * ops.sin(half_phase))
        i, q = (alpha + beta) * factor, (alpha - beta) / factor
        return (i + q) / 2, (i - q) / 2
    # As in `Imbalance.to_db`.
    x, y = ops.real(beta / alpha), ops.imag(beta / alpha)
    linear = 1 + x * x - y * y
    gt = -2 * x * y / (linear + ops.sqrt(linear**2 + (2 * x * y) ** 2))
    g, angle = x - y * gt, ops.arctan(-y - x * gt)
    gain = alpha / _paper_gains(g, angle)[0]
    direct, image = _paper_gains((1 + g) * ops.exp(log_ratio) - 1, angle + half_phase)
    return gain * direct, gain * image


def _paper_gains(g: Tensor, half_phase: Tensor) -> tuple[Tensor, Tensor]:
    cos, sin = ops.cos(half_phase), ops.sin(half_phase)
    return make_complex(cos, g * sin), make_complex(g * cos, -sin)
