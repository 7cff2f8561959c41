"""What SLSQP and trust-constr share: the arguments of ``minimize``, and a run on them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .._linalg.matrices import EPS, Array
from .._problem.calls import signature_of
from .._problem.objective import SumOfSquares
from .._problem.problem import UndefinedStart, UserProblem
from .._run.driver import Observer, Outcome, solve
from .._run.options import DEFAULT_TOLERANCE, parse_options
from .._run.results import result_of
from .._scipy.minimize import Result
from .._solver.progress import Iterate
from .._solver.status import Status
from .functions import Objective, Rows, is_scheme, require

#: The fields that are NumPy's floats in SciPy, with methods such as ``round`` and ``item``.
SCALARS = "fun", "optimality", "constr_violation"
#: The endings at which SciPy returns its last point, where lmec would return its best.
CUT_SHORT = Status.MAX_ITERATIONS, Status.CALLBACK
STOPPED = "`callback` raised `StopIteration`."


@dataclass(frozen=True)
class Posed:
    """A call of ``minimize`` in lmec's terms. `rows` has None for a linear constraint."""

    fun: Objective | SumOfSquares
    jac: Any
    args: tuple[Any, ...]
    start: Array
    bounds: Bounds | None
    constraints: list[Any]
    rows: list[Rows | None]

    def cost(self, x: Array) -> float:
        return self.fun(x, *self.args) if isinstance(self.fun, SumOfSquares) else self.fun(x)


def pose(fun: Any, x0: Any, args: Any, jac: Any, bounds: Any, constraints: list[Any]) -> Posed:
    args = args if isinstance(args, tuple) else (args,)
    jac = jac if callable(jac) or jac is True or is_scheme(jac) else None
    if not isinstance(fun, SumOfSquares):
        fun = Objective(fun, args, jac)
        jac = fun.gradient if callable(jac) or jac is True else jac
    start = np.atleast_1d(np.asarray(x0)).astype(float)
    require(start.ndim == 1, "`x0` has one dimension")
    if (box := box_of(bounds)) is not None:
        require(box.lb.size in (1, start.size), "there is a pair of bounds for each variable")
        start = np.minimum(np.maximum(start, box.lb), box.ub)
    pairs = [_followed(each) for each in constraints]
    return Posed(fun, jac, args, start, box, [c for c, _ in pairs], [rows for _, rows in pairs])


def box_of(bounds: Any) -> Bounds | None:
    """None and NaN are no bound."""
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        lower, upper = limits(bounds)
    elif pairs := [(_number(low), _number(high)) for low, high in bounds]:
        lower, upper = np.array(pairs, float).T
    else:
        return None
    kept = getattr(bounds, "keep_feasible", False)
    return Bounds(np.fmax(lower, -np.inf), np.fmin(upper, np.inf), kept)


def _number(limit: Any) -> Any:
    return limit.item() if isinstance(limit, np.ndarray) else limit


def listed(constraints: Any) -> list[Any]:
    """Any of the forms of `constraints`, as a list."""
    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        return [constraints] if constraints else []
    return [] if constraints is None else list(constraints)


def _followed(given: Any) -> tuple[Any, Rows | None]:
    if isinstance(given, LinearConstraint):
        return given, None
    if isinstance(given, NonlinearConstraint):
        rows = Rows(given.fun, given.jac)
        jac = rows.jacobian if callable(given.jac) else given.jac
        return changed(given, fun=rows, jac=jac), rows
    jac = given.get("jac")
    rows = Rows(given["fun"], jac, given.get("args", ()))
    jac = rows.jacobian if callable(jac) else jac
    return {"type": given["type"], "fun": rows, "jac": jac}, rows


def changed(constraint: NonlinearConstraint, **changes: Any) -> NonlinearConstraint:
    names = "fun", "lb", "ub", "jac", "hess", "keep_feasible"
    names_of_differences = "finite_diff_rel_step", "finite_diff_jac_sparsity"
    kept = {name: getattr(constraint, name) for name in (*names, *names_of_differences)}
    return NonlinearConstraint(**kept | changes)


def limits(constraint: Any) -> tuple[Any, Any]:
    if isinstance(constraint, Mapping):
        return 0.0, 0.0 if constraint["type"].lower() == "eq" else np.inf
    return np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)


def values(constraint: Any, x: Array) -> Array:
    if isinstance(constraint, Mapping):
        return np.ravel(constraint["fun"](x.copy(), *constraint.get("args", ())))
    linear = isinstance(constraint, LinearConstraint)
    return np.ravel(constraint.A @ x if linear else constraint.fun(x.copy()))


def excess(constraint: Any, at: Array) -> Array:
    """By how much the values `at` a point violate it; negative where they do not."""
    lower, upper = limits(constraint)
    with np.errstate(invalid="ignore"):
        return np.maximum(lower - at, at - upper)


def feasibility(tolerance: float) -> float:
    """The ``ctol`` that keeps the violation below `tolerance`, where that is the tighter.

    The factor leaves room for a sum over the rows, and for a run that stalls just short of it.
    """
    return min(DEFAULT_TOLERANCE, max(tolerance / 100, EPS))


def wants_result(callback: Any) -> bool:
    """Whether it takes ``intermediate_result``, rather than x."""
    require(callable(callback), "`callback` is a callable")
    signature = signature_of(callback)
    return signature is not None and set(signature.parameters) == {"intermediate_result"}


def with_numpy_scalars(state: Any) -> Any:
    state.update({name: np.float64(state[name]) for name in SCALARS})
    return state


def run(
    posed: Posed, options: dict[str, Any], observer: Observer | None, **hessians: Any
) -> tuple[Result, Outcome | None]:
    """The result has lmec's status and message. There is no outcome if no run could start."""
    if not all(_can_be_met(each) for each in posed.constraints if not isinstance(each, dict)):
        message = "A constraint has limits that no number meets. Put the lower one first."
        return _at_start(posed, Status.INFEASIBLE, message), None
    if not np.isfinite(posed.start).all():
        return _at_start(posed, Status.STALLED, "`x0` is not finite."), None
    chosen = parse_options(options, stacklevel=1)
    last: list[Iterate] = []

    def observe(problem: UserProblem, iterate: Iterate) -> bool:
        last[:] = [iterate]
        return observer is not None and observer(problem, iterate)

    args = posed.args if isinstance(posed.fun, SumOfSquares) else ()
    parts = posed.fun, posed.start, posed.bounds, posed.constraints, chosen, observe
    try:
        outcome = solve(*parts, args=args, jac=posed.jac, **hessians)
    except UndefinedStart as error:
        return _at_start(posed, Status.STALLED, str(error)), None
    if last and outcome.status in CUT_SHORT:
        outcome = replace(outcome, iterate=last[0])
    elif not last and chosen.maxiter:
        # SciPy takes an iteration to accept its start, so a callback is called at least once.
        outcome = replace(outcome, iterate=replace(outcome.iterate, number=1))
        observe(outcome.problem, outcome.iterate)
    return with_numpy_scalars(Result(result_of(outcome))), outcome


def leave_at_answer(posed: Posed, result: Result) -> None:
    """The objective comes first, since the constraints may read what it computed."""
    if isinstance(posed.fun, Objective):
        calls = posed.fun.calls
        posed.fun.leave_at(result.x)
        result["nfev"] += posed.fun.calls - calls
    for rows in filter(None, posed.rows):
        rows.leave_at(result.x)


def in_words_of(result: Any, endings: Mapping[Status, tuple[int, str]], other: int) -> None:
    """Give it a method's code and message. lmec's message becomes its ``detail``."""
    code, message = endings.get(result["status"], (other, result["message"]))
    result.update(status=code, message=message, detail=result["message"])


def _can_be_met(constraint: Any) -> bool:
    lower, upper = limits(constraint)
    return bool(((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all())


def _at_start(posed: Posed, status: Status, message: str) -> Result:
    """A failure, with NaN for the derivatives and zero for the multipliers."""
    x, cost = posed.start, posed.cost(posed.start.copy())
    constr = [values(each, x) for each in posed.constraints]
    gaps = [np.zeros(1), *map(excess, posed.constraints, constr)]
    multipliers = np.zeros(sum(each.size for each in constr))
    constr += [] if posed.bounds is None else [x.copy()]
    result = Result(x=x, fun=cost, success=False, status=status, message=message, history=None)
    result.update(
        {name: np.full(x.size, np.nan) for name in ("jac", "grad", "lagrangian_grad")},
        **dict.fromkeys(["nit", "niter", "njev", "nhev"], 0),
        nfev=getattr(posed.fun, "calls", 1),
        constr=constr,
        constr_violation=np.concatenate(gaps).max(),
        optimality=np.nan,
        multipliers=multipliers,
        v=[np.zeros(each.size) for each in constr],
    )
    return with_numpy_scalars(result)
