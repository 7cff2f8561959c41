"""Group the columns of a sparse matrix so that no two in a group share a row.

One evaluation then differences a whole group (Curtis, Powell and Reid).
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

# Each row keeps one bit a colour. Rows so long that all these would pass 64 MB are set aside.
MAX_BITS = 2**29


def colour_columns(pattern: csr_array) -> np.ndarray:
    """Return a colour for each column, counted from 0, by first fit. The indices are sorted."""
    m, n = pattern.shape
    lengths = np.diff(pattern.indptr)
    longest, ends = lengths.max(initial=1), pattern.indptr[1:][lengths > 0]
    spans = pattern.indices[ends - 1] - pattern.indices[ends - lengths[lengths > 0]]
    if (spans < longest).all():  # A full band takes the fewest colours that any pattern could.
        return np.arange(n) % longest
    by_column = pattern.tocsc()
    # Two columns that each fill more than half of the rows always clash: no search is needed.
    alone = np.diff(by_column.indptr) > m / 2
    alone[pattern.indices[np.repeat(lengths > MAX_BITS / max(m, 1), lengths)]] = True

    starts, all_rows = by_column.indptr.tolist(), by_column.indices.tolist()
    in_row = [0] * m
    chosen = []
    for column in np.flatnonzero(~alone).tolist():
        rows = all_rows[starts[column] : starts[column + 1]]
        taken = 0
        for row in rows:
            taken |= in_row[row]
        first_free = ~taken & (taken + 1)
        for row in rows:
            in_row[row] |= first_free
        chosen.append(first_free.bit_length() - 1)

    colours = np.empty(n, dtype=np.intp)
    colours[~alone] = chosen
    colours[alone] = max(chosen, default=-1) + 1 + np.arange(alone.sum())
    return colours
