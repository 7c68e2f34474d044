"""A part's fingerprint, from its TensorFlow graph."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf
from sionna.phy import config

from iqi_sionna._support.fingerprint import UNKNOWN, Fingerprint, weights_digest
from iqi_sionna.backend.tensorflow.graphs import computation_digest, operations_in
from iqi_sionna.backend.tensorflow.tensors import Tensor

# Whether a user's part is compiled, and so keeps one draw from NumPy's generator for good.
FREEZES_DRAWS = True
# Operations whose result comes from Python, and so is not in the graph.
_FROM_PYTHON = ("PyFunc", "EagerPyFunc", "Iterator")


def _traced(function: Callable[..., Any], inputs: Any, under_xla: bool) -> Any:
    def spec(x: Any) -> Any:
        return tf.TensorSpec(x.shape, x.dtype) if keras.backend.is_keras_tensor(x) else x

    # Never tuned, so that it is the same on every machine.
    plain = tf.function(lambda *x: function(*x), jit_compile=under_xla or None, autograph=False)
    return plain.get_concrete_function(*tf.nest.map_structure(spec, inputs))


def output_shape(function: Callable[..., Any], *inputs: Any) -> tuple[int | None, ...]:
    """Return the shape that `function` gives for these symbolic tensors, or raise its error."""
    return tuple(getattr(_traced(function, inputs, False).structured_outputs, "shape", ()))


def fingerprint(
    function: Callable[..., Any], *inputs: Any, under_xla: bool = True, with_state: bool = False
) -> Fingerprint:
    """Trace `function` as it is now, on Keras's symbolic tensors.

    One that leaves work to Python is `UNKNOWN`. Unless `with_state`, one that changes variables
    is known by its trainable ones alone.
    """
    traced = _traced(function, inputs, under_xla)
    operations = operations_in(traced.graph)
    if any(name.startswith(_FROM_PYTHON) for name in operations):
        return UNKNOWN
    has_state = any(name.startswith("Assign") for name in operations)
    variables = traced.trainable_variables if has_state and not with_state else traced.variables
    weights = weights_digest(x for x in variables if x is not config.tf_rng.state)
    return Fingerprint(weights, computation_digest(traced))


def fingerprint_of_call(owner: Any, function: Callable[[Tensor], Any]) -> Fingerprint:
    """Trace a `function` of one real number that runs uncompiled, and so may not be traceable."""
    attributes = getattr(owner, "__dict__", {})
    before = dict(attributes)
    try:
        return fingerprint(function, tf.TensorSpec((), tf.float32), under_xla=False)
    except Exception:
        return UNKNOWN
    finally:
        # What a trace leaves behind would fail in the next true call.
        for name in [name for name, x in attributes.items() if tf.is_symbolic_tensor(x)]:
            del attributes[name]
            if name in before:
                attributes[name] = before[name]
