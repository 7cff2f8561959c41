"""POUNCE, an interior-point solver after IPOPT, given what IPOPT is given."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from ..problems.problem import Problem
from .hessian import Triangle, entries, pattern
from .ipopt import options
from .request import Request


def pounce(problem: Problem, request: Request, exact: bool = False) -> np.ndarray:
    """It is only timed, so it reports no iterates."""
    import pounce

    x0, hessian = problem.x0, Triangle(problem, exact)
    jacobian = pattern(problem.constraint_jac(x0))
    functions = SimpleNamespace(
        objective=problem.cost,
        gradient=problem.gradient,
        constraints=problem.constraints,
        jacobian=lambda x: entries(problem.constraint_jac(x)),
        jacobianstructure=lambda: (jacobian.row, jacobian.col),
        hessian=hessian,
        hessianstructure=lambda: (hessian.rows, hessian.columns),
    )
    count = jacobian.shape[0]
    limits = *problem.limits(), problem.lower_limits(count), np.zeros(count)
    solver = pounce.Problem(x0.size, count, functions, *limits)
    for name, value in options(request).items():
        solver.add_option(name, value)
    return solver.solve(x0.copy())[0]
