"""Sionna's sum-product decoding, which ends for a codeword once it satisfies its checks."""

from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from sionna.phy.fec.ldpc import LDPC5GDecoder

from iqi_sionna.backend.tensors import Tensor, is_on_gpu, materialize
from iqi_sionna.links.coding.chunks import in_chunks, split

# A CPU iterates on this many codewords until the last is done. Fewer wait less for one that fails;
# more fill its vectors better.
CODEWORDS_AT_ONCE = 32
# Sionna's bounds on the hyperbolic tangents, which keep a quotient and a logarithm finite.
_LEAST, _MOST = 1e-12, 1 - 1e-7


class _Nodes:
    """The checks or the bits of a code's graph, given the one at each edge.

    A GPU's scatter adds in no fixed order, so there each node gathers its edges instead.
    """

    def __init__(self, of_edge: NDArray[Any], count: int) -> None:
        self._of_edge, self.count = of_edge.astype(np.int32), count
        degrees = np.bincount(of_edge, minlength=count)
        self._has_edge = np.arange(degrees.max()) < degrees[:, None]
        self._edges = np.zeros(self._has_edge.shape, np.int32)
        self._edges[self._has_edge] = np.argsort(of_edge, kind="stable")

    def on_edges(self, x: Tensor) -> Tensor:
        return tf.gather(x, self._of_edge)

    def sums(self, x: Tensor) -> Tensor:
        if is_on_gpu():
            return tf.reduce_sum(self._gathered(x, 0), axis=1)
        return tf.math.unsorted_segment_sum(x, self._of_edge, self.count)

    def products(self, x: Tensor) -> Tensor:
        if is_on_gpu():
            return tf.reduce_prod(self._gathered(x, 1), axis=1)
        return tf.math.unsorted_segment_prod(x, self._of_edge, self.count)

    def _gathered(self, x: Tensor, filler: int) -> Tensor:
        taken = tf.gather(x, self._edges)
        return tf.where(self._has_edge[..., None], taken, tf.constant(filler, x.dtype))


class EarlyStoppingDecoder:
    """From LLRs `[codeword, n]` to bits `[codeword, k]`, on the graph of Sionna's `decoder`.

    A codeword keeps its first valid decision, so it does not depend on those decoded beside it.
    """

    def __init__(self, decoder: LDPC5GDecoder) -> None:
        self._code, self._limit = decoder.encoder, float(decoder.llr_max)
        self._iterations = int(decoder.num_iter)
        self._checks, self._bits = map(_Nodes, decoder.pcm.nonzero(), decoder.pcm.shape)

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
            total = materialize(prior + self._bits.sums(to_bits))
            beliefs = materialize(self._bits.on_edges(total))
            ones = materialize(tf.cast(beliefs <= 0, llrs.dtype))
            parity = self._checks.sums(ones)
            is_valid = tf.reduce_sum(materialize(parity - 2 * tf.floor(parity / 2)), axis=0) == 0
            bits = tf.where(is_done, bits, tf.cast(total[: self._code.k] <= 0, llrs.dtype))
            return beliefs, to_bits, is_done | is_valid, bits

        beliefs = self._bits.on_edges(prior)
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
        unsent = self._bits.count - filler - code.n - 2 * code.z
        heard = tf.pad(sent, [(2 * code.z, unsent), (0, 0)])
        known = tf.pad(heard[: code.k], [(0, filler), (0, 0)], constant_values=self._limit)
        return tf.concat([known, heard[code.k :]], axis=0)

    def _from_checks(self, to_checks: Tensor) -> Tensor:
        tangents = tf.tanh(tf.clip_by_value(to_checks, -self._limit, self._limit) / 2)
        tangents = materialize(
            tf.where(tangents == 0, tf.constant(_LEAST, tangents.dtype), tangents)
        )
        products = materialize(self._checks.on_edges(self._checks.products(tangents)))
        others = tf.clip_by_value(products / tangents, -_MOST, _MOST)
        return materialize(tf.math.log((1 + others) / (1 - others)))
