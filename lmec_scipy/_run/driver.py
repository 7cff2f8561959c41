"""One run, from checked options to its outcome. All of SciPy's faces go through here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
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
from .._problem.problem import Known, UserProblem
from .._problem.variables import Variables
from .._solver.curvature.secants import Memory
from .._solver.failure import Conflict
from .._solver.loop import run
from .._solver.method import Method, default_method, paper_method
from .._solver.model import Damping
from .._solver.progress import Iterate
from .._solver.state import Ending, Start, Watch
from .._solver.status import Status
from .._solver.verdict import Finding
from ..conditions import Tally
from .log import Log
from .options import Options
from .report import is_live, print_iterate
from .single import Answer, Hooks, Single, Visit
from .workers import mapper

#: Told of each new iterate; True stops the run.
Observer = Callable[[UserProblem, Iterate], bool]
#: The reason for an ending by Ctrl-C.
INTERRUPTED = "interrupted"
#: The failures that say nothing of the point at which they came.
CUT_SHORT = frozenset(Status) - {Status.SUCCESS, Status.INFEASIBLE, Status.UNBOUNDED}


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
    **objective_parts: Any,
) -> Outcome:
    """`objective_parts` are ``args``, ``jac``, ``hess`` and ``hessp``, as ``minimize`` has them.

    A ``KeyboardInterrupt`` goes on with the best outcome so far as its ``result``.
    """
    variables = Variables(x0, bounds)
    return Solve(fun, variables, constraints, options, observer, **objective_parts).outcome


class Solve:
    """A run: in the kernel as far as that goes, and then in the general loop.

    If the kernel has an `answer`, the general problem is set up only when `outcome` is read. A fit
    has its own way to `pose` that problem, and tells the kernel of its `loss` and `max_nfev`.
    """

    answer: Answer | None = None

    def __init__(
        self,
        fun: Any,
        variables: Variables,
        constraints: Any,
        options: Options,
        observer: Observer | None = None,
        pose: Callable[..., UserProblem] = UserProblem,
        loss: Callable[[Array], Any] | None = None,
        max_nfev: float = np.inf,
        **objective_parts: Any,
    ) -> None:
        self.variables, self._options, self._pose = variables, options, pose
        self._observer, self._max_nfev, self._began = observer, max_nfev, monotonic()
        self._deadline, self._user_errors = self._began + options.max_time, np.geterr()
        self._x_scale = _given_scale(options.x_scale, variables)
        self._preconditioner = options.preconditioner and Call(
            options.preconditioner, (), variables
        )
        self._inspector = Inspector() if options.check_conditions else None
        self._log = Log(options, self._tell if observer or is_live(options) else None)
        self._ended: tuple[Ending, Visit | Iterate] | None = None
        self._problem: UserProblem | None = None
        self._curvature: Memory = {}
        with mapper(options.workers) as workers:
            steps = options.finite_diff_rel_step, options.eps
            how = Differencing(
                options.diff_scheme, *steps, options.jac_sparsity, workers, options.derivatives
            )
            self._objective = Objective(fun, variables, how, **objective_parts)
            self._constraints = parse_constraints(constraints, variables, how)
            try:
                # Overflow at a wild trial point is routine, and is caught where it matters.
                with np.errstate(all="ignore"):
                    self._run(loss)
            except KeyboardInterrupt as stop:
                # An inner fit may have left its own result there.
                vars(stop).pop("result", None)
                if self._log.best is not None:
                    self._ended = Ending(Status.CALLBACK, INTERRUPTED), self._log.best
                    self._seconds = monotonic() - self._began
                    vars(stop).update(result=self.outcome)
                raise
        self._seconds = monotonic() - self._began

    @cached_property
    def outcome(self) -> Outcome:
        assert self._ended is not None
        (ending, last), log, inspector = self._ended, self._log, self._inspector
        with np.errstate(all="ignore"):
            problem, iterate = self._posed(last)
            history = log.history()
        iterate = replace(iterate, number=max(iterate.number, log.number))
        tallies = None if inspector is None else inspector.tallies
        return Outcome(ending, problem, iterate, history, self._curvature, self._seconds, tallies)

    def _run(self, loss: Callable[[Array], Any] | None) -> None:
        options, single = self._options, None
        if options.suit_kernel:
            inspect = None if self._inspector is None else self._inspector.kernel_step
            hooks = Hooks(self._record, self._affordable, inspect)
            single = Single(self._objective, self._constraints, self.variables, loss, hooks)
            self.answer = answer = single.solve(options.tolerances)
            if answer is not None:
                finding = Finding.VANISHED if answer.vanished else Finding.NO_DECREASE
                self._ended = Ending(Status.SUCCESS, finding), answer.visit
                return
            if self._log.stopped:
                self._ended = Ending(Status.CALLBACK), self._log.best
                return
        self._problem = problem = self._problem_at(None if single is None else single.known)
        if self.variables.start.size:
            self._run_general(problem, single)
        else:
            self._ended = _all_fixed(problem, options)
            self._record(self._ended[1])

    def _run_general(self, problem: UserProblem, single: Single | None) -> None:
        options, inspector, earlier = self._options, self._inspector, self._log.best
        backend = _backend(problem, self._preconditioner, self._deadline)
        method = _method(problem, backend, options, self._x_scale)
        if inspector is not None:
            inspector.use(_backend(problem, self._preconditioner))
            if not method.published:
                method = replace(method, steps=InspectedSteps(inspector))
        start = _start(options.warm_start, problem, method)
        if single is not None and single.iterations:
            origin, damping = self.variables.start, single.damping
            start = replace(start, damping=damping, iterations=single.iterations, origin=origin)
        watch = Watch(options.maxiter, self._deadline, self._record, inspector)
        ending, last, self._curvature = run(problem, method, watch, start)
        # A failed run returns its best point, and that may be one of the kernel's.
        if earlier is not None and ending.status in CUT_SHORT and self._log.beats(earlier, last):
            self._problem, last = self._posed(earlier)
        self._ended = ending, last
        if problem.affordable():
            problem.leave_at(last.point.x)

    def _affordable(self, iterations: int, calls: int) -> bool:
        options, function = self._options, self._objective.function
        return (
            iterations < options.maxiter
            and function.nfev + calls <= options.maxfev
            and function.evaluations < self._max_nfev
            and monotonic() <= self._deadline
        )

    def _record(self, iterate: Visit | Iterate) -> bool:
        return self._log.record(iterate, self._objective.function.nfev)

    def _tell(self, news: Visit | Iterate) -> bool:
        problem, iterate = self._posed(news)
        if is_live(self._options):
            print_iterate(problem, iterate)
        if self._observer is None or not iterate.number:
            return False
        with np.errstate(**self._user_errors):
            return self._observer(problem, iterate)

    def _problem_at(self, known: Known | None) -> UserProblem:
        parts = self._objective, self._constraints, self.variables
        return self._pose(*parts, self._options.linear_solver, self._options.maxfev, known=known)

    def _posed(self, iterate: Visit | Iterate) -> tuple[UserProblem, Iterate]:
        """One of the kernel's iterates as the general loop would have it."""
        if isinstance(iterate, Iterate):
            assert self._problem is not None
            return self._problem, iterate
        problem = self._problem_at(iterate.known)
        figures = iterate.multipliers, iterate.damping, iterate.optimality
        return problem, Iterate(iterate.number, problem.start, *figures)


def _given_scale(x_scale: Any, variables: Variables) -> Array | None:
    if x_scale is None:
        return None
    if isinstance(x_scale, str):
        if x_scale == "jac":
            return None
    else:
        scale = variables.restrict(x_scale, "`x_scale`")
        if scale is not None and ((scale > 0) & (scale < np.inf)).all():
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
