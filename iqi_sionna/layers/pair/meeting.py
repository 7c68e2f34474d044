"""What two passes in opposite directions say of the symbols between them.

One has followed the paths up to a block, and the other down to the next. Each has averaged over
its own side of the frame, and the symbols rotate the one's paths into the other's.
"""

from typing import NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.pair.band import SMALL
from iqi_sionna.layers.pair.decisions import MatchedFilter
from iqi_sionna.layers.pair.paths import PathState

# `tools/fit_constants.py` checks and re-derives these constants.
# The blocks by which each side moves its paths along their slopes. Exact slopes would meet at 0.5,
# but these lag. Higher suits faster fading; lower adds less of the slopes' noise.
REACH = 0.7
# The weight of each of the two metrics, which share much of their noise. Higher makes the filter
# surer of its symbols; lower lets it leave a wrong decision of the last pass sooner.
METRIC_WEIGHT = 0.6
# Bounds the squared correlation of the two paths' errors, which rounding could take to 1.
_MAX_CORRELATION2 = 0.9


class Message(NamedTuple):
    """A pass's paths between two blocks, and the covariance of their errors."""

    direct: Quaternion
    image: Quaternion
    direct_variance: Tensor
    image_variance: Tensor
    # The real part of its first entry.
    covariance: Tensor

    @classmethod
    def of(cls, paths: PathState) -> "Message":
        """(24), from the paths at the block that the pass is leaving."""
        return cls(
            (paths.direct + paths.direct_slope * REACH).materialize(),
            (paths.image + paths.image_slope * REACH).materialize(),
            paths.direct_variance,
            paths.image_variance,
            paths.covariance.components()[0],
        )


def meet(psk: Psk, metric: Quaternion, own: Message, opposite: Message) -> Quaternion:
    """A block's own `metric`, joined with that of the symbols that take `own` to `opposite`."""
    # (25). The unknown symbols rotate the own covariance, which so averages out.
    direct_variance = own.direct_variance + opposite.direct_variance
    image_variance = own.image_variance + opposite.image_variance
    product = direct_variance * image_variance
    shared = ops.minimum(ops.square(opposite.covariance), _MAX_CORRELATION2 * product)
    scale = materialize(1 / (product - shared + SMALL))
    direct_weight, image_weight, cross_weight = (
        materialize(x * scale) for x in (image_variance, direct_variance, -opposite.covariance)
    )
    # (26) and (27)
    direct = (opposite.direct * direct_weight + opposite.image * cross_weight).materialize()
    image = (opposite.image * image_weight + opposite.direct * cross_weight).materialize()
    matched = MatchedFilter.of(
        over_direct=own.direct.H @ direct,
        over_image=own.image.H @ image,
        overlap=(own.direct.H @ own.image) * cross_weight,
        direct_energy=own.direct.norm2() * direct_weight,
        image_energy=own.image.norm2() * image_weight,
    )
    return ((metric + matched.metric(psk)) * METRIC_WEIGHT).materialize()  # (28)
