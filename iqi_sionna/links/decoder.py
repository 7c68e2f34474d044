"""Sionna's sum-product decoding, which ends for a codeword once it satisfies its checks."""

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder

from iqi_sionna._support.backend import Tensor, is_on_gpu, materialize
from iqi_sionna.links.chunks import in_chunks, split

# A CPU iterates on this many codewords until the last is done. Fewer wait less for one that fails;
# more fill its vectors better.
CODEWORDS_AT_ONCE = 32
# Sionna's bounds on the hyperbolic tangents, which keep a quotient and a logarithm finite.
_LEAST, _MOST = 1e-12, 1 - 1e-7


class EarlyStoppingDecoder:
    """From LLRs `[codeword, n]` to bits `[codeword, k]`, on the graph of Sionna's `decoder`.

    A codeword keeps its first valid decision, so it does not depend on those decoded beside it.
    """

    def __init__(self, decoder: LDPC5GDecoder) -> None:
        self._code, self._limit = decoder.encoder, float(decoder.llr_max)
        self._iterations = int(decoder.num_iter)
        self._num_checks, self._num_bits = decoder.pcm.shape
        self._check, self._bit = (x.astype(np.int32) for x in decoder.pcm.nonzero())

    def __call__(self, llrs: Tensor) -> Tensor:
        total = llrs.shape[0] or tf.shape(llrs)[0]
        most = None if is_on_gpu() else CODEWORDS_AT_ONCE
        count, size = (1, total) if most is None else (split(total, most)[0], most)
        # The all-zero word fills the last piece, and is valid at once.
        padded = tf.pad(llrs, [(0, count * size - total), (0, 0)], constant_values=-self._limit)
        pieces = materialize(tf.reshape(padded, [count, size, self._code.n]))
        like = tf.TensorSpec([self._code.k], llrs.dtype)
        bits = in_chunks(lambda i, _: self._decode(pieces[i]), count * size, most, like)
        return bits[:total]

    def _decode(self, llrs: Tensor) -> Tensor:
        prior = materialize(self._priors(llrs))

        def iterate(
            beliefs: Tensor, to_bits: Tensor, is_done: Tensor, bits: Tensor
        ) -> tuple[Tensor, ...]:
            to_bits = self._from_checks(beliefs - to_bits)
            total = materialize(
                prior + tf.math.unsorted_segment_sum(to_bits, self._bit, self._num_bits)
            )
            beliefs = materialize(tf.gather(total, self._bit))
            ones = materialize(tf.cast(beliefs <= 0, llrs.dtype))
            parity = tf.math.unsorted_segment_sum(ones, self._check, self._num_checks)
            is_valid = tf.reduce_sum(materialize(parity - 2 * tf.floor(parity / 2)), axis=0) == 0
            bits = tf.where(is_done, bits, tf.cast(total[: self._code.k] <= 0, llrs.dtype))
            return beliefs, to_bits, is_done | is_valid, bits

        beliefs = tf.gather(prior, self._bit)
        undone, zeros = tf.zeros_like(prior[0], tf.bool), tf.zeros_like(prior[: self._code.k])
        *_, bits = tf.while_loop(
            lambda _, __, is_done, ___: ~tf.reduce_all(is_done),
            iterate,
            (beliefs, tf.zeros_like(beliefs), undone, zeros),
            maximum_iterations=self._iterations,
        )
        return tf.transpose(bits)

    def _priors(self, llrs: Tensor) -> Tensor:
        """`log P(0) / P(1)` of the graph's bits, `[bit, codeword]`. 5G does not send them all."""
        code = self._code
        sent = -tf.clip_by_value(tf.transpose(llrs), -self._limit, self._limit)
        filler = code.k_ldpc - code.k
        unsent = self._num_bits - filler - code.n - 2 * code.z
        heard = tf.pad(sent, [(2 * code.z, unsent), (0, 0)])
        known = tf.pad(heard[: code.k], [(0, filler), (0, 0)], constant_values=self._limit)
        return tf.concat([known, heard[code.k :]], axis=0)

    def _from_checks(self, to_checks: Tensor) -> Tensor:
        tangents = tf.tanh(tf.clip_by_value(to_checks, -self._limit, self._limit) / 2)
        tangents = materialize(
            tf.where(tangents == 0, tf.constant(_LEAST, tangents.dtype), tangents)
        )
        products = tf.math.unsorted_segment_prod(tangents, self._check, self._num_checks)
        others = tf.clip_by_value(
            materialize(tf.gather(products, self._check)) / tangents, -_MOST, _MOST
        )
        return materialize(tf.math.log((1 + others) / (1 - others)))
