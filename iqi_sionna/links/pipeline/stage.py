"""What the stages of a pipeline share."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import keras

from iqi_sionna._support.run_time_values import key_of, values_as
from iqi_sionna.backend.programs import Program, as_stored, state_changes
from iqi_sionna.backend.tensors import Tensor, is_compiling, read
from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer
from iqi_sionna.links.custom.finiteness import Checks
from iqi_sionna.links.custom.parts import description, is_described, require_complex_input

# The parts and stages by their slices.
Built = Mapping[Any, Any]


def mixer_weights(layers: Sequence[Any]) -> list[keras.Variable]:
    """Return the weights of the mixers among these. As inputs, they serve on any device."""
    return [x for layer in layers if isinstance(layer, WidelyLinearLayer) for x in layer.weights]


def values_of(weights: Sequence[keras.Variable]) -> list[Tensor]:
    """Return their values, as `values_as` takes them."""
    return [read(weight) for weight in weights]


class Stage:
    """A step of a link, made from its slice of the description. Call it, or else `run` it."""

    # In the signal's order.
    layers: Sequence[Any] = ()
    # Whether it runs a part that a user gave, and whether its medium takes FFTs.
    is_custom = has_ffts = False
    # Whether its outputs are for compiled code alone, and so may stay as they are stored.
    feeds_a_stage = True
    # Whether its last trace has a state or a generator besides the batch's random stream.
    is_stateful = False
    # The attributes that it takes as inputs, each with its owner; see `templates.py`.
    tunable: Sequence[tuple[Any, str]] = ()

    def __init__(self, spec: Hashable) -> None:
        self.spec: Any = spec
        self._weights, self._checks = mixer_weights(self.layers), Checks()
        self.compiled: Any = Program(self._traced, self.is_described)

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        raise NotImplementedError

    def is_described(self) -> bool:
        """Tell whether its layers' configs and weights say all that it does."""
        return all(map(is_described, self.layers))

    def values(self, spec: Any, built: Built) -> list[Tensor]:
        """Return its mixers' weights and its `tunable`, from another slice of its template."""
        return []

    def run(self, *inputs: Any, values: list[Tensor] | None = None, **named: Any) -> Any:
        """Run it as a program of its own. Once compiled for a shape, it runs in any thread.

        If it `feeds_a_stage`, anything but a compiled function needs its outputs `unwrapped`.
        """
        values = values_of(self._weights) if values is None else values
        outputs = self.compiled(values, *inputs, **named)
        if not self.is_custom:
            return outputs
        self._checks.report(outputs[1])
        return outputs[0]

    def _traced(self, values: list[Tensor], *inputs: Any, **named: Any) -> Any:
        keys = [*map(key_of, self._weights), *(key_of(*each) for each in self.tunable)]
        with values_as(keys, values):
            if not self.is_custom:
                return self._passed_on(self(*inputs, **named))
            with self._checks.collecting() as failed:
                outputs = self(*inputs, **named)
        if is_compiling():
            self.is_stateful = state_changes() > 0
        return self._passed_on(outputs), *failed

    def _passed_on(self, outputs: Any) -> Any:
        return as_stored(outputs) if self.feeds_a_stage else outputs

    def key(self) -> Hashable:
        """Stages of one template with equal keys differ in their `values` alone."""
        inputs = {name for _, name in self.tunable}

        def key(layer: Any) -> Hashable:
            if not is_described(layer):
                return id(layer)
            # The template has a mixer's filters.
            return isinstance(layer, WidelyLinearLayer) or description(layer, without=inputs)

        return tuple(map(key, self.layers))


def build_on(parts: Sequence[Any], shape: tuple[int | None, ...], precision: str) -> None:
    """Call each layer on a symbolic signal, so that it has its weights and shows in a summary."""
    dtype = DTYPES[precision][1]
    for part in parts:
        require_complex_input(part, shape, dtype)
        if isinstance(part, keras.Layer) and not getattr(part, "stateful", False):
            # One that needs all sizes is left to the first call, which also shows its errors.
            with suppress(Exception):
                part(keras.Input(shape, dtype=dtype))
