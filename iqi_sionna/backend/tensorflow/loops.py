"""Loops on TensorFlow, most of them over the blocks of a frame."""

from collections.abc import Callable
from typing import Any, TypeVar

import keras
import tensorflow as tf
from tensorflow.python.eager import record

from iqi_sionna.backend.tensorflow import lanes
from iqi_sionna.backend.tensorflow.tensors import Tensor, is_compiling, is_on_gpu

State = TypeVar("State")
Step = Callable[[State, Any], tuple[State, Any]]

# The steps in one pass of a loop on a GPU. More launch fewer kernels, and take longer to compile.
GPU_UNROLL = 4


def repeat(count: int, step: Callable[[Tensor, State], State], state: State) -> State:
    """Return the last `state = step(index, state)` of so many, as a loop."""
    # XLA knows the trip count only if nothing else can end the loop. Without it, a GPU would copy
    # the condition to the host at every step.
    return tf.while_loop(
        lambda *_: True,
        lambda index, state: (index + 1, step(index, state)),
        (0, state),
        maximum_iterations=count,
    )[1]


def repeat_until(most: int, step: Callable[[Any], Any], state: Any) -> Any:
    """Repeat `state = step(state)` until all of `state[0]` is true, but at most so often."""
    return tf.while_loop(
        lambda *state: ~tf.reduce_all(state[0]),
        lambda *state: step(state),
        state,
        maximum_iterations=most,
    )


def in_pieces(function: Callable[[Tensor], Tensor], x: Tensor, rows: int, made: int) -> Tensor:
    """Return `function` of each `rows` rows of a matrix, joined. It gives `made` rows for them."""
    count, columns = (x.shape[0] or tf.shape(x)[0]) // rows, x.shape[1]

    def step(index: Tensor, joined: Tensor) -> Tensor:
        piece = function(tf.slice(x, (index * rows, 0), (rows, columns)))
        return keras.ops.slice_update(joined, (index * made, 0), piece)

    return repeat(count, step, tf.zeros((count * made, columns), x.dtype))


def stacked(function: Callable[[Tensor], Any], count: Tensor, dtypes: Any) -> Any:
    """Return `function` of each index below `count`, stacked. It gives a nest of these `dtypes`."""
    types = tf.nest.map_structure(tf.as_dtype, dtypes)
    return tf.map_fn(function, tf.range(count), fn_output_signature=types)


class _Stored:
    """The way between a nest of tensors and the list that a loop keeps of it."""

    def __init__(self, like: Any) -> None:
        self._like, self._leaves = like, tf.nest.flatten(like)
        self._axes = [lanes.lane_axis(x, -5) if len(x.shape) >= 5 else None for x in self._leaves]

    @property
    def specs(self) -> list[tf.TensorSpec]:
        """Describe that list."""
        each = zip(self._leaves, self._axes, strict=True)
        return [tf.TensorSpec(lanes.stored_shape(x.shape, axis), x.dtype) for x, axis in each]

    def leaves(self, nest: Any, *length: int) -> list[Tensor]:
        """Return the list for such a nest, or for a sequence of this `length`."""
        each = zip(tf.nest.flatten(nest), self._axes_behind(length), strict=True)
        return [lanes.to_lanes(x, axis, len(length)) for x, axis in each]

    def nest(self, leaves: list[Tensor], *length: int) -> Any:
        """Undo `leaves`."""
        shapes = [[*length, *x.shape] for x in self._leaves]
        restored = map(lanes.from_lanes, leaves, self._axes_behind(length), shapes)
        return tf.nest.pack_sequence_as(self._like, [*map(tf.ensure_shape, restored, shapes)])

    def _axes_behind(self, length: tuple[int, ...]) -> list[int | None]:
        return [None if axis is None else axis + len(length) for axis in self._axes]


def scan(step: Step[State], state: State, inputs: Any) -> tuple[State, Any]:
    """Run `state, output = step(state, input)` along the first axis of the nest `inputs`.

    Returns the last state and the stacked outputs.

    >>> def running_sums(x):
    ...     return scan(lambda total, each: (total + each, total + each), 0 * x[0], x)[1]
    >>> tf.function(running_sums, jit_compile=True)(tf.range(4.0)).numpy().tolist()
    [0.0, 1.0, 3.0, 6.0]
    """
    length, first = tf.nest.flatten(inputs)[0].shape[0], _without_axis(inputs)
    if length == 1:
        state, output = step(state, first)
        return state, _with_axis(output)
    state = tf.nest.map_structure(tf.convert_to_tensor, state)
    # Tracing the step on its own gives the outputs' shapes. The loop reuses the trace, except
    # for a gradient, where XLA could not see through it to the constants.
    traced = tf.function(step, autograph=False)
    in_loop = step if record.could_possibly_record() else traced
    output = traced.get_concrete_function(state, first).structured_outputs[1]
    of_state, of_input, of_output = map(_Stored, (state, first, output))
    # Unless the loop is one kernel, a read that is fused into its users keeps them from vectors.
    has_barriers = is_compiling() and not (is_on_gpu() or lanes.is_tuned())
    sources = [
        tf.TensorArray(x.dtype, length, clear_after_read=False).unstack(x)
        for x in of_input.leaves(inputs, length)
    ]
    # Without their shapes, TensorFlow would translate the loop twice.
    sinks = [tf.TensorArray(x.dtype, length, element_shape=x.shape) for x in of_output.specs]

    def advance(first: Tensor, count: int, kept: list[Tensor], sinks: list[Any]) -> tuple[Any, Any]:
        for index in (first + i for i in range(count)):
            items = [source.read(index) for source in sources]
            items = [*map(lanes.barrier, items)] if has_barriers else items
            new, output = in_loop(of_state.nest(kept), of_input.nest(items))
            new = tf.nest.map_structure(lambda n, o: tf.ensure_shape(n, o.shape), new, state)
            kept, written = of_state.leaves(new), zip(sinks, of_output.leaves(output), strict=True)
            sinks = [sink.write(index, x) for sink, x in written]
        return kept, sinks

    steps = min(GPU_UNROLL, length) if is_on_gpu() and in_loop is traced else 1
    passes, rest = divmod(length, steps)
    both = of_state.leaves(state), sinks
    both = repeat(passes, lambda i, both: advance(i * steps, steps, *both), both)
    kept, sinks = advance(length - rest, rest, *both)
    return of_state.nest(kept), of_output.nest([sink.stack() for sink in sinks], length)


def blockwise(advance: Step[State], state: State, inputs: Any) -> tuple[State, Any]:
    """Return `advance(state, inputs)`, for a function that may get a stream in any pieces.

    Its inputs and outputs have the blocks first, and an input of one block serves them all. Tuned
    code takes one block at a time, which stays in the cache. All other code takes them at once.
    """
    leaves = tf.nest.flatten(inputs)
    lengths = {x.shape[0] for x in leaves}
    if not lanes.is_tuned() or None in lengths or lengths == {1}:
        return advance(state, inputs)
    sequences = {i: x for i, x in enumerate(leaves) if x.shape[0] > 1}
    # What a loop only captures would be stored in the documented order, outside the lanes.
    shared = {i: x for i, x in enumerate(leaves) if i not in sequences}
    of_shared = _Stored(shared)
    kept = of_shared.leaves(shared)

    def step(state: State, items: dict[int, Tensor]) -> tuple[State, Any]:
        by_position = of_shared.nest(kept) | _with_axis(items)
        piece = [by_position[i] for i in range(len(leaves))]
        state, outputs = advance(state, tf.nest.pack_sequence_as(inputs, piece))
        return state, _without_axis(outputs)

    return scan(step, state, sequences)


def _with_axis(nest: Any) -> Any:
    return tf.nest.map_structure(lambda x: tf.expand_dims(x, 0), nest)


def _without_axis(nest: Any) -> Any:
    return tf.nest.map_structure(lambda x: x[0], nest)
