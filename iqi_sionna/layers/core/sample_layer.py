"""The driver of layers that take a signal in pieces, and may carry a state to the next one."""

from typing import Any

import keras
from keras import ops

from iqi_sionna.backend.tensors import Tensor, make_complex
from iqi_sionna.layers.core.base import PhyLayer, Shape
from iqi_sionna.layers.core.state import StreamCall


class StreamingLayer(PhyLayer):
    """Owns the state; a subclass gives `advance`.

    The state is real, of the shape `state_shape`, and all zeros before a stream.
    """

    def __init__(
        self, *, return_state: bool = False, stateful: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.return_state, self.stateful = return_state, stateful
        self.remember(return_state=return_state, stateful=stateful)

    def state_shape(self, shape: Shape) -> tuple[int | None, int]:
        """Return the batch size and how many numbers each example carries, or refuse the input."""
        raise NotImplementedError

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output for the next piece `x` of a stream, and the state after it."""
        raise NotImplementedError

    def whole(self, x: Tensor, state: Tensor) -> Tensor:
        """Return the output for a signal that has no sequel."""
        return self.advance(x, state)[0]

    def trim(self, output: Tensor, starts: Tensor) -> Tensor:
        """Drop what the start of a stream (`starts` is 1) does not have."""
        return output

    def output_shape_for(self, shape: Shape, streaming: bool, starts: bool | None) -> Shape:
        """Return the output's shape. `starts` is `None` if only run time tells."""
        return shape

    def build(self, input_shape: Shape) -> None:
        if self.stateful:
            self.add_state(*self.state_shape(input_shape))

    def call(
        self, inputs: Tensor, initial_state: Tensor | None = None, return_state: bool = False
    ) -> Any:
        self.compute_output_spec(inputs, initial_state, return_state)
        x, call = ops.cast(inputs, self.cdtype), StreamCall.of(self, initial_state, return_state)
        state, starts = call.begin()
        if state is None:
            batch_size, size = self.state_shape(tuple(x.shape))
            state = ops.zeros((batch_size or ops.shape(x)[0], size), self.rdtype)
        if not call.is_streaming:
            return self.whole(x, state)
        output, state = self.advance(x, state)
        call.keep(state)
        return call.result(self.trim(output, starts), state)

    def compute_output_spec(
        self, inputs: Tensor, initial_state: Tensor | None = None, return_state: bool = False
    ) -> Any:
        shape, call = tuple(inputs.shape), StreamCall.of(self, initial_state, return_state)
        state_shape = self.state_shape(shape)
        self.check_state(call.given, *state_shape)
        output_shape = self.output_shape_for(shape, call.is_streaming, call.starts)
        output = keras.KerasTensor(output_shape, self.cdtype)
        return call.result(output, keras.KerasTensor(state_shape, self.rdtype))


class SampleLayer(StreamingLayer):
    """A layer that takes time samples only, so a link in the domain `frequency` refuses it."""

    def state_size(self, antennas: int) -> int:
        """Return how many numbers each example carries."""
        return 0

    def state_shape(self, shape: Shape) -> tuple[int | None, int]:
        if len(shape) != 4 or shape[1] != 1 or not shape[2]:
            raise self.shape_error("time samples [batch, 1, num_ant, num_time_samples]", shape)
        return shape[0], self.state_size(shape[2])


def as_state(x: Tensor) -> Tensor:
    """Turn complex `[batch, 1, antenna, n]` into a real `[batch, 2 antenna n]`."""
    parts = ops.stack([ops.real(x), ops.imag(x)], axis=1)
    return ops.reshape(parts, (-1, 2 * x.shape[2] * x.shape[3]))


def from_state(state: Tensor, antennas: int) -> Tensor:
    """Undo `as_state`."""
    parts = ops.reshape(state, (-1, 2, 1, antennas, state.shape[1] // (2 * antennas)))
    return make_complex(parts[:, 0], parts[:, 1])


def phasor(angle: Tensor) -> Tensor:
    """Return `exp(j angle)`, for an angle in radians."""
    return make_complex(ops.cos(angle), ops.sin(angle))
