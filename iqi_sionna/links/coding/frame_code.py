"""Sionna's 5G LDPC code and interleaver, fitted to a frame."""

import tensorflow as tf
from sionna.phy.fec.interleaving import RandomInterleaver
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from iqi_sionna.backend.tensors import Tensor, compiled, materialize
from iqi_sionna.links.coding.decoder import EarlyStoppingDecoder
from iqi_sionna.spec.payload import Codewords

NUM_ITERATIONS = 20


class FrameCode:
    """Equal codewords of at most `codeword_length` bits, interleaved over a frame's `capacity`."""

    def __init__(
        self, capacity: int, coderate: float, codeword_length: int, hard_out: bool, precision: str
    ) -> None:
        self.num_codewords, self.n, self.k = Codewords.fit(capacity, coderate, codeword_length)
        self._encoder = LDPC5GEncoder(self.k, self.n, precision=precision)
        code = self._encoder
        unsent = code.n_ldpc - (code.k_ldpc - code.k) - code.n - 2 * code.z
        # Exact sum-product, like Sionna's default rule, and twice as fast on a CPU.
        self._decoder = LDPC5GDecoder(
            self._encoder,
            cn_update="boxplus",
            hard_out=hard_out,
            num_iter=NUM_ITERATIONS,
            # Asked to prune no bit, Sionna prunes them all.
            prune_pcm=unsent > 0,
            precision=precision,
        )
        if hard_out:
            self._decoder = EarlyStoppingDecoder(self._decoder)
        # Sionna's own inverse sorts the positions as float32, which is wrong beyond 2^24 bits.
        interleaver = RandomInterleaver(seed=0, precision=precision)
        with tf.init_scope():
            self._order = compiled(lambda: interleaver(tf.range(capacity)[None])[0])()
            self._inverse = tf.math.invert_permutation(self._order)

    def message(self, bits: Tensor) -> Tensor:
        """The information bits `[batch, codeword, k]` among a frame's random bits."""
        used = bits[:, : self.num_codewords * self.k]
        return tf.reshape(used, [-1, self.num_codewords, self.k])

    def encode(self, bits: Tensor) -> Tensor:
        """What is sent in place of `bits`; the few that no codeword needs stay as filler."""
        length = self.num_codewords * self.n
        codewords = tf.reshape(self._encoder(self.message(bits)), [-1, length])
        frame = materialize(tf.concat([codewords, bits[:, length:]], axis=1))
        return materialize(tf.gather(frame, self._order, axis=1))

    def decode(self, llrs: Tensor) -> Tensor:
        """The estimate of `message`."""
        ordered = materialize(
            tf.gather(materialize(llrs), self._inverse[: self.num_codewords * self.n], axis=1)
        )
        decoded = self._decoder(tf.reshape(ordered, [-1, self.n]))
        return tf.reshape(decoded, [-1, self.num_codewords, self.k])
