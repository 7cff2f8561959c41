"""A fit's Jacobians in forms that can be kept: small, and safe from a model that moves on."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array, Matrix, to_dense

#: A matrix of up to this many entries may be made dense.
DENSE_ENTRIES = 10**7
#: An operator with up to this many columns is read at once: that costs less than the fit did.
FEW_COLUMNS = 50
#: Rows taken at a time from a tall matrix. One with fewer is kept as it is.
BLOCK_ROWS = 2**14
#: Products may differ by this share of their size from call to call, as in float32 on threads.
REPEATABLE = 1e-5


def kept(matrix: Matrix) -> Matrix:
    """An operator may read its model's present state: take its entries, or note what it does."""
    if not isinstance(matrix, LinearOperator):
        return matrix
    rows, columns = matrix.shape
    if not (rows and columns):
        return np.zeros(matrix.shape)
    few = columns <= FEW_COLUMNS and rows * columns <= DENSE_ENTRIES
    return to_dense(matrix) if few else Witnessed(matrix)


class Witnessed(LinearOperator):
    """An operator that can tell whether its products are still what they were."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(float, operator.shape)
        self._operator = operator
        self._witness = self._probe()

    def _matvec(self, v: Array) -> Array:
        return self._operator.matvec(v)

    def _rmatvec(self, v: Array) -> Array:
        return self._operator.rmatvec(v)

    def _probe(self) -> Array:
        """An entry for each column, so that no parameter hides behind the units of another."""
        return self.rmatvec(np.random.default_rng(0).standard_normal(self.shape[0]))

    def changed(self) -> bool:
        # The odd entry that cancels by chance differs by more, and is allowed for by the median.
        sizes = np.abs(self._witness)
        allowed = REPEATABLE * np.maximum(sizes, np.median(sizes))
        return not (np.abs(self._probe() - self._witness) <= allowed).all()


def portable(value: Matrix) -> Matrix:
    """An operator holds functions, which do not pickle; a small one is kept as its entries."""
    if not isinstance(value, LinearOperator):
        return value
    rows, columns = value.shape
    if not 0 < max(rows, columns) * columns <= DENSE_ENTRIES:
        return None
    return None if isinstance(value, Witnessed) and value.changed() else to_dense(value)


def is_tall(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) and len(matrix) > max(BLOCK_ROWS, 4 * matrix.shape[1])


def triangle(matrix: Array) -> Array:
    """R of the QR factors. It has the matrix's RᵀR, which is all that a covariance needs."""
    upper, rows = matrix[:0], max(BLOCK_ROWS, matrix.shape[1])
    for first in range(0, len(matrix) if matrix.size else 0, rows):
        upper = np.asarray(np.linalg.qr(np.vstack([upper, matrix[first : first + rows]]), "r"))
    return upper


def condensed(matrix: sp.csr_array) -> sp.csr_array:
    """The same for a sparse matrix: rows of one pattern give way to their R, if that is shorter.

    So a data set of a global fit comes to as many rows as it has parameters.
    """
    matrix = sp.csr_array(matrix).sorted_indices()
    lengths = np.diff(matrix.indptr)
    # Sums of random integers, which wrap round, tell the patterns apart but for 1 pair in 2⁶⁴.
    codes = np.random.default_rng(0).integers(2**64, size=matrix.shape[1], dtype=np.uint64)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(codes[matrix.indices])])
    patterns = np.diff(sums[matrix.indptr])
    order = np.argsort(patterns, kind="stable")
    _, firsts, counts = np.unique(patterns[order], return_index=True, return_counts=True)
    widths = lengths[order[firsts]]
    tall = counts > widths
    parts = [matrix[np.sort(order[np.repeat(~tall, counts)])]]
    for count, width in np.unique(np.column_stack([counts, widths])[tall & (widths > 0)], axis=0):
        rows = order[firsts[(counts == count) & (widths == width), None] + np.arange(count)]
        entries = matrix.indptr[rows][..., None] + np.arange(width)
        upper = np.asarray(np.linalg.qr(matrix.data[entries], "r")).ravel()
        columns, ends = matrix.indices[entries[:, :width]], np.arange(0, upper.size + 1, width)
        parts.append(sp.csr_array((upper, columns.ravel(), ends), (ends.size - 1, matrix.shape[1])))
    return sp.csr_array(sp.vstack(parts))
