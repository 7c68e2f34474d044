"""The shorter state that stored models of format 1 hold for `wl` and `pair`.

In place of `ImageSums` it has the band's sums alone, without their weight.
"""

from typing import Any

import keras
from keras import ops

from iqi_sionna._support.backend import Tensor
from iqi_sionna.layers.core.base import Shape, single_state
from iqi_sionna.layers.core.image_sums import LEAST_WEIGHT, ImageSums
from iqi_sionna.layers.core.recurrent import RecurrentLayer, pack, packed_size, unpack


class TakesFormat1(RecurrentLayer):
    """Takes such a state and gives it back at its own length. A weight holds today's format."""

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        if self.stateful:
            self._antennas, _ = self.check_received(input_shape)

    def load_own_variables(self, store: Any) -> None:
        if hasattr(self, "state") and "0" in store:
            kept = ops.convert_to_tensor(store["0"][...])
            store = {**store, "0": self._upgraded(kept, self._antennas)}
        super().load_own_variables(store)

    def unpack_state(self, packed: Tensor, antennas: int) -> Any:
        return super().unpack_state(self._upgraded(packed, antennas), antennas)

    def call(
        self,
        inputs: Tensor,
        no: Tensor | None = None,
        initial_state: Tensor | None = None,
        return_state: bool = False,
    ) -> Any:
        state, antennas = single_state(initial_state), self.check_received(inputs.shape)[0]
        if not self._is_format_1(state, antennas):
            return super().call(inputs, no, state, return_state)
        self.check_state(state, inputs.shape[0], self._format_1_size(antennas))
        output, state = super().call(inputs, no, self._upgraded(state, antennas), True)
        state = pack(state[:, :1], _downgraded(self.unpack_state(state, antennas)))
        if self.stateful:
            self.state.assign(self._upgraded(state, antennas))
        return (output, state) if self.return_state or return_state else output

    def compute_output_spec(
        self,
        inputs: Tensor,
        no: Tensor | None = None,
        initial_state: Tensor | None = None,
        return_state: bool = False,
    ) -> Any:
        state, antennas = single_state(initial_state), self.check_received(inputs.shape)[0]
        if not self._is_format_1(state, antennas):
            return super().compute_output_spec(inputs, no, state, return_state)
        shape = inputs.shape[0], self._format_1_size(antennas)
        self.check_state(state, *shape)
        output, state = self.output_spec(inputs.shape, False), keras.KerasTensor(shape, self.rdtype)
        return (output, state) if self.return_state or return_state else output

    def _format_1_size(self, antennas: int) -> int:
        return packed_size(_downgraded(self._template(antennas)))

    def _is_format_1(self, packed: Tensor | None, antennas: int) -> bool:
        return packed is not None and tuple(packed.shape[1:]) == (self._format_1_size(antennas),)

    def _upgraded(self, packed: Tensor, antennas: int) -> Tensor:
        """A state of either format, in today's."""
        if not self._is_format_1(packed, antennas):
            return packed
        packed = ops.cast(packed, self.rdtype)
        old = unpack(packed, _downgraded(self._template(antennas)))
        sums = ImageSums.of(old.image_sums * LEAST_WEIGHT, self.layout.half)
        return pack(packed[:, :1], old._replace(image_sums=sums))


def _downgraded(state: Any) -> Any:
    return state._replace(image_sums=state.image_sums.band / LEAST_WEIGHT)
