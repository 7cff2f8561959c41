"""The dense back end: LAPACK's symmetric indefinite factorisation, and an SVD for the projector."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, svd

from .matrices import EPS, Array, to_dense
from .protocol import Derivatives, Scale

#: Variables plus constraints. At this size each copy of K takes 800 MB.
MAX_SIZE = 10_000
#: Columns of workspace that let LAPACK work in blocks.
BLOCK = 32
#: Before SciPy 1.15 the symmetric factors give only the inertia, and an LU does the solving.
SYMMETRIC_SOLVE = hasattr(lapack, "dsytrs")


class DenseBackend:
    inexact = reuses_factors = False

    def __init__(self) -> None:
        self._scale: Scale | None = None

    def load(self, derivatives: Derivatives, scale: Scale) -> None:
        m, n = derivatives.jacobian.shape
        matrix, fit = np.zeros((n + m, n + m)), derivatives.residual_jacobian
        if fit is None:
            hessian = np.zeros((n, n))
        else:
            fit = fit if isinstance(fit, np.ndarray) or sp.issparse(fit) else to_dense(fit)
            hessian = to_dense(fit.T.dot(fit))
        for term in derivatives.curvature:
            hessian += to_dense(term)
        jacobian = to_dense(derivatives.jacobian)
        matrix[:n, :n], matrix[n:, :n], matrix[:n, n:] = hessian, jacobian, jacobian.T
        if scale is not self._scale:
            self._scale, self._entry_scale = scale, scale.stacked[:, None] * scale.stacked
        matrix *= self._entry_scale
        self._n, self._matrix, self._jacobian = n, matrix, matrix[n:, :n]
        self._svd: tuple[Array, Array, Array] | None = None

    def multiply(self, stacked: Array, curved: bool = True) -> Array:
        if curved:
            return self._matrix.dot(stacked)
        step, multipliers = stacked[: self._n], stacked[self._n :]
        return np.concatenate([multipliers @ self._jacobian, self._jacobian @ step])

    def jacobian_times(self, step: Array) -> Array:
        return self._jacobian.dot(step)

    def transpose_times(self, multipliers: Array) -> Array:
        return multipliers.dot(self._jacobian)

    def factor(self, diagonal: Array, keep: Array | None = None, curved: bool = True) -> bool:
        variables = self._n
        self._kept = None if keep is None else keep.nonzero()[0]
        if self._kept is None:
            matrix = self._matrix.copy()
        else:
            matrix = self._matrix.take(self._kept, 0).take(self._kept, 1)
            diagonal = diagonal[self._kept]
            variables = int(self._kept.searchsorted(self._n))
        size = diagonal.size
        if not size:
            return True
        if not curved:
            matrix[:variables, :variables] = 0.0
        matrix.ravel()[:: size + 1] += diagonal
        factors, pivots, info = lapack.dsytrf(matrix.T, 1, BLOCK * size, SYMMETRIC_SOLVE)
        self._factors = (factors, pivots) if SYMMETRIC_SOLVE else lapack.dgetrf(matrix.T)[:2]
        # Each 2-by-2 pivot, marked by two negative indices, has one eigenvalue of each sign.
        balance = np.sign(factors.diagonal()).dot(pivots > 0)
        return bool(info == 0 and balance == 2 * variables - size)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        if self._kept is None:
            return self._substitute(rhs)
        solution = np.zeros(rhs.size)
        if self._kept.size:
            solution[self._kept] = self._substitute(rhs[self._kept])
        return solution

    def _substitute(self, rhs: Array) -> Array:
        if SYMMETRIC_SOLVE:
            return lapack.dsytrs(*self._factors, rhs, 1)[0]
        return lapack.dgetrs(*self._factors, rhs)[0]

    def normal_step(self, violation: Array, gamma: float) -> Array:
        left, values, right = self._singular_parts()
        return -(values / (values**2 + gamma) * (violation @ left)) @ right[: values.size]

    def project(self, vector: Array, tolerance: float) -> tuple[Array, Array]:
        left, values, right = self._singular_parts()
        along, rank = right @ vector, values.size
        return along[rank:] @ right[rank:], -left @ (along[:rank] / values)

    def tangential_step(self, reduced_gradient: Array, gamma: float) -> Array:
        _, values, right = self._singular_parts()
        null = right[values.size :]
        curvatures, axes = np.linalg.eigh(null @ self._matrix[: self._n, : self._n] @ null.T)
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
