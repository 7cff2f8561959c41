"""IPOPT, through ipyopt, with the Gauss-Newton Hessian or the exact one."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..problems.problem import Problem
from .hessian import Triangle, entries, pattern
from .request import Request, Stop


def ipopt(problem: Problem, request: Request, exact: bool = False) -> np.ndarray:
    """A sparse Jacobian must keep its pattern, as those of `problems.assembly` do."""
    import ipyopt

    x0, hessian = problem.x0, Triangle(problem, exact)
    jacobian = pattern(problem.constraint_jac(x0))
    latest, stopped = x0, False

    def gradient(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = problem.gradient(x)

    def constraints(x: np.ndarray, out: np.ndarray) -> None:
        out[:] = problem.constraints(x)

    def constraint_jac(x: np.ndarray, out: np.ndarray) -> None:
        # IPOPT's callback is not told x. Only an accepted point is differentiated.
        nonlocal latest
        latest, out[:] = x.copy(), entries(problem.constraint_jac(x))

    def lagrangian_hessian(x: np.ndarray, y: np.ndarray, weight: float, out: np.ndarray) -> None:
        out[:] = hessian(x, y, weight)

    def go_on(*_: Any) -> bool:
        nonlocal stopped
        try:
            request.observe(latest)
        except Stop:  # it must not unwind through C++
            stopped = True
        return not stopped

    count = jacobian.shape[0]
    x = ipyopt.Problem(
        x0.size,
        *problem.limits(),
        count,
        problem.lower_limits(count),
        np.zeros(count),
        (jacobian.row, jacobian.col),
        (hessian.rows, hessian.columns),
        problem.cost,
        gradient,
        constraints,
        constraint_jac,
        lagrangian_hessian,
        **({"intermediate_callback": go_on} if request.observe else {}),
        ipopt_options=options(request),
    ).solve(x0.copy())[0]
    if stopped:
        raise Stop
    return x


def options(request: Request) -> dict[str, Any]:
    return {"print_level": 0, "sb": "yes", "max_iter": request.iterations, "tol": request.tolerance}
