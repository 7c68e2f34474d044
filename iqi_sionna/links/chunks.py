"""Runs a large batch piece by piece inside one XLA program."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from iqi_sionna._backend import Tensor


def in_chunks(run: Callable[[Tensor], Any], batch_size: Tensor, most: int, like: Any) -> Any:
    """`run(batch_size)`, for at most `most` frames at a time. `like` gives one frame's outputs."""
    count = (batch_size + most - 1) // most
    if isinstance(count, int) and count == 1:
        return run(batch_size)
    size = (batch_size + count - 1) // count
    stacked = tf.map_fn(
        lambda _: run(size),
        tf.range(count),
        fn_output_signature=tf.nest.map_structure(lambda spec: spec.dtype, like),
    )
    return tf.nest.map_structure(
        lambda x, spec: tf.reshape(x, [-1, *spec.shape])[:batch_size], stacked, like
    )
