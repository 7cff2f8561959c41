"""The 4D-Var table, and the convergence plot for T = 45."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product

from .. import figures, solvers
from ..problems.assimilation import four_d_var
from ..report import Report
from ..solvers import GN_EXACT, LM_EXACT, LMEC, TR_EXACT, Solver
from .claims import Claim, beyond, verdict
from .pool import Job
from .referee import Record, Rules

FULL = (2, 3, 15, 45, 225), Rules(iterations=1000, seconds=15, tolerance=1e-4)
QUICK = (3, 45), Rules(iterations=100, seconds=1, tolerance=1e-4)
EXPONENTS = 3, 5
#: The horizon and the exponent of the paper's figure.
PLOTTED = 45, 3
SOLVERS = [LM_EXACT, TR_EXACT, GN_EXACT, LMEC, solvers.SLSQP, solvers.TRUST_CONSTR, solvers.IPOPT]

#: A horizon and an exponent.
Case = tuple[int, int]
Results = Mapping[str, Mapping[Case, Record]]


def jobs(quick: bool) -> dict[tuple[str, Case], Job]:
    horizons, rules = QUICK if quick else FULL
    return {
        (s.name, case): Job(s, partial(four_d_var, *case), replace(rules, trace=case == PLOTTED))
        for s in solvers.installed(SOLVERS)
        for case in product(horizons, EXPONENTS)
    }


def summarise(
    report: Report, records: Mapping[tuple[str, Case], Record], quick: bool
) -> list[Claim]:
    horizons, rules = QUICK if quick else FULL
    results: dict[str, dict[Case, Record]] = {}
    for (name, case), record in records.items():
        results.setdefault(name, {})[case] = record

    report.heading("4D-Var on the Lorenz-63 system")
    report.note(f"Solved means max(‖C‖, ‖Wg‖) <= {rules.tolerance:g}, with {rules}.")
    for exponent in EXPONENTS:
        rows = [
            [name, horizon, r.iterations, f"{r.cost:.4g}", *r.norms(), r.ending]
            for name, own in results.items()
            for horizon in horizons
            for r in [own[horizon, exponent]]
        ]
        report.table([f"γ_obs = {exponent}", "T", "iterations", "f", "‖C‖", "‖Wg‖", "ending"], rows)
    plotted = {name: own[PLOTTED] for name, own in results.items()}
    title = "4D-Var with T = {} and γ_obs = {}".format(*PLOTTED)
    report.figure("4dvar", figures.convergence, title, plotted, rules.tolerance)
    return _claims(results)


def _claims(results: Results) -> list[Claim]:
    total = len(results[LMEC.name])

    def count(solver: Solver) -> int:
        return sum(record.solved for record in results[solver.name].values())

    def summary(solver: Solver) -> str:
        used = [record.iterations for record in results[solver.name].values() if record.solved]
        span = f", in {min(used)} to {max(used)} iterations" if used else ""
        return f"{len(used)} of {total}{span}"

    def solves(solver: Solver, words: str, holds: bool) -> Claim:
        holds_here = verdict(holds, results[solver.name].values())
        return Claim(f"{solver.name} solves {words}", summary(solver), holds_here)

    lm, tr = results[LM_EXACT.name][PLOTTED], results[TR_EXACT.name][PLOTTED]
    return [
        solves(LM_EXACT, "most: 8 of 10, in 36 to 98 iterations", count(LM_EXACT) > total / 2),
        solves(TR_EXACT, "fewer: 1 of 10", count(TR_EXACT) < count(LM_EXACT)),
        solves(GN_EXACT, "none", count(GN_EXACT) == 0),
        Claim(
            "At T = 45 and γ_obs = 3, LM is faster than TR: 36 iterations against 73",
            f"{lm.iterations} ({lm.ending}) against {tr.iterations} ({tr.ending})",
            verdict(lm.solved and (not tr.solved or lm.iterations < tr.iterations), [lm, tr]),
        ),
        beyond(f"lmec solves {summary(LMEC)}"),
    ]
