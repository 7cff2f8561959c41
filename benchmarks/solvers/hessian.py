"""Second derivatives for the peers. Constant parts are formed once, to cost a peer no time."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..problems.problem import Problem


class GaussNewtonHessian:
    """``x -> J_FᵀJ_F``. While the Jacobian is the same object, so is the product."""

    def __init__(self, problem: Problem) -> None:
        self._residual_jac = problem.residual_jac
        self._jacobian: Any = None
        self._product: Any = None

    def __call__(self, x: np.ndarray) -> Any:
        jacobian = self._residual_jac(x)
        if jacobian is not self._jacobian:
            product = jacobian.T @ jacobian
            self._jacobian = jacobian
            self._product = sparse.csr_matrix(product) if sparse.issparse(product) else product
        return self._product


class Triangle:
    """The lower triangle of the Lagrangian's Hessian, at fixed `rows` and `columns`.

    It is Gauss-Newton's, with the constraints' curvature added if it is to be `exact`.
    """

    def __init__(self, problem: Problem, exact: bool) -> None:
        x0, fit = problem.x0, pattern(problem.residual_jac(problem.x0))
        self._gauss_newton, self._product, self._entries = GaussNewtonHessian(problem), None, 0.0
        self._curvature = problem.constraint_hess if exact else None
        whole = fit.T @ fit
        if exact:
            curved = pattern(problem.constraint_hess(x0, problem.constraints(x0)))
            whole = whole + curved
        lower = sparse.tril(whole, format="coo")
        self.rows, self.columns = lower.row, lower.col
        if exact:
            self._kept = curved.row >= curved.col
            places = sparse.csr_matrix((np.arange(lower.nnz), (lower.row, lower.col)), lower.shape)
            self._places = np.ravel(places[curved.row[self._kept], curved.col[self._kept]])

    def __call__(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        product = self._gauss_newton(x)
        if product is not self._product:
            self._product, self._entries = product, np.ravel(product[self.rows, self.columns])
        entries = weight * self._entries
        if self._curvature is not None:
            entries[self._places] += self._curvature(x, multipliers).data[self._kept]
        return entries


def pattern(matrix: Any) -> sparse.coo_matrix:
    """Ones where a matrix stores entries, in its own order."""
    stored = sparse.coo_matrix(matrix if sparse.issparse(matrix) else np.ones(matrix.shape))
    return sparse.coo_matrix((np.ones(stored.nnz), (stored.row, stored.col)), stored.shape)


def entries(matrix: Any) -> np.ndarray:
    """In the order of its `pattern`."""
    return matrix.data if sparse.issparse(matrix) else matrix.ravel()
