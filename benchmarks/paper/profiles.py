"""The 20 small problems, as Dolan-Moré profiles of iterations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import figures, solvers
from ..problems.problem import Problem
from ..problems.small import SMALL
from ..report import Report
from ..solvers import GN_EXACT, GN_MATRIX_FREE, LM_EXACT, LM_MATRIX_FREE, LMEC, TR_EXACT, Solver
from .claims import Claim, beyond, verdict
from .pool import Job
from .referee import OUT_OF_TIME, Record, Rules

FULL = list(SMALL), Rules(iterations=1000, seconds=20, tolerance=1e-6)
QUICK = list(SMALL)[::3], Rules(iterations=150, seconds=1, tolerance=1e-6)

PAPER_EXACT = [LM_EXACT, TR_EXACT, GN_EXACT]
PAPER_MATRIX_FREE = [LM_MATRIX_FREE, GN_MATRIX_FREE]
GROUPS = {
    "Exact": [*PAPER_EXACT, LMEC, solvers.SLSQP, solvers.TRUST_CONSTR, solvers.IPOPT],
    "Matrix-free": [*PAPER_MATRIX_FREE, solvers.LMEC_MATRIX_FREE],
}
#: A cost this near the known optimum, relative to 1 + its size, is that optimum.
SAME_COST = 1e-5
#: Our reading of the paper's words: shares of the problems within this of each other agree.
ABOUT = 0.1

Results = Mapping[str, Sequence[Record]]


def performance_ratios(costs: ArrayLike) -> np.ndarray:
    """Divide each solver's cost (a row) by the least on each problem. A failure is infinite.

    Examples
    --------
    >>> performance_ratios([[2, 9, np.inf], [4, 3, np.inf]]).tolist()
    [[1.0, 3.0, inf], [2.0, 1.0, inf]]
    """
    costs = np.asarray(costs, dtype=float)
    solved = np.isfinite(costs)
    return np.divide(costs, costs.min(axis=0), out=np.full(costs.shape, np.inf), where=solved)


def jobs(quick: bool) -> dict[tuple[str, str], Job]:
    names, rules = QUICK if quick else FULL
    everyone = [solver for group in GROUPS.values() for solver in solvers.installed(group)]
    return {(s.name, n): Job(s, partial(_problem, n), rules) for s in everyone for n in names}


def summarise(
    report: Report, records: Mapping[tuple[str, str], Record], quick: bool
) -> list[Claim]:
    names, rules = QUICK if quick else FULL
    groups = {title: solvers.installed(group) for title, group in GROUPS.items()}
    results = {solver: [records[solver, name] for name in names] for solver, _ in records}

    report.heading(f"{len(names)} small problems")
    report.note(
        f"Iterations to max(‖C‖, ‖Wg‖) <= {rules.tolerance:g}, with {rules}. A star marks a "
        "stationary point whose cost is not the known optimum. A problem's ties are all best."
    )
    panels = {title: _ratios(results, group) for title, group in groups.items()}
    for title, ratios in panels.items():
        rows = [[name, *(_cell(records[s, name], name) for s in ratios)] for name in names]
        rows.append(["solved", *(np.isfinite(own).sum() for own in ratios.values())])
        rows.append(["best on", *((own == 1).sum() for own in ratios.values())])
        report.table([title, *ratios], rows)
    report.figure("profiles", figures.profiles, panels)
    return _claims(results, groups["Exact"])


def _problem(name: str) -> Problem:
    return SMALL[name]


def _ratios(results: Results, group: Sequence[Solver]) -> dict[str, np.ndarray]:
    names = [solver.name for solver in group]
    costs = [[max(r.iterations, 1) if r.solved else np.inf for r in results[n]] for n in names]
    return dict(zip(names, performance_ratios(costs), strict=True))


def _cell(record: Record, name: str) -> str:
    if not record.solved:
        return OUT_OF_TIME if record.ending == OUT_OF_TIME else "failed"
    optimum = SMALL[name].optimum
    elsewhere = abs(record.cost - optimum) > SAME_COST * (1 + optimum)
    return f"{record.iterations}{'*' * elsewhere}"


def _claims(results: Results, exact: Sequence[Solver]) -> list[Claim]:
    total = len(results[LMEC.name])

    def solves(solver: Solver, words: str, share: float, slack: float) -> Claim:
        own = results[solver.name]
        count = sum(record.solved for record in own)
        return Claim(
            f"{solver.name} solves {words}",
            f"{count} of {total} ({count / total:.0%})",
            verdict(abs(count - share * total) <= slack * total, own),
        )

    def best(solver: Solver, group: Sequence[Solver]) -> float:
        return float(np.mean(_ratios(results, group)[solver.name] == 1))

    lm, tr, gn = (best(solver, PAPER_EXACT) for solver in PAPER_EXACT)
    gn_free = best(GN_MATRIX_FREE, PAPER_MATRIX_FREE)
    ours, ours_free = (
        sum(record.solved for record in results[solver.name])
        for solver in (LMEC, solvers.LMEC_MATRIX_FREE)
    )
    return [
        solves(LM_EXACT, "all 20", 1.0, 0.0),
        solves(LM_MATRIX_FREE, "all 20", 1.0, 0.0),
        solves(TR_EXACT, "almost all", 1.0, ABOUT),
        solves(GN_EXACT, "only 65%", 0.65, ABOUT),
        solves(GN_MATRIX_FREE, "only 50%", 0.5, ABOUT),
        Claim(
            "Gauss-Newton is the best on under 35%",
            f"of the paper's solvers, on {gn:.0%} (exact) and {gn_free:.0%} (matrix-free)",
            verdict(max(gn, gn_free) < 0.35),
        ),
        Claim(
            "LM-EC-EXACT is slightly ahead of TR-EC-EXACT",
            f"of the paper's solvers, LM is the best on {lm:.0%} and TR on {tr:.0%}",
            verdict(lm >= tr),
        ),
        beyond(
            f"lmec solves {ours} of {total}, and {ours_free} matrix-free; of all the exact "
            f"solvers it is the best on {best(LMEC, exact):.0%}"
        ),
    ]
