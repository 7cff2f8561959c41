"""Solves a description from the starts that its user asked for: one, many, or none."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._run.minima import End
from .._run.options import Options
from .._run.spread import starts_for
from .._run.starts import best_from
from .._solver.status import Status
from .batch import solve_batch
from .blocks import Misfit
from .description import Description
from .restarts import solve_with_restarts
from .solve import Solution, solve


def solve_best(description: Description, guide: Misfit | None = None) -> Solution:
    """What `solve` is to one run, this is to one call. `guide` is for `solve_with_restarts`."""
    parameters, settings = description.parameters, description.settings
    if settings.options.starts is None and parameters.defaults is None:
        return solve(description)
    if settings.options.starts is None:
        return solve_with_restarts(description, guide)
    given, lower, upper = settings.options.starts, parameters.lower, parameters.upper
    if hasattr(given, "columns") and set(given.columns) == set(parameters.names or ()):
        given = given[list(parameters.names or ())]
    starts = starts_for(given, parameters.start, lower, upper)
    if parameters.defaults is not None and np.ndim(given) == 0 and np.isinf(upper - lower).any():
        # Ones say nothing of the scales over which to spread.
        deadline = monotonic() + settings.options.max_time
        with suppress(ValueError, ArithmeticError):
            quiet = replace(description, settings=settings.repeated())
            starts = starts_for(given, solve_with_restarts(quiet, guide).x, lower, upper)
        settings = settings.with_options(max_time=max(deadline - monotonic(), 0.0))
    runs = _Fits(replace(description, settings=settings.with_options(workers=None)))
    return best_from(runs, starts, settings.options, settings.callback is not None, runs.batch)


@dataclass(frozen=True)
class _Fits:
    description: Description

    def solve(self, start: Array, options: Options) -> Solution:
        settings = replace(self.description.settings, options=options)
        return solve(replace(self.description.at(start), settings=settings))

    def end_of(self, result: Solution, start: Array) -> End:
        if result.success:
            return End(start, result.x, result.cost, True)
        stopped = result.outcome.status is Status.CALLBACK
        return End(start, result.x, result.cost, False, result.constr_violation, stopped)

    def batch(self, starts: Array) -> tuple[list[End], Array]:
        if (found := solve_batch(self.description, starts)) is None:
            return [], starts
        x, cost, solved = found
        ends = [End(starts[k], x[k], float(cost[k]), True) for k in np.flatnonzero(solved)]
        return ends, starts[~solved]

    def with_fields(self, result: Solution, fields: dict[str, Any]) -> Solution:
        return replace(result, search=fields)
