"""Pilot blocks for coherent Alamouti links."""

import hashlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, constant, join_blocks
from iqi_sionna.layers.core.alamouti import SUBCARRIER, Quaternion
from iqi_sionna.layers.core.base import ConstellationLayer, Shape
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.spec.payload import PilotBlocks
from iqi_sionna.spec.receivers import PILOT_BOOST_DB, SLOW_PILOT_SPACING


class Pilots(PilotBlocks):
    """Each pilot block is `(p, 0)`, on all subcarriers.

    Antenna 1 thus sends alone in the block's first OFDM symbol, and antenna 2 in its second.
    """

    layout: BlockLayout

    @cached_property
    def values(self) -> NDArray[np.complex128]:
        """A chirp with `conj(p(-n)) = (-1)^n p(n)`, which sets the image half a symbol apart."""
        n = np.arange(1, self.layout.half + 1)
        upper = np.exp(1j * np.pi * n**2 / self.layout.half) * self.power**0.5
        return np.concatenate([(upper.conj() * (-1.0) ** n)[::-1], upper])

    def block(self, dtype: str) -> Quaternion:
        """The pilot block."""
        parts = np.zeros((2, 2, len(self.values)))
        parts[0] = self.values.real, self.values.imag
        return Quaternion(constant(parts, dtype))

    def tracking_symbols(self, dtype: str) -> Quaternion:
        """`[data block, 1, 1, 2, 2, tracking pilot]`: QPSK, with signs from SHAKE-128.

        Symbols that repeat would make lines in the spectrum, and mislead the blind stages of sync.
        """
        shape = len(self.data_positions), 1, 1, 2, 2, self.tracking_pilots
        numbers = hashlib.shake_128(b"iqi_sionna tracking pilots").digest(math.prod(shape))
        signs = 1.0 - 2 * (np.frombuffer(numbers, np.uint8) % 2)
        return Quaternion(constant(signs.reshape(shape) / 2, dtype))

    def with_tracking(self, data: Quaternion) -> Quaternion:
        """Whole data blocks, from their data subcarriers."""
        if not self.tracking_pilots:
            return data
        known = ops.zeros_like(data.parts[..., :1]) + self.tracking_symbols(data.parts.dtype).parts
        source = np.argsort(np.r_[self.data_subcarriers, self.tracking_subcarriers])
        return select(Quaternion(ops.concatenate([data.parts, known], axis=-1)), source, SUBCARRIER)

    def insert(self, data: Quaternion) -> Quaternion:
        """A whole frame, from its whole data blocks."""
        pilot = ops.zeros_like(data.parts[:1]) + self.block(data.parts.dtype).parts
        source = np.zeros(self.layout.num_blocks, np.int32)
        source[self.data_positions] = 1 + np.arange(len(self.data_positions))
        return select(Quaternion(join_blocks(pilot, data.parts)), source)


class PilotLayer(ConstellationLayer):
    """A part of a receiver that knows the encoder's `pilots`."""

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        pilot_spacing: int | None = None,
        pilot_boost_db: float = PILOT_BOOST_DB.default,
        tracking_pilots: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self.has_default_spacing = pilot_spacing is None
        spacing = SLOW_PILOT_SPACING if pilot_spacing is None else pilot_spacing
        self.pilots = Pilots(self.layout, spacing, pilot_boost_db, tracking_pilots)
        self.remember(**self.pilots.options)

    def check_frame(self, shape: Shape) -> None:
        """Require the received grid of one whole frame."""
        if self.check_received(shape)[1] != self.layout.num_blocks:
            raise self.shape_error(f"a frame of {self.layout.num_ofdm_symbols} symbols", shape)


def select(blocks: Quaternion, positions: Tensor, axis: int = 0) -> Quaternion:
    """The blocks, or the subcarriers, at `positions`."""
    return Quaternion(ops.take(blocks.parts, np.asarray(positions, np.int32), axis)).materialize()
