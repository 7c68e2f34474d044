"""Coherent detection on a least-squares channel estimate."""

from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, constant
from iqi_sionna.layers.coherent.combiner import Combined, combine
from iqi_sionna.layers.coherent.detector import PilotDetector
from iqi_sionna.layers.coherent.pilot_estimator import interpolated
from iqi_sionna.layers.coherent.pilots import Pilots, select
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.spec.receivers import INTERPOLATION


def _between_pilots(pilots: Pilots, is_linear: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the two pilots about each data block, and their weights `[block, pilot, entry]`."""
    after = np.searchsorted(pilots.positions, pilots.data_positions)
    sources = np.stack([after - 1, after], axis=1)
    # In OFDM symbols, `[block, entry, symbol]`. Each antenna has a symbol of the pilot block.
    first, second = (2 * pilots.positions[x, None, None] + [[0], [1]] for x in sources.T)
    way = (2 * pilots.data_positions[:, None, None] + [0, 1] - first) / (second - first)
    share = np.mean(way if is_linear else way > 0.5, axis=-1)
    return sources, np.stack([1 - share, share], axis=1)


@serializable
class LSDetector(PilotDetector):
    """The estimate of Sionna's `LSChannelEstimator`, then the Alamouti combiner.

    It estimates `L = Z X^-1` at each pilot block `X`, interpolates that, and decides `L^H Z`. It
    is unaware of imbalance.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK.
        constellation: in its place, Sionna's QAM or a name such as `16qam`.
        hard_out: whether to give bits in place of LLRs.
        pilot_spacing, pilot_boost_db, tracking_pilots: the encoder's; 8 blocks, 0 dB and none.
        interpolation: Sionna's `lin`, `nn`, or `lin_time_avg` for a static channel.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and `no`.

    Output: `[batch, n]` LLRs of the data blocks, or with `hard_out=True` bits.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> LSDetector(grid, 2, pilot_spacing=10)(y, no).shape  # 18 of the blocks carry data
    (None, 4464)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        interpolation: str = INTERPOLATION.default,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self.interpolation = INTERPOLATION.check(interpolation)
        self.remember(interpolation=self.interpolation)
        # What the estimate's error adds to the noise falls with the pilots that it averages.
        averaged = {"nn": 1, "lin": 1.5, "lin_time_avg": len(self.pilots.positions)}
        self.reference_share = 1 / (1 + averaged[self.interpolation] * self.pilots.power)

    def equalise(self, blocks: Quaternion, *inputs: Tensor) -> Combined:
        (no,), pilots = inputs, self.pilots
        observed = select(blocks, pilots.positions) @ pilots.block(self.rdtype).inverse()
        if self.interpolation == "lin_time_avg":
            channel = Quaternion(ops.mean(observed.parts, axis=0, keepdims=True)).materialize()
        else:
            sources, weights = _between_pilots(pilots, self.interpolation == "lin")
            weights = constant(weights[:, :, None, None, :, None, None], self.rdtype)
            channel = interpolated(observed.materialize(), sources, weights)
        data = select(blocks, pilots.data_positions)
        return combine(data, channel, no / (1 - self.reference_share))
