"""Coherent detection on Sionna's least-squares channel estimate."""

from typing import Any

from keras import ops
from sionna.phy.ofdm import LSChannelEstimator, ResourceGrid

from iqi_sionna.backend.tensors import Tensor, hold
from iqi_sionna.layers.coherent.combiner import Combined, combine
from iqi_sionna.layers.coherent.detector import PilotDetector
from iqi_sionna.layers.coherent.pilots import select
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.spec.receivers import INTERPOLATION


@serializable
class LSDetector(PilotDetector):
    """Sionna's `LSChannelEstimator`, then the Alamouti combiner. It is unaware of imbalance.

    It estimates `L = Z X^-1` at each pilot block `X`, interpolates that, and decides `L^H Z`.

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
        grid = self.pilots.resource_grid(self.precision)
        estimator = LSChannelEstimator(grid, self.interpolation, precision=self.precision)
        hold(self, "_estimator", estimator)
        # Sionna interpolates the pilots' error variance, which ignores what averaging gains.
        averaged = {"nn": 1, "lin": 1.5, "lin_time_avg": len(self.pilots.positions)}
        self.reference_share = 1 / (1 + averaged[self.interpolation] * self.pilots.power)

    def equalise(self, blocks: Quaternion, *inputs: Tensor) -> Combined:
        y, (no,) = self.layout.to_grid(blocks), inputs
        h, _ = self._estimator(y, ops.zeros((), self.rdtype))
        h = ops.reshape(h, (-1, 1, y.shape[2], 1, 2, y.shape[3], self.layout.num_active))
        channel = self.layout.channel_blocks(self.layout.with_nulls(h))
        data = self.pilots.data_positions
        no = no / (1 - self.reference_share)
        return combine(select(blocks, data), select(channel, data), no)
