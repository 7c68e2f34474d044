"""Which of a frame's bits are sent and counted, how they are coded, and what they cost."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna._support.backend import Tensor
from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.links.coding import FrameCode


class Payload:
    """The data of a frame whose `data_blocks` carry it, and whose `energy` is given in blocks.

    Bits are drawn for every block and taken from the end, so that waveforms share them.
    """

    def __init__(
        self,
        layout: BlockLayout,
        *,
        num_bits_per_symbol: int,
        data_blocks: NDArray[np.int64],
        energy: float,
        warmup_blocks: int,
        coderate: float | None,
        codeword_length: int,
        hard_out: bool,
        precision: str,
    ) -> None:
        self._dtype, self._hard_out = DTYPES[precision][0], hard_out
        self._per_block = per_block = 2 * layout.num_active * num_bits_per_symbol
        counted_blocks = int(np.sum(data_blocks > warmup_blocks))
        if not counted_blocks:
            raise ValueError("pilots fill all the counted blocks: add blocks")
        self.num_drawn = layout.num_blocks * per_block
        self.num_sent, self.num_counted = len(data_blocks) * per_block, counted_blocks * per_block
        # The message as codewords, or else as Alamouti blocks.
        self.shape = counted_blocks, per_block
        self.code, self.coderate = None, 1.0
        if coderate is not None:
            self.code = FrameCode(self.num_counted, coderate, codeword_length, hard_out, precision)
            self.shape, self.coderate = (self.code.num_codewords, self.code.k), self.code.coderate
        self.overhead = energy / len(data_blocks) * layout.symbol_length / layout.fft_size
        self.overhead *= 1 + layout.unpaired / layout.num_active
        self.bit_rate = self.num_sent * self.coderate * layout.symbol_rate / layout.num_ofdm_symbols

    def message(self, drawn: Tensor) -> Tensor:
        """The counted information bits."""
        counted = tf.cast(drawn[:, -self.num_counted :], self._dtype)
        return self.code.message(counted) if self.code else counted

    def sent(self, drawn: Tensor) -> Tensor:
        """The bits of all data blocks. Those of the warm-up stay uncoded."""
        sent = drawn[:, -self.num_sent :]
        if self.code is None:
            return sent
        coded = self.code.encode(tf.cast(sent[:, -self.num_counted :], self._dtype))
        return tf.concat([sent[:, : -self.num_counted], tf.cast(coded, sent.dtype)], axis=1)

    def counted(self, llrs: Tensor) -> Tensor:
        """The part after the warm-up, of what a receiver makes of `sent`."""
        if tuple(llrs.shape[1:]) != (self.num_sent,):
            raise self.shape_error(llrs.shape)
        return llrs[:, -self.num_counted :]

    def shape_error(self, shape: Iterable[Any]) -> ValueError:
        """The error for a receiver's output of this shape."""
        sizes = ", ".join(map(str, shape))
        blocks, per_block = self.num_sent // self._per_block, self._per_block
        return ValueError(
            f"the receiver must give [batch, {self.num_sent}], got [{sizes}]: LLRs for all "
            f"{blocks} data blocks, those of the warm-up too, with {per_block} bits in each. The "
            "order is block, entry, active subcarrier, bit"
        )

    def estimate(self, llrs: Tensor) -> Tensor:
        """The estimate of `message`, from `counted`."""
        if self.code:
            return self.code.decode(llrs)
        return tf.cast(llrs > 0, self._dtype) if self._hard_out else llrs
