"""Whether a timed run gave an answer, by the problem's measures and never the solver's word."""

from __future__ import annotations

from collections.abc import Mapping

from .timing import Timing

#: Bounds on ‖C‖ and ‖Wg‖ over √n, so that one accuracy an entry is asked at every size.
FEASIBLE, STATIONARY = 1e-7, 1e-6
#: Costs this close, relative to 1 + their size, are the same.
SAME_COST = 1e-6
SAME, OTHER = "ok", "other optimum"
#: The verdicts whose times are compared.
ANSWERS = SAME, OTHER

RULE = (
    f"An answer needs ‖C‖ <= {FEASIBLE:g} √n. It is '{SAME}' if its cost is within {SAME_COST:g} "
    f"of the best known, and '{OTHER}' if it is not, but ‖Wg‖ <= {STATIONARY:g} √n. The best known "
    "is the published optimum, or else the least cost at a feasible, stationary point in this run."
)


def verdicts(runs: Mapping[str, Timing | str], optimum: float | None = None) -> dict[str, str]:
    """Judge the solvers' runs on one problem. A run that did not end is its reason."""
    if optimum is None:
        ended = [run for run in runs.values() if isinstance(run, Timing)]
        optimum = min((r.cost for r in ended if _feasible(r) and _stationary(r)), default=None)
    return {name: _verdict(run, optimum) for name, run in runs.items()}


def _verdict(run: Timing | str, optimum: float | None) -> str:
    if isinstance(run, str):
        return run
    if not _feasible(run):
        return "infeasible"
    if optimum is not None and abs(run.cost - optimum) <= SAME_COST * (1 + abs(optimum)):
        return SAME
    return OTHER if _stationary(run) else "not stationary"


def _feasible(run: Timing) -> bool:
    return run.violation <= FEASIBLE * run.variables**0.5


def _stationary(run: Timing) -> bool:
    return run.stationarity <= STATIONARY * run.variables**0.5
