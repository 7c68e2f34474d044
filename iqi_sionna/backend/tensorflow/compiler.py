"""Functions under XLA, and their gradients."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import partial
from typing import Any

import tensorflow as tf
from tensorflow.python.eager import context, record
from tensorflow.python.framework.ops import EagerTensor

from iqi_sionna.backend.tensorflow import lanes
from iqi_sionna.backend.tensorflow.graphs import count_stateful
from iqi_sionna.backend.tensorflow.options import can_set_options, our_options
from iqi_sionna.backend.tensorflow.tensors import Tensor, is_compiling, is_on_gpu

# Within, nothing is kept for a gradient unless a user asks for it, as with a tape.
without_gradients = nullcontext
as_stored, unwrapped = lanes.InLanes.where_possible, lanes.unwrapped


class Compiled:
    """A function under XLA, which is traced once for each set of input shapes.

    Called at once on a CPU it is *tuned*: it gets our options, and with them the loops and the
    order in memory that need those. Within a user's graph, their call compiles it, so it is plain.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        # TensorFlow counts traces by their code, and would take five stages for five retracings.
        self._plain, self._tuned = (
            tf.function(partial(_traced(function, tuned)), jit_compile=True, autograph=False)
            for tuned in (False, True)
        )
        self._function = function
        self._ready: dict[Hashable, Any] = {}

    def __getattr__(self, name: str) -> Any:
        """Return an attribute of the `tf.function` that a call here would take."""
        return getattr(self.__getattribute__("_tuned" if _can_tune() else "_plain"), name)

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        if lanes.is_tuned():
            return self._function(*lanes.unwrapped(inputs), **named)
        if not _can_tune():
            return self._plain(*inputs, **named)
        leaves = tf.nest.flatten((inputs, named))
        kinds = context.context().device_name, *named, *map(_kind, leaves)
        traced = self._ready.get(kinds)
        if traced is not None:
            tensors = [x for x in leaves if isinstance(x, EagerTensor)]
            if len(tensors) + len(traced.captured_inputs) != len(traced.inputs):
                return self._tuned(*inputs, **named)
            # TensorFlow's own look at the inputs would take a tenth of a batch's time.
            return traced._call_flat(tensors, traced.captured_inputs)
        # Tracing runs a user's code, which may compile programs of its own.
        traced = self._tuned.get_concrete_function(*inputs, **named)
        with our_options():
            outputs = self._tuned(*inputs, **named)
        self._ready[kinds] = traced
        return outputs


def _traced(function: Callable[..., Any], tuned: bool) -> Callable[..., Any]:
    def traced(*inputs: Any, **named: Any) -> Any:
        with lanes.tracing(tuned):
            return function(*lanes.unwrapped(inputs), **named)

    return traced


def is_plain_call() -> bool:
    """Tell whether operations run at once here, and no tape records them for a gradient."""
    return tf.executing_eagerly() and not record.could_possibly_record()


def state_changes() -> int:
    """Count the operations traced so far that set a variable or draw from a generator's state."""
    return 0 if tf.executing_eagerly() else count_stateful(tf.compat.v1.get_default_graph())


def as_graph(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of many small operations as one call, which XLA does not compile."""
    # TensorFlow counts traces by their code, and would take five links for five retracings.
    return tf.function(partial(function), autograph=False)


def kept_apart(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function for a user's compiler to leave alone. `tf.function` needs no such mark."""
    return function


def _can_tune() -> bool:
    is_called_now = tf.executing_eagerly() and not tf.config.functions_run_eagerly()
    return is_called_now and can_set_options() and not is_on_gpu()


def _kind(x: Any) -> Any:
    """Return what decides whether this input needs another program."""
    if isinstance(x, EagerTensor):
        # Its `shape` and `dtype` would take ten times as long.
        return x._shape_tuple(), x._datatype_enum()
    return type(x), (tuple(x.shape), x.dtype) if hasattr(x, "shape") else x


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` under XLA; see `Compiled`."""
    return Compiled(function)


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
        # The loops of tuned code would each have to keep all their steps.
        with lanes.tracing(tuned=False), tf.GradientTape() as tape:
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
