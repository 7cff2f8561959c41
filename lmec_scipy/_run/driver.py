"""One run, from checked options to its outcome. All of SciPy's faces go through here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import monotonic
from typing import Any

import numpy as np

from .._checks.inspection import InspectedSteps, Inspector
from .._linalg.dense import DenseBackend
from .._linalg.matrices import Array, Matrix, largest
from .._linalg.matrix_free import MatrixFreeBackend
from .._linalg.protocol import Backend
from .._linalg.sparse import SparseBackend
from .._problem.calls import Call
from .._problem.constraints import parse_constraints
from .._problem.functions import Differencing
from .._problem.objective import Objective, checked_hessian
from .._problem.problem import UserProblem
from .._problem.variables import Variables
from .._solver.failure import Conflict
from .._solver.loop import Ending, Run, Start, Watch
from .._solver.method import Method, default_method, paper_method
from .._solver.model import Damping
from .._solver.progress import Iterate
from .._solver.status import Status
from .._solver.verdict import Finding
from ..conditions import Tally
from .options import Options
from .report import History
from .workers import mapper

#: Told of each new iterate; True stops the run.
Observer = Callable[[UserProblem, Iterate], bool]


@dataclass(frozen=True)
class Outcome:
    ending: Ending
    problem: UserProblem
    iterate: Iterate
    history: dict[str, Array]
    curvature: dict[str, Array]
    seconds: float
    #: What `check_conditions` verified; None without it.
    conditions: dict[str, Tally] | None = None

    @property
    def status(self) -> Status:
        return self.ending.status


def solve(
    fun: Any,
    x0: Any,
    bounds: Any,
    constraints: Any,
    options: Options,
    observer: Observer | None = None,
    pose: Callable[..., UserProblem] = UserProblem,
    **objective_parts: Any,
) -> Outcome:
    """`objective_parts` are ``args``, ``jac``, ``hess`` and ``hessp``, as ``minimize`` has them."""
    began, variables = monotonic(), Variables(x0, bounds)
    x_scale = _given_scale(options.x_scale, variables)
    with mapper(options.workers) as workers:
        steps = options.finite_diff_rel_step, options.eps
        differencing = Differencing(options.diff_scheme, *steps, options.jac_sparsity, workers)
        objective = Objective(fun, variables, differencing, **objective_parts)
        parsed = parse_constraints(constraints, variables, differencing)
        make = options.preconditioner and Call(options.preconditioner, (), variables)
        history, user_errors = History(options), np.geterr()

        def observe(iterate: Iterate) -> bool:
            history.record(problem, iterate)
            if observer is None or not iterate.number:
                return False
            with np.errstate(**user_errors):
                return observer(problem, iterate)

        # Overflow at a wild trial point is routine, and is caught where it matters.
        with np.errstate(all="ignore"):
            problem = pose(objective, parsed, variables, options.linear_solver, options.maxfev)
            inspect = Inspector(_backend(problem, make)) if options.check_conditions else None
            if variables.start.size:
                deadline = began + options.max_time
                backend = _backend(problem, make, deadline)
                method = _method(problem, backend, options, x_scale)
                if inspect is not None and not method.published:
                    method = replace(method, steps=InspectedSteps(inspect))
                watch = Watch(options.maxiter, deadline, observe, inspect)
                run = Run(problem, method, watch, _start(options.warm_start, problem, method))
                (ending, iterate), curvature = run.solve(), run.curvature.memory()
                if not objective.function.differenced and problem.affordable():
                    problem.leave_at(iterate.point.x)
            else:
                (ending, iterate), curvature = _all_fixed(problem, options), {}
                observe(iterate)
    tallies, seconds = None if inspect is None else inspect.tallies, monotonic() - began
    return Outcome(ending, problem, iterate, history.columns(), curvature, seconds, tallies)


def _given_scale(x_scale: Any, variables: Variables) -> Array | None:
    if isinstance(x_scale, str):
        if x_scale == "jac":
            return None
    else:
        scale = variables.restrict(x_scale, "`x_scale`")
        if scale is None or ((scale > 0) & (scale < np.inf)).all():
            return scale
    raise ValueError("`x_scale` must be 'jac' or positive numbers: the size of each variable.")


def _backend(
    problem: UserProblem, make_preconditioner: Call | None, deadline: float = np.inf
) -> Backend:
    if problem.backend != "matrix-free":
        return (DenseBackend if problem.backend == "dense" else SparseBackend)(deadline)
    if make_preconditioner is None:
        return MatrixFreeBackend(None, deadline)

    def preconditioner(x: Array) -> Matrix:
        name = "The value of `preconditioner`"
        return checked_hessian(make_preconditioner(x), problem.row_lower.size, name)

    return MatrixFreeBackend(preconditioner, deadline)


def _method(
    problem: UserProblem, backend: Backend, options: Options, x_scale: Array | None
) -> Method:
    if options.preset == "default":
        return default_method(problem, problem.start, backend, options.tolerances, x_scale)
    if problem.limited or problem.start.residual_jacobian is None or x_scale is not None:
        raise ValueError(
            "preset='paper' is the published method: it takes residuals under equalities, with no "
            "bounds, inequalities, `hess` or `x_scale`. Use the default preset for this problem."
        )
    return paper_method(problem.start, backend, options.tolerances)


def _start(earlier: Any, problem: UserProblem, method: Method) -> Start:
    """A cold start, or a warm one from an earlier result."""
    rows, damping = problem.row_lower.size, method.damping.start
    if earlier is None:
        return Start(problem.start, np.zeros(rows), damping, {})
    blocks = earlier["v"][: len(problem.constraints)]
    if [len(block) for block in blocks] != [s.stop - s.start for s in problem.slices]:
        raise ValueError("`warm_start` comes from a problem with other constraints; leave it out.")
    history = earlier["history"]
    tangential = min(*history["gamma"][-1:], np.inf, damping.tangential)
    normal = min(*history["gamma_normal"][-1:], np.inf, damping.normal)
    multipliers = np.nan_to_num(np.concatenate([np.empty(0), *blocks]))
    damping = replace(damping, tangential=tangential, normal=normal)
    return Start(problem.start, multipliers, damping, earlier.get("curvature") or {})


def _all_fixed(problem: UserProblem, options: Options) -> tuple[Ending, Iterate]:
    point = problem.start
    feasible = largest(point.violation) <= options.tolerances.ctol
    iterate = Iterate(0, point, np.zeros(point.rows.size), Damping(1.0, 1.0), 0.0)
    if feasible:
        return Ending(Status.SUCCESS, Finding.STATIONARY), iterate
    broken = np.abs(point.violation) > options.tolerances.ctol
    return Ending(Status.INFEASIBLE, Conflict(broken, np.empty(0, bool), proved=True)), iterate
