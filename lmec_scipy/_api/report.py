"""What a run says of itself: its history, its live table, its message and its summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._linalg.matrices import Array, largest
from .._problem.problem import UserProblem
from .._solver.progress import Iterate
from .options import Options

COLUMNS = "nfev", "fun", "constr_violation", "optimality", "gamma", "gamma_normal"
HEADER = " iter    nfev        objective   violation  optimality       gamma"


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
