"""IPOPT, through ipyopt, with the Gauss-Newton Hessian."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..problems.problem import Problem
from .hessian import GaussNewtonHessian
from .request import Request, Stop


def ipopt(problem: Problem, request: Request) -> np.ndarray:
    """A sparse Jacobian must keep its pattern, as those of `problems.assembly` do."""
    import ipyopt

    x0, hessian = problem.x0, GaussNewtonHessian(problem)
    jacobian, fit = _pattern(problem.constraint_jac(x0)), _pattern(problem.residual_jac(x0))
    triangle = sparse.tril(fit.T @ fit, format="coo")
    latest, stopped = x0, False

    def gradient(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = problem.gradient(x)

    def constraints(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = problem.constraints(x)

    def constraint_jac(x: np.ndarray, out: np.ndarray) -> None:
        # IPOPT's callback is not told x. Only an accepted point is differentiated.
        nonlocal latest
        latest, matrix = x.copy(), problem.constraint_jac(x)
        out[:] = matrix.data if sparse.issparse(matrix) else matrix.ravel()

    def lagrangian_hessian(x: np.ndarray, _: np.ndarray, weight: float, out: np.ndarray) -> None:
        out[:] = weight * np.ravel(hessian(x)[triangle.row, triangle.col])

    def go_on(*_: Any) -> bool:
        nonlocal stopped
        try:
            request.observe(latest)
        except Stop:  # it must not unwind through C++
            stopped = True
        return not stopped

    limits = (-np.inf, np.inf) if problem.bounds is None else (problem.bounds.lb, problem.bounds.ub)
    zeros = np.zeros(jacobian.shape[0])
    x = ipyopt.Problem(
        x0.size,
        *(np.full(x0.size, limit, dtype=float) for limit in limits),
        zeros.size,
        zeros,
        zeros,
        (jacobian.row, jacobian.col),
        (triangle.row, triangle.col),
        problem.cost,
        gradient,
        constraints,
        constraint_jac,
        lagrangian_hessian,
        **({"intermediate_callback": go_on} if request.observe else {}),
        ipopt_options={
            "print_level": 0,
            "sb": "yes",
            "max_iter": request.iterations,
            "tol": request.tolerance,
        },
    ).solve(x0.copy())[0]
    if stopped:
        raise Stop
    return x


def _pattern(matrix: Any) -> sparse.coo_matrix:
    """Ones where a matrix stores entries, in its own order."""
    pattern = sparse.coo_matrix(matrix if sparse.issparse(matrix) else np.ones(matrix.shape))
    return sparse.coo_matrix((np.ones(pattern.nnz), (pattern.row, pattern.col)), pattern.shape)
