"""How a layer carries a stream from call to call, as Keras's RNNs do."""

import math
from typing import Any, NamedTuple

import keras
from keras import ops

from iqi_sionna.backend.tensors import Tensor


class StreamCall(NamedTuple):
    """One call of a layer that has the options `stateful` and `return_state`."""

    layer: Any
    # The call's `initial_state`, if it has one.
    given: Tensor | None
    returns_state: bool

    @classmethod
    def of(cls, layer: Any, initial_state: Any, return_state: bool) -> "StreamCall":
        # Keras passes an RNN's states as a list; ours has one element.
        is_list = isinstance(initial_state, list | tuple) and len(initial_state) == 1
        given = initial_state[0] if is_list else initial_state
        return cls(layer, given, return_state or layer.return_state)

    @property
    def is_streaming(self) -> bool:
        """Whether the input may be one piece of several."""
        return self.layer.stateful or self.returns_state or self.given is not None

    @property
    def starts(self) -> bool | None:
        """Whether the input starts its stream, or `None` if only the layer's weight tells."""
        return None if self.layer.stateful and self.given is None else self.given is None

    def begin(self) -> tuple[Tensor | None, Tensor]:
        """The state to go on from, if there is one; and 1 if a stream starts here, or else 0."""
        if self.starts is None:
            state = ops.convert_to_tensor(self.layer.state)
            return state, ops.cast(ops.all(ops.equal(state[0], 0)), "int32")
        return (None, 1) if self.starts else (ops.cast(self.given, self.layer.rdtype), 0)

    def keep(self, state: Tensor) -> None:
        """Store the state after the call, if the layer is `stateful`."""
        if self.layer.stateful:
            self.layer.state.assign(state)

    def result(self, output: Any, state: Any) -> Any:
        """What the call returns."""
        return (output, state) if self.returns_state else output


def pack(seen: Tensor, state: Any) -> Tensor:
    """One row for each example: the number of blocks `seen`, then the nest of tensors `state`."""
    leaves = [seen, *keras.tree.flatten(state)]
    return ops.concatenate([ops.reshape(x, (-1, math.prod(x.shape[1:]))) for x in leaves], axis=1)


def unpack(packed: Tensor, template: Any) -> Any:
    """The state that `pack` was given. `template` is such a state for one example."""
    leaves, start = [], 1
    for leaf in keras.tree.flatten(template):
        stop = start + math.prod(leaf.shape)
        leaves.append(ops.reshape(packed[:, start:stop], (-1, *leaf.shape[1:])))
        start = stop
    return keras.tree.pack_sequence_as(template, leaves)


def packed_size(template: Any) -> int:
    """The length of `pack`'s rows."""
    return 1 + sum(math.prod(x.shape) for x in keras.tree.flatten(template))
