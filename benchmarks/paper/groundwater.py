"""G_Water, from seeded random starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import figures, solvers
from ..problems.groundwater import TRUE_PARAMETERS, groundwater, identifiable
from ..problems.problem import Problem
from ..report import Report
from ..solvers import GN_MATRIX_FREE, LM_MATRIX_FREE, LMEC
from .claims import Claim, beyond, verdict
from .pool import Job
from .referee import OUT_OF_TIME, Record, Rules

# How the default preset is called: these options, on the problem that `default_problem` builds.
DEFAULT_OPTIONS: dict[str, Any] = {}


def default_problem(seed: int, points: int, times: int) -> Problem:
    """The form that the default solves, and is judged on."""
    return groundwater(seed, points, times)


@dataclass(frozen=True)
class Plan:
    #: Points in space and in time.
    grid: tuple[int, int]
    #: The starts and the rules of the default, and of the slow solvers.
    starts: int
    rules: Rules
    slow_starts: int
    slow_rules: Rules


FULL = Plan((16, 197), 150, Rules(1000, seconds=60), 2, Rules(100, seconds=12))
QUICK = Plan((6, 24), 6, Rules(1000, seconds=3), 1, Rules(100, seconds=1.5))
#: These solve the equations as the paper writes them.
SLOW = [
    LM_MATRIX_FREE,
    GN_MATRIX_FREE,
    solvers.LM_EXACT,
    solvers.GN_EXACT,
    solvers.TR_EXACT,
    solvers.TRUST_CONSTR,
    solvers.IPOPT,
]
#: Levels of ‖C‖ + ‖Wg‖: our own, the paper's, and the least of the paper's typical starts.
CONVERGED, NEAR, FAR_START = 1e-4, 10.0, 1e4
#: The paper's level of ‖C‖.
FEASIBLE = 0.1
#: Of the paper's starts, so many ended near, and so many feasible.
PAPER_STARTS, PAPER_NEAR, PAPER_FEASIBLE = 150, 23, 67
#: The relative error within which every identifiable parameter must lie.
RECOVERED = 0.01


def jobs(quick: bool) -> dict[tuple[str, int], Job]:
    plan = QUICK if quick else FULL
    default = replace(LMEC, solve=partial(LMEC.solve, **DEFAULT_OPTIONS))
    entries = [(s, groundwater, plan.slow_starts, plan.slow_rules) for s in solvers.installed(SLOW)]
    entries.append((default, default_problem, plan.starts, plan.rules))
    return {
        (s.name, seed): Job(s, partial(build, seed, *plan.grid), replace(rules, trace=seed == 0))
        for s, build, starts, rules in entries
        for seed in range(starts)
    }


def summarise(
    report: Report, records: Mapping[tuple[str, int], Record], quick: bool
) -> list[Claim]:
    plan = QUICK if quick else FULL
    results: dict[str, list[Record]] = {}
    for (name, _), record in records.items():
        results.setdefault(name, []).append(record)

    problem = default_problem(0, *plan.grid)
    title = f"G_Water with {problem.x0.size} unknowns"
    report.heading(title)
    report.note(
        f"lmec solves {problem.name} from {plan.starts} starts, with {plan.rules}; options: "
        f"{DEFAULT_OPTIONS or 'none'}. The others are slow, so each has only the first "
        f"{plan.slow_starts}, with {plan.slow_rules}. SLSQP is left out, being dense. E is ‖C‖ + "
        "‖Wg‖ where a run ends. Recovered means D, V, α/θ_m and α/θ_im each within "
        f"{RECOVERED:.0%} of the truth; a small E alone does not show that."
    )
    header = ["solver", "starts", "initial E", f"E < {CONVERGED:g}", f"E < {NEAR:g}"]
    header += [f"‖C‖ < {FEASIBLE:g}", "recovered", "median E", "median iterations", OUT_OF_TIME]
    report.table(header, [[name, *_row(own)] for name, own in results.items()])
    first = {name: own[0] for name, own in results.items()}
    report.figure("groundwater", figures.convergence, f"{title}: the first start", first, CONVERGED)
    return _claims(results)


def recovered(x: np.ndarray) -> bool:
    """Whether the identifiable parameters are the true ones.

    Examples
    --------
    >>> recovered(TRUE_PARAMETERS * [2, 2, 1, 2, 1]), recovered(2 * TRUE_PARAMETERS)
    (True, False)
    """
    with np.errstate(all="ignore"):
        return np.allclose(identifiable(x), identifiable(TRUE_PARAMETERS), rtol=RECOVERED, atol=0)


def _error(record: Record) -> float:
    error = record.violation + record.stationarity
    return np.inf if np.isnan(error) else error


def _initial_error(record: Record) -> float:
    _, violation, stationarity = record.trace[0]
    return violation + stationarity


def _initial_range(records: Sequence[Record]) -> str:
    initial = [_initial_error(record) for record in records]
    return f"{min(initial):.1e} to {max(initial):.1e}"


def _near_and_feasible(records: Sequence[Record]) -> tuple[int, int]:
    return sum(_error(r) < NEAR for r in records), sum(r.violation < FEASIBLE for r in records)


def _row(records: Sequence[Record]) -> list[object]:
    return [
        len(records),
        _initial_range(records),
        sum(_error(r) < CONVERGED for r in records),
        *_near_and_feasible(records),
        sum(recovered(r.x) for r in records),
        f"{np.median([_error(r) for r in records]):.1e}",
        f"{np.median([r.iterations for r in records]):g}",
        sum(r.ending == OUT_OF_TIME for r in records),
    ]


def _claims(results: Mapping[str, Sequence[Record]]) -> list[Claim]:
    ours, lm, gn = (results[solver.name] for solver in (LMEC, LM_MATRIX_FREE, GN_MATRIX_FREE))
    far = [r for r in ours if _initial_error(r) >= FAR_START]
    converged = [r for r in far if _error(r) < CONVERGED]
    typical = np.median([_initial_error(r) for r in ours])

    def share(words: str, in_paper: int, column: int) -> Claim:
        counts = [_near_and_feasible(own)[column] for own in (lm, gn, ours)]
        return Claim(
            f"The matrix-free solvers end with {words} from {in_paper} of {PAPER_STARTS} starts",
            f"LM from {counts[0]} of {len(lm)}, GN from {counts[1]} of {len(gn)}; "
            f"lmec, with sparse Jacobians, from {counts[2]} of {len(ours)}",
            "open: few starts"
            if len(lm) < PAPER_STARTS
            else verdict(max(counts[:2]) / len(lm) >= in_paper / PAPER_STARTS, [*lm, *gn]),
        )

    return [
        Claim(
            "‖C‖ + ‖Wg‖ typically starts at 1e4 to 1e6",
            f"{_initial_range(ours)}, with median {typical:.1e}",
            verdict(1e4 <= typical <= 1e6),
        ),
        share(f"‖C‖ + ‖Wg‖ < {NEAR:g}", PAPER_NEAR, 0),
        share(f"‖C‖ < {FEASIBLE:g}", PAPER_FEASIBLE, 1),
        beyond(
            f"of {len(far)} starts at {FAR_START:.0e} or more, lmec ends below {CONVERGED:.0e} "
            f"from {len(converged)}; the identifiable parameters are recovered from "
            f"{sum(recovered(r.x) for r in converged)} of those"
        ),
    ]
