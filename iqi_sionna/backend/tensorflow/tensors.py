"""Tensors, loops and compiled functions on TensorFlow.

`tests/backend/test_private_names.py` guards the private names of TensorFlow and Keras used here.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import Block, config
from tensorflow.compiler.tf2xla.python import xla
from tensorflow.python.autograph.core import config as autograph
from tensorflow.python.eager import record

Tensor: TypeAlias = Any
State = TypeVar("State")

# The steps in one pass of a loop on a GPU. More launch fewer kernels, and take longer to compile.
GPU_UNROLL = 4

# A GPU would otherwise round the factors of a matrix product to 10 bits, which errs by -69 dB. The
# switch is read when XLA compiles, which may be long after a layer was called, so it is global.
tf.config.experimental.enable_tensor_float_32_execution(False)

# A user's `tf.function` would have AutoGraph rewrite our code, which needs none of that.
autograph.CONVERSION_RULES = (autograph.DoNotConvert("iqi_sionna"), *autograph.CONVERSION_RULES)

# TensorFlow ships the barrier without a gradient; a KeyError means that it has gained one.
with contextlib.suppress(KeyError):
    tf.RegisterGradient("XlaOptimizationBarrier")(lambda _, gradient: materialize(gradient))


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` under XLA, traced once for each set of input shapes."""
    return tf.function(function, jit_compile=True, autograph=False)


def differentiable(
    function: Callable[..., Any], compiled: Callable[..., Any] = compiled
) -> Callable[..., Any]:
    """Return `compiled(function)` with gradients, for a function without side effects.

    TensorFlow cannot differentiate a compiled loop from outside, so the backward pass is an XLA
    program of its own, which runs `function` again.
    """
    forward: Any = compiled(function)

    @compiled
    def backward(inputs: Any, variables: list[Any], upstream: list[Tensor]) -> Any:
        tensors = _tensors(inputs)
        with tf.GradientTape() as tape:
            tape.watch([x for x in tensors if not x.dtype.is_integer])
            outputs = tf.nest.flatten(function(*inputs))
        return tape.gradient(outputs, (tensors, variables), upstream, "zero")

    def call(*inputs: Any) -> Any:
        if is_compiling():
            return function(*inputs)

        @tf.custom_gradient
        def with_gradient(*_: Tensor) -> Any:
            def gradient(*upstream: Tensor, variables: Any = None) -> Any:
                both = backward(inputs, list(variables or []), list(upstream))
                return both if variables else both[0]

            if record.could_possibly_record() or not tf.executing_eagerly():
                # TensorFlow finds the variables by their reads, which a cached trace makes none of.
                for variable in forward.get_concrete_function(*inputs).trainable_variables:
                    variable.read_value()
            with record.stop_recording():
                return tf.nest.map_structure(tf.stop_gradient, forward(*inputs)), gradient

        return with_gradient(*_tensors(inputs))

    return call


def _tensors(nest: Any) -> list[Tensor]:
    return [x for x in tf.nest.flatten(nest) if x is not None]


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Within, operations run at once, even while a graph is being traced."""
    return tf.init_scope()


def is_compiling() -> bool:
    """Tell whether this code is being traced for XLA."""
    return not tf.executing_eagerly() and bool(tf.__internal__.get_enclosing_xla_context())


def materialize(x: Tensor) -> Tensor:
    """Return `x`, computed once and kept in memory.

    XLA's CPU backend otherwise fuses a value into each of its users and recomputes it there,
    which makes a chain of quaternion products several times slower. On a GPU each barrier would
    cost a launch, so there the choice is left to XLA.
    """
    if not is_compiling() or is_on_gpu():
        return x
    (kept,) = xla.optimization_barrier(x)
    kept.set_shape(x.shape)
    return kept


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


def scan(
    step: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any
) -> tuple[State, Any]:
    """Run `state, output = step(state, input)` along the first axis of the nest `inputs`.

    Returns the last state and the stacked outputs.

    >>> def running_sums(x):
    ...     return scan(lambda total, each: (total + each, total + each), 0 * x[0], x)[1]
    >>> tf.function(running_sums, jit_compile=True)(tf.range(4.0)).numpy().tolist()
    [0.0, 1.0, 3.0, 6.0]
    """
    sequences = tf.nest.flatten(inputs)
    length = sequences[0].shape[0]
    sources = [
        tf.TensorArray(x.dtype, length, clear_after_read=False).unstack(x) for x in sequences
    ]
    # Tracing the step on its own gives the outputs' shapes. The loop reuses the trace, except
    # for a gradient, where XLA could not see through it to the constants.
    traced = tf.function(step, autograph=False)
    in_loop = step if record.could_possibly_record() else traced

    def read(index: Tensor) -> Any:
        return tf.nest.pack_sequence_as(inputs, [materialize(s.read(index)) for s in sources])

    outputs = traced.get_concrete_function(state, read(0)).structured_outputs[1]
    sinks = [tf.TensorArray(x.dtype, length) for x in tf.nest.flatten(outputs)]

    def advance(first: Tensor, count: int, state: State, sinks: list[Any]) -> tuple[State, Any]:
        for index in (first + i for i in range(count)):
            new, output = in_loop(state, read(index))
            state = tf.nest.map_structure(lambda n, o: tf.ensure_shape(n, o.shape), new, state)
            written = zip(sinks, tf.nest.flatten(output), strict=True)
            sinks = [sink.write(index, x) for sink, x in written]
        return state, sinks

    steps = min(GPU_UNROLL, length) if is_on_gpu() and in_loop is traced else 1
    passes, rest = divmod(length, steps)
    state, sinks = repeat(passes, lambda i, both: advance(i * steps, steps, *both), (state, sinks))
    state, sinks = advance(length - rest, rest, state, sinks)
    stacked = [
        tf.ensure_shape(sink.stack(), [length, *x.shape])
        for sink, x in zip(sinks, tf.nest.flatten(outputs), strict=True)
    ]
    return state, tf.nest.pack_sequence_as(outputs, stacked)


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


def show_weights(layer: Any) -> None:
    """Let a new Keras layer's weights show to the backend's own optimisers, before any call."""


def working_method(part: Any) -> Any:
    """Return the method that does the work of a layer or block, or else the callable itself."""
    return part.call if isinstance(part, keras.Layer | Block) else part


def normal(shape: Sequence[Tensor], dtype: Any, deviation: float = 1.0) -> Tensor:
    """Gaussian numbers about 0, from Sionna's generator."""
    return config.tf_rng.normal(shape, 0.0, deviation, dtype)


def uniform(shape: Sequence[Tensor], dtype: Any) -> Tensor:
    """Numbers from 0 to 1, from Sionna's generator."""
    return config.tf_rng.uniform(shape, dtype=dtype)
