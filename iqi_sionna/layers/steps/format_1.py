"""Converts the shorter state that version 0.1.0 stored for `wl` and `pair`."""

from typing import Any

from keras import ops

from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.core.recurrent import RecurrentLayer
from iqi_sionna.layers.core.state import pack, packed_size, unpack
from iqi_sionna.layers.steps.image_sums import LEAST_WEIGHT, ImageSums


class ReadsFormat1(RecurrentLayer):
    """The load hook of a layer whose state has `image_sums`.

    In place of `ImageSums`, format 1 has the band's sums alone, without their weight.
    """

    def upgrade_state(self, state: Tensor, num_rx_ant: int) -> Tensor:
        """Return a state of version 0.1.0 in today's format, and any other state as it is."""
        state = ops.convert_to_tensor(state, self.rdtype)
        template = self._template(num_rx_ant)
        # A subclass may have a state of its own.
        if not isinstance(getattr(template, "image_sums", None), ImageSums):
            return state
        old_template = template._replace(image_sums=template.image_sums.band)
        if tuple(state.shape[1:]) != (packed_size(old_template),):
            return state
        old = unpack(state, old_template)
        sums = ImageSums.of(old.image_sums * LEAST_WEIGHT, self.layout.num_active // 2)
        return pack(state[:, :1], old._replace(image_sums=sums))

    def load_own_variables(self, store: Any) -> None:
        if hasattr(self, "state") and "0" in store:
            store = {**store, "0": self.upgrade_state(store["0"][...], self._antennas)}
        super().load_own_variables(store)
