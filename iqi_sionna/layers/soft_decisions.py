"""LLRs that stay honest when more than the thermal noise disturbs a decision.

Residual imbalance, Doppler and channel estimation errors all show in a block's residual
`|Z - reference U|^2`. Each subcarrier tracks its recent mean. Where that exceeds `no`, the excess
is treated as a variance that is itself uncertain, which turns the Gaussian likelihood into a
Student's t: one block that fits badly then lowers its own LLRs.
"""

from functools import reduce
from typing import NamedTuple

from keras import ops

from iqi_sionna._backend import Tensor, scan, stored
from iqi_sionna.alamouti import TINY, Quaternion
from iqi_sionna.layers.psk import Psk

FORGETTING = 0.9
# How many observations the tracked variance is worth when it is all excess.
CONFIDENCE = 6.0
# The variance is kept above this share of the signal, near the rounding of single precision.
FLOOR = 1e-7


class Evidence(NamedTuple):
    """Blocks with `residual(U) = energy - 2 metric.dot(U)`, summed over the antennas."""

    metric: Quaternion
    energy: Tensor
    # The variance that `no` alone gives each complex dimension of the residual.
    variance: Tensor
    # 1 for a block that carries data, 0 for a reference block.
    weight: Tensor


class NoiseTrack(NamedTuple):
    """Fading sums of the residual, in units of `Evidence.variance`, and of the blocks seen."""

    residual: Tensor
    blocks: Tensor


def fresh_track(block: Quaternion) -> NoiseTrack:
    """The track before any block."""
    zeros = ops.zeros_like(block.parts[:, :1, :1, :1])
    return NoiseTrack(zeros, zeros)


def calibrated_llrs(
    psk: Psk, evidence: Evidence, dimensions: int, track: NoiseTrack
) -> tuple[Tensor, NoiseTrack]:
    """LLRs `[block, batch, 1, 2, subcarrier, bit]` for residuals of complex `dimensions`."""
    unit = 1 / (evidence.variance + FLOOR * evidence.energy + TINY)
    metric, energy = (evidence.metric * (2 * unit)).stored(), stored(evidence.energy * unit)
    best = stored(reduce(ops.maximum, psk.scores(metric)))
    least = stored(ops.maximum(energy - _sum_entries(best), 0))

    def step(track: NoiseTrack, inputs: tuple[Tensor, ...]) -> tuple[NoiseTrack, Tensor]:
        parts, best, least, weight = inputs
        # The current block counts a little, so the first of a stream has something to go by.
        prior = (track.residual + 0.1 * least) / (dimensions * (track.blocks + 0.1))
        variance = ops.maximum(prior, 1)
        freedom = CONFIDENCE / ops.maximum((1 - 1 / variance) ** 2, 0.02)
        precision = stored((freedom + dimensions) / (freedom * variance + least))
        # Wrong decisions fit too well, so average the residual over all symbols' posterior.
        gaps = [best - score for score in psk.scores(Quaternion(parts))]
        odds = [ops.exp(-gap * precision) for gap in gaps]
        extra = sum(gap * odd for gap, odd in zip(gaps, odds, strict=True)) / sum(odds)
        residual = FORGETTING * track.residual + weight * (least + _sum_entries(stored(extra)))
        return NoiseTrack(residual, FORGETTING * track.blocks + weight), (precision, freedom)

    inputs = metric.parts, best, least, evidence.weight
    track, (precision, freedom) = scan(step, track, inputs)
    order = freedom + dimensions
    likelihoods = [
        stored(-order * ops.log1p((best - score) * precision / order))
        for score in psk.scores(metric)
    ]
    return psk.llrs(likelihoods), track


def _sum_entries(x: Tensor) -> Tensor:
    return x[..., :1, :, :] + x[..., 1:, :, :]
