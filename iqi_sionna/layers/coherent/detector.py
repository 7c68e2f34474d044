"""Coherent detection with a known channel, and the base of those that estimate it."""

import keras
from keras import ops

from iqi_sionna.backend.tensors import Tensor, each_block
from iqi_sionna.layers.coherent.combiner import Combined, combine
from iqi_sionna.layers.coherent.pilots import PilotLayer, select
from iqi_sionna.layers.core.alamouti import SUBCARRIER, Quaternion, off_zero
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.frame_detector import FrameDetector
from iqi_sionna.layers.core.psk import flatten_bits
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.layers.steps.soft_decisions import BlockLikelihood, calibrated_llrs, fresh_track


class CombiningDetector(FrameDetector):
    """Demaps what a subclass's `equalise` has combined."""

    alphabet = psk_or_qam
    # The share of the noise that comes from an unsmoothed channel estimate.
    reference_share = 0.0
    knows_channel = False

    def equalise(self, blocks: Quaternion, *inputs: Tensor) -> Combined:
        """The combined data blocks."""
        raise NotImplementedError

    def of_data(self, combined: Combined) -> Combined:
        """Without the subcarriers that carry none."""
        return combined

    def _detect(self, blocks: Quaternion, *inputs: Tensor) -> Tensor:
        matched, gain, no = self.of_data(self.equalise(blocks, *inputs))
        if self.hard_out:
            return flatten_bits(each_block(self.psk.hard_bits, matched, gain))
        energy = matched.norm2() / off_zero(gain + no * 1e-6) + gain
        likelihood = BlockLikelihood(
            matched, energy, no, ops.ones_like(gain[..., :1]), self.reference_share, gain=gain
        )
        track = fresh_track(Quaternion(matched.parts[0]))
        return flatten_bits(calibrated_llrs(self.psk, likelihood, 2, track, self.knows_channel)[0])


@serializable
class CoherentDetector(CombiningDetector):
    """Decides the two entries of `L^H Z`, given the channel `L` and unaware of imbalance.

    Its LLRs are exact in a frame that only noise disturbs. Where the symbols fit worse than noise
    explains, as under an image, it lowers them as the other detectors do.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK.
        constellation: in its place, Sionna's QAM or a name such as `16qam`.
        hard_out: whether to give bits in place of LLRs.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`; the frequency response `h`,
    `[batch, 1, num_rx_ant, 1, 2, num_ofdm_symbols or 1, fft_size]`; and `no`.

    Output: `[batch, n]` LLRs, or with `hard_out=True` bits, which need no `no`.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> h = keras.Input([1, 1, 1, 2, 42, 64], dtype="complex64")
    >>> CoherentDetector(grid, 2)(y, h, no).shape
    (None, 5208)
    """

    knows_channel = True

    def call(self, y: Tensor, h: Tensor, no: Tensor | None = None) -> Tensor:
        self.compute_output_spec(y, h)
        y, h = ops.cast(y, self.cdtype), ops.cast(h, self.cdtype)
        return self.detect(y, h, self.noise_or_default(no, y, 1.0))

    def compute_output_spec(
        self, y: Tensor, h: Tensor, no: Tensor | None = None
    ) -> keras.KerasTensor:
        self.check_channel(h.shape, y.shape)
        return self.bits_spec(y.shape[0], y.shape[3] // 2)

    def equalise(self, blocks: Quaternion, *inputs: Tensor) -> Combined:
        h, no = inputs
        return combine(blocks, self.layout.channel_blocks(h), no)


class PilotDetector(PilotLayer, CombiningDetector):
    """Detects the data of an `AlamoutiEncoder` that has the same pilot settings."""

    def call(self, y: Tensor, no: Tensor | None = None) -> Tensor:
        self.compute_output_spec(y)
        return self.detect(ops.cast(y, self.cdtype), self.noise_or_default(no, y, 1e-3))

    def of_data(self, combined: Combined) -> Combined:
        if not self.pilots.tracking_pilots:
            return combined
        matched, gain = (
            select(x, self.pilots.data_subcarriers, SUBCARRIER)
            for x in (combined.matched, Quaternion(combined.gain))
        )
        return Combined(matched, gain.parts, combined.no)

    def compute_output_spec(self, y: Tensor, no: Tensor | None = None) -> keras.KerasTensor:
        self.check_frame(y.shape)
        symbols = 2 * len(self.pilots.data_positions) * len(self.pilots.data_subcarriers)
        return keras.KerasTensor((y.shape[0], symbols * self.psk.num_bits), self.rdtype)
