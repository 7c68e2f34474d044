"""Loops on PyTorch. TensorFlow's module of this name says what each function does.

A loop records its first step, and replays that for the others, so that it can be compiled. A step
that cannot be replayed, such as one with a gradient or on a GPU, is called each time.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from keras import ops, tree

from iqi_sionna.backend.torch import lanes, replays
from iqi_sionna.backend.torch.recording import (
    Recording,
    as_one_step,
    current_recording,
    is_traced_by_others,
    unrecorded,
)
from iqi_sionna.backend.torch.tensors import Tensor, is_on_gpu, materialize, sharing_constants

Step = Callable[[Any, Any], tuple[Any, Any]]
# From the tensors of the state and of an input, to those of the next state and of an output.
FlatStep = Callable[..., list[Tensor]]
# Fewer steps take less time than recording one of them.
_FEWEST_STEPS = 8
# A block of fewer numbers is not worth a call of its own.
_NARROWEST_BLOCK = 8192


def repeat(count: int, step: Callable[[Tensor, Any], Any], state: Any) -> Any:
    for index in range(count):
        state = step(index, state)
    return state


def repeat_until(most: int, step: Callable[[Any], Any], state: Any) -> Any:
    def flat_step(*leaves: Tensor) -> list[Tensor]:
        return tree.flatten(step(tree.pack_sequence_as(state, leaves)))

    return tree.pack_sequence_as(state, _loop(_until, flat_step, most, tree.flatten(state), []))


def scan(step: Step, state: Any, inputs: Any) -> tuple[Any, Any]:
    """Run `state, output = step(state, input)` along the first axis of the nest `inputs`.

    Returns the last state and the stacked outputs. The step is recorded once, so it must not
    depend on anything that Python changes between the steps.

    >>> x = torch.arange(4.0)
    >>> scan(lambda total, each: (total + each, total + each), 0 * x[0], x)[1].tolist()
    [0.0, 1.0, 3.0, 6.0]
    """
    kept, sequences = [*map(ops.convert_to_tensor, tree.flatten(state))], tree.flatten(inputs)
    like = None

    def flat_step(*leaves: Tensor) -> list[Tensor]:
        nonlocal like
        like = step(*tree.pack_sequence_as((state, inputs), leaves))
        return tree.flatten(like)

    leaves = _loop(_along, flat_step, len(sequences[0]), kept, sequences)
    return tree.pack_sequence_as(like, leaves)


def blockwise(advance: Step, state: Any, inputs: Any) -> tuple[Any, Any]:
    leaves = tree.flatten(inputs)
    sequences = {i: x for i, x in enumerate(leaves) if len(x) > 1}
    is_wide = max(math.prod(x.shape[1:]) for x in leaves) >= _NARROWEST_BLOCK
    has_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in leaves)
    # Without a state, Inductor's loops over the whole frame are quicker than a call for each block.
    if not (tree.flatten(state) and sequences and is_wide) or has_gradient or is_on_gpu():
        return advance(state, inputs)
    leaves = [x if i in sequences else materialize(x) for i, x in enumerate(leaves)]

    def step(state: Any, items: dict[int, Tensor]) -> tuple[Any, Any]:
        piece = [items[i][None] if i in items else x for i, x in enumerate(leaves)]
        state, outputs = advance(state, tree.pack_sequence_as(inputs, piece))
        return state, tree.map_structure(lambda x: x[0], outputs)

    return scan(step, state, sequences)


def in_pieces(function: Callable[[Tensor], Tensor], x: Tensor, rows: int, _: int) -> Tensor:
    pieces = x.unflatten(0, (-1, rows))
    return scan(lambda state, piece: (state, function(piece)), (), pieces)[1].flatten(0, 1)


def stacked(function: Callable[[Tensor], Any], count: int, dtypes: Any) -> Any:
    return tree.map_structure(lambda *x: torch.stack(x), *map(function, range(count)))


def _along(step: FlatStep, count: int, state: Any, sequences: Any) -> list[Tensor]:
    outputs = []
    for items in zip(*(x.unbind() for x in sequences), strict=True):
        leaves = step(*state, *items)
        state = leaves[: len(state)]
        outputs.append(leaves[len(state) :])
    # One step needs no copy, which would also leave the lanes.
    join = torch.stack if count > 1 else lambda each: each[0][None]
    return [*state, *map(join, zip(*outputs, strict=True))]


def _until(step: FlatStep, count: int, state: Any, sequences: Any) -> list[Tensor]:
    for _ in range(count):
        state = step(*state)
        if state[0].all():
            break
    return list(state)


_LOOPS = {loop.__name__: loop for loop in (_along, _until)}


def _replayed(
    loop: str, digest: str, count: int, state: Any, sequences: Any, captured: Any
) -> list[Tensor]:
    """Run a loop whose step is the recording with this digest."""
    replay = replays.replay(digest)
    return _LOOPS[loop](lambda *leaves: replay(*leaves, *captured), count, state, sequences)


def _loop(loop: Any, step: FlatStep, count: int, state: Any, sequences: Any) -> list[Tensor]:
    # On a GPU, a recording only needs to know what one step does.
    is_worth_it = count >= _FEWEST_STEPS and (current_recording() or not is_on_gpu())
    if not (is_worth_it or (loop is _until and current_recording())) or is_traced_by_others():
        with sharing_constants():
            return loop(step, count, state, sequences)
    # The loop keeps its tensors as they are stored, which spares each step their views.
    axes = [*map(_lane_axis, state), *(_lane_axis(x[0]) for x in sequences)]
    after: list[int | None] = []

    def stored_step(*leaves: Tensor) -> list[Tensor]:
        outputs = step(*map(lanes.from_lanes, leaves, axes))
        after[:] = [*axes[: len(state)], *map(_lane_axis, outputs[len(state) :])]
        return _stored(outputs, after)

    leaves = _stored([*state, *sequences], axes)
    outputs = _recorded_loop(loop, stored_step, count, leaves[: len(state)], leaves[len(state) :])
    return [*map(lanes.from_lanes, outputs, after)]


def _lane_axis(x: Tensor) -> int | None:
    """Bits have the batch in the same place as blocks."""
    return lanes.lane_axis(x, -5) if x.dim() >= 5 else None


def _stored(leaves: Sequence[Tensor], axes: Sequence[int | None]) -> list[Tensor]:
    return [as_one_step(lanes.stored, x) for x in map(lanes.to_lanes, leaves, axes)]


def _recorded_loop(loop: Any, step: FlatStep, count: int, state: Any, sequences: Any) -> Any:
    outer = current_recording()
    with unrecorded(), sharing_constants():
        inner = Recording()
        first = inner.run(step, [*state, *(x[0] for x in sequences)])
        call = loop.__name__, inner.digest, count, state, sequences, inner.captured
        is_steady = all(x.shape == y.shape for x, y in zip(state, first, strict=False))
        if inner.can_replay and is_steady:
            replay = replays.keep(inner, is_step=True)
            if outer:
                outer.steps.append(replay)
            outputs = _replayed(*call)
        else:
            # The first step may have had an effect, so it does not run again.
            done = [first]
            outputs = loop(lambda *x: done.pop() if done else step(*x), count, state, sequences)
            if outer:
                outer.include(inner)
        # The outer recording must tell each output from any input that it happens to be.
        outputs = [x[...] for x in outputs]
    if outer:
        outer.note(_replayed, call, {}, outputs)
    return outputs
