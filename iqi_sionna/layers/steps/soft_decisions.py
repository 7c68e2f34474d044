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
from functools import partial, reduce
from typing import Any, NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, blockwise, each_block, materialize, scan
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, off_zero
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
    metric, energy, variance, weight, _, _, gain = likelihood
    inputs = metric, energy, *([gain] if isinstance(psk, Qam) else [])

    def mean_residual(*inputs: Any) -> Tensor:
        fit = _Fit.of(psk, variance, *inputs)
        return band_sum(materialize(fit.least + _posterior_gap(psk, fit.gaps(psk), 1.0))) / width

    width, is_noise = energy.shape[-1], None
    if knows_channel:
        is_noise = _is_noise(each_block(mean_residual, *inputs), width, dimensions)

    def advance(track: NoiseTrack, pieces: Any) -> tuple[NoiseTrack, Tensor]:
        weight, *inputs = pieces
        fit = _Fit.of(psk, variance, *inputs)
        follow = partial(_follow, psk, likelihood, dimensions)
        track, spread = scan(follow, track, (fit, weight))
        precision, order, bounded, expected = spread
        steepness, unit = materialize(precision / order), materialize(1 / expected)
        order, bounded = materialize(order), materialize(bounded)

        def log_likelihood(gap: Tensor) -> Tensor:
            """(31)."""
            beyond = ops.sqrt(ops.maximum((fit.least + gap) * unit, 1)) - 1
            penalty = order * ops.log(1 + gap * steepness) + bounded * ops.square(beyond)
            if is_noise is not None:
                penalty = ops.where(is_noise, gap, penalty)
            return materialize(-penalty / (1 + OVERFIT_WEIGHT * likelihood.overfit))

        return track, psk.llrs([log_likelihood(gap) for gap in fit.gaps(psk)])

    track, llrs = blockwise(advance, track, (weight, *inputs))
    return llrs, track


class _Fit(NamedTuple):
    """How well blocks fit their best symbols, in units of `BlockLikelihood.variance`."""

    metric: Quaternion
    energy: Tensor
    # That of QAM, or else nothing.
    gain: tuple[Tensor, ...]
    # The highest score, and the residual that it leaves.
    best: Tensor
    least: Tensor

    @classmethod
    def of(
        cls, psk: Psk | Qam, variance: Tensor, metric: Quaternion, energy: Tensor, *gain: Tensor
    ) -> "_Fit":
        """(27)."""
        unit = materialize(1 / off_zero(variance + FLOOR * energy))
        metric, energy = (metric * (2 * unit)).materialize(), materialize(energy * unit)
        gain = tuple(materialize(x * unit) for x in gain)
        best = materialize(reduce(ops.maximum, psk.scores(metric, *gain)))
        least = materialize(ops.maximum(energy - psk.block_total(best), 0))
        return cls(metric, energy, gain, best, least)

    def gaps(self, psk: Psk | Qam) -> list[Tensor]:
        """Return by how much each point's score falls short of the best."""
        return [materialize(self.best - score) for score in psk.scores(self.metric, *self.gain)]


def _follow(
    psk: Psk | Qam, likelihood: BlockLikelihood, dimensions: int, track: NoiseTrack, inputs: Any
) -> tuple[NoiseTrack, tuple[Tensor, ...]]:
    """Return the track after a block, and the factors of that block's (31)."""
    (fit, weight), least = inputs, inputs[0].least
    share = likelihood.reference_share
    excess_worth = EXCESS_WORTH * (2 / dimensions) ** EXCESS_ANTENNA_EXPONENT

    # (28)
    total = track.residual + CURRENT_WEIGHT * least
    expected = materialize(total / (track.blocks + CURRENT_WEIGHT) + 1e-6)
    variance = materialize(ops.maximum(expected * (BIAS / dimensions), 1))
    # (29)
    blocks = FORGETTING * track.blocks + weight
    energy = FORGETTING * track.energy + weight * fit.energy
    noisy = 2 * share * dimensions * variance * blocks / (energy + 1e-6)
    clean = materialize(ops.clip(1 - noisy, MIN_CLEAN_SHARE, 1))
    excess = materialize(1 - 1 / variance)
    freedom = materialize(CONFIDENCE / (excess * excess + EXCESS_FLOOR))
    precision = (freedom + dimensions) / (freedom * variance + least)
    precision = materialize(precision * clean / (1 - share + clean * share))
    # The residual's squared mean over its variance.
    steadiness = track.blocks / (track.scatter + 1 / dimensions)
    bounded = BOUNDED_WEIGHT * (1 - share) ** 2 * steadiness * excess
    # (30). Wrong decisions fit too well, so average the residual over all symbols' posterior.
    residual = materialize(least + _posterior_gap(psk, fit.gaps(psk), precision))
    scatter = (ops.minimum(residual / expected, MAX_RESIDUAL_RATIO) - 1) ** 2
    new = NoiseTrack(
        blocks,
        FORGETTING * track.residual + weight * residual,
        energy,
        FORGETTING * track.scatter + weight * scatter,
    )
    precision = precision * ops.exp(excess * math.log(excess_worth))
    return new, (precision, freedom + dimensions, bounded, expected)


def _posterior_gap(psk: Psk | Qam, gaps: list[Tensor], precision: Tensor) -> Tensor:
    """Return by how much a block's residual passes its least, as a mean over the posterior."""
    odds = [materialize(ops.exp(-gap * precision)) for gap in gaps]
    extra = sum(gap * odd for gap, odd in zip(gaps, odds, strict=True)) / sum(odds)
    return psk.block_total(materialize(extra))


def _is_noise(means: Tensor, subcarriers: int, dimensions: int) -> Tensor:
    """Tell for each frame whether noise of unit variance explains its blocks' mean residuals."""
    count = dimensions * means.shape[0] * subcarriers
    mean = ops.mean(means, axis=0, keepdims=True) / dimensions
    return materialize(mean) < 1 + STANDARD_ERRORS / math.sqrt(count)
