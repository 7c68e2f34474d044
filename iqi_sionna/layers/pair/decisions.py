"""Joint decisions on a mirror pair, each of whose subcarriers holds a copy of both symbols."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import Tensor, constant, flip, materialize
from iqi_sionna.layers.core.alamouti import PART, Quaternion, mirror, sum_antennas
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.pair.band import band_mean
from iqi_sionna.layers.pair.paths import PathState, motion

# Fitted to error counts with QPSK and 8PSK, -5 to 30 dB, 0 to 500 km/h and 1 to 4 antennas.
# `tools/fit_constants.py` checks and re-derives them.
# Of the Student's t. Higher gives a more Gaussian likelihood, with larger LLRs; lower caps them.
FREEDOM = 7.5
# The t's width on any block. Higher gives more cautious LLRs throughout; lower gives surer ones.
BASE_SPREAD = 0.68
# Its growth with the misfit. Higher weighs down a block that fits badly; lower treats all alike.
MISFIT_SPREAD = 0.2
# Its growth with the noise's share of the power. Higher is more cautious at low SNR; lower needs
# `no` less.
NOISY_SPREAD = 4.7


class MatchedFilter(NamedTuple):
    """`output = energy U + coupling bar(U) + noise`, summed over the antennas."""

    output: Quaternion
    coupling: Quaternion
    energy: Tensor

    @classmethod
    def of(
        cls,
        over_direct: Quaternion,
        over_image: Quaternion,
        overlap: Quaternion,
        direct_energy: Tensor,
        image_energy: Tensor,
    ) -> "MatchedFilter":
        """(3) and (4), from each subcarrier's own terms. An image's terms go to the mirror."""
        output = _sum_antennas(over_direct + over_image.materialize().bar())
        half = _sum_antennas(overlap)
        energy = materialize(sum_antennas(direct_energy + mirror(materialize(image_energy))))
        return cls(output, (half + half.bar().H).materialize(), energy)

    def metric(
        self, psk: Psk, bias: Callable[[Quaternion], Quaternion] | None = None
    ) -> Quaternion:
        """`m` such that `m.dot(U)` is the log-likelihood of a subcarrier's symbols: (5) and (6).

        The mirror's symbols are averaged out as Gaussian: first knowing nothing of them, then with
        the mean and variance that the first pass gave. `bias` takes that mean, and gives what else
        is to be taken off the output.
        """
        output, coupling, energy = self

        def without_mirror(metric: Quaternion, estimate: Quaternion) -> Quaternion:
            return ((metric - coupling @ estimate.bar().materialize()) * 4).materialize()

        mean, variance = posterior(
            psk, without_mirror(output, output * materialize(1 / (energy + 1)))
        )
        unbiased = output - _sum_antennas(bias(mean)) if bias else output
        estimate = (output * variance + mean) * materialize(1 / (energy * variance + 1))
        return without_mirror(unbiased, estimate)


def joint_metric(
    psk: Psk, paths: PathState, noise: Tensor, block: Quaternion, direction: int
) -> Quaternion:
    """The metric of the symbols that take the predicted `paths` to `block`."""
    weight = materialize(1 / (noise + paths.direct_variance + paths.image_variance))
    direct, image = (paths.direct.H * weight).materialize(), (paths.image.H * weight).materialize()
    matched = MatchedFilter.of(
        over_direct=direct @ block,
        over_image=image @ block,
        overlap=direct @ paths.image,
        direct_energy=paths.direct.norm2() * weight,
        image_energy=paths.image.norm2() * weight,
    )
    return matched.metric(
        psk, lambda mean: direct @ motion(paths.direct_slope @ mean, direction).materialize()
    )


def _sum_antennas(x: Quaternion) -> Quaternion:
    return x.materialize().sum_antennas().materialize()


def posterior(psk: Psk, metric: Quaternion) -> tuple[Quaternion, Tensor]:
    """The mean and variance of a block of symbols whose log-likelihood is `metric.dot(U)`."""
    parts = metric.parts
    if psk.num_bits <= 2:
        level = constant([[abs(psk.points[0].real)], [abs(psk.points[0].imag)]], parts.dtype)
        mean = ops.tanh(parts * (level / 2**0.5)) * (level / 2**0.5)
    else:
        mean = _folded_mean(np.sort(psk.points[: len(psk.points) // 4].real) / 2**0.5, parts)
    symbols = Quaternion(mean).materialize()
    return symbols, materialize(ops.relu(1 - symbols.norm2()))


def _folded_mean(levels: Tensor, parts: Tensor) -> Tensor:
    """Each part's mean, taking the four points `(+-levels[k], +-levels[-1 - k])` together."""
    along = [ops.abs(parts) * float(level) for level in levels]
    across = [ops.abs(flip(parts, PART)) * float(level) for level in levels[::-1]]
    scores = [x + y for x, y in zip(along, across, strict=True)]
    top = ops.stop_gradient(reduce(ops.maximum, scores))
    total = moment = 0.0
    for level, score, x, y in zip(levels, scores, along, across, strict=True):
        odds, opposite = ops.exp(score - top) * (1 + ops.exp(-2 * y)), ops.exp(-2 * x)
        total, moment = total + odds * (1 + opposite), moment + odds * (1 - opposite) * float(level)
    return ops.where(parts < 0, -moment, moment) / total


def pair_llrs(
    psk: Psk, metric: Quaternion, misfit: Tensor, blocks: Quaternion, no: Tensor
) -> Tensor:
    """LLRs `[..., 2, subcarrier, bit]` from `joint_metric` and each block's `Misfit.size`.

    The filter's variances leave out that its own decisions may have been wrong. So the likelihood
    is a Student's t, which widens where a block fits badly. It also widens at low SNR, where the
    filter takes some of the noise for signal and only `no` can tell.
    """
    power = band_mean(blocks.norm2())
    is_heard = power > 2 * no
    # The share of the power that is noise, on the best antenna.
    share = ops.min(ops.where(is_heard, 2 * no, 1) / ops.where(is_heard, power, 1), -4, True)
    spread = BASE_SPREAD + MISFIT_SPREAD * sum_antennas(misfit) / misfit.shape[-4]
    scale = materialize(1 / (FREEDOM * (spread + NOISY_SPREAD * share * share)))
    scores = psk.scores(metric)
    best = materialize(reduce(ops.maximum, scores))
    return psk.llrs(
        [materialize(-FREEDOM * ops.log(1 + (best - score) * scale)) for score in scores]
    )
