"""The solvers that ``scipy.optimize.minimize`` runs: lmec's presets, SLSQP and trust-constr."""

from __future__ import annotations

from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.optimize import BFGS, NonlinearConstraint, minimize

from lmec_scipy import SumOfSquares, lmec
from lmec_scipy._linalg import factorization

from ..problems.problem import Problem
from .hessian import GaussNewtonHessian
from .request import Request


def default(problem: Problem, request: Request, exact: bool = False, **options: Any) -> np.ndarray:
    if options.get("linear_solver") == "matrix-free":
        options = {"preconditioner": problem.preconditioner, **options}
    return minimize(
        SumOfSquares(problem.residuals, problem.residual_jac),
        problem.x0,
        method=lmec,
        hess=GaussNewtonHessian(problem) if exact else None,
        bounds=problem.bounds,
        constraints=_constraint(
            problem, problem.constraint_jac, problem.constraint_hess if exact else None
        ),
        callback=request.observe,
        options={"maxiter": request.iterations, **options},
    ).x


def paper_preset(problem: Problem, request: Request, **options: Any) -> np.ndarray:
    return default(problem, request, preset="paper", tol=request.tolerance, **options)


def without_qdldl(problem: Problem, request: Request) -> np.ndarray:
    """The default as it runs without the `fast` extra."""
    with mock.patch.object(factorization, "qdldl", None):
        return default(problem, request)


def slsqp(problem: Problem, request: Request) -> np.ndarray:
    def dense_jacobian(x: np.ndarray) -> np.ndarray:
        jacobian = problem.constraint_jac(x)
        return jacobian.toarray() if sparse.issparse(jacobian) else jacobian

    # A dict is its own form, and spares it the cost of a conversion at each call.
    constraints: Any = {"type": "eq", "fun": problem.constraints, "jac": dense_jacobian}
    if problem.inequalities:
        constraints = _constraint(problem, dense_jacobian, BFGS())
    return minimize(
        problem.cost,
        problem.x0,
        method="SLSQP",
        jac=problem.gradient,
        bounds=problem.bounds,
        constraints=constraints,
        callback=request.observe,
        options={"maxiter": request.iterations, "ftol": request.tolerance},
    ).x


def trust_constr(problem: Problem, request: Request) -> np.ndarray:
    """With its own BFGS on a dense problem. That is dense, so a sparse one gets Gauss-Newton's."""
    hessian, constraint_hessian = BFGS(), BFGS()
    if sparse.issparse(problem.constraint_jac(problem.x0)):
        zero = sparse.csr_matrix((problem.x0.size, problem.x0.size))
        hessian, constraint_hessian = GaussNewtonHessian(problem), lambda x, multipliers: zero
    observe, tolerance = request.observe, request.tolerance
    return minimize(
        problem.cost,
        problem.x0,
        method="trust-constr",
        jac=problem.gradient,
        hess=hessian,
        bounds=problem.bounds,
        constraints=_constraint(problem, problem.constraint_jac, constraint_hessian),
        callback=observe and (lambda x, state: observe(x)),
        options={"maxiter": request.iterations, "gtol": tolerance, "xtol": tolerance},
    ).x


def _constraint(problem: Problem, jac: Any, hess: Any) -> NonlinearConstraint:
    lower = (
        problem.lower_limits(problem.constraints(problem.x0).size) if problem.inequalities else 0
    )
    return NonlinearConstraint(problem.constraints, lower, 0, jac=jac, hess=hess)
