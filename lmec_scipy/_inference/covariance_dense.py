"""Z (ZᵀJᵀJ Z)⁻¹ Zᵀ from a pivoted QR of the active rows A and an SVD of J Z.

Each row of A and each column of J Z is divided by its own error first. A pivot or a singular
value near 1 is then noise, whether the derivatives are exact or differenced.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr, solve_triangular, svd

from .._linalg.matrices import EPS, Array, largest

#: What is within this many expected errors of zero counts as zero.
MARGIN = 10.0


class DenseInverse:
    """`fit_error` is the error of each column of J, and `row_error` that of each unit row of A."""

    def __init__(self, fit: Array, rows: Array, fit_error: Array, row_error: Array) -> None:
        basis, basis_error = _null_space(rows / row_error[:, None])
        error = fit_error + basis_error * np.linalg.norm(fit, axis=0)
        error = np.sqrt(error**2 @ basis**2)
        basis = basis / np.where(error > 0, error, EPS)
        values, directions = _singular(fit @ basis)
        self.rank = int(np.count_nonzero(values > MARGIN))
        self.root = basis @ directions[: self.rank].T / values[: self.rank]
        # Noise tilts the null space towards each parameter by about its standard deviation.
        null = basis @ directions[self.rank :].T
        share = np.linalg.norm(null, axis=1)
        self._unknown = share > MARGIN * np.linalg.norm(self.root, axis=1)
        #: The directions that nothing determines. `root` times its transpose is the inverse.
        self.null = null * self._unknown[:, None]

    def block(self, chosen: Array, diagonal: bool) -> tuple[Array, Array]:
        """The chosen rows and columns, or their diagonal; and which of them are undetermined."""
        root = self.root[chosen]
        return (root * root).sum(axis=1) if diagonal else root @ root.T, self._unknown[chosen]


def _null_space(rows: Array) -> tuple[Array, float]:
    """A basis that eliminates one variable for each independent row, and its relative error."""
    size = rows.shape[1]
    if not largest(rows.ravel()) > MARGIN:
        return np.eye(size), 0.0
    triangle, order = qr(rows, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(triangle.diagonal()) > MARGIN))
    inverse = solve_triangular(triangle[:rank, :rank], np.eye(rank))
    eliminated, error = -inverse @ triangle[:rank, rank:], np.linalg.norm(inverse, axis=1)
    # A parameter that the constraints alone settle gets a variance of exactly zero.
    eliminated[np.abs(eliminated) <= error[:, None]] = 0.0
    basis = np.empty((size, size - rank))
    basis[order] = np.vstack([eliminated, np.eye(size - rank)])
    return basis, largest(error[eliminated.any(axis=1)])


def _singular(matrix: Array) -> tuple[Array, Array]:
    """The singular values, and all the right singular vectors as rows."""
    if not matrix.size:
        return np.empty(0), np.eye(matrix.shape[1])
    _, values, directions = svd(np.linalg.qr(matrix, mode="r"), lapack_driver="gesvd")
    return values, directions
