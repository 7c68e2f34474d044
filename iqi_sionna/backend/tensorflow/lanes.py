"""How tuned code stores blocks: with a batch's frames side by side in the vector lanes.

XLA makes one loop for each stored tensor, over that tensor's axes in their order. With the frames
last, the innermost loop takes whole vectors, and a mirror or a sum over the band only picks other
vectors. All code keeps the documented axes, since XLA folds the transpositions into its indices.
So nothing here changes a value.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import tensorflow as tf
from tensorflow.compiler.tf2xla.python import xla

from iqi_sionna._support.limits import LANES

_is_tuned = ContextVar("is_tuned", default=False)

# TensorFlow ships the barrier without a gradient; a KeyError means that it has gained one.
with suppress(KeyError):
    tf.RegisterGradient("XlaOptimizationBarrier")(lambda _, gradient: barrier(gradient))


@contextmanager
def tracing(tuned: bool) -> Iterator[None]:
    """Within, `is_tuned` gives this."""
    token = _is_tuned.set(tuned)
    try:
        yield
    finally:
        _is_tuned.reset(token)


def is_tuned() -> bool:
    """Tell whether this code is being traced for a CPU, to be compiled with our options."""
    return _is_tuned.get() and not tf.executing_eagerly()


def barrier(x: Any) -> Any:
    """Return `x`, which XLA then computes once and stores."""
    (kept,) = xla.optimization_barrier(x)
    kept.set_shape(x.shape)
    return kept


def lane_axis(x: Any, frames: int | None = None) -> int | None:
    """Return the axis of `x` that goes into the lanes, counted from the front, or else `None`.

    It is `frames`, or for what is shaped like blocks the batch in `[..., batch, antenna, entry,
    part, subcarrier]`. The frames must fill whole vectors, or be only one, which costs no move.
    """
    shape = x.shape
    if not is_tuned() or not shape.is_fully_defined():
        return None
    if frames is None:
        if len(shape) < 5 or shape[-2] > 2:
            return None
        frames = -5
    count = shape[frames]
    return frames % len(shape) if count == 1 or (count and count % LANES == 0) else None


def stored_shape(shape: Any, axis: int | None, leading: int = 0) -> Any:
    """Return the shape that `to_lanes` gives."""
    if axis is None:
        return shape
    # Unless a reshape follows a transposition, XLA keeps the old order and only renames the axes.
    # An axis of size one would let it choose another order for that, and copy later.
    others = [*shape[leading:axis], *shape[axis + 1 :]]
    *outer, inner = [size for size in others if size > 1] or [1]
    if len(others) == 1 and inner % 2 == 0:
        outer, inner = [2], inner // 2
    return [
        *shape[:leading],
        *(size for size in (math.prod(outer), inner, shape[axis]) if size > 1),
    ]


def to_lanes(x: Any, axis: int | None, leading: int = 0) -> Any:
    """Return `x` as it is stored, with its `lane_axis` last. So many `leading` axes stay apart."""
    if axis is None:
        return x
    moved = tf.raw_ops.Transpose(x=x, perm=[*range(axis), *range(axis + 1, len(x.shape)), axis])
    return tf.raw_ops.Reshape(tensor=moved, shape=stored_shape(x.shape, axis, leading))


def from_lanes(x: Any, axis: int | None, shape: Sequence[int]) -> Any:
    """Undo `to_lanes` of a tensor that had this shape."""
    if axis is None:
        return x
    moved = tf.raw_ops.Reshape(tensor=x, shape=[*shape[:axis], *shape[axis + 1 :], shape[axis]])
    last = len(shape) - 1
    return tf.raw_ops.Transpose(x=moved, perm=[*range(axis), last, *range(axis, last)])


class InLanes(NamedTuple):
    """Blocks, or bits `[batch, n]`, on their way from one tuned program to the next."""

    tensor: Any
    # It is empty: its other axes tell the shape.
    like: Any

    @classmethod
    def where_possible(cls, nest: Any) -> Any:
        """Return the nest with each such tensor as it is stored, which spares two copies."""

        def wrapped(x: Any) -> Any:
            axis = lane_axis(x, 0 if x.shape.rank == 2 else None)
            return x if axis is None else cls(to_lanes(x, axis), tf.zeros([0, *x.shape]))

        return tf.nest.map_structure(wrapped, nest)


def unwrapped(nest: Any) -> Any:
    """Undo `InLanes.where_possible`."""
    if isinstance(nest, InLanes):
        shape = nest.like.shape[1:]
        return from_lanes(nest.tensor, max(len(shape) - 5, 0), shape)
    if not isinstance(nest, tuple):
        return nest
    items = map(unwrapped, nest)
    return type(nest)(*items) if hasattr(nest, "_fields") else tuple(items)
