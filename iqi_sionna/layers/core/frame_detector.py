"""The base of detectors that take a whole frame at once."""

from typing import Any

import keras
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.backend import Tensor, differentiable
from iqi_sionna.layers.core.base import ConstellationLayer


class FrameDetector(ConstellationLayer):
    """Turns a whole frame into bits or LLRs; a subclass gives `call` and `_detect`."""

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self.hard_out = hard_out
        self.remember(hard_out=hard_out)
        self.detect = differentiable(self._detect)

    def _detect(self, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def bits_spec(self, batch_size: int | None, blocks: int) -> keras.KerasTensor:
        """The output for this many data blocks."""
        length = blocks * 2 * self.layout.num_active * self.psk.num_bits
        return keras.KerasTensor((batch_size, length), self.rdtype)

    def noise_or_default(self, no: Tensor | None, y: Tensor, default: float) -> Tensor:
        """Hard decisions can do without `no`."""
        no = ops.array(default) if no is None and self.hard_out else no
        return self.noise_variance(no, None, y.shape[2])
