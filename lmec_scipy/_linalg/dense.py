"""The dense back end: LAPACK's symmetric indefinite factorisation, and an SVD for the projector.

Forming J_FᵀJ_F squares the condition of a fit. Where a pivot shows that this has cost all the
digits, J_F = Q R takes its place, with an unknown e for each row of R:

    [[S + γI, Jᵀ, Rᵀ], [J, -δI, 0], [R, 0, -I]] (s, y, e).
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, qr, svd

from .matrices import EPS, Array, to_dense
from .protocol import Derivatives, Scale, check_time

#: Variables plus constraints. At this size each copy of K takes 800 MB.
MAX_SIZE = 10_000
#: Columns of workspace that let LAPACK work in blocks.
BLOCK = 32
#: With this many rows for each variable, most are eliminated before the factorisation.
MANY_ROWS = 6
#: Before SciPy 1.15 the symmetric factors give only the inertia, and an LU does the solving.
SYMMETRIC_SOLVE = hasattr(lapack, "dsytrs")
#: A positive pivot below this, in scaled units, is mostly the rounding of J_FᵀJ_F.
LOST_PIVOT = 1e-13


class SymmetricFactors:
    """The factors of a matrix, which they overwrite."""

    def __init__(self, matrix: Array) -> None:
        size = len(matrix)
        factors, order, info = lapack.dsytrf(matrix.T, 1, BLOCK * size, SYMMETRIC_SOLVE)
        self._factors = (
            (factors, order) if SYMMETRIC_SOLVE else lapack.dgetrf(_mirrored(matrix))[:2]
        )
        # A 2-by-2 pivot has an eigenvalue of each sign, so only the others count.
        self._pivots, self._single = factors.diagonal(), order > 0
        #: The positive eigenvalues less the negative ones; NaN if there is a zero one.
        self.signature = np.nan if info else np.sign(self._pivots).dot(self._single)

    def has_pivot_below(self, size: float, among: int) -> bool:
        """Whether one of the first few 1-by-1 pivots is smaller than this."""
        return bool(np.count_nonzero((abs(self._pivots) < size)[:among] & self._single[:among]))

    def solve(self, rhs: Array) -> Array:
        if SYMMETRIC_SOLVE:
            return lapack.dsytrs(*self._factors, rhs, 1)[0]
        return lapack.dgetrs(*self._factors, rhs)[0]


def _mirrored(matrix: Array) -> Array:
    return np.triu(matrix) + np.triu(matrix, 1).T


class DenseBackend:
    inexact = reuses_factors = False

    def __init__(self, deadline: float = np.inf) -> None:
        self._deadline = deadline
        self._eliminated: tuple[Array, Array, Array] | None = None
        self._scale: Scale | None = None

    def load(self, derivatives: Derivatives, scale: Scale) -> None:
        if scale is not self._scale:
            self._scale, self._entry_scale = (
                scale,
                scale.stacked[: scale.variables.size, None] * scale.stacked,
            )
        fit, n = derivatives.residual_jacobian, scale.variables.size
        if fit is None:
            hessian = np.zeros((n, n))
        else:
            fit = fit if isinstance(fit, np.ndarray) or sp.issparse(fit) else to_dense(fit)
            hessian = to_dense(fit.T.dot(fit))
        self._n, self._derivatives, self._fit = n, derivatives, fit
        self._matrix = self._assemble(hessian)
        self._jacobian = self._matrix[:, n:].T
        #: R, once it has replaced J_FᵀJ_F in the matrix.
        self._root: Array | None = None
        self._svd: tuple[Array, Array, Array] | None = None

    def _assemble(self, hessian: Array) -> Array:
        """[H, Jᵀ]: the rest of K is zero or the transpose, and may be far larger."""
        for term in self._derivatives.curvature:
            hessian += to_dense(term)
        matrix = np.concatenate([hessian, to_dense(self._derivatives.jacobian).T], axis=1)
        matrix *= self._entry_scale
        return matrix

    def multiply(self, stacked: Array, curved: bool = True) -> Array:
        step = stacked[: self._n]
        top = self._matrix.dot(stacked) if curved else stacked[self._n :].dot(self._jacobian)
        if curved and self._root is not None:
            top += (self._root @ step) @ self._root
        return np.concatenate([top, self._jacobian.dot(step)])

    def jacobian_times(self, step: Array) -> Array:
        return self._jacobian.dot(step)

    def transpose_times(self, multipliers: Array) -> Array:
        return multipliers.dot(self._jacobian)

    def factor(self, diagonal: Array, keep: Array | None = None, curved: bool = True) -> bool:
        check_time(self._deadline)
        kept = np.arange(diagonal.size) if keep is None else keep.nonzero()[0]
        variables, self._eliminated = int(kept.searchsorted(self._n)), None
        if kept.size > MANY_ROWS * (variables + BLOCK):
            # Only the rows of least δ need be unknowns. The others add JᵀJ / δ to H.
            order = variables + np.argsort(-diagonal[kept[variables:]])
            others, kept = kept[order[2 * variables :]], np.delete(kept, order[2 * variables :])
            rows = self._matrix[kept[:variables]][:, others]
            self._eliminated = others, rows, -1 / diagonal[others]
        self._kept = kept
        if not kept.size:
            return True
        # LAPACK reads the upper triangle alone.
        matrix, shift = np.zeros((kept.size, kept.size)), diagonal[kept]
        whole = kept.size == diagonal.size
        matrix[:variables] = (
            self._matrix if whole else self._matrix.take(kept[:variables], 0).take(kept, 1)
        )
        if not curved:
            matrix[:variables, :variables] = 0.0
        if self._eliminated is not None:
            matrix[:variables, :variables] += (rows * self._eliminated[2]) @ rows.T
        matrix.ravel()[:: shift.size + 1] += shift
        self._units = None
        if curved and variables and self._root is not None:
            root = self._root[:, kept[:variables]]
            matrix, self._units = _with_root(matrix, root, shift[:variables].min())
        self._factors = factors = SymmetricFactors(matrix)
        convex = factors.signature == 2 * variables - len(matrix)
        plain = curved and self._root is None and isinstance(self._fit, np.ndarray)
        faint = plain and shift[0] < LOST_PIVOT
        if faint and (not convex or factors.has_pivot_below(LOST_PIVOT, variables)):
            self._take_root()
            return self.factor(diagonal, keep)
        return bool(convex)

    def _take_root(self) -> None:
        assert self._scale is not None
        self._root = qr(self._fit * self._scale.stacked[: self._n], mode="r")[0][: self._n]
        self._matrix = self._assemble(np.zeros((self._n, self._n)))

    def solve(self, rhs: Array, tolerance: float, refine: bool = True) -> Array:
        kept = self._kept
        if kept.size == rhs.size:
            return self._substitute(rhs)
        solution, reduced = np.zeros(rhs.size), rhs[kept]
        if self._eliminated is not None:
            others, rows, weights = self._eliminated
            reduced[: len(rows)] += rows @ (weights * rhs[others])
        if kept.size:
            solution[kept] = self._substitute(reduced)
        if self._eliminated is not None:
            solution[others] = weights * (solution[kept[: len(rows)]] @ rows - rhs[others])
        return solution

    def _substitute(self, rhs: Array) -> Array:
        if self._units is None:
            return self._factors.solve(rhs)
        padded = np.concatenate([rhs, np.zeros(self._units.size - rhs.size)])
        return (self._units * self._factors.solve(self._units * padded))[: rhs.size]

    def normal_step(self, violation: Array, gamma: float) -> Array:
        left, values, right = self._singular_parts()
        return -(values / (values**2 + gamma) * (violation @ left)) @ right[: values.size]

    def project(self, vector: Array, tolerance: float) -> tuple[Array, Array]:
        left, values, right = self._singular_parts()
        along, rank = right @ vector, values.size
        return along[rank:] @ right[rank:], -left @ (along[:rank] / values)

    def tangential_step(self, reduced_gradient: Array, gamma: float) -> Array:
        _, values, right = self._singular_parts()
        null, hessian = right[values.size :], self._matrix[:, : self._n]
        if self._root is not None:
            hessian = hessian + self._root.T @ self._root
        curvatures, axes = np.linalg.eigh(null @ hessian @ null.T)
        axes = null.T @ axes
        return -axes @ ((reduced_gradient @ axes) / (np.maximum(curvatures, 0.0) + gamma))

    def _singular_parts(self) -> tuple[Array, Array, Array]:
        """J's singular values above rounding with their left vectors, and all the right ones."""
        if self._svd is None:
            m, n = self._jacobian.shape
            if m:
                left, values, right = svd(self._jacobian, m < n, lapack_driver="gesvd")
                rank = np.count_nonzero(values > max(m, n) * EPS * values[0])
                self._svd = left[:, :rank], values[:rank], right
            else:
                self._svd = np.empty((0, 0)), np.empty(0), np.eye(n)
        return self._svd


def _with_root(matrix: Array, root: Array, gamma: float) -> tuple[Array, Array]:
    """The matrix bordered by R, and the units that it is put in.

    They make both diagonal blocks √γ, so that pivoting prefers R and never forms RᵀR.
    """
    size, (rows, variables) = len(matrix), root.shape
    whole = np.zeros((size + rows, size + rows))
    whole[:size, :size], whole[size:, size:] = matrix, -np.eye(rows)
    whole[size:, :variables], whole[:variables, size:] = root, root.T
    units = np.full(size + rows, min(gamma, 1.0) ** 0.25)
    units[:variables] = 1 / units[:variables]
    return whole * units * units[:, None], units
