"""LLRs that stay honest when more than the thermal noise disturbs a decision.

Residual imbalance, Doppler and channel estimation errors all show in a block's residual
`|Z - reference U|^2`, whose recent course each subcarrier tracks. Four things follow from it:

- Its excess over `no` is a variance that is itself uncertain. That turns the Gaussian likelihood
  into a Student's t, so a block that fits badly lowers its own LLRs.
- An image is alike on all RX antennas, so summing them does not average the excess out.
- A residual that hardly varies is an image, which is bounded. A larger one is then less likely.
- Against the received power, it tells how far a noisy reference can be trusted.

The constants were fitted to error counts on Vehicular A: all receivers and modulations, 3 to 30 dB,
3 and 300 km/h, and 1 to 4 antennas. `experiments/llr_calibration.py` checks them on EVA.
"""

import math
from functools import reduce
from typing import NamedTuple

from keras import ops

from iqi_sionna._backend import Tensor, scan, stored
from iqi_sionna.alamouti import Quaternion, off_zero
from iqi_sionna.layers.psk import Psk

FORGETTING = 0.87
# The variance is never taken below `no`, which would bias it upwards but for this factor.
BIAS = 0.9
# How many observations the tracked variance is worth when it is all excess.
CONFIDENCE = 4.5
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
    # The share of the residual that is noise in the reference.
    reference_share: float = 0.0
    # How far the input was bent towards its own decisions; see `DifferentialDetector`.
    overfit: float = 0.0


class NoiseTrack(NamedTuple):
    """Fading sums over blocks. Residual and energy are in units of `Evidence.variance`."""

    blocks: Tensor
    residual: Tensor
    energy: Tensor
    # The squared relative distance of each residual from the mean before it.
    scatter: Tensor


def fresh_track(block: Quaternion) -> NoiseTrack:
    """The track before any block."""
    zeros = ops.zeros_like(block.parts[:, :1, :1, :1])
    return NoiseTrack(zeros, zeros, zeros, zeros)


def calibrated_llrs(
    psk: Psk, evidence: Evidence, dimensions: int, track: NoiseTrack
) -> tuple[Tensor, NoiseTrack]:
    """LLRs `[block, batch, 1, 2, subcarrier, bit]` for residuals of complex `dimensions`."""
    unit = 1 / off_zero(evidence.variance + FLOOR * evidence.energy)
    metric, energy = (evidence.metric * (2 * unit)).stored(), stored(evidence.energy * unit)
    best = stored(reduce(ops.maximum, psk.scores(metric)))
    least = stored(ops.maximum(energy - _sum_entries(best), 0))
    share = evidence.reference_share
    # What the precision is worth when the variance is all excess.
    excess_worth = 1.2 * (2 / dimensions) ** 0.75

    def step(track: NoiseTrack, inputs: tuple[Tensor, ...]) -> tuple[NoiseTrack, Tensor]:
        parts, best, least, energy, weight = inputs
        # The current block counts a little, so the first of a stream has something to go by.
        expected = stored((track.residual + 0.1 * least) / (track.blocks + 0.1) + 1e-6)
        variance = ops.maximum(expected * (BIAS / dimensions), 1)
        blocks = FORGETTING * track.blocks + weight
        energy = FORGETTING * track.energy + weight * energy
        noisy = 2 * share * dimensions * variance * blocks / (energy + 1e-6)
        clean = ops.clip(1 - noisy, 0.05, 1)
        excess = 1 - 1 / variance
        freedom = CONFIDENCE / (excess * excess + 0.05)
        precision = (freedom + dimensions) / (freedom * variance + least)
        precision = stored(precision * clean / (1 - share + clean * share))
        # The residual's squared mean over its variance.
        steadiness = track.blocks / (track.scatter + 1 / dimensions)
        bounded = 1.3 * (1 - share) ** 2 * steadiness * excess
        # Wrong decisions fit too well, so average the residual over all symbols' posterior.
        gaps = [best - score for score in psk.scores(Quaternion(parts))]
        odds = [ops.exp(-gap * precision) for gap in gaps]
        extra = sum(gap * odd for gap, odd in zip(gaps, odds, strict=True)) / sum(odds)
        residual = stored(least + _sum_entries(stored(extra)))
        scatter = (ops.minimum(residual / expected, 3) - 1) ** 2
        new = NoiseTrack(
            blocks,
            FORGETTING * track.residual + weight * residual,
            energy,
            FORGETTING * track.scatter + weight * scatter,
        )
        precision = precision * ops.exp(excess * math.log(excess_worth))
        return new, (precision, freedom + dimensions, bounded, expected)

    inputs = metric.parts, best, least, energy, evidence.weight
    track, (precision, order, bounded, expected) = scan(step, track, inputs)

    def log_likelihood(gap: Tensor) -> Tensor:
        beyond = ops.sqrt(ops.maximum((least + gap) / expected, 1)) - 1
        penalty = order * ops.log1p(gap * precision / order) + bounded * beyond * beyond
        return stored(-penalty / (1 + 2 * evidence.overfit))

    return psk.llrs([log_likelihood(best - score) for score in psk.scores(metric)]), track


def _sum_entries(x: Tensor) -> Tensor:
    return x[..., :1, :, :] + x[..., 1:, :, :]
