"""A fast decoder for Sionna's 5G LDPC code."""

import math
import operator
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops
from numpy.typing import NDArray
from scipy import sparse
from sionna.phy.fec.ldpc import LDPC5GEncoder

from iqi_sionna._support.checks import whole
from iqi_sionna.backend.tensors import (
    Tensor,
    compiled,
    constant,
    eagerly,
    in_pieces,
    is_compiling,
    is_on_gpu,
    materialize,
    repeat_until,
    take_rows,
    to_numpy,
)
from iqi_sionna.layers.coding.graph import CORE_ROWS, PUNCTURED_COLUMNS, members, parity_checks
from iqi_sionna.layers.core.base import PhyLayer, serializable

# Sionna's default, and its bound on an LLR.
NUM_ITERATIONS, MOST_LLR = 20, 20.0
# Sionna's bounds on a hyperbolic tangent and on a message, which keep both finite.
_LEAST, _MOST_ODDS = 1e-12, 2e7
# Beyond the core, the rows form at most so many groups. More converge a little sooner; fewer
# compile sooner.
_GROUPS = 8
# So many passes over the groups decode as well as `NUM_ITERATIONS` over all checks at once. One
# more gains 0.05 dB.
_PASSES = 11
# From this LLR, a bit does not make its codeword look any easier.
_SURE_LLR = 4.0
# Compiled code for a CPU iterates on so many codewords until the last is done. Fewer wait less for
# one that fails; more fill its vectors better.
CODEWORDS_AT_ONCE = 32


class _Group(NamedTuple):
    """Checks that are updated at once."""

    # `[edge of the check, check]`: the bit at each edge. A bit beyond the last fills them up.
    bits: NDArray[np.int32]
    # `[edge of the bit, bit]`: the positions of each bit's edges in `bits`, or else its size.
    edges: NDArray[np.int32]

    @classmethod
    def of(cls, checks: sparse.csr_array) -> "_Group":
        bits, count = members(checks), checks.shape[1]
        positions = np.flatnonzero(bits < count)
        ones = np.ones(len(positions)), (bits.ravel()[positions], positions)
        return cls(bits, members(sparse.coo_array(ones, (count + 1, bits.size))))

    def update(self, totals: Tensor, to_bits: Tensor) -> tuple[Tensor, Tensor]:
        """Return `log P(0) / P(1)` of all bits, and these checks' messages, after the tanh rule."""
        tangents = ops.tanh((_rows(totals, self.bits) - to_bits) / 2)
        tangents = materialize(ops.where(ops.abs(tangents) < _LEAST, _LEAST, tangents))
        # With `o` for the product of the others' tangents, a message is `log((1 + o) / (1 - o))`.
        product = materialize(_product(tangents))
        odds = ops.abs((tangents + product) / (tangents - product))
        change = materialize(ops.log(ops.clip(odds, 1 / _MOST_ODDS, _MOST_ODDS)) - to_bits)
        # A scatter would add in no fixed order on a GPU, and is not vectorised on a CPU.
        has_edge = constant(self.edges[..., None] < self.bits.size, totals.dtype)
        edges = ops.reshape(change, (self.bits.size, -1))
        arriving = _rows(edges, self.edges % self.bits.size) * has_edge
        return materialize(sum(ops.unstack(arriving), totals)), to_bits + change


def _rows(x: Tensor, indices: NDArray[np.int32]) -> Tensor:
    return take_rows(x, constant(indices, "int32"))


def _product(x: Tensor) -> Tensor:
    return reduce(operator.mul, ops.unstack(x))


@serializable
class LDPCDecoder(PhyLayer):
    """Decodes Sionna's 5G LDPC code like `LDPC5GDecoder(encoder)`, in a fraction of its time.

    It runs the same sum-product rule. On a CPU it takes the checks group by group, so that each
    group uses what the earlier ones have found, and needs fewer passes. A codeword keeps its first
    decision that satisfies all checks, and so does not depend on those beside it. For soft outputs
    or gradients, use Sionna's decoder.

    Args:
        encoder: Sionna's `LDPC5GEncoder`, with or without its interleaver.
        num_iter: it decodes about as well as Sionna's decoder with so many iterations.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Input: LLRs `[batch, ..., n]`, `log P(1) / P(0)`.

    Output: the information bits `[batch, ..., k]`, or NaN for a codeword with NaN among its LLRs.

    >>> encoder = LDPC5GEncoder(k=40, n=120)
    >>> llrs = 8 * encoder(ops.ones((1, 40))).numpy() - 4
    >>> llrs[0, :5] *= -1
    >>> int(ops.sum(LDPCDecoder(encoder)(llrs)))
    40
    """

    def __init__(
        self,
        encoder: LDPC5GEncoder,
        *,
        num_iter: int = NUM_ITERATIONS,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(precision=precision, **kwargs)
        if not isinstance(encoder, LDPC5GEncoder):
            raise ValueError(f"encoder must be Sionna's LDPC5GEncoder, got {encoder!r}")
        self.num_iter = whole("num_iter", num_iter, 1)
        self.k, self.n, self._z = int(encoder.k), int(encoder.n), int(encoder.z)
        self._checks, width = parity_checks(encoder), encoder.num_bits_per_symbol
        with eagerly():
            self._order = None if width is None else to_numpy(encoder.out_int_inv).astype(np.int32)
        # Base graph 1 has 22 columns of information bits, and base graph 2 has 10.
        graph = "bg1" if encoder.k_ldpc == 22 * self._z else "bg2"
        code = {"k": self.k, "n": self.n, "num_bits_per_symbol": width and int(width), "bg": graph}
        self.remember(encoder=code, num_iter=self.num_iter)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**{**config, "encoder": LDPC5GEncoder(**config["encoder"])})

    @property
    def compute_dtype(self) -> str:
        return self.rdtype

    variable_dtype = compute_dtype

    def _check_symbolic_signals(self, *_: Any) -> None:
        """LLRs are real."""

    def compute_output_spec(self, inputs: Tensor) -> keras.KerasTensor:
        if len(inputs.shape) < 2 or inputs.shape[-1] != self.n:
            raise self.shape_error(f"LLRs [batch, ..., {self.n}]", inputs.shape)
        return keras.KerasTensor((*inputs.shape[:-1], self.k), self.rdtype)

    def call(self, inputs: Tensor) -> Tensor:
        self.compute_output_spec(inputs)
        return self._run(ops.stop_gradient(ops.cast(inputs, self.rdtype)))

    @cached_property
    def _run(self) -> Any:
        def run(llrs: Tensor) -> Tensor:
            bits = self.decode(ops.reshape(llrs, (-1, self.n)))
            bits = ops.reshape(bits, (*ops.shape(llrs)[:-1], self.k))
            return ops.where(ops.any(ops.isnan(llrs), axis=-1, keepdims=True), np.nan, bits)

        return compiled(run)

    def decode(self, llrs: Tensor) -> Tensor:
        """Return what `call` does for `[codeword, n]`, without its search for NaN."""
        if is_on_gpu() or not is_compiling():
            return ops.transpose(self._decode_columns(ops.transpose(llrs)))
        total, size = ops.shape(llrs)[0], CODEWORDS_AT_ONCE
        count, llrs = (total + size - 1) // size, materialize(llrs)
        # Codewords that look equally hard go together, so that few wait for one that fails.
        order = ops.argsort(ops.sum(ops.minimum(ops.abs(llrs), _SURE_LLR), axis=1))
        # The easiest fills up the last piece.
        filled = take_rows(order, ops.minimum(ops.arange(count * size), total - 1))
        pieces = ops.reshape(materialize(take_rows(llrs, filled)), (count, size, self.n))
        pieces = materialize(ops.reshape(ops.swapaxes(pieces, 1, 2), (-1, size)))

        bits = in_pieces(self._decode_columns, pieces, self.n, self.k)
        bits = ops.swapaxes(ops.reshape(bits, (count, self.k, size)), 1, 2)
        return take_rows(materialize(ops.reshape(bits, (-1, self.k))), ops.argsort(order))

    def _schedule(self) -> tuple[list[_Group], int]:
        """Return the groups and the most passes. A GPU takes all checks at once, in few kernels."""
        if is_on_gpu():
            return [_Group.of(self._checks)], self.num_iter
        rows = math.ceil(self._checks.shape[0] / self._z)
        later = np.linspace(CORE_ROWS, rows, min(rows - CORE_ROWS, _GROUPS) + 1).round()
        bounds = self._z * np.r_[:CORE_ROWS, later].astype(int)
        groups = [_Group.of(self._checks[first:end]) for first, end in pairwise(bounds)]
        return groups, math.ceil(_PASSES * self.num_iter / NUM_ITERATIONS)

    def _decode_columns(self, llrs: Tensor) -> Tensor:
        """Return the bits `[k, codeword]` for LLRs `[n, codeword]`."""
        (groups, passes), all_checks = self._schedule(), members(self._checks)
        prior = materialize(self._priors(llrs))

        def iterate(state: Any) -> Any:
            (is_done, totals, messages, bits), after = state, []
            for group, to_bits in zip(groups, messages, strict=True):
                totals, to_bits = group.update(totals, to_bits)
                after.append(to_bits)
            signs = materialize(1 - 2 * ops.cast(totals <= 0, self.rdtype))
            is_valid = ops.min(materialize(_product(_rows(signs, all_checks))), axis=0) > 0
            bits = ops.where(is_done, bits, (1 - signs[: self.k]) / 2)
            return is_done | is_valid, totals, tuple(after), bits

        silent = tuple(ops.zeros_like(_rows(prior, group.bits)) for group in groups)
        start = ops.zeros_like(prior[0], "bool"), prior, silent, ops.zeros_like(prior[: self.k])
        return repeat_until(passes, iterate, start)[-1]

    def _priors(self, llrs: Tensor) -> Tensor:
        """Return `log P(0) / P(1)` of all bits, and of a known zero that fills up short checks."""
        llrs = llrs if self._order is None else _rows(llrs, self._order)
        first = PUNCTURED_COLUMNS * self._z
        unsent = (first, self._checks.shape[1] - first - self.n), (0, 0)
        heard = ops.pad(-ops.clip(llrs, -MOST_LLR, MOST_LLR), unsent)
        return ops.pad(heard, [(0, 1), (0, 0)], constant_values=10 * MOST_LLR)
