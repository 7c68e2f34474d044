"""The checks of a 5G LDPC code, as tables of indices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

# Each row of the base graph stands for `z` checks. The first rows form its core, which every rate
# uses, and the bits of the first columns are never sent (3GPP TS 38.212, 5.3.2 and 5.4.2.1).
CORE_ROWS, PUNCTURED_COLUMNS = 4, 2


def parity_checks(encoder: Any) -> sparse.csr_array:
    """Return `[check, bit]` for Sionna's `LDPC5GEncoder`, with the `k` information bits first.

    It leaves out the filler bits, which are zero, and the checks whose own parity bit is not sent.
    """
    k, filled, z = encoder.k, encoder.k_ldpc, encoder.z
    count = max(PUNCTURED_COLUMNS * z + encoder.n - k, CORE_ROWS * z)
    return sparse.csr_array(encoder.pcm)[:count][:, np.r_[:k, filled : filled + count]].astype(int)


def members(matrix: Any) -> NDArray[np.int32]:
    """Return the columns of each row's entries, `[entry, row]`.

    Shorter rows are filled up with the number of columns.
    """
    rows = sparse.csr_array(matrix)
    rows.eliminate_zeros()
    degrees = np.diff(rows.indptr)
    table = np.full((len(degrees), max(degrees.max(), 1)), rows.shape[1], np.int32)
    table[np.arange(table.shape[1]) < degrees[:, None]] = rows.indices
    return table.T
