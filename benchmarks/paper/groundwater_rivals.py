"""G_Water as the paper writes it, by the paper's solvers. They are slow, so they get few starts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from .. import solvers
from ..problems.groundwater import groundwater
from ..report import Report
from ..solvers import GN_MATRIX_FREE, LM_MATRIX_FREE
from . import groundwater as recovery
from .claims import Claim, verdict
from .pool import Job
from .referee import OUT_OF_TIME, Record, Rules

FULL = replace(recovery.FULL, starts=2, rules=Rules(100, seconds=12))
QUICK = replace(recovery.QUICK, starts=1, rules=Rules(100, seconds=1.5))
SOLVERS = [
    LM_MATRIX_FREE,
    GN_MATRIX_FREE,
    solvers.LM_EXACT,
    solvers.GN_EXACT,
    solvers.TR_EXACT,
    solvers.TRUST_CONSTR,
]
#: The paper's levels of ‖C‖ + ‖Wg‖ and of ‖C‖.
NEAR, FEASIBLE = 10.0, 0.1
#: Of the paper's starts, so many met each level.
PAPER_STARTS = 150
PAPER_COUNTS = {f"‖C‖ + ‖Wg‖ < {NEAR:g}": 23, f"‖C‖ < {FEASIBLE:g}": 67}


def jobs(quick: bool) -> dict[tuple[str, int], Job]:
    plan = QUICK if quick else FULL
    return {
        (solver.name, seed): Job(solver, partial(groundwater, seed, *plan.grid), plan.rules)
        for solver in SOLVERS
        for seed in range(plan.starts)
    }


def summarise(
    report: Report, records: Mapping[tuple[str, int], Record], quick: bool
) -> list[Claim]:
    plan = QUICK if quick else FULL
    results = {s.name: [records[s.name, seed] for seed in range(plan.starts)] for s in SOLVERS}
    report.heading(f"{plan.title}, by the paper's solvers")
    report.note(f"Each has {plan.rules}, on the paper's form. SLSQP is left out, being dense.")
    report.table(
        ["solver", "starts", "recovered", *PAPER_COUNTS, OUT_OF_TIME],
        [
            [
                name,
                len(own),
                sum(recovery.recovered(r.x) for r in own),
                *_counts(own),
                sum(r.ending == OUT_OF_TIME for r in own),
            ]
            for name, own in results.items()
        ],
    )
    lm, gn = results[LM_MATRIX_FREE.name], results[GN_MATRIX_FREE.name]
    return [
        Claim(
            f"The matrix-free solvers end with {words} from {in_paper} of {PAPER_STARTS} starts",
            f"LM from {by_lm} of {len(lm)}, GN from {by_gn} of {len(gn)}",
            "open: few starts"
            if len(lm) < PAPER_STARTS
            else verdict(max(by_lm, by_gn) / len(lm) >= in_paper / PAPER_STARTS, [*lm, *gn]),
        )
        for (words, in_paper), by_lm, by_gn in zip(
            PAPER_COUNTS.items(), _counts(lm), _counts(gn), strict=True
        )
    ]


def _counts(records: Sequence[Record]) -> tuple[int, int]:
    near = sum(r.violation + r.stationarity < NEAR for r in records)
    return near, sum(r.violation < FEASIBLE for r in records)
