"""Entries of C = Z (ZᵀJᵀJ Z)⁻¹ Zᵀ, from sparse factors that form neither Z nor JᵀJ.

With T a diagonal just above the errors of the columns, and s its least entry,

    [ T²/s   Jᵀ    Aᵀ ] [c]   [e/s]
    [ J     -s I      ] [.] = [ 0 ]      gives      c = Z (Zᵀ(JᵀJ + T²) Z)⁻¹ Zᵀ e.
    [ A               ] [.]   [ 0 ]

The determinant has a factor σ² + t² for each singular value σ of J Z. So if T² is doubled, the
determinant doubles once for each σ well below t, which counts them however many they are. The
pivots that double are those of the columns which depend on earlier ones.

The same test on Aᵀ finds the redundant rows. They are dropped, and so are the dependent columns,
which changes no variance of anything that the data determine.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, largest
from .covariance_dense import NEGLIGIBLE
from .jacobians import DENSE_ENTRIES, condensed
from .sparse_lu import PivotedLU

#: The least t. The system's condition number is about 1 / t, which leaves a pivot five digits.
LEAST_DAMPING = 1e-11
#: t over the error of its column. Noise then moves the count by the square of its reciprocal.
MARGIN = 100.0
#: Right-hand sides solved at once. This many random ones miss a null vector once in 10⁷ times.
BATCH = 8
#: The whole diagonal costs about as much as this many solves.
DIAGONAL_SOLVES = 50


class SparseInverse:
    """Has the interface of `DenseInverse`."""

    def __init__(
        self, fit: sp.csr_array, rows: sp.csr_array, fit_error: Array, row_error: Array
    ) -> None:
        size, fit = fit.shape[1], condensed(fit)
        if rows.shape[0]:
            rows = rows[_Damped(rows.T, sp.csr_array((0, rows.shape[0])), row_error).independent()]
        error = fit_error + largest(row_error)
        self._system = system = _Damped(fit, rows, error)
        kept = system.independent()
        self.rank = kept.size - rows.shape[0]
        self._place = np.full(size, -1)
        self._place[kept] = np.arange(kept.size)
        self._null = np.zeros((size, 0))
        self.blurred = bool(kept.size < size and MARGIN * largest(error) > NEGLIGIBLE)
        if kept.size < size:
            self._null = system.null_vectors()
            self._system = _Damped(fit[:, kept], rows[:, kept], error[kept])

    def block(self, chosen: Array, diagonal: bool) -> tuple[Array, Array]:
        places = self._place[chosen]
        kept = np.flatnonzero(places >= 0)
        block = np.zeros(chosen.size if diagonal else (chosen.size, chosen.size))
        if diagonal:
            block[kept] = self._system.variances(places[kept])
        else:
            block[np.ix_(kept, kept)] = self._system.covariances(places[kept])
        variances = block if diagonal else block.diagonal()
        # Noise tilts the null space towards a parameter by less than its standard deviation.
        return block, (self._null[chosen] ** 2).sum(axis=1) > variances + 1

    def directions(self, chosen: Array) -> tuple[Array, Array]:
        """`root` and `null` for the chosen parameters."""
        block, unknown = self.block(chosen, diagonal=False)
        deviations = np.sqrt(block.diagonal())[:, None]
        scale = np.where(deviations > 0, deviations, 1.0)
        values, vectors = np.linalg.eigh(block / scale / scale.T)
        root = deviations * vectors * np.sqrt(np.maximum(values, 0))
        return root, self._null[chosen] * unknown[:, None]


class _Damped:
    """The system above, for independent `rows`, and columns with these errors."""

    def __init__(self, fit: sp.csr_array, rows: sp.csr_array, error: Array) -> None:
        self._fit, self._size = fit, error.size
        self._damping = np.maximum(MARGIN * error, LEAST_DAMPING)
        self._least = least = self._damping.min(initial=1.0)
        both = sp.vstack([fit, rows])
        diagonal = [
            self._damping**2 / least,
            np.full(fit.shape[0], -least),
            np.zeros(rows.shape[0]),
        ]
        beside = sp.bmat([[None, both.T], [both, None]])
        self._factors = PivotedLU(sp.csr_array(beside + sp.diags(np.concatenate(diagonal))))

    def _inverse(self, vectors: Array) -> Array:
        return self._factors.solve(vectors / self._least)[: self._size]

    def null_vectors(self) -> Array:
        """Random ones. Times T, the sum of their outer products is about the projector."""
        probes = np.random.default_rng(0).standard_normal((self._size, BATCH))
        return self._inverse(self._damping[:, None] * probes) / BATCH**0.5

    def independent(self) -> Array:
        """The columns that remain when one is dropped for each null vector."""
        if np.linalg.norm(self._damping[:, None] * self.null_vectors()) < 0.1:
            return np.arange(self._size)
        doublings = np.log2(self._factors.pivot_ratios(self._damping**2 / self._least))
        nullity = round(doublings.sum())
        return np.sort(np.argsort(-doublings[: self._size])[nullity:])

    def variances(self, chosen: Array) -> Array:
        variances, whole = np.zeros(chosen.size), None
        if chosen.size > DIAGONAL_SOLVES:
            whole = self._factors.inverse_diagonal(self._size, DENSE_ENTRIES)
        if whole is not None:
            variances = whole[chosen] / self._least
        # Entries of C are good to a few roundings of 1, so the faintest take a solve as well.
        faint = np.flatnonzero(variances < LEAST_DAMPING)
        for first in range(0, faint.size, BATCH):
            batch = faint[first : first + BATCH]
            variances[batch] = self._columns(chosen[batch])[1]
        return variances

    def covariances(self, chosen: Array) -> Array:
        block, variances = np.empty((chosen.size, chosen.size)), np.empty(chosen.size)
        for first in range(0, chosen.size, BATCH):
            batch = slice(first, first + BATCH)
            columns, variances[batch] = self._columns(chosen[batch])
            block[batch] = columns[chosen].T
        np.fill_diagonal(block, variances)
        return (block + block.T) / 2 * np.outer(variances > 0, variances > 0)

    def _columns(self, chosen: Array) -> tuple[Array, Array]:
        """Those of C, and their variances as ‖J c‖², in which rounding is squared."""
        units = np.zeros((self._size, chosen.size))
        units[chosen, np.arange(chosen.size)] = 1.0
        columns = self._inverse(units)
        variances = ((self._fit @ columns) ** 2).sum(axis=0)
        # A parameter that the constraints alone settle gets a variance of exactly zero.
        return columns, np.where(variances > self._least**2, variances, 0.0)
