"""Coherent detection that estimates the image channel too."""

from typing import Any

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, each_block
from iqi_sionna.layers.coherent.combiner import Combined, combine
from iqi_sionna.layers.coherent.detector import PilotDetector
from iqi_sionna.layers.coherent.pilot_estimator import PilotEstimator
from iqi_sionna.layers.coherent.pilots import select
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.steps import rx_image


@serializable
class CoherentWLDetector(PilotDetector):
    """Estimates `P` and `Q` of `Z = P U + Q bar(U)` from pilots, and equalises mirror pairs.

    It removes the RX image blindly, which whitens the noise, then runs a Wiener filter over
    frequency, for paths within the prefix, and one over time, for the Doppler that it measures.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK.
        constellation: in its place, Sionna's QAM or a name such as `16qam`.
        hard_out: whether to give bits in place of LLRs.
        pilot_spacing, pilot_boost_db, tracking_pilots: the encoder's; 8 blocks, 0 dB and none.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and `no`. Hard decisions
    without `no` tune the filters for `no = 1e-3`.

    Output: `[batch, n]` LLRs of the data blocks, or with `hard_out=True` bits.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> CoherentWLDetector(grid, 2, pilot_spacing=10)(y, no).shape  # 18 of the blocks carry data
    (None, 4464)
    """

    def __init__(
        self, resource_grid: ResourceGrid, num_bits_per_symbol: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self._estimator = PilotEstimator(self.pilots, (self.rdtype, self.cdtype))

    def equalise(self, blocks: Quaternion, *inputs: Tensor) -> Combined:
        (no,) = inputs
        data = select(blocks, self.pilots.data_positions)
        gamma_r = rx_image.gamma_r(ops.sum(each_block(rx_image.block_sums, data), axis=0))
        pilots = rx_image.remove_image(select(blocks, self.pilots.positions), gamma_r)
        direct, image, no = self._estimator(pilots, no)
        cleaned = each_block(lambda z: rx_image.remove_image(z, gamma_r), data)
        return combine(cleaned, direct, no, image)
