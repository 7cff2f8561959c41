"""What ``disp``, ``iprint`` and ``verbose`` print, under the headings that SciPy's callers read."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

SLSQP_HEADER = f"{'NIT':>5} {'FC':>5} {'OBJFUN':>16} {'GNORM':>16}"
TRUST_CONSTR_HEADER = "| niter |f evals|  obj func   |   opt    |  c viol  |"
FIT_HEADER = "".join(f"{each:^15}" for each in ("Iteration", "Total nfev", "Cost", "Optimality"))


def slsqp_row(state: OptimizeResult) -> str:
    slope = np.linalg.norm(np.nan_to_num(state.jac))
    return f"{state.nit:5d} {state.nfev:5d} {state.fun:16.6E} {slope:16.6E}"


def trust_constr_row(state: OptimizeResult) -> str:
    counts = f"|{state.nit:^7}|{state.nfev:^7}|"
    return f"{counts}{state.fun:^+13.4e}|{state.optimality:^10.2e}|{state.constr_violation:^10.2e}|"


def fit_row(state: OptimizeResult) -> str:
    return f"{state.nit:^15}{state.nfev:^15}{state.cost:^15.4e}{state.optimality:^15.2e}"


def slsqp_summary(result: OptimizeResult) -> str:
    lines = (
        f"{result.message}    (Exit mode {result.status})",
        f"Current function value: {result.fun}",
        f"Iterations: {result.nit}",
        f"Function evaluations: {result.nfev}",
        f"Gradient evaluations: {result.njev}",
    )
    return f"\n{'':12}".join(lines)


def trust_constr_summary(result: OptimizeResult) -> str:
    return (
        f"{result.message}\nNumber of iterations: {result.nit}, function evaluations: "
        f"{result.nfev}, CG iterations: 0, optimality: {result.optimality:.2e}, constraint "
        f"violation: {result.constr_violation:.2e}, execution time: {result.execution_time:4.2} s."
    )


def fit_summary(result: OptimizeResult) -> str:
    first = result.history["fun"][0] if result.history else result.cost
    return (
        f"{result.message}\nFunction evaluations {result.nfev}, initial cost {first:.4e}, "
        f"final cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}."
    )
