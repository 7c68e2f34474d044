"""One pass of the pair receiver's five steps over a run of blocks, in either direction."""

from typing import Any, NamedTuple

from iqi_sionna.backend.tensors import Tensor, scan
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.pair.band import Band, fresh_band, learn
from iqi_sionna.layers.pair.decisions import joint_metric, posterior
from iqi_sionna.layers.pair.meeting import Message, meet
from iqi_sionna.layers.pair.paths import PathState, correct, fresh_paths, predict
from iqi_sionna.layers.pair.tie import Constraint, apply_constraint, fresh_constraint

# Of the pairs' sums behind the RX image's estimate. Higher keeps that estimate steadier; lower
# follows slow fades better.
IMAGE_SUMS_MEMORY = 0.9
FORWARDS, BACKWARDS = 1, -1


class Tracker(NamedTuple):
    """All that the filter knows."""

    paths: PathState
    band: Band
    constraint: Constraint

    @classmethod
    def fresh(cls, block: Quaternion) -> "Tracker":
        """Before any block."""
        return cls(fresh_paths(block), fresh_band(block), fresh_constraint(block))


class Findings(NamedTuple):
    """What a pass found on its way to each block."""

    metric: Quaternion
    misfit: Tensor
    # `Band.gain`, which grows with the speed.
    gain: Tensor
    # For a pass in the other direction, if one was asked for.
    message: Any


def follow(
    psk: Psk,
    tracker: Tracker,
    blocks: Quaternion,
    index: Tensor,
    *,
    direction: int = FORWARDS,
    opposite: Message | None = None,
    leaves_messages: bool = False,
) -> tuple[Tracker, Findings]:
    """The tracker after `blocks`, and what it found.

    `index` counts the blocks that it has seen before each. `opposite` holds a message for each
    block from a pass in the other direction.
    """

    def step(state: Any, inputs: Any) -> tuple[Any, Findings]:
        (paths, band, constraint), (block, index, opposite) = state, inputs
        paths, constraint = apply_constraint(paths, band, constraint)
        message: Any = Message.of(paths) if opposite or leaves_messages else ()
        paths = predict(paths, band)
        metric = joint_metric(psk, paths, band.noise, block, direction)
        if opposite:
            metric = meet(psk, metric, message, opposite)
        paths, misfit = correct(paths, band, block, *posterior(psk, metric), direction)
        found = Findings(metric, misfit.size, band.gain, message if leaves_messages else ())
        return (paths, learn(band, misfit, index), constraint), found

    paths, band, constraint = tracker
    (paths, band, constraint), found = scan(
        step, (paths, band, constraint.joined()), (blocks, index, opposite or ())
    )
    return Tracker(paths, band, Constraint.of(constraint)), found
