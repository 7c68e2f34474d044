"""The Kalman filter that follows `Z = G + H + noise`: the direct path `G` and the image `H`.

Both carry the data sent so far, so a block turns `G` by its symbols `U` and `H` by `bar(U)`.
Variances are those of a whole quaternion: thermal noise has `2 no`.
"""

from typing import NamedTuple

from keras import ops

from iqi_sionna._backend import Tensor, constant, stored
from iqi_sionna.alamouti import Quaternion, mirror
from iqi_sionna.layers.pair_band import Band, Misfit

# The image drifts, and jumps on an outlier, by this many times its share of the power.
IMAGE_DRIFT, IMAGE_JUMP = 5.0, 3.0
# How much of each slope, and of the image itself, outlives a block.
DIRECT_SLOPE_MEMORY, IMAGE_SLOPE_MEMORY, IMAGE_MEMORY = 0.975, 0.93, 0.993
# A slope takes this share of its path's correction, times the filter's gain.
DIRECT_SLOPE_GAIN, IMAGE_SLOPE_GAIN = 0.55, 0.275
# An innovation beyond this many variances is put down to a wrong decision or a new channel.
OUTLIER = 2.0
# `|H|^2 |bar(H)|^2 / (|G|^2 |bar(G)|^2)` is `rho_t^2` for a true pair, and 1 for a false lock.
FALSE_LOCK = 0.8


class Paths(NamedTuple):
    """The estimates on each subcarrier and antenna, and the covariance of their errors."""

    direct: Quaternion
    image: Quaternion
    direct_slope: Quaternion
    image_slope: Quaternion
    direct_variance: Tensor
    image_variance: Tensor
    covariance: Quaternion
    # The latest innovation, over its standard deviation.
    surprise: Quaternion


def fresh_paths(block: Quaternion) -> Paths:
    """Zeros, which `correct` takes for a pair that has to start."""
    return Paths(block, block, block, block, block.norm2(), block.norm2(), block, block)


def predict(paths: Paths, band: Band) -> Paths:
    """The paths one block later, before its symbols have turned them."""
    drift = band.drift * band.noise
    return paths._replace(
        direct=(paths.direct + paths.direct_slope).stored(),
        image=(paths.image + paths.image_slope).stored(),
        direct_variance=stored(paths.direct_variance + drift),
        image_variance=stored(paths.image_variance + IMAGE_DRIFT * band.image_share * drift),
    )


def motion(slope: Quaternion) -> Quaternion:
    """What a turned slope adds to a block, whose two symbols lie a quarter off its middle."""
    return slope * constant([[[-0.25]], [[0.25]]], slope.parts.dtype)


def correct(
    paths: Paths, band: Band, block: Quaternion, symbols: Quaternion, doubt: Tensor
) -> tuple[Paths, Misfit]:
    """The predicted `paths` after `block`, given its symbols' posterior mean and variance."""
    direct_power, image_power = stored(paths.direct.norm2()), stored(paths.image.norm2())
    is_true = image_power * mirror(image_power) < FALSE_LOCK * direct_power * mirror(direct_power)
    keep = stored(ops.cast(is_true, doubt.dtype))
    turned = _turn(paths, (symbols * keep).stored())

    innovation = (block - turned.direct - turned.image - motion(turned.direct_slope)).stored()
    error = stored(innovation.norm2())
    common = 2 * turned.covariance.components()[0] + band.noise
    expected = stored(paths.direct_variance + paths.image_variance + common)

    # Unsure symbols and outliers widen the prior, which draws the direct path to the block itself.
    direct_doubt, image_doubt = doubt * direct_power, mirror(doubt) * image_power
    excess = ops.relu(error - OUTLIER * expected)
    direct_variance = paths.direct_variance + 0.5 * (direct_doubt + excess)
    image_jump = band.image_share * (1.2 * direct_doubt + IMAGE_JUMP * excess)
    image_variance = paths.image_variance + image_doubt + image_jump
    # A pair that starts knows nothing of the direct path, and expects the usual image.
    direct_variance = stored(ops.where(keep > 0, direct_variance, 10 * error))
    image_variance = stored(ops.where(keep > 0, image_variance, band.image_share * (error + 0.14)))
    precision = stored(1 / (direct_variance + image_variance + common))

    prior = turned._replace(direct_variance=direct_variance, image_variance=image_variance)
    # A jump says nothing about the slopes.
    steady = stored(keep * band.gain * ops.minimum(1.5 * expected * precision, 1))
    surprise = (innovation * stored(keep * ops.sqrt(precision))).stored()
    updated = _update(prior, innovation, precision, steady)._replace(surprise=surprise)
    size = ops.where(keep > 0, (error + direct_doubt + image_doubt) / expected, 1)
    return updated, Misfit(stored(size), surprise.dot(turned.surprise), direct_power, image_power)


def _turn(paths: Paths, symbols: Quaternion) -> Paths:
    images = symbols.bar().stored()
    return paths._replace(
        direct=(paths.direct @ symbols).stored(),
        image=(paths.image @ images).stored(),
        direct_slope=(paths.direct_slope @ symbols).stored(),
        image_slope=(paths.image_slope @ images).stored(),
        covariance=(symbols.H @ (paths.covariance @ images).stored()).stored(),
        surprise=(paths.surprise @ symbols).stored(),
    )


def _update(prior: Paths, innovation: Quaternion, precision: Tensor, steady: Tensor) -> Paths:
    one = innovation.identity()
    # The covariance of the innovation with each path's error.
    with_direct = (one * prior.direct_variance + prior.covariance.H).stored()
    with_image = (one * prior.image_variance + prior.covariance).stored()
    direct_step = ((innovation @ with_direct) * precision).stored()
    image_step = ((innovation @ with_image) * precision).stored()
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
