"""Z (ZᵀJᵀJ Z)⁻¹ Zᵀ from a pivoted QR of the active rows A and an SVD of J Z.

Each row of A and each column of J Z is divided by its own error first. A pivot or a singular
value near 1 is then noise, whether the derivatives are exact or differenced.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.lapack import dgesvd

from .._linalg.matrices import EPS, GROUP_SIZE, Array, largest

#: What is within this many expected errors of zero counts as zero.
MARGIN = 10.0
#: The same for a singular value, where the errors rest on noise that was measured. Noise adds about
#: 1 to its square, so the standard errors are then right to 6 %.
MEASURED_MARGIN = 3.0
#: A part of a direction below this share of its length is taken to be none.
NEGLIGIBLE = 1e-4


class DenseInverse:
    """`fit_error` is the error of each column of J, and `row_error` that of each unit row of A."""

    def __init__(
        self, fit: Array, rows: Array, fit_error: Array, row_error: Array, measured: bool = False
    ) -> None:
        basis = None
        if rows.size:
            basis, basis_error = _null_space(rows / row_error[:, None])
            fit_error = fit_error + basis_error * np.linalg.norm(fit, axis=0)
            fit, fit_error = fit @ basis, np.sqrt(fit_error**2 @ basis**2)
        error = np.where(fit_error > 0, fit_error, EPS)
        values, directions = _singular(fit / error)
        directions /= error[:, None]
        directions = directions if basis is None else basis @ directions
        self.rank = rank = int((values > (MEASURED_MARGIN if measured else MARGIN)).sum())
        #: Times its transpose, the inverse; and the directions that nothing determines.
        self.root, self.null = directions[:, :rank] / values[:rank], directions[:, rank:]
        self._unknown = np.zeros(len(directions), bool)
        #: Whether the errors of J, and no redundancy, may be what leaves a direction undetermined.
        self.blurred = False
        if rank < values.size:
            self._sort_out(np.maximum(values[rank:], EPS * max(values[0], 1.0)))

    def _sort_out(self, values: Array) -> None:
        """Find which parameters the weak directions, of these singular values, leave undetermined.

        Noise tilts such a direction towards each parameter by up to its standard deviation. But a
        part that is not plainly that may be real, and its variance is then kept: so to call one
        parameter undetermined does not shrink the error of another.
        """
        weak, deviations = self.null, np.linalg.norm(self.root, axis=1)
        self._unknown = np.linalg.norm(weak, axis=1) > MARGIN * deviations
        lengths = np.linalg.norm(weak, axis=0)
        real = np.abs(weak) > np.minimum(deviations[:, None], NEGLIGIBLE * lengths)
        kept = (real & ~self._unknown[:, None]).any(axis=0)
        self.root = np.hstack([self.root, weak[:, kept] / values[kept]])
        self.null = weak * self._unknown[:, None]
        self.blurred = bool((values > NEGLIGIBLE * lengths).any())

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
    """A singular value for each column, and the right singular vectors as columns."""
    rows, columns = matrix.shape
    values = np.zeros(columns)
    if not matrix.size:
        return values, np.eye(columns)
    if matrix.size > GROUP_SIZE:  # The left vectors are not wanted, and would be large.
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    _, values[:rows], directions, _ = dgesvd(matrix, full_matrices=rows < columns)
    return values, directions.T
