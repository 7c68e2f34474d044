"""The Kalman filter that follows `Z = G + R + noise`: the direct path `G` and the image `R`.

Both carry the data sent so far, so a block rotates `G` by its symbols `U` and `R` by `bar(U)`.
Variances are those of a whole quaternion: thermal noise has `2 no`.
"""

from typing import NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, constant, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, mirror
from iqi_sionna.layers.pair.band import Band, Misfit

# `tools/fit_constants.py` checks and re-derives these constants.
# The image drifts by this many times its share of the power. Higher follows it faster; lower
# gives a quieter estimate.
IMAGE_DRIFT = 5.0
# How much of each slope outlives a block. Higher predicts steady motion better; lower forgets a
# wrong slope sooner.
DIRECT_SLOPE_MEMORY = 0.975
IMAGE_SLOPE_MEMORY = 0.93
# The same for the image. Higher biases it less towards zero; lower sheds a false image sooner.
IMAGE_MEMORY = 0.993
# A slope takes this share of its path's correction, times the filter's gain. Higher lags less in
# fast fading; lower adds less noise in slow fading.
DIRECT_SLOPE_GAIN = 0.55
IMAGE_SLOPE_GAIN = 0.275
# The slopes learn less once the prior has widened by this factor. Higher lets jumps into them;
# lower slows them whenever symbols are unsure.
SLOPE_GATE = 1.5
# An innovation beyond this many variances is put down to a wrong decision or a new channel.
# Higher recovers later from those; lower takes noise for them, and so averages less.
OUTLIER = 2.0
# The share of an outlier, and of the power that unsure symbols leave open, that widens the direct
# path's prior. Higher falls back to differential detection sooner; lower lets errors propagate.
DIRECT_JUMP = 0.5
# The same two for the image, in multiples of its share of the power. Higher learns a wrong image
# anew sooner; lower keeps a right one through a wrong decision.
IMAGE_JUMP = 3.0
IMAGE_UNSURE_JUMP = 1.2
# A starting pair's direct variance, over its block's power. Higher takes the whole block for the
# direct path; lower leaves more of it to the image.
START_DIRECT_VARIANCE = 10.0
# Added to that power for its image variance. Higher lets a faded subcarrier expect a strong
# mirror; lower keeps noise out of the image.
START_IMAGE_POWER = 0.14
# `|R|^2 |bar(R)|^2 / (|G|^2 |bar(G)|^2)` is `rho_t^2` for a true pair, and 1 for a false lock.
# A pair restarts at this ratio. Higher leaves locks for longer; lower restarts true pairs in fades.
RESTART_POWER_RATIO = 0.8


class PathState(NamedTuple):
    """The estimates on each subcarrier and antenna, and the covariance of their errors."""

    direct: Quaternion
    image: Quaternion
    direct_slope: Quaternion
    image_slope: Quaternion
    direct_variance: Tensor
    image_variance: Tensor
    covariance: Quaternion
    # The latest innovation, over its standard deviation.
    normalised_innovation: Quaternion


def fresh_paths(block: Quaternion) -> PathState:
    """Zeros, which `correct` takes for a pair that has to start."""
    return PathState(block, block, block, block, block.norm2(), block.norm2(), block, block)


def predict(paths: PathState, band: Band) -> PathState:
    """The paths one block later, before its symbols have rotated them."""
    drift = band.drift * band.noise
    return paths._replace(
        direct=(paths.direct + paths.direct_slope).materialize(),
        image=(paths.image + paths.image_slope).materialize(),
        direct_variance=materialize(paths.direct_variance + drift),
        image_variance=materialize(paths.image_variance + IMAGE_DRIFT * band.image_share * drift),
    )


def motion(slope: Quaternion, direction: int) -> Quaternion:
    """What a rotated slope adds to a block, whose two symbols lie a quarter off its middle.

    `direction` is 1 for a filter that runs forwards in time, and -1 for one that runs backwards.
    """
    return slope * constant([[[-0.25 * direction]], [[0.25 * direction]]], slope.parts.dtype)


def correct(
    paths: PathState,
    band: Band,
    block: Quaternion,
    symbols: Quaternion,
    symbol_variance: Tensor,
    direction: int,
) -> tuple[PathState, Misfit]:
    """The predicted `paths` after `block`, given its symbols' posterior mean and variance."""
    direct_power, image_power = materialize(paths.direct.norm2()), materialize(paths.image.norm2())
    limit = RESTART_POWER_RATIO * direct_power * mirror(direct_power)
    is_true = image_power * mirror(image_power) < limit
    keep = materialize(ops.cast(is_true, symbol_variance.dtype))
    rotated = _rotate(paths, (symbols * keep).materialize())

    innovation = block - rotated.direct - rotated.image - motion(rotated.direct_slope, direction)
    innovation = innovation.materialize()
    error = materialize(innovation.norm2())
    common = 2 * rotated.covariance.components()[0] + band.noise
    expected = materialize(paths.direct_variance + paths.image_variance + common)

    # Unsure symbols and outliers widen the prior, which draws the direct path to the block itself.
    direct_unsure = symbol_variance * direct_power
    image_unsure = mirror(symbol_variance) * image_power
    excess = ops.relu(error - OUTLIER * expected)
    direct_variance = paths.direct_variance + DIRECT_JUMP * (direct_unsure + excess)
    image_jump = band.image_share * (IMAGE_UNSURE_JUMP * direct_unsure + IMAGE_JUMP * excess)
    image_variance = paths.image_variance + image_unsure + image_jump
    # A pair that starts knows nothing of the direct path, and expects the usual image.
    direct_variance = materialize(
        ops.where(keep > 0, direct_variance, START_DIRECT_VARIANCE * error)
    )
    usual_image = band.image_share * (error + START_IMAGE_POWER)
    image_variance = materialize(ops.where(keep > 0, image_variance, usual_image))
    precision = materialize(1 / (direct_variance + image_variance + common))

    prior = rotated._replace(direct_variance=direct_variance, image_variance=image_variance)
    # A jump says nothing about the slopes.
    steady = materialize(keep * band.gain * ops.minimum(SLOPE_GATE * expected * precision, 1))
    normalised = (innovation * materialize(keep * ops.sqrt(precision))).materialize()
    updated = _update(prior, innovation, precision, steady)
    updated = updated._replace(normalised_innovation=normalised)
    size = ops.where(keep > 0, (error + direct_unsure + image_unsure) / expected, 1)
    correlation = normalised.dot(rotated.normalised_innovation)
    return updated, Misfit(materialize(size), correlation, direct_power, image_power)


def _rotate(paths: PathState, symbols: Quaternion) -> PathState:
    images = symbols.bar().materialize()
    return paths._replace(
        direct=(paths.direct @ symbols).materialize(),
        image=(paths.image @ images).materialize(),
        direct_slope=(paths.direct_slope @ symbols).materialize(),
        image_slope=(paths.image_slope @ images).materialize(),
        covariance=(symbols.H @ (paths.covariance @ images).materialize()).materialize(),
        normalised_innovation=(paths.normalised_innovation @ symbols).materialize(),
    )


def _update(
    prior: PathState, innovation: Quaternion, precision: Tensor, steady: Tensor
) -> PathState:
    one = innovation.identity()
    # The covariance of the innovation with each path's error.
    with_direct = (one * prior.direct_variance + prior.covariance.H).materialize()
    with_image = (one * prior.image_variance + prior.covariance).materialize()
    direct_step = ((innovation @ with_direct) * precision).materialize()
    image_step = ((innovation @ with_image) * precision).materialize()
    return prior._replace(
        direct=prior.direct + direct_step,
        image=(prior.image + image_step) * IMAGE_MEMORY,
        direct_slope=prior.direct_slope * DIRECT_SLOPE_MEMORY
        + direct_step * (DIRECT_SLOPE_GAIN * steady),
        image_slope=prior.image_slope * IMAGE_SLOPE_MEMORY
        + image_step * (IMAGE_SLOPE_GAIN * steady),
        direct_variance=ops.relu(prior.direct_variance - with_direct.norm2() * precision),
        image_variance=ops.relu(prior.image_variance - with_image.norm2() * precision),
        covariance=prior.covariance - (with_direct.H @ with_image) * precision,
    )
