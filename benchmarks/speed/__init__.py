"""Time and memory on the project's own problems, beside the peers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean

from .. import figures, machine, solvers
from ..problems.problem import Problem
from ..problems.scalable import SCALABLE
from ..problems.small import SMALL
from ..report import Report, progress
from ..solvers import EXACT, FIRST, IPOPT, LMEC, LMEC_NO_QDLDL, POUNCE, SLSQP, TRUST_CONSTR, Solver
from ..solvers.request import TOLERANCE
from . import fits
from .checks import ANSWERS, RULE, verdicts
from .timing import ITERATIONS, REPEATS, TIMED_OUT, Timing, time_apart


@dataclass(frozen=True)
class Plan:
    small: Sequence[str]
    sizes: Sequence[int]
    #: The limit on each run.
    seconds: float


FULL = Plan(list(SMALL), (1_000, 10_000, 100_000), 20.0)
QUICK = Plan(list(SMALL)[::3], (100, 1_000), 2.0)
#: SLSQP's dense workspace is about this many bytes times n². It is not tried beyond the second.
SLSQP_BYTES, MOST_MEMORY = 70, 4e9

EXPERIMENTS = "small", *SCALABLE, *fits.EXPERIMENTS
ENTRANTS = {
    solver.name: solver
    for solver in (
        *(LMEC, LMEC_NO_QDLDL, solvers.LMEC_HESS, SLSQP, TRUST_CONSTR),
        *(IPOPT, solvers.IPOPT_HESS, POUNCE, solvers.POUNCE_HESS),
    )
}


@dataclass(frozen=True)
class Race:
    """Each solver's run on one problem, and the verdict on it."""

    runs: Mapping[str, Timing | str]
    verdicts: Mapping[str, str]

    def answered(self, name: str) -> bool:
        return self.verdicts[name] in ANSWERS

    def ratio(self, name: str) -> float | None:
        """A solver's time over lmec's, if both gave an answer."""
        both = self.answered(name) and self.answered(LMEC.name)
        return self.runs[name].seconds / self.runs[LMEC.name].seconds if both else None


def run(
    report: Report,
    quick: bool,
    sizes: Sequence[int] | None = None,
    limit: float | None = None,
    experiments: Sequence[str] = EXPERIMENTS,
    names: Sequence[str] = tuple(ENTRANTS),
) -> None:
    plan = QUICK if quick else FULL
    sizes, limit = sizes or plan.sizes, limit or plan.seconds
    report.heading("Speed" + (", at small size" if quick else ""))
    report.note(machine.description())
    if set(experiments) - set(fits.EXPERIMENTS):
        _solvers(report, plan, sizes, limit, experiments, names)
    fits.run(report, quick, [name for name in experiments if name in fits.EXPERIMENTS])


def _solvers(
    report: Report,
    plan: Plan,
    sizes: Sequence[int],
    limit: float,
    experiments: Sequence[str],
    names: Sequence[str],
) -> None:
    report.note(
        f"Each run has its own process, one thread, {limit:g} s, {ITERATIONS} iterations, exact "
        f"first derivatives and a tolerance of {TOLERANCE:g}. Each row says which second "
        "derivatives its solver had as well. Times include the problem's functions; a short "
        f"one is the least of up to {REPEATS}. A ratio is a solver's time over lmec's. Peak "
        "memory includes Python and the problem. A solver that timed out or cannot fit in "
        f"{MOST_MEMORY / 1e9:g} GB is not tried at larger sizes."
    )
    report.note(RULE)
    entrants = _entrants(report, names)
    if "small" in experiments:
        # These problems are dense, and come without second derivatives.
        able = [s for s in entrants if s is not LMEC_NO_QDLDL and s.derivatives != EXACT]
        _small(report, able, plan.small, limit)
    if families := [name for name in experiments if name in SCALABLE]:
        _scalable(report, entrants, families, sizes, limit)


def _entrants(report: Report, names: Sequence[str]) -> list[Solver]:
    """Those named that can run. lmec always does, since every ratio is to its time."""
    chosen = [solver for name, solver in ENTRANTS.items() if name in names or solver is LMEC]
    for peer, note in (IPOPT, solvers.NO_IPOPT), (POUNCE, solvers.NO_POUNCE):
        if not peer.installed and any(solver.needs == peer.needs for solver in chosen):
            report.note(note)
    if find_spec("qdldl") is None:
        report.note("qdldl, the `fast` extra, is not installed: lmec runs without it throughout.")
        chosen = [solver for solver in chosen if solver is not LMEC_NO_QDLDL]
    return solvers.installed(chosen)


def _small(report: Report, entrants: Sequence[Solver], names: Sequence[str], limit: float) -> None:
    """A solver's small problems share one process, whose start would take longer than they do."""
    timings = {}
    for solver in entrants:
        progress(f"small problems: {solver.name}")
        outcome = time_apart(solver, partial(_build_small, names), limit)
        timings[solver.name] = [outcome] * len(names) if isinstance(outcome, str) else outcome
    races = []
    for index, name in enumerate(names):
        runs = {solver: own[index] for solver, own in timings.items()}
        races.append(Race(runs, verdicts(runs, SMALL[name].optimum)))

    def cell(race: Race, solver: str) -> str:
        verdict = race.verdicts[solver]
        if not race.answered(solver):
            return verdict
        return f"{1e3 * race.runs[solver].seconds:.2f} {verdict}"

    rows = [[n, *(cell(race, s) for s in timings)] for n, race in zip(names, races, strict=True)]
    report.heading(f"{len(names)} small problems")
    report.note("Milliseconds. A mean is geometric, over the problems that both solvers answered.")
    report.table(["problem", *timings], rows)
    report.table(
        ["solver", "derivatives", "answered", "mean ratio"],
        [
            [
                solver.name,
                FIRST if solver is TRUST_CONSTR else solver.derivatives,  # here it has its BFGS
                sum(race.answered(solver.name) for race in races),
                _mean_ratio(races, solver.name),
            ]
            for solver in entrants
        ],
    )


def _scalable(
    report: Report,
    entrants: Sequence[Solver],
    families: Sequence[str],
    sizes: Sequence[int],
    limit: float,
) -> None:
    names, races = [solver.name for solver in entrants], {}
    for family in families:
        races[family] = _climb(family, entrants, sizes, limit)
        report.heading(family)
        header = ["size", "solver", "derivatives", "seconds", "ratio", "peak MB"]
        report.table(
            [*header, "f", "‖C‖", "‖Wg‖", "check"],
            [
                [f"{size:,}", s.name, s.derivatives, *_cells(r, s.name, limit), r.verdicts[s.name]]
                for size, r in races[family].items()
                for s in entrants
            ],
        )
    _overview(report, entrants, races, sizes)
    panels = {
        family: {
            name: [(size, r.runs[name].seconds) for size, r in own.items() if r.answered(name)]
            for name in names
        }
        for family, own in races.items()
    }
    if any(points for curves in panels.values() for points in curves.values()):
        report.figure("speed", figures.times, panels, limit)
    else:
        report.note("speed.png is skipped: no run gave an answer. Try a longer --time-limit.")


def _overview(
    report: Report,
    entrants: Sequence[Solver],
    races: Mapping[str, Mapping[int, Race]],
    sizes: Sequence[int],
) -> None:
    def table(columns: Sequence[str], cells: Callable[[str], list[str]]) -> None:
        rows = [[s.name, s.derivatives, *cells(s.name)] for s in entrants]
        report.table(["solver", "derivatives", *columns], rows)

    def brief(race: Race, name: str) -> str:
        run = race.runs[name]
        if not race.answered(name):
            return race.verdicts[name]
        return f"{run.seconds:.2f} ({run.memory / 1e6:.0f})"

    report.heading(f"Seconds, and peak MB, at {sizes[-1]:,} variables")
    table(list(races), lambda name: [brief(own[sizes[-1]], name) for own in races.values()])
    report.heading("Time over lmec's")
    report.note("The geometric mean over the problems that both solvers answered.")
    table(
        [f"{size:,}" for size in sizes],
        lambda name: [_mean_ratio([own[size] for own in races.values()], name) for size in sizes],
    )


def _climb(
    family: str, entrants: Sequence[Solver], sizes: Sequence[int], limit: float
) -> dict[int, Race]:
    """Race at each size in turn, without those who could not finish a smaller one."""
    races, dropped = {}, set()
    for size in sizes:
        runs: dict[str, Timing | str] = {}
        for solver in entrants:
            if solver.name in dropped:
                outcome = "not tried"
            elif solver is SLSQP and SLSQP_BYTES * size**2 > MOST_MEMORY:
                outcome = "cannot fit"
            else:
                progress(f"{family} at {size:,}: {solver.name}")
                outcome = time_apart(solver, partial(_build_scalable, family, size), limit)
            if isinstance(outcome, str):
                dropped.add(solver.name)
            runs[solver.name] = outcome if isinstance(outcome, str) else outcome[0]
        races[size] = Race(runs, verdicts(runs))
    return races


def _build_small(names: Sequence[str]) -> list[Problem]:
    return [SMALL[name] for name in names]


def _build_scalable(family: str, size: int) -> list[Problem]:
    return [SCALABLE[family](size)]


def _cells(race: Race, name: str, limit: float) -> list[str]:
    run, ratio = race.runs[name], race.ratio(name)
    if run == TIMED_OUT:
        ours = race.runs[LMEC.name]
        least = f"> {limit / ours.seconds:.1f}" if race.answered(LMEC.name) else ""
        return [f"> {limit:g}", least, *[""] * 4]
    if isinstance(run, str):
        return [""] * 6
    return [
        f"{run.seconds:.3f}",
        "" if ratio is None else f"{ratio:.2f}",
        f"{run.memory / 1e6:.0f}",
        f"{run.cost:.8g}",
        f"{run.violation:.0e}",
        f"{run.stationarity:.0e}",
    ]


def _mean_ratio(races: Sequence[Race], name: str) -> str:
    ratios = [ratio for race in races if (ratio := race.ratio(name)) is not None]
    return f"{geometric_mean(ratios):.2f} ({len(ratios)} of {len(races)})" if ratios else "none"
