"""What each ending tells the user."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from .._solver.failure import Conflict
from .._solver.runaway import Divergence
from .._solver.state import PUBLISHED
from .._solver.status import Status
from .._solver.verdict import Finding
from .driver import INTERRUPTED, Outcome

#: A message names at most this many constraints, and this many rows of each.
MOST_NAMED = 6

FINDINGS = {
    Finding.STATIONARY: "the point is feasible, and stationary in each variable.",
    Finding.NO_DECREASE: (
        "the point is feasible, and the undamped step predicts less decrease than the tolerance."
    ),
    Finding.VANISHED: "the point is feasible, and the residuals have vanished.",
    Finding.NO_WAY_DOWN: (
        "the point is feasible, and as good as the functions allow. Their derivatives cannot vouch "
        "for it, but a search on their values found nothing lower nearby."
    ),
}
PUBLISHED_STALL = (
    "The published algorithm stalled short of its tolerances: its steps stopped lowering the cost "
    "and the violation, and it has no restarts. x is its last iterate. Try the default preset."
)
MESSAGES = {
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise `maxiter`, or go on from this result's x."
    ),
    Status.MAX_EVALUATIONS: (
        "The limit on function evaluations was reached. Raise `maxfev`, or give a Jacobian."
    ),
    Status.MAX_TIME: "The time limit was reached. Raise `max_time`, or go on from this result's x.",
    Status.UNBOUNDED: (
        "The objective seems unbounded: it keeps falling as x grows. "
        "Check its sign, or add the bounds or constraints that are missing."
    ),
    Status.STALLED: (
        "The run stalled at a point that is not a solution: its steps fail, yet it is infeasible "
        "or there are lower values nearby. Try lmec_scipy.check_derivatives. If the derivatives "
        "are right, the constraints may be nearly dependent; try another start."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`, or returned True.",
}


def message_of(
    outcome: Outcome, conflict: list[tuple[int | str, int]], names: Sequence[str] | None = None
) -> str:
    status, reason = outcome.ending
    if reason is INTERRUPTED:
        return "The run was interrupted. x is the best point found until then."
    if isinstance(reason, Finding):
        return f"Optimization terminated successfully: {FINDINGS[reason]}"
    if isinstance(reason, Divergence):
        free = outcome.problem.variables.free
        indices = np.flatnonzero(reason.variables)
        indices = indices if free is None else free[indices]
        listed = _listed([names[j] if names else f"x[{j}]" for j in indices.tolist()], ", ")
        return (
            f"The parameters {listed} run away while the cost levels off, so there is no minimum "
            "near x. Start nearer the solution, bound them, or use a simpler model."
        )
    if not isinstance(reason, Conflict):
        return PUBLISHED_STALL if reason is PUBLISHED else MESSAGES[status]
    if reason.proved:
        return f"The constraints are infeasible. These cannot all hold: {_named(conflict)}."
    return (
        "The constraints seem infeasible: no point near x violates them less. These conflict "
        f"there: {_named(conflict)}. Check that they can all hold, or try another start."
    )


def conflict_of(outcome: Outcome) -> list[tuple[int | str, int]]:
    """(i, row) for a row of ``constraints[i]``, and ("bounds", j) for a variable."""
    reason, problem = outcome.ending.reason, outcome.problem
    if not isinstance(reason, Conflict):
        return []
    variables, x = problem.variables, outcome.iterate.point.x
    found: list[tuple[int | str, int]] = []
    free = np.arange(x.size) if variables.free is None else variables.free
    held = np.zeros(variables.size, dtype=bool)
    for i, (constraint, rows) in enumerate(zip(problem.constraints, problem.slices, strict=True)):
        chosen = reason.rows[rows]
        found += [(i, int(row)) for row in np.flatnonzero(chosen)]
        if variables.free is None or not chosen.any():
            continue
        if (jacobian := constraint.function.whole_jacobian(x)) is not None:
            # A fixed variable takes part if those rows depend on it. Generic weights do not cancel.
            weights = chosen * np.random.default_rng(0).uniform(1, 2, chosen.size)
            held |= jacobian.T @ weights != 0
    held[free] = reason.variables
    return found + [("bounds", int(j)) for j in np.flatnonzero(held)]


def _named(conflict: list[tuple[int | str, int]]) -> str:
    names = []
    for owner, entries in groupby(conflict, key=lambda entry: entry[0]):
        indices = [index for _, index in entries]
        if owner == "bounds":
            names.append("the bounds of " + _listed([f"x[{j}]" for j in indices], ", "))
        else:
            rows = "row" if len(indices) == 1 else "rows"
            names.append(f"constraints[{owner}], {rows} {_listed(list(map(str, indices)), ', ')}")
    return _listed(names, "; ")


def _listed(names: list[str], separator: str) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return separator.join(names[:MOST_NAMED]) + more
