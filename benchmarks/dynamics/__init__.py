"""`fit_ode` from poor starts, beside shooting and CasADi; and the coverage of its intervals."""

from __future__ import annotations

import warnings
from importlib.util import find_spec
from time import process_time

import numpy as np

from lmec_scipy import fit_ode

from ..report import Report, progress
from .solvers import MOST_SECONDS, MOST_SHOTS, SOLVERS, Answer
from .systems import SYSTEMS, Array, Trial, trial

STARTS, TRIALS = 3, 400
#: An answer may miss the equations by this share of a state's size, from one time to the next.
MISS = 1e-3


def run(report: Report, quick: bool = False) -> None:
    names = list(SYSTEMS)[:2] if quick else list(SYSTEMS)
    starts, trials = (1, 5) if quick else (STARTS, TRIALS)
    solvers = [name for name in SOLVERS if name != "casadi" or find_spec("casadi")]
    for solver in solvers:  # No timed run pays for an import.
        _seconds(solver, trial(SYSTEMS[names[0]], 0))
    rows = []
    for name in names:
        progress(name, passing=True)
        cases = [trial(SYSTEMS[name], seed) for seed in range(starts)]
        rows.append([name, *(_cell([_seconds(each, case) for case in cases]) for each in solvers)])
    report.heading("Differential equations from poor starts")
    report.note(
        f"The right answers from {starts} starts, and the median seconds of those. An answer is "
        "right if it claims success, obeys the equations, and fits as well as the true states. "
        f"Shooting may take {MOST_SHOTS} steps, and IPOPT {MOST_SECONDS:g} s."
        + " CasADi is not installed."
        * ("casadi" not in solvers)
    )
    report.table(["system", *solvers], rows)

    report.heading("Coverage of the 95 % intervals")
    report.note(f"In {trials} simulated experiments on `saturation`, with one of two states seen.")
    shares = zip(["uptake", "capacity"], covered(trials).mean(axis=0), strict=True)
    report.table(["parameter", "covered"], [[name, f"{share:.1%}"] for name, share in shares])


def covered(trials: int) -> Array:
    """For each simulated experiment and parameter, whether the interval holds the truth."""
    system, hits = SYSTEMS["saturation"], []
    for seed in range(trials):
        case = trial(system, seed)
        result = fit_ode(
            system.rhs, system.times, case.y, case.p0, case.y0, 0, system.observe, bounds=(0, 100)
        )
        lower, upper = result.intervals().T
        hits.append(result.success & (lower <= system.truth) & (system.truth <= upper))
    return np.array(hits)


def _seconds(solver: str, case: Trial) -> float | None:
    """None if the answer is not right."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = process_time()
        answer = SOLVERS[solver](case)
        spent = process_time() - began
        return spent if _is_right(case, answer) else None


def _is_right(case: Trial, answer: Answer) -> bool:
    system, (claimed, p, states) = case.system, answer
    if not (
        claimed and np.sum(((states[1:, system.observe] - case.y) / case.sigma) ** 2) <= case.target
    ):
        return False
    times = np.r_[0, system.times]
    ends = [system.solution(states[i], p, times[i : i + 2])[1] for i in range(system.count)]
    return bool((np.abs(ends - states[1:]) <= MISS * np.abs(states).max(axis=0)).all())


def _cell(seconds: list[float | None]) -> str:
    right = [each for each in seconds if each is not None]
    return f"{len(right)} ({np.median(right):.2f} s)" if right else "0"
