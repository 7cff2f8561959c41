"""A fit with no `p0`. If it ends poorly, singular or not at all, other starts are tried."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from time import monotonic

import numpy as np

from .._linalg.matrices import Array
from .._run.minima import SAME_COST
from .._solver.status import Status
from .blocks import Misfit
from .description import Description
from .guesses import guesses
from .noise import NORMAL, Counts, counts_noise
from .quality import ended_well, negligible
from .sets import DataSets
from .settings import DEFAULT
from .solve import Solution, solve

#: When this many runs agree on the least cost, a poor fit is the model's fault and not the start's.
AGREEING = 3


def solve_with_restarts(description: Description, guide: Misfit | None = None) -> Solution:
    """Any further runs are told in the result's fields ``restarts`` and ``restarted_from``.

    The starts come from the model and the data: those of the description, or else of `guide`.
    """
    plain = description if guide is None else replace(description, blocks=(guide,))
    deadline = monotonic() + description.settings.options.max_time
    try:
        first = solve(description)
    except (ValueError, ArithmeticError):
        if not _may_restart(plain) or _defined_at_start(description):
            raise
        if (found := _Restarts(description, plain, None, deadline).best()) is None:
            raise
        return found
    if not _may_restart(plain) or ended_well(first, plain.sets) or _cut_short(first):
        return first
    return _Restarts(description, plain, first, deadline).best() or first


class _Restarts:
    """They share the budgets `max_time` and `max_nfev` with the first run."""

    def __init__(
        self, description: Description, plain: Description, first: Solution | None, deadline: float
    ) -> None:
        self._description, self._plain, self._deadline = description, plain, deadline
        self._evaluations = description.settings.max_nfev - (first.nfev if first else 1)
        self._floor = negligible(plain.sets)
        self._best, self._scores = first, [np.inf if first is None else self._score(first)]
        self._origin: Array | None = None

    def best(self) -> Solution | None:
        try:
            with np.errstate(all="ignore"):
                for start in self._starts():
                    if not (self._spend() and self._goes_on_after(start)):
                        break
        except KeyboardInterrupt as stop:
            vars(stop).update(result=self._result())
            raise
        return self._result()

    def _starts(self) -> Iterator[Array]:
        description = self._plain
        parameters, (block,) = description.parameters, description.blocks
        assert parameters.defaults is not None
        if not np.array_equal(parameters.defaults, parameters.start):
            yield parameters.defaults
        if isinstance(block, DataSets):
            self._evaluations /= 2  # Half for each set alone, and half for all together.
            yield _from_each_alone(description, block, self._deadline, self._evaluations)
        else:
            yield from guesses(description, description.sets[0], self._spend)

    def _spend(self) -> bool:
        """Count one evaluation, and say whether the budgets cover it."""
        self._evaluations -= 1
        return self._evaluations > 0 and monotonic() < self._deadline

    def _goes_on_after(self, start: Array) -> bool:
        description = self._description
        settings = description.settings.with_options(max_time=self._deadline - monotonic())
        settings = replace(settings, max_nfev=self._evaluations)
        try:
            solution = solve(replace(description.at(start), settings=settings))
        except Exception:  # A model may fail in any way at a start that is ours.
            self._scores.append(np.inf)
            return True
        self._evaluations -= solution.nfev
        score, least = self._score(solution), min(self._scores)
        self._scores.append(score)
        if self._best is None or score < (1 - SAME_COST) * least:
            self._best, self._origin = replace(solution, description=description), start
            if ended_well(solution, self._plain.sets):
                return False
        agreeing = sum(each < (1 + SAME_COST) * min(self._scores) for each in self._scores)
        return agreeing < AGREEING and solution.outcome.status is not Status.CALLBACK

    def _score(self, solution: Solution) -> float:
        """A minimum gives way to a run that failed only if that has less than half its cost."""
        squares = 2 * abs(solution.cost) + self._floor
        if solution.success:
            return squares
        feasible = solution.constr_violation <= self._description.settings.options.tolerances.ctol
        return 2 * squares if feasible else np.inf

    def _result(self) -> Solution | None:
        if self._best is None or not (restarts := len(self._scores) - 1):
            return self._best
        return replace(self._best, search={"restarts": restarts, "restarted_from": self._origin})


def _from_each_alone(
    description: Description, block: DataSets, deadline: float, max_nfev: float
) -> Array:
    """Each set starts from the answer of the last. A shared parameter takes their median."""
    found: list[list[float]] = [[] for _ in description.parameters.start]
    last: tuple[Misfit, Array] | None = None
    for misfit, parameters, places in block.members:
        if (seconds := deadline - monotonic()) <= 0:
            break
        data, noise = misfit.data, NORMAL
        if isinstance(description.noise, Counts):
            noise = counts_noise(data.y, data.y_label, description.noise.of_means)
        if last is not None and last[0].model == misfit.model:
            start = np.clip(last[1], parameters.lower, parameters.upper)
            parameters = replace(parameters, start=start)
        settings = replace(DEFAULT, max_nfev=max_nfev).with_options(max_time=seconds)
        try:
            x = solve_with_restarts(Description(parameters, (misfit,), noise, (), settings)).x
        except Exception:
            continue
        last = misfit, x
        for place, value in zip(places, x, strict=True):
            found[place].append(value)
    pairs = zip(found, description.parameters.start, strict=True)
    return np.array([sorted(values)[len(values) // 2] if values else old for values, old in pairs])


def _may_restart(description: Description) -> bool:
    """The guesses call the model anywhere within the bounds, which `keep_feasible` forbids."""
    given = description.constraints
    constraints = given if isinstance(given, list | tuple) else [given]
    wary = any(np.any(getattr(each, "keep_feasible", False)) for each in constraints)
    return bool(description.sets) and not wary and description.settings.options.warm_start is None


def _cut_short(solution: Solution) -> bool:
    """Whether the run ended at the user's own wish."""
    if solution.success:
        return False
    status, options = solution.outcome.status, solution.description.settings.options
    if status is Status.MAX_ITERATIONS:
        return options.maxiter < DEFAULT.options.maxiter
    return status in (Status.CALLBACK, Status.MAX_TIME, Status.MAX_EVALUATIONS)


def _defined_at_start(description: Description) -> bool:
    loss = description.loss
    try:
        with np.errstate(all="ignore"):
            residuals = description.residuals(description.parameters.start)
            residuals = residuals if loss is None else loss(residuals).residuals
            return bool(residuals @ residuals < np.inf)
    except (ValueError, ArithmeticError):
        return False
