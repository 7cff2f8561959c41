"""What a run says of itself: its history, its live table, its message and its summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._linalg.matrices import Array, largest
from .._problem.problem import UserProblem
from .._solver.progress import Iterate
from .._solver.status import Status
from .options import Options

COLUMNS = "nfev", "fun", "constr_violation", "optimality", "gamma", "gamma_normal"
HEADER = " iter    nfev        objective   violation  optimality       gamma"

MESSAGES = {
    Status.SUCCESS: "Optimization terminated successfully: the point is feasible and stationary.",
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise `maxiter`, or go on from this result's x."
    ),
    Status.MAX_EVALUATIONS: (
        "The limit on function evaluations was reached. Raise `maxfev`, or give a Jacobian."
    ),
    Status.MAX_TIME: "The time limit was reached. Raise `max_time`, or go on from this result's x.",
    Status.INFEASIBLE: (
        "The constraints seem infeasible: no point near x violates them less. "
        "Check that they and the bounds can all hold, or try another start."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded: it keeps falling as x grows. "
        "Check its sign, or add the bounds or constraints that are missing."
    ),
    Status.STALLED: (
        "The run stalled at a point that is not a solution. Wrong derivatives are the usual cause: "
        "test them with lmec_scipy.check_derivatives. Otherwise a function may be noisy or not "
        "smooth here, or the constraints nearly dependent; try another start or a looser `tol`."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`, or returned True.",
}


class History:
    """A few numbers for each iterate, printed as they come if the options ask for it."""

    def __init__(self, options: Options) -> None:
        self._rows: list[tuple[float, ...]] = []
        self._live = options.verbose > 0 or (options.disp and options.iprint > 1)

    def record(self, problem: UserProblem, iterate: Iterate) -> None:
        point, damping, nfev = iterate.point, iterate.damping, problem.objective.function.nfev
        figures = largest(point.violation), iterate.optimality, damping.tangential
        if self._live:
            if not self._rows:
                print(HEADER)
            line = "".join(f"{figure:12.2e}" for figure in figures)
            print(f"{iterate.number:5} {nfev:7} {point.cost:16.8e}{line}", flush=True)
        self._rows.append((nfev, point.cost, *figures, damping.normal))

    def columns(self) -> dict[str, Array]:
        table = np.array(self._rows, dtype=float).reshape(-1, len(COLUMNS))
        return dict(zip(COLUMNS, table.T, strict=True))


def print_summary(result: Mapping[str, Any], cost: float) -> None:
    print(
        f"{result['message']}\n"
        f"    objective {cost:.10g}, violation {result['constr_violation']:.1e}, "
        f"optimality {result['optimality']:.1e}\n"
        f"    {result['nit']} iterations, {result['nfev']} evaluations, {result['njev']} Jacobians",
        flush=True,
    )
