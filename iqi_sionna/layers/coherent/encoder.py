"""The coherent Alamouti encoder."""

from typing import Any

import keras
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.coherent.pilots import Pilots
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import GridLayer, serializable


@serializable
class AlamoutiEncoder(GridLayer):
    """Sends each pair of symbols as `[[u1, u2], [-u2*, u1*]] / sqrt(2)`, antennas in rows.

    With `pilot_spacing`, every such block and the last one is a pilot.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        pilot_spacing: in blocks; no pilots by default.
        pilot_boost_db: a pilot block's power over a data block's.
        tracking_pilots: the subcarriers of each data block that carry known symbols.

    Input: symbols `[batch, num_symbols]`, in the order block, entry, subcarrier.

    Output: the sent grid `[batch, 1, 2, num_ofdm_symbols, fft_size]`.

    >>> from iqi_sionna.links import make_resource_grid
    >>> encoder = AlamoutiEncoder(make_resource_grid(num_blocks=21), pilot_spacing=10)
    >>> list(encoder(ops.ones((4, encoder.num_symbols), "complex64")).shape)
    [4, 1, 2, 42, 64]
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        *,
        pilot_spacing: int | None = None,
        pilot_boost_db: float = 0.0,
        tracking_pilots: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, **kwargs)
        self.pilots = None
        blocks, self._subcarriers = self.layout.num_blocks, self.layout.num_active
        self.remember(
            pilot_spacing=pilot_spacing,
            pilot_boost_db=pilot_boost_db,
            tracking_pilots=tracking_pilots,
        )
        if pilot_spacing is not None:
            self.pilots = Pilots(self.layout, pilot_spacing, pilot_boost_db, tracking_pilots)
            blocks = len(self.pilots.data_positions)
            self._subcarriers -= tracking_pilots
            self.remember(**self.pilots.options)
        elif tracking_pilots:
            raise ValueError("tracking_pilots needs a pilot_spacing")
        elif pilot_boost_db:
            warn("pilot_boost_db has no effect here: it needs a pilot_spacing")
        self.num_symbols = blocks * 2 * self._subcarriers

    def call(self, inputs: Tensor) -> Tensor:
        self.compute_output_spec(inputs)
        data = self.layout.symbol_blocks(ops.cast(inputs, self.cdtype), self._subcarriers)
        return self.layout.to_antennas(self.encode(data))

    def encode(self, data: Quaternion) -> Quaternion:
        """Return the blocks of a whole frame, from its blocks of symbols."""
        return self.pilots.insert(self.pilots.with_tracking(data)) if self.pilots else data

    def compute_output_spec(self, inputs: Tensor) -> keras.KerasTensor:
        if tuple(inputs.shape[1:]) != (self.num_symbols,):
            raise self.shape_error(f"symbols [batch, {self.num_symbols}]", inputs.shape)
        shape = (inputs.shape[0], 1, 2, self.layout.num_ofdm_symbols, self.layout.fft_size)
        return keras.KerasTensor(shape, self.cdtype)
