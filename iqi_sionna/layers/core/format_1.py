"""The shorter state that stored models of format 1 hold for `wl` and `pair`.

In place of `ImageSums` it has the band's sums alone, without their weight.
"""

from typing import Any

from keras import ops

from iqi_sionna._support.backend import Tensor
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import Shape
from iqi_sionna.layers.core.image_sums import LEAST_WEIGHT, ImageSums
from iqi_sionna.layers.core.recurrent import RecurrentLayer, pack, packed_size, unpack


class TakesFormat1(RecurrentLayer):
    """Takes such a state and gives it back at its own length. A weight holds today's format."""

    def load_own_variables(self, store: Any) -> None:
        if hasattr(self, "state") and "0" in store:
            kept = ops.convert_to_tensor(store["0"][...])
            store = {**store, "0": self._upgraded(kept, self._antennas)}
        super().load_own_variables(store)

    def unpack_state(self, packed: Tensor, antennas: int) -> Any:
        return super().unpack_state(self._upgraded(packed, antennas), antennas)

    def _check(self, shape: Shape, state: Tensor | None, return_state: bool) -> int:
        antennas, _ = self.check_received(shape)
        if self._is_format_1(state, antennas):
            self.check_state(state, shape[0], self._format_1_size(antennas))
            state, return_state = None, True
        return super()._check(shape, state, return_state)

    def _advance_stream(
        self, blocks: Quaternion, no: Tensor | None, packed: Tensor | None
    ) -> tuple[Any, Tensor]:
        antennas = blocks.parts.shape[2]
        outputs, after = super()._advance_stream(blocks, no, packed)
        if self._is_format_1(packed, antennas):
            after = pack(after[:, :1], _downgraded(self.unpack_state(after, antennas)))
        return outputs, after

    def _keep(self, packed: Tensor) -> None:
        is_todays = packed.shape[1] == self.state.shape[1]
        super()._keep(packed if is_todays else self._upgraded(packed, self._antennas))

    def _format_1_size(self, antennas: int) -> int:
        return packed_size(_downgraded(self._template(antennas)))

    def _is_format_1(self, packed: Tensor | None, antennas: int) -> bool:
        return packed is not None and tuple(packed.shape[1:]) == (self._format_1_size(antennas),)

    def _upgraded(self, packed: Tensor, antennas: int) -> Tensor:
        """A state of either format, in today's."""
        if not self._is_format_1(packed, antennas):
            return packed
        old = unpack(packed, _downgraded(self._template(antennas)))
        sums = ImageSums.of(old.image_sums * LEAST_WEIGHT, self.layout.half)
        return pack(packed[:, :1], old._replace(image_sums=sums))


def _downgraded(state: Any) -> Any:
    return state._replace(image_sums=state.image_sums.band / LEAST_WEIGHT)
