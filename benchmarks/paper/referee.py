"""Runs a solver, and judges its iterates by measures that share no code with it.

Solvers stop on different tests, so the referee stops them all on the paper's: at the first iterate
with max(‖C‖, ‖Wg‖) within the tolerance. An iteration is a move; a rejected step is not one.
"""

from __future__ import annotations

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from time import process_time

import numpy as np

from ..problems.problem import Problem
from ..solvers import Solver
from ..solvers.request import TIGHT, TOLERANCE, Request, Stop

#: Some solvers count rejected steps as iterations, so their own limit is this much higher.
TRIALS_PER_ITERATION = 10
SOLVED, OUT_OF_TIME = "solved", "time cap"


@dataclass(frozen=True)
class Rules:
    iterations: int
    #: Of processor time, so that a busy machine cuts no run short. It is checked after each
    #: iteration and before each operator product, so a run may overshoot.
    seconds: float
    #: With None, a solver runs to its own end.
    tolerance: float | None = None
    #: Whether to measure every iterate, for a figure.
    trace: bool = False

    def __str__(self) -> str:
        return f"at most {self.iterations} iterations and {self.seconds:g} s a run"


@dataclass(frozen=True)
class Record:
    """How a run ended, and the referee's measures of the point where it did."""

    ending: str
    x: np.ndarray
    iterations: int
    #: Those that led to the last iterate, and all: some solvers find a step before they report.
    products: int
    all_products: int
    cost: float
    violation: float
    stationarity: float
    #: (products, ‖C‖, ‖Wg‖) at the start, and at each iterate if the rules ask for that.
    trace: list[tuple[int, float, float]]

    @property
    def solved(self) -> bool:
        return self.ending == SOLVED

    def norms(self) -> list[str]:
        return [f"{self.violation:.1e}", f"{self.stationarity:.1e}"]


def referee(solver: Solver, problem: Problem, rules: Rules) -> Record:
    # A diverging solver overflows and warns; the record says all that matters of it.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _Match(problem, rules).play(solver)


class _Match:
    def __init__(self, problem: Problem, rules: Rules) -> None:
        self._problem, self._rules = problem, rules
        self._x, self._iterations, self._ending = problem.x0, 0, "stopped"
        self._products: Counter[str] = Counter()
        self._products_at_trial = self._products_at_iterate = 0
        self._trace = [self._measures()]
        self._deadline = process_time() + rules.seconds

    def play(self, solver: Solver) -> Record:
        problem, rules = self._problem, self._rules
        posed = problem
        if solver.matrix_free:
            # One iteration of nested Krylov solves can outlast the whole cap.
            posed = problem.as_operators(self._products, before=self._check_time)
            posed = replace(posed, constraints=self._constraints_at_trial)
        tolerance = TOLERANCE if rules.tolerance is None else TIGHT
        request = Request(TRIALS_PER_ITERATION * rules.iterations, tolerance, self._observe)
        try:
            self._x = solver.solve(posed, request)
        except Stop:
            pass
        except (np.linalg.LinAlgError, ArithmeticError):
            self._ending = "broke down"
        products, violation, stationarity = self._measures()
        return Record(
            SOLVED if self._passes() else self._ending,
            self._x,
            self._iterations,
            products,
            self._products.total(),
            problem.cost(self._x),
            violation,
            stationarity,
            self._trace,
        )

    def _constraints_at_trial(self, x: np.ndarray) -> np.ndarray:
        self._products_at_trial = self._products.total()
        return self._problem.constraints(x)

    def _observe(self, x: np.ndarray) -> None:
        if not np.array_equal(x, self._x):
            self._x, self._iterations = x.copy(), self._iterations + 1
            self._products_at_iterate = self._products_at_trial
            began = process_time()
            if self._rules.trace:
                self._trace.append(self._measures())
            if self._passes():
                self._stop(SOLVED)
            self._deadline += process_time() - began  # the referee's time is not the solver's
        if self._iterations >= self._rules.iterations:
            self._stop("iteration cap")
        self._check_time()

    def _measures(self) -> tuple[int, float, float]:
        problem, x = self._problem, self._x
        return self._products_at_iterate, problem.violation(x), problem.projected_gradient(x)

    def _passes(self) -> bool:
        problem, tolerance = self._problem, self._rules.tolerance
        return (
            tolerance is not None
            and problem.violation(self._x) <= tolerance
            and problem.projected_gradient(self._x) <= tolerance
        )

    def _check_time(self) -> None:
        if process_time() > self._deadline:
            self._stop(OUT_OF_TIME)

    def _stop(self, ending: str) -> None:
        self._ending = ending
        raise Stop
