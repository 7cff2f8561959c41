"""The advection inverse problem, through operators only."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from .. import figures
from ..problems.advection import advection
from ..report import Report
from ..solvers import GN_MATRIX_FREE, LM_MATRIX_FREE, LMEC_MATRIX_FREE
from .claims import Claim, beyond, verdict
from .pool import Job
from .referee import Record, Rules

#: Cells along a side, and the rules.
FULL = 16, Rules(iterations=200, seconds=330, tolerance=1e-5, trace=True)
QUICK = 4, Rules(iterations=200, seconds=24, tolerance=1e-5, trace=True)
#: Each solver's share of the time cap. The paper's method takes many times the others' iterations.
SHARES = {LM_MATRIX_FREE: 1.0, LMEC_MATRIX_FREE: 1 / 3, GN_MATRIX_FREE: 1 / 3}


def jobs(quick: bool) -> dict[str, Job]:
    cells, rules = QUICK if quick else FULL
    return {
        s.name: Job(s, partial(advection, cells), replace(rules, seconds=share * rules.seconds))
        for s, share in SHARES.items()
    }


def summarise(report: Report, records: Mapping[str, Record], quick: bool) -> list[Claim]:
    cells, rules = QUICK if quick else FULL
    caps = ", ".join(f"{name} {job.rules.seconds:g} s" for name, job in jobs(quick).items())
    title = f"Advection with {cells**3} unknowns, through operators only"
    report.heading(title)
    report.note(
        f"Solved means max(‖C‖, ‖Wg‖) <= {rules.tolerance:g}, within {rules.iterations} "
        f"iterations and a time cap ({caps}). Products, with either Jacobian or its transpose, "
        "are those that led to the last iterate; 'in all' adds those spent on a step beyond it. "
        "Every solver has the problem's preconditioner, whose uses are not counted; the paper "
        "mentions none. The other solvers need the Jacobians' entries, and cannot run."
    )
    rows = []
    for name, r in records.items():
        counts = [f"{count:,}" for count in (r.iterations, r.products, r.all_products)]
        rows.append([name, *counts, f"{r.cost:.6g}", *r.norms(), r.ending])
    report.table(["solver", "iterations", "products", "in all", "f", "‖C‖", "‖Wg‖", "ending"], rows)
    report.figure("advection", figures.convergence, title, records, rules.tolerance, True)

    lm, ours, gn = (records[solver.name] for solver in SHARES)
    return [
        Claim(
            "LM-EC-MATRIXFREE brings both norms below 1e-5 within 200 iterations",
            f"with a preconditioner, {_summary(lm)}",
            verdict(lm.solved, [lm]),
        ),
        Claim(
            "GN-EC-MATRIXFREE becomes feasible, but its projected gradient stays large",
            f"with a preconditioner, {_summary(gn)}",
            verdict(gn.violation <= rules.tolerance < gn.stationarity, [gn]),
        ),
        beyond(f"lmec, with a preconditioner: {_summary(ours)}"),
    ]


def _summary(record: Record) -> str:
    return "{} after {} iterations and {:,} products ({:,} in all), at ‖C‖ = {}, ‖Wg‖ = {}".format(
        record.ending, record.iterations, record.products, record.all_products, *record.norms()
    )
