"""Pilot blocks for coherent Alamouti links."""

from functools import cached_property

import numpy as np
from keras import ops
from numpy.typing import NDArray
from sionna.phy.ofdm import PilotPattern, ResourceGrid

from iqi_sionna._support.backend import Tensor, constant
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.model.payload import PilotBlocks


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

    def insert(self, data: Quaternion) -> Quaternion:
        """A whole frame, from its data blocks."""
        pilot = ops.zeros_like(data.parts[:1]) + self.block(data.parts.dtype).parts
        source = np.zeros(self.layout.num_blocks, np.int32)
        source[self.data_positions] = 1 + np.arange(len(self.data_positions))
        return select(Quaternion(ops.concatenate([pilot, data.parts])), source)

    def resource_grid(self, precision: str) -> ResourceGrid:
        """The Sionna grid that has these pilots as its `PilotPattern`."""
        layout = self.layout
        mask = np.zeros((1, 2, layout.num_blocks, 2, layout.num_active), bool)
        mask[:, :, self.positions] = True
        sent = np.zeros((1, 2, len(self.positions), 2, layout.num_active), complex)
        sent[0, 0, :, 0], sent[0, 1, :, 1] = self.values, self.values.conj()
        pattern = PilotPattern(
            mask.reshape(1, 2, -1, layout.num_active), sent.reshape(1, 2, -1), precision=precision
        )
        return layout.resource_grid(pilot_pattern=pattern, precision=precision)


def select(blocks: Quaternion, positions: Tensor) -> Quaternion:
    """The blocks at `positions`."""
    return Quaternion(ops.take(blocks.parts, np.asarray(positions, np.int32), axis=0)).materialize()
