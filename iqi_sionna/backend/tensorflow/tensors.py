"""Tensors on TensorFlow.

`tests/backend/test_private_names.py` guards the private names of TensorFlow and Keras used here.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Block, config
from tensorflow.python.autograph.core import config as autograph

from iqi_sionna.backend.tensorflow import lanes

Tensor: TypeAlias = Any

# A sum of up to so many vectors is written out. More would take long to compile.
_MOST_TERMS = 128

# A GPU would otherwise round the factors of a matrix product to 10 bits, which errs by -69 dB. The
# switch is read when XLA compiles, which may be long after a layer was called, so it is global.
tf.config.experimental.enable_tensor_float_32_execution(False)

# A user's `tf.function` would have AutoGraph rewrite our code, which needs none of that.
autograph.CONVERSION_RULES = (autograph.DoNotConvert("iqi_sionna"), *autograph.CONVERSION_RULES)


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Within, operations run at once, even while a graph is being traced."""
    return tf.init_scope()


def is_compiling() -> bool:
    """Tell whether this code is being traced for XLA."""
    return not tf.executing_eagerly() and bool(tf.__internal__.get_enclosing_xla_context())


def runs_at_once() -> bool:
    """Tell whether operations give their values here and now, and not in a later run of a graph."""
    return tf.executing_eagerly()


def in_python(function: Callable[..., Any], inputs: Sequence[Tensor], dtypes: Any) -> Any:
    """Return `function(*inputs)`, which a graph calls in Python each time that it runs."""
    return tf.py_function(function, inputs, dtypes)


def require(holds: Tensor, message: str) -> None:
    """Have a graph fail with `message` unless the scalar `holds`. XLA drops this."""
    tf.debugging.Assert(holds, [message])


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    """Return `x` with these sizes, which a graph may have lost."""
    return tf.ensure_shape(x, shape)


def rotated(words: Tensor, bits: int) -> Tensor:
    """Return `int32` words rotated to the left."""
    x = tf.bitcast(words, tf.uint32)
    return tf.bitcast(
        tf.bitwise.left_shift(x, bits) | tf.bitwise.right_shift(x, 32 - bits), tf.int32
    )


def take_along_last(x: Tensor, indices: Tensor) -> Tensor:
    """Return from each row of `x` the entries at its own `indices`, which are not negative."""
    return tf.gather(x, indices, batch_dims=len(x.shape) - 1)


def materialize(x: Tensor, frames: int | None = None) -> Tensor:
    """Return `x`, computed once and kept in memory.

    XLA's CPU backend otherwise fuses a value into each of its users and recomputes it there,
    which makes a chain of quaternion products several times slower. On a GPU each barrier would
    cost a launch, so there the choice is left to XLA.

    Tuned code keeps blocks with their frames in the vector lanes. It does the same for any other
    tensor whose axis of `frames` is given.
    """
    if not is_compiling() or is_on_gpu():
        return x
    axis = lanes.lane_axis(x, frames)
    return lanes.from_lanes(lanes.barrier(lanes.to_lanes(x, axis)), axis, x.shape)


def materialize_pair(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return two real tensors, with the work that they share done once."""
    # A kernel has one output, so they leave it as one complex number.
    both = materialize(tf.complex(x, y))
    return tf.math.real(both), tf.math.imag(both)


def sum_last_axis(x: Tensor) -> Tensor:
    """Return the sum over the last axis, which is kept."""
    if lanes.lane_axis(x) is None:
        return tf.reduce_sum(x, -1, keepdims=True)
    # XLA hands a reduction to a library, which keeps the loop around it from being one kernel. So
    # the sum is written out, for a wide band in two steps.
    count = terms = x.shape[-1]
    if count > _MOST_TERMS:
        terms = max(n for n in range(1, math.isqrt(count) + 1) if count % n == 0)
    if terms == 1:
        return tf.reduce_sum(x, -1, keepdims=True)
    return sum_last_axis(materialize(tf.add_n(tf.split(x, terms, axis=len(x.shape) - 1))))


def join_blocks(first: Tensor, rest: Tensor) -> Tensor:
    """Return two sequences of blocks as one."""
    return tf.concat([first, rest], axis=0)


def take_rows(x: Tensor, indices: Tensor) -> Tensor:
    """Return `x[indices]` for indices that are not negative, which Keras would first test."""
    return tf.gather(x, indices)


def make_complex(real: Tensor, imag: Tensor) -> Tensor:
    """Return a complex tensor of the same precision as its parts."""
    return tf.complex(real, imag)


def constant(value: Any, dtype: Any) -> Tensor:
    """Return a Python or NumPy value as a tensor, with no detour through single precision."""
    return tf.constant(value, dtype)


def constant_like(values: tuple[Any, ...], x: Tensor) -> Tensor:
    """Return a few numbers in nested tuples as an operand for `x`. Never change it in place."""
    return tf.constant(values, x.dtype)


def flip(x: Tensor, *axes: int) -> Tensor:
    """Return `x` reversed along `axes`."""
    return tf.reverse(x, axes)


def fft(x: Tensor) -> Tensor:
    """Return the DFT along the last axis."""
    return tf.signal.fft(x)


def ifft(x: Tensor) -> Tensor:
    """Return the inverse of `fft`."""
    return tf.signal.ifft(x)


def is_on_gpu() -> bool:
    """Tell whether an operation made here and now runs on a GPU."""
    if not tf.config.get_visible_devices("GPU"):
        return False
    device = tf.zeros([2]).device
    if not device:
        # A function's graph leaves the choice to the place where it is called.
        with tf.init_scope():
            device = tf.zeros([2]).device
    return "CPU" not in device


def sublayers(layer: Any) -> list[Any]:
    """Return a Keras `layer`, then every layer within it, at any depth."""
    return layer._flatten_layers()


def has_value(x: Tensor) -> bool:
    """Tell whether `x` can be inspected now, which a traced tensor cannot."""
    return not tf.is_symbolic_tensor(x)


def read(weight: keras.Variable) -> Tensor:
    """Return a weight as a tensor, on the device that is in use."""
    return tf.convert_to_tensor(weight.value)


def to_numpy(x: Any) -> Any:
    """Return the values of a tensor, as an array."""
    return np.asarray(x)


def sinc(x: Tensor) -> Tensor:
    """Return `sin(pi x) / (pi x)`."""
    return tf.experimental.numpy.sinc(x)


def on_device_of(*parts: Any) -> contextlib.AbstractContextManager[Any]:
    """Within, new tensors go where these tensors or blocks are. TensorFlow moves them itself."""
    return contextlib.nullcontext()


def hold(layer: Any, name: str, block: Any) -> None:
    """Make a Sionna block an attribute of a Keras layer, which Keras neither wraps nor saves."""
    setattr(layer, name, block)


def working_method(part: Any) -> Any:
    """Return the method that does the work of a layer or block, or else the callable itself."""
    return part.call if isinstance(part, keras.Layer | Block) else part


def normal(shape: Sequence[Tensor], dtype: Any, deviation: float = 1.0) -> Tensor:
    """Gaussian numbers about 0, from Sionna's generator."""
    return config.tf_rng.normal(shape, 0.0, deviation, dtype)


def uniform(shape: Sequence[Tensor], dtype: Any) -> Tensor:
    """Numbers from 0 to 1, from Sionna's generator."""
    return config.tf_rng.uniform(shape, dtype=dtype)
