"""Chosen columns of Z (ZᵀJᵀJ Z)⁻¹ Zᵀ, by sparse solves that form neither Z nor JᵀJ.

    [ t I   Jᵀ    Aᵀ    ] [u]   [t e]
    [ J    -t I         ] [.] = [ 0 ]      gives      u = t² (JᵀJ + AᵀA / w² + t² I)⁻¹ e.
    [ A          -t w² I] [.]   [ 0 ]

With t and w just above the errors of J and A, u / t² is the column wanted. The part of e that
nothing determines passes into u unchanged, and that shows it up.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._linalg.factorization import ordering
from .._linalg.matrices import Array, largest
from .._model.problem import scale_rows

#: The least t and w: the system's condition number is about 1 / t.
LEAST_DAMPING = 1e-11
#: t and w over the errors of J and A. Noise then moves a variance by the square of its reciprocal.
MARGIN = 100.0
#: The least w if some rows are redundant: rounding between them must not act as one more row.
REDUNDANT_DELTA = 1e-8
#: Right-hand sides solved at once. As random probes they count up to half as many null vectors.
BATCH = 16
#: A row with more than this many times √size entries belongs to a parameter that many rows share.
LONG_ROW = 2.0
#: Such a row fills the factors if it is an early pivot. Scaled by this, it is chosen last.
DEMOTION = 2.0**-100


class SparseInverse:
    """Has the interface of `DenseInverse`."""

    def __init__(
        self, fit: sp.csr_array, rows: sp.csr_array, fit_error: Array, row_error: Array
    ) -> None:
        # A column that is all noise must not set the threshold for the rest.
        error = max(float(np.quantile(fit_error, 0.99)), largest(row_error))
        self._damping = damping = max(MARGIN * error, LEAST_DAMPING)
        independent = rows.shape[0]
        if independent:
            threshold = max(MARGIN * largest(row_error), LEAST_DAMPING)
            independent -= _Filter(rows.T, threshold, np.ones(rows.shape[1])).nullity()
        least = LEAST_DAMPING if independent == rows.shape[0] else REDUNDANT_DELTA
        delta = np.maximum(MARGIN * row_error, least)
        weights = np.concatenate([np.ones(fit.shape[0]), delta**2])
        self._filter = _Filter(sp.vstack([fit, rows]), damping, weights)
        self.rank = fit.shape[1] - independent - self._filter.nullity()

    def block(self, chosen: Array, diagonal: bool) -> tuple[Array, Array]:
        block = np.empty(chosen.size if diagonal else (chosen.size, chosen.size))
        unknown = np.empty(chosen.size, dtype=bool)
        for first in range(0, chosen.size, BATCH):
            batch = slice(first, first + BATCH)
            own = chosen[batch], np.arange(chosen[batch].size)
            units = np.zeros((self._filter.size, own[1].size))
            units[own] = 1.0
            passed = self._filter(units)
            # ‖u‖² / eᵀu is the share of the variance that only the damping keeps finite.
            variance = np.maximum(passed[own], 0.0)
            unknown[batch] = (passed**2).sum(axis=0) > 0.5 * variance + self._damping**2
            block[batch] = variance if diagonal else passed[chosen].T
        return (block + block.T) / (2 * self._damping**2), unknown


class _Filter:
    """Applies t² (Bᵀ W⁻¹ B + t² I)⁻¹, which is nearly the projector on the null space of B."""

    def __init__(self, matrix: sp.csr_array, damping: float, weights: Array) -> None:
        self.size, self._damping = matrix.shape[1], damping
        blocks = (
            [damping * sp.identity(self.size), matrix.T],
            [matrix, sp.diags(-damping * weights)],
        )
        system = sp.csr_array(sp.bmat(blocks))
        long = np.diff(system.indptr) > LONG_ROW * system.shape[0] ** 0.5
        self._row_scale = np.where(long, DEMOTION, 1.0)
        # Shared parameters go last. Older versions of SuperLU do not see that they are dense.
        short = np.flatnonzero(~long)
        core = sp.csc_array(abs(system[short][:, short]) + sp.identity(short.size))
        self._order = np.concatenate([short[ordering(core, "COLAMD")], np.flatnonzero(long)])
        system = scale_rows(system, self._row_scale)
        self._system, system = system, sp.csc_matrix(system[self._order][:, self._order])
        system.indices, system.indptr = system.indices.astype("i"), system.indptr.astype("i")
        self._factors = splu(system, "NATURAL")

    def _solve(self, rhs: Array) -> Array:
        solution = np.empty(rhs.shape)
        solution[self._order] = self._factors.solve(rhs[self._order])
        return solution

    def __call__(self, vectors: Array) -> Array:
        rhs = np.zeros((self._system.shape[0], vectors.shape[1]))
        rhs[: self.size] = self._damping * self._row_scale[: self.size, None] * vectors
        solution = self._solve(rhs)
        solution += self._solve(rhs - self._system @ solution)
        return solution[: self.size]

    def nullity(self) -> int:
        """Counted where it is small; otherwise estimated, as the projector's trace."""
        probes = np.random.default_rng(0).standard_normal((self.size, BATCH))
        passed = self(probes)
        strengths = np.linalg.eigvalsh(passed.T @ passed)
        count = int(np.count_nonzero(strengths > 0.25))
        return count if count <= BATCH // 2 else max(count, round(strengths.mean()))
