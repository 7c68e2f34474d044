"""LLRs that stay honest when more than the thermal noise disturbs a decision.

Residual imbalance, Doppler and channel estimation errors all show in a block's residual
`|Z - reference U|^2`, whose recent mean each subcarrier tracks. Four things follow from it:

- Its excess over `no` is a variance that is itself uncertain. That turns the Gaussian likelihood
  into a Student's t, so a block that fits badly lowers its own LLRs.
- An image is alike on all RX antennas, so summing them does not average the excess out.
- A residual that hardly varies is an image, which is bounded. A larger one is then less likely.
- Against the received power, it tells how far a noisy reference can be trusted.

The constants were fitted to error counts on Vehicular A: all receivers and modulations, 3 to 30 dB,
3 and 300 km/h, and 1 to 4 antennas. That search was not kept. `tools/fit_constants.py` checks
and re-derives the values, and `tools/llr_calibration.py` checks the LLRs on EVA.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

import math
from functools import reduce
from typing import NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, materialize, scan
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.core.qam import Qam

# The factor by which the sums of (30) fade in each block.
# Higher gives a steadier variance; lower follows a fade sooner.
FORGETTING = 0.87
# The current block's weight in the mean residual, so that a stream's first has one. Higher
# reacts sooner; lower keeps a block's own noise out of its variance.
CURRENT_WEIGHT = 0.1
# The factor on the tracked variance, which its floor at `no` would otherwise bias upwards.
# Higher gives more cautious LLRs; lower misses a small excess.
BIAS = 0.9
# How many observations the tracked variance is worth when it is all excess. Higher gives a more
# Gaussian likelihood, with larger LLRs; lower gives heavier tails.
CONFIDENCE = 4.5
# What is added to the squared excess, so that `freedom` stays finite. Higher keeps heavy tails in
# plain noise; lower trusts `no` more.
EXCESS_FLOOR = 0.05
# The least share of a reference that counts as signal. Higher is too sure in a deep fade; lower
# all but erases its bits.
MIN_CLEAN_SHARE = 0.05
# The factor on the precision when the variance is all excess, on one antenna. Higher gives larger
# LLRs under an image; lower gives more cautious ones.
EXCESS_WORTH = 1.2
# The power of the antennas by which that factor falls: 1 if all see one excess, 0 if independent.
EXCESS_ANTENNA_EXPONENT = 0.75
# The weight of the penalty on a residual beyond a steady one. Higher is surer that an image is
# bounded; lower is safer where it is not.
BOUNDED_WEIGHT = 1.3
# A residual counts for at most this many means in the scatter. Higher lets one outlier end a
# steady spell; lower takes noise for an image.
MAX_RESIDUAL_RATIO = 3.0
# The factor on `overfit` in the divisor of (31). Higher gives more cautious LLRs.
OVERFIT_WEIGHT = 2.0
# The variance is kept above this share of the signal, near the rounding of single precision.
FLOOR = 1e-7
# A frame holds more than noise if its mean residual passes that of noise by this many standard
# errors. Higher overlooks a weak image; lower gives more frames of plain noise inexact LLRs.
STANDARD_ERRORS = 4.0


class BlockLikelihood(NamedTuple):
    """Blocks with `residual(U) = energy - 2 metric.dot(U)`, summed over the antennas."""

    metric: Quaternion
    energy: Tensor
    # The variance that `no` alone gives each complex dimension of the residual.
    variance: Tensor
    # 1 for a block that carries data, 0 for a reference block.
    weight: Tensor
    # The share of the residual that is noise in the reference.
    reference_share: float = 0.0
    # The log-likelihoods are divided by `1 + OVERFIT_WEIGHT * overfit`.
    overfit: float = 0.0
    # For QAM: the weight of `|U|^2 - 1` in the residual.
    gain: Tensor = None


class NoiseTrack(NamedTuple):
    """The fading sums of (30). Residual and energy are in units of `BlockLikelihood.variance`."""

    blocks: Tensor
    residual: Tensor
    energy: Tensor
    # The squared relative distance of each residual from the mean before it.
    scatter: Tensor


def fresh_track(block: Quaternion) -> NoiseTrack:
    """The track before any block."""
    zeros = ops.zeros_like(block.parts[:, :1, :1, :1])
    return NoiseTrack(blocks=zeros, residual=zeros, energy=zeros, scatter=zeros)


def calibrated_llrs(
    psk: Psk | Qam,
    likelihood: BlockLikelihood,
    dimensions: int,
    track: NoiseTrack,
    knows_channel: bool = False,
) -> tuple[Tensor, NoiseTrack]:
    """Return LLRs `[block, batch, 1, 2, subcarrier, bit]` for residuals of complex `dimensions`.

    With `knows_channel`, a frame whose residuals are those of noise alone gets the exact LLRs.
    """
    # (27)
    unit = 1 / off_zero(likelihood.variance + FLOOR * likelihood.energy)
    metric = (likelihood.metric * (2 * unit)).materialize()
    energy = materialize(likelihood.energy * unit)
    gain = (materialize(likelihood.gain * unit),) if isinstance(psk, Qam) else ()
    best = materialize(reduce(ops.maximum, psk.scores(metric, *gain)))
    least = materialize(ops.maximum(energy - psk.block_total(best), 0))
    share = likelihood.reference_share
    excess_worth = EXCESS_WORTH * (2 / dimensions) ** EXCESS_ANTENNA_EXPONENT

    def step(track: NoiseTrack, inputs: tuple[Tensor, ...]) -> tuple[NoiseTrack, Tensor]:
        parts, best, least, energy, weight, *gain = inputs
        # (28)
        total = track.residual + CURRENT_WEIGHT * least
        expected = materialize(total / (track.blocks + CURRENT_WEIGHT) + 1e-6)
        variance = ops.maximum(expected * (BIAS / dimensions), 1)
        # (29)
        blocks = FORGETTING * track.blocks + weight
        energy = FORGETTING * track.energy + weight * energy
        noisy = 2 * share * dimensions * variance * blocks / (energy + 1e-6)
        clean = ops.clip(1 - noisy, MIN_CLEAN_SHARE, 1)
        excess = 1 - 1 / variance
        freedom = CONFIDENCE / (excess * excess + EXCESS_FLOOR)
        precision = (freedom + dimensions) / (freedom * variance + least)
        precision = materialize(precision * clean / (1 - share + clean * share))
        # The residual's squared mean over its variance.
        steadiness = track.blocks / (track.scatter + 1 / dimensions)
        bounded = BOUNDED_WEIGHT * (1 - share) ** 2 * steadiness * excess
        # (30). Wrong decisions fit too well, so average the residual over all symbols' posterior.
        gaps = [best - score for score in psk.scores(Quaternion(parts), *gain)]
        residual = materialize(least + _posterior_gap(psk, gaps, precision))
        scatter = (ops.minimum(residual / expected, MAX_RESIDUAL_RATIO) - 1) ** 2
        new = NoiseTrack(
            blocks,
            FORGETTING * track.residual + weight * residual,
            energy,
            FORGETTING * track.scatter + weight * scatter,
        )
        precision = precision * ops.exp(excess * math.log(excess_worth))
        return new, (precision, freedom + dimensions, bounded, expected)

    inputs = metric.parts, best, least, energy, likelihood.weight, *gain
    track, (precision, order, bounded, expected) = scan(step, track, inputs)

    gaps = [best - score for score in psk.scores(metric, *gain)]
    if knows_channel:
        is_noise = _is_noise(least + _posterior_gap(psk, gaps, 1.0), dimensions)

    def log_likelihood(gap: Tensor) -> Tensor:
        """(31)."""
        beyond = ops.sqrt(ops.maximum((least + gap) / expected, 1)) - 1
        penalty = order * ops.log1p(gap * precision / order) + bounded * beyond * beyond
        if knows_channel:
            penalty = ops.where(is_noise, gap, penalty)
        return materialize(-penalty / (1 + OVERFIT_WEIGHT * likelihood.overfit))

    return psk.llrs([log_likelihood(gap) for gap in gaps]), track


def _posterior_gap(psk: Psk | Qam, gaps: list[Tensor], precision: Tensor) -> Tensor:
    """Return by how much a block's residual passes its least, as a mean over the posterior."""
    odds = [ops.exp(-gap * precision) for gap in gaps]
    extra = sum(gap * odd for gap, odd in zip(gaps, odds, strict=True)) / sum(odds)
    return psk.block_total(materialize(extra))


def _is_noise(residuals: Tensor, dimensions: int) -> Tensor:
    """Tell for each frame whether noise of unit variance explains its residuals."""
    count = dimensions * residuals.shape[0] * residuals.shape[-1]
    mean = ops.mean(residuals, axis=(0, 5), keepdims=True) / dimensions
    return materialize(mean) < 1 + STANDARD_ERRORS / math.sqrt(count)
