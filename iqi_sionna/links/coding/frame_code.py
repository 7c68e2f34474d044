"""Sionna's 5G LDPC code and interleaver, fitted to a frame."""

import numpy as np
from keras import ops
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from iqi_sionna.backend.tensors import (
    Tensor,
    compiled,
    constant,
    eagerly,
    materialize,
    take_rows,
    to_numpy,
)
from iqi_sionna.layers.coding.decoder import NUM_ITERATIONS, LDPCDecoder
from iqi_sionna.links.coding.encoder import ColumnEncoder
from iqi_sionna.spec.payload import Codewords


class FrameCode:
    """Equal codewords of at most `codeword_length` bits, interleaved over a frame's `capacity`."""

    def __init__(
        self, capacity: int, coderate: float, codeword_length: int, hard_out: bool, precision: str
    ) -> None:
        self.num_codewords, self.n, self.k = Codewords.fit(capacity, coderate, codeword_length)
        code = LDPC5GEncoder(self.k, self.n, precision=precision)
        self._encoder = ColumnEncoder(code)
        if hard_out:
            self._decoder = LDPCDecoder(code, precision=precision).decode
        else:
            unsent = code.n_ldpc - (code.k_ldpc - code.k) - code.n - 2 * code.z
            # Exact sum-product, like Sionna's default rule, and twice as fast on a CPU.
            self._decoder = LDPC5GDecoder(
                code,
                cn_update="boxplus",
                hard_out=False,
                num_iter=NUM_ITERATIONS,
                # Asked to prune no bit, Sionna prunes them all.
                prune_pcm=unsent > 0,
                precision=precision,
            )
        # Sionna's own inverse sorts the positions as float32, which is wrong beyond 2^24 bits.
        interleaver = RandomInterleaver(seed=0, precision=precision)
        with eagerly():
            self._order = to_numpy(compiled(lambda: interleaver(ops.arange(capacity)[None])[0])())
        self._inverse = np.argsort(self._order)

    def message(self, bits: Tensor) -> Tensor:
        """Return the information bits `[batch, codeword, k]` among a frame's random bits."""
        used = bits[:, : self.num_codewords * self.k]
        return ops.reshape(used, [-1, self.num_codewords, self.k])

    def encode(self, bits: Tensor) -> Tensor:
        """Return what is sent in place of `bits`; the few that no codeword needs stay as filler."""
        length, words = self.num_codewords * self.n, self.num_codewords
        # With the frames last, each step moves whole vectors.
        message = ops.reshape(ops.transpose(self.message(bits), (2, 1, 0)), [self.k, -1])
        coded = ops.reshape(self._encoder(message), [self.n, words, -1])
        coded = ops.reshape(ops.transpose(coded, (1, 0, 2)), [length, -1])
        frame = ops.concatenate([materialize(coded), ops.transpose(bits[:, length:])], axis=0)
        interleaved = take_rows(materialize(frame), constant(self._order, "int32"))
        return ops.transpose(materialize(interleaved))

    def decode(self, llrs: Tensor) -> Tensor:
        """Return the estimate of `message`."""
        by_position = ops.transpose(materialize(llrs, frames=0))
        ordered = take_rows(
            by_position, constant(self._inverse[: self.num_codewords * self.n], "int32")
        )
        words = ops.reshape(materialize(ordered), [self.num_codewords, self.n, -1])
        decoded = self._decoder(ops.reshape(ops.transpose(words, (0, 2, 1)), [-1, self.n]))
        return ops.transpose(ops.reshape(decoded, [self.num_codewords, -1, self.k]), (1, 0, 2))
