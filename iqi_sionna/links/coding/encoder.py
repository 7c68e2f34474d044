"""Sionna's 5G LDPC encoder, with the codewords side by side in the vector lanes."""

import operator
from functools import reduce
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray
from scipy import sparse
from sionna.phy.fec.ldpc import LDPC5GEncoder

from iqi_sionna.backend.tensors import Tensor, constant, materialize, take_rows
from iqi_sionna.layers.coding.graph import CORE_ROWS, PUNCTURED_COLUMNS, members, parity_checks


class ColumnEncoder:
    """From bits `[k, codeword]` to the sent ones `[n, codeword]`.

    Each round finds the bits that are the only unknown one of some check. The sum of the core's
    rows starts this off, as all but one column of parity bits cancel in it.
    """

    def __init__(self, encoder: LDPC5GEncoder) -> None:
        checks, z = parity_checks(encoder), encoder.z
        core: Any = sum(checks[row * z : (row + 1) * z] for row in range(CORE_ROWS))
        core.data %= 2
        checks = sparse.vstack([checks, core], "csr")
        checks.eliminate_zeros()
        # The bits in the order in which they are found, and for each round the terms of its bits.
        known: NDArray[Any] = np.arange(encoder.k)
        self._rounds = []
        while len(known) < checks.shape[1]:
            unknown = np.setdiff1d(np.arange(checks.shape[1]), known)
            solvable = checks[np.flatnonzero(checks[:, unknown].sum(axis=1) == 1)]
            found, rows = np.unique(members(solvable[:, unknown])[0], return_index=True)
            self._rounds.append(members(solvable[rows][:, known]))
            known = np.r_[known, unknown[found]]
        self._sent = np.argsort(known)[PUNCTURED_COLUMNS * z :][: encoder.n]

    def __call__(self, message: Tensor) -> Tensor:
        bits = ops.cast(message, "int8")
        for terms in self._rounds:
            with_zero = materialize(ops.pad(bits, [(0, 1), (0, 0)]))
            found = reduce(
                operator.xor, ops.unstack(take_rows(with_zero, constant(terms, "int32")))
            )
            bits = ops.concatenate([bits, materialize(found)], axis=0)
        sent = take_rows(materialize(bits), constant(self._sent, "int32"))
        return ops.cast(materialize(sent), message.dtype)
