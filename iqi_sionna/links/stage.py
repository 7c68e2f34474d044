"""What the stages of a pipeline share."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from iqi_sionna._support.backend import Tensor, compiled
from iqi_sionna._support.graphs import is_stateful, operations_in
from iqi_sionna.layers.core.base import DTYPES, PhyLayer
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer, weights_as
from iqi_sionna.links.custom_parts import require_complex_input


def mixer_weights(layers: Sequence[Any]) -> list[keras.Variable]:
    """Of the mixers among these. Compiled code gets their values, so as to run on any device."""
    return [x for layer in layers if isinstance(layer, WidelyLinearLayer) for x in layer.weights]


def values_of(weights: Sequence[keras.Variable]) -> list[Tensor]:
    """For `weights_as`."""
    return [tf.convert_to_tensor(weight) for weight in weights]


class Stage:
    """A step of a link, made from its slice of the description. Call it within XLA, or `run` it."""

    # In the signal's order.
    layers: Sequence[Any] = ()
    # Whether it runs a user's code, and whether it works on time samples.
    is_custom = on_samples = False
    # Whether its last trace has a state or a generator besides the batch's random stream.
    is_stateful = False

    def __init__(self, spec: Hashable) -> None:
        self.spec, self._weights = spec, mixer_weights(self.layers)
        self.compiled: Any = self._compile()

    def _compile(self) -> Any:
        # TensorFlow counts traces by their code, and would take five stages for five retracings.
        return compiled(partial(self._traced))

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        raise NotImplementedError

    def run(self, *inputs: Any, **named: Any) -> Any:
        """As an XLA program of its own. Once compiled for a shape, it runs in any thread."""
        return self.compiled(values_of(self._weights), *inputs, **named)

    def _traced(self, values: list[Tensor], *inputs: Any, **named: Any) -> Any:
        with weights_as(self._weights, values):
            outputs = self(*inputs, **named)
        if self.is_custom and tf.is_symbolic_tensor(first := tf.nest.flatten(outputs)[0]):
            self.is_stateful = is_stateful(operations_in(first.graph))
        return outputs

    def key(self) -> Hashable:
        """Its slice, with what a program may have set on its layers since they were made."""

        def state(layer: PhyLayer) -> Hashable:
            public = {k: x for k, x in vars(layer).items() if k[0] != "_" and k != "name"}
            numbers = tuple((k, x) for k, x in public.items() if isinstance(x, int | float | str))
            return numbers, *(np.asarray(weight).tobytes() for weight in layer.weights)

        return self.spec, *(state(each) for each in self.layers if isinstance(each, PhyLayer))


def build_on(parts: Sequence[Any], shape: tuple[int | None, ...], precision: str) -> None:
    """Call each layer on a symbolic signal, so that it has its weights and shows in a summary."""
    dtype = DTYPES[precision][1]
    for part in parts:
        require_complex_input(part, shape, dtype)
        if isinstance(part, keras.Layer) and not getattr(part, "stateful", False):
            # One that needs all sizes is left to the first call, which also shows its errors.
            with suppress(Exception):
                part(keras.Input(shape, dtype=dtype))
