"""What the smoother does to the paths at a frame's end, before it runs the other way."""

from keras import ops

from iqi_sionna.backend.tensors import materialize
from iqi_sionna.layers.core.alamouti import PART, Quaternion
from iqi_sionna.layers.pair.band import SMALL, band_mean
from iqi_sionna.layers.pair.paths import PathState

# `tools/fit_constants.py` checks and re-derives these constants.
# The share of each slope that outlives a turn. Higher suits fast fading; lower sheds more of what
# a short pass has mistaken for motion.
TURN_SLOPE_MEMORY = 0.5
# The image is replaced by its fit while they differ by up to this many of its variances. Higher
# gains more with flat mixers; lower does less harm where the first block is no reference block.
FIT_TOLERANCE = 2.0


def turn(paths: PathState) -> PathState:
    """(29): the paths as seen from the other direction."""
    return paths._replace(
        direct_slope=paths.direct_slope * -TURN_SLOPE_MEMORY,
        image_slope=paths.image_slope * -TURN_SLOPE_MEMORY,
        normalised_innovation=paths.normalised_innovation.zeros(),
    )


def fit_reference(paths: PathState) -> PathState:
    """(30) and (31): the paths at the reference block, drawn to what flat mixers would give.

    That block is its own image. So each entry of `R` is a multiple of `G`'s from the TX mixer, plus
    one of `bar(G)`'s from what is left of the RX image, and the whole band shares both factors.
    """
    rest = _without(_without(paths.image, paths.direct), paths.direct.bar())
    explained = FIT_TOLERANCE * band_mean(paths.image_variance)
    step = rest * materialize(explained / (ops.maximum(band_mean(rest.norm2()), explained) + SMALL))
    return paths._replace(direct=paths.direct + step, image=paths.image - step)


def _without(x: Quaternion, basis: Quaternion) -> Quaternion:
    """`x` less the complex multiple of `basis` that fits it best over the band, entry by entry."""
    power, real, imag = (
        band_mean(ops.sum(a.parts * b.parts, axis=PART, keepdims=True))
        for a, b in ((basis, basis), (x, basis), (x, basis.times_complex(0.0, 1.0)))
    )
    return (x - basis.times_complex(real, imag) * (1 / (power + SMALL))).materialize()
