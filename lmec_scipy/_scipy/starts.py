"""The option `starts` in ``minimize``."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from .._linalg.matrices import Array
from .._problem.variables import Variables
from .._run.minima import End
from .._run.options import Options
from .._run.spread import starts_for
from .._run.starts import best_from
from .._solver.status import Status


def minimised_from_starts(
    run: Callable[..., OptimizeResult], x0: Any, options: Options, **problem: Any
) -> OptimizeResult:
    """``run(x0, options, **problem)`` is one run."""
    variables = Variables(x0, problem["bounds"])
    start = variables.expand(variables.start)
    starts = starts_for(options.starts, start, variables.all_lower, variables.all_upper)
    return best_from(_Runs(run, problem), starts, options, problem["observer"] is not None)


@dataclass(frozen=True)
class _Runs:
    run: Callable[..., OptimizeResult]
    problem: dict[str, Any]

    def solve(self, start: Array, options: Options) -> OptimizeResult:
        problem, fun = self.problem, self.problem["fun"]
        if hasattr(fun, "derivative") and problem["jac"] == fun.derivative:
            # For ``jac=True`` SciPy remembers the last gradient, which threads must not share.
            fun = copy(fun)
            problem = problem | {"fun": fun, "jac": fun.derivative}
        return self.run(start, options, **problem)

    def end_of(self, result: OptimizeResult, start: Array) -> End:
        stopped = result.status is Status.CALLBACK
        return End(start, result.x, result.fun, result.success, result.constr_violation, stopped)

    def with_fields(self, result: OptimizeResult, fields: dict[str, Any]) -> OptimizeResult:
        return type(result)(result, **fields)
