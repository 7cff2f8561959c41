"""What a run says of itself: its history, its live table, its summary and its printed result.

Whatever is printed means what the result's field of that name means, in the user's units.
"""

from __future__ import annotations

import textwrap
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

#: The fields that a printed result shows. It names the rest.
SHOWN = (
    *("message", "success", "status", "fun", "x", "multipliers"),
    *("constr_violation", "optimality", "nit", "nfev", "njev"),
)
WIDTH, MESSAGE_LINES = 100, 6
#: A longer array is shown by its ends.
MOST_ENTRIES = 10


def history_of(rows: list[tuple[float, ...]]) -> dict[str, Array]:
    """From a row of the `COLUMNS` for each iterate."""
    table = np.array(rows, dtype=float).reshape(-1, len(COLUMNS))
    return dict(zip(COLUMNS, table.T, strict=True))


def print_iterate(problem: UserProblem, iterate: Iterate) -> None:
    """A row of the live table."""
    if not iterate.number:
        print(HEADER)
    point = iterate.point
    figures = largest(point.violation), _optimality(problem, iterate), iterate.damping.tangential
    # A fit has a count of its own, which like SciPy's leaves out the differences.
    nfev = getattr(problem, "nfev", problem.objective.function.nfev)
    print(_row(iterate.number, nfev, point.cost, *figures), flush=True)


def print_summary(result: Mapping[str, Any], cost: float, options: Options | None = None) -> None:
    """If the `options` began a live table, close it first with a row for the result.

    That row has the calls which the verdict made after the last iterate, and the point returned.
    """
    violation, optimality = result["constr_violation"], result["optimality"]
    if options is not None and is_live(options):
        print(_row("end", result["nfev"], cost, violation, optimality))
    print(
        f"{result['message']}\n"
        f"    objective {cost:.10g}, violation {violation:.2e}, optimality {optimality:.2e}\n"
        f"    {result['nit']} iterations, {result['nfev']} evaluations, {result['njev']} Jacobians",
        flush=True,
    )


def brief(result: Mapping[str, Any]) -> str:
    """The main fields of a result and the names of the others, in 24 lines at any size."""
    shown = {name: result[name] for name in SHOWN if name in result}
    if others := [str(name) for name in result if name not in shown]:
        shown["other fields"] = ", ".join(others)
    margin = max(map(len, shown), default=0)
    return "\n".join(_field(f"{name:>{margin}}: ", value) for name, value in shown.items())


def _field(label: str, value: Any) -> str:
    if isinstance(value, np.ndarray):
        return label + np.array2string(value, WIDTH, 6, prefix=label, threshold=MOST_ENTRIES)
    if isinstance(value, Status):
        value = f"{value.value} ({value.name})"
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    indents: dict[str, Any] = {"initial_indent": label, "subsequent_indent": " " * len(label)}
    return textwrap.fill(text, WIDTH, max_lines=MESSAGE_LINES, **indents)


def is_live(options: Options) -> bool:
    return bool(options.verbose > 0 or (options.disp and options.iprint > 1))


def _row(label: int | str, nfev: int, cost: float, *figures: float) -> str:
    return f"{label:>5} {nfev:7} {cost:16.8e}" + "".join(f"{figure:12.2e}" for figure in figures)


def _optimality(problem: UserProblem, iterate: Iterate) -> float:
    """The largest entry of the Lagrangian's gradient that no bound holds."""
    point = iterate.point
    lagrangian = point.gradient + point.jacobian.T @ iterate.multipliers
    held = np.where(lagrangian > 0, point.x == problem.lower, point.x == problem.upper)
    return largest(lagrangian[~held])
