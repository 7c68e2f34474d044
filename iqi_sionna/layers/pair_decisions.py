"""Joint decisions on a mirror pair, each of whose subcarriers holds a copy of both symbols."""

from functools import reduce

import numpy as np
from keras import ops

from iqi_sionna._backend import Tensor, constant, flip, stored
from iqi_sionna.alamouti import PART, Quaternion, mirror, sum_antennas
from iqi_sionna.layers.pair_paths import Paths
from iqi_sionna.layers.psk import Psk


def joint_metric(psk: Psk, paths: Paths, noise: Tensor, block: Quaternion) -> Quaternion:
    """`m` such that `m.dot(U)` is the log-likelihood of a subcarrier's symbols.

    The mirror's symbols are averaged out as Gaussian: first knowing nothing of them, then with
    the mean and variance that the first pass gave.
    """
    weight = stored(1 / (noise + paths.direct_variance + paths.image_variance))
    direct, image = (paths.direct.H * weight).stored(), (paths.image.H * weight).stored()
    matched = _sum_antennas(direct @ block + (image @ block).stored().bar())
    half = _sum_antennas(direct @ paths.image)
    coupling = (half + half.bar().H).stored()
    own, copy = paths.direct.norm2() * weight, stored(paths.image.norm2() * weight)
    energy = stored(sum_antennas(own + mirror(copy)))

    def without_mirror(estimate: Quaternion) -> Quaternion:
        return ((matched - coupling @ estimate.bar().stored()) * 4).stored()

    mean, doubt = posterior(psk, without_mirror(matched * stored(1 / (energy + 1))))
    return without_mirror((matched * doubt + mean) * stored(1 / (energy * doubt + 1)))


def _sum_antennas(x: Quaternion) -> Quaternion:
    return x.stored().sum_antennas().stored()


def posterior(psk: Psk, metric: Quaternion) -> tuple[Quaternion, Tensor]:
    """The mean and variance of a block of symbols whose log-likelihood is `metric.dot(U)`."""
    parts = metric.parts
    if psk.num_bits <= 2:
        level = constant([[abs(psk.points[0].real)], [abs(psk.points[0].imag)]], parts.dtype)
        mean = ops.tanh(parts * (level / 2**0.5)) * (level / 2**0.5)
    else:
        mean = _folded_mean(np.sort(psk.points[: len(psk.points) // 4].real) / 2**0.5, parts)
    symbols = Quaternion(mean).stored()
    return symbols, stored(ops.relu(1 - symbols.norm2()))


def _folded_mean(levels: Tensor, parts: Tensor) -> Tensor:
    """Each part's mean, taking the four points `(+-levels[k], +-levels[-1 - k])` together."""
    own = [ops.abs(parts) * float(level) for level in levels]
    other = [ops.abs(flip(parts, PART)) * float(level) for level in levels[::-1]]
    scores = [x + y for x, y in zip(own, other, strict=True)]
    top = ops.stop_gradient(reduce(ops.maximum, scores))
    total = moment = 0.0
    for level, score, x, y in zip(levels, scores, own, other, strict=True):
        odds, opposite = ops.exp(score - top) * (1 + ops.exp(-2 * y)), ops.exp(-2 * x)
        total, moment = total + odds * (1 + opposite), moment + odds * (1 - opposite) * float(level)
    return ops.where(parts < 0, -moment, moment) / total


def pair_llrs(psk: Psk, metric: Quaternion, misfit: Tensor) -> Tensor:
    """LLRs from `joint_metric` and each block's `Misfit.size`."""
    return psk.llrs(psk.scores(metric))
