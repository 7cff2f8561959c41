"""Entries of C = Z (ZᵀJᵀJ Z)⁻¹ Zᵀ, from sparse factors that form neither Z nor JᵀJ.

With T a diagonal of dampings t just above the errors of the columns, and s the least of them,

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

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, largest
from .covariance_dense import MARGIN, NEGLIGIBLE
from .jacobians import DENSE_ENTRIES, condensed
from .sparse_lu import PivotedLU

#: The least t. The system's condition number is about 1 / t, which leaves a pivot five digits.
LEAST_DAMPING = 1e-11
#: Right-hand sides solved at once. This many random ones miss a null vector once in 10⁷ times.
BATCH = 8
#: The whole diagonal costs about as much as this many solves.
DIAGONAL_SOLVES = 50
#: A column with a larger error may hide a direction that is not negligible.
ROUGH = NEGLIGIBLE / MARGIN


class SparseInverse:
    """Has the interface of `DenseInverse`."""

    def __init__(
        self, fit: sp.csr_array, rows: sp.csr_array, fit_error: Array, row_error: Array
    ) -> None:
        size, fit = fit.shape[1], condensed(fit)
        if rows.shape[0]:
            needed = _Damped(rows.T, sp.csr_array((0, rows.shape[0])), row_error).independent()
            rows, row_error = rows[needed], row_error[needed]
        # The error of A tilts Z, and by more than its own size if A is not well conditioned.
        tilt = MARGIN * largest(row_error)
        #: A smaller variance is that of a parameter which the constraints alone settle.
        self._least_variance = max(tilt, LEAST_DAMPING) ** 2
        self._system = system = _Damped(fit, rows, fit_error + tilt)
        kept = system.independent()
        self.rank = kept.size - rows.shape[0]
        self.blurred = bool(kept.size < size and largest(fit_error) > ROUGH)
        #: It keeps such directions, which still add to the variances of the other parameters.
        self._sharper = None
        if self.blurred:
            self._sharper = SparseInverse(fit, rows, np.minimum(fit_error, ROUGH), row_error)
        self._null = system.null_vectors if kept.size < size else np.zeros((size, 0))
        self._place = np.full(size, -1)
        self._place[kept] = np.arange(kept.size)
        if kept.size and system.influence > NEGLIGIBLE:
            self._system = _Damped(fit[:, kept], rows[:, kept], np.zeros(kept.size))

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
        unknown = (self._null[chosen] ** 2).sum(axis=1) > variances + 1
        if self._sharper is not None:
            block, hidden = self._sharper.block(chosen, diagonal)
            return block, unknown | hidden
        varies = variances > self._least_variance
        return block * (varies if diagonal else np.outer(varies, varies)), unknown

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
        self._corner = self._damping**2 / least
        diagonal = self._corner, np.full(fit.shape[0], -least), np.zeros(rows.shape[0])
        both = sp.vstack([fit, rows])
        beside = sp.bmat([[None, both.T], [both, None]])
        self._factors = PivotedLU(sp.csr_array(beside + sp.diags(np.concatenate(diagonal))))

    def _inverse(self, vectors: Array) -> Array:
        return self._factors.solve(vectors / self._least)[: self._size]

    @cached_property
    def null_vectors(self) -> Array:
        """Random ones. Times T, the sum of their outer products is about the projector."""
        probes = np.random.default_rng(0).standard_normal((self._size, BATCH))
        return self._inverse(self._damping[:, None] * probes) / BATCH**0.5

    @property
    def influence(self) -> float:
        """About the norm of all the t² / (σ² + t²), by which the damping lowers a variance."""
        return float(np.linalg.norm(self._damping[:, None] * self.null_vectors))

    def independent(self) -> Array:
        """The columns that remain when one is dropped for each null vector."""
        if self.influence < 1 / MARGIN:
            return np.arange(self._size)
        once, twice = (np.log2(self._factors.pivot_ratios(k * self._corner)) for k in (1, 3))
        # A σ above t adds about t²/σ² to each count of doublings, which cancels in this sum. And
        # the noise in the σ of many null vectors must not add up to the loss of one.
        doublings = 3 * once - twice
        doublings[np.abs(doublings - 1) < 1 / MARGIN] = 1.0
        nullity = max(round(doublings.sum()), 0)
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
        return (block + block.T) / 2

    def _columns(self, chosen: Array) -> tuple[Array, Array]:
        """Those of C, and their variances as ‖J c‖², in which rounding is squared."""
        units = np.zeros((self._size, chosen.size))
        units[chosen, np.arange(chosen.size)] = 1.0
        columns = self._inverse(units)
        return columns, ((self._fit @ columns) ** 2).sum(axis=0)
