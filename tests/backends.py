"""What lets one test run on either backend."""

from importlib import import_module

import numpy as np

from iqi_sionna.backend import TENSORFLOW, backend_name
from iqi_sionna.backend.tensors import constant

# isort: split
import keras
from keras import ops

# For tests with the mark `tensorflow`.
tf = import_module("tensorflow") if backend_name() == TENSORFLOW else None


def tensor(value, dtype=None):
    """Python's floats become single precision, and arrays keep theirs."""
    kind = np.asarray(value).dtype
    if not isinstance(value, np.ndarray | np.generic):
        kind = {"f": "float32", "i": "int32"}.get(kind.kind, kind)
    return constant(value, dtype or np.dtype(kind).name)


def identity(x):
    return x


def in_graph(function, jit_compile=None):
    """As a user's own tracer would run it, which leaves the package no tuning of its own."""
    if tf:
        return tf.function(function, jit_compile=jit_compile)
    from torch.utils.flop_counter import FlopCounterMode

    def traced(*args, **kwargs):
        with FlopCounterMode(display=False):
            return function(*args, **kwargs)

    return traced


def gradients(loss, weights):
    """Of `loss()` with respect to Keras's variables, as arrays."""
    if tf is None:
        found = import_module("torch").autograd.grad(loss(), [x.value for x in weights])
    else:
        with tf.GradientTape() as tape:
            value = loss()
        found = tape.gradient(value, list(weights))
    return [x.numpy() for x in found]


def variable(value):
    """A number that compiled code follows."""
    return keras.Variable(value, dtype="float32")


def cross_entropy(bits, llrs):
    return ops.mean(ops.binary_crossentropy(bits, llrs, from_logits=True))


def operations_in(graph):
    return import_module("iqi_sionna.backend.tensorflow.graphs").operations_in(graph)
