"""A fit's Jacobians in forms that can be kept: small, and safe from a model that moves on."""

from __future__ import annotations

import numpy as np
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
