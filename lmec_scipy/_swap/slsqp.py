"""``minimize`` with SLSQP, and ``fmin_slsqp``: their options, warnings, codes and printing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import BFGS, LinearConstraint, NonlinearConstraint, OptimizeWarning

from .._linalg.matrices import EPS
from .._problem.problem import UserProblem
from .._run.driver import Observer
from .._run.results import full_state_of
from .._scipy.minimize import Result
from .._solver.progress import Iterate
from .._solver.status import Status
from . import minimize as shared
from . import printing
from .caller import warn_caller, warn_within
from .functions import is_scheme, require

OPTIONS = "maxiter", "ftol", "iprint", "disp", "eps", "finite_diff_rel_step", "workers"
#: A failed line search is how SLSQP ends wherever it can get no further.
NO_FURTHER = 8
ENDINGS = {
    Status.SUCCESS: (0, "Optimization terminated successfully"),
    Status.INFEASIBLE: (4, "Inequality constraints incompatible"),
    Status.STALLED: (NO_FURTHER, "Positive directional derivative for linesearch"),
    Status.MAX_ITERATIONS: (9, "Iteration limit reached"),
    Status.CALLBACK: (99, shared.STOPPED),
}
#: Callers' filters hold these warnings word for word.
NO_LIMITS = "At least one constraint is unbounded above and below. Such constraints are ignored."
MIXED = (
    "Equality and inequality constraints are specified in the same element of the constraint "
    "list. For efficient use with this method, equality and inequality constraints should be "
    "specified in separate elements of the constraint list. "
)
ALL_FIXED = "All independent variables were fixed by bounds"


def slsqp(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    given = {"ftol": tol, **(options or {})}
    _warn_of_unused(method or "SLSQP", hess, hessp, given)
    constraints = [_plain(each, x0) for each in shared.listed(constraints)]
    posed = shared.pose(fun, x0, args, jac, bounds, constraints)
    level = given.get("iprint", 1) if given.get("disp") else 0
    if level >= 2:
        print(printing.SLSQP_HEADER)
    result, outcome = shared.run(posed, _options(given, jac), _observer(callback, level >= 2))
    shared.leave_at_answer(posed, result)
    shared.in_words_of(result, ENDINGS, NO_FURTHER)
    if outcome is not None and not outcome.iterate.point.x.size:
        ending = "." if result.success else ", but they do not satisfy the constraints."
        result["message"] = ALL_FIXED + ending
    if level >= 1:
        print(printing.slsqp_summary(result))
    return result


def fmin_slsqp(
    func: Any,
    x0: Any,
    eqcons: Any = (),
    f_eqcons: Any = None,
    ieqcons: Any = (),
    f_ieqcons: Any = None,
    bounds: Any = (),
    fprime: Any = None,
    fprime_eqcons: Any = None,
    fprime_ieqcons: Any = None,
    args: Any = (),
    iter: Any = None,
    acc: Any = None,
    iprint: int = 1,
    disp: Any = None,
    full_output: Any = 0,
    epsilon: Any = None,
    callback: Any = None,
) -> Any:
    level = iprint if disp is None else disp
    result = slsqp(
        func,
        np.ravel(x0),
        () if args is None else tuple(args),
        jac=None if fprime is True else fprime,
        bounds=bounds,
        constraints=old_constraints(
            eqcons, f_eqcons, fprime_eqcons, ieqcons, f_ieqcons, fprime_ieqcons, args
        ),
        callback=callback,
        options={"maxiter": iter, "ftol": acc, "eps": epsilon, "iprint": level, "disp": True},
    )
    if full_output:
        return result.x, result.fun, result.nit, result.status, result.message
    return result.x


def old_constraints(
    eqcons: Any = (),
    f_eqcons: Any = None,
    fprime_eqcons: Any = None,
    ieqcons: Any = (),
    f_ieqcons: Any = None,
    fprime_ieqcons: Any = None,
    args: Any = (),
    **_: Any,
) -> list[dict[str, Any]]:
    """The constraints among ``fmin_slsqp``'s arguments, as dicts. Both forms hold together."""
    constraints = []
    for kind, rows, block, jac in (
        ("eq", eqcons, f_eqcons, fprime_eqcons),
        ("ineq", ieqcons, f_ieqcons, fprime_ieqcons),
    ):
        constraints += [{"type": kind, "fun": row, "args": args} for row in rows]
        if block:
            constraints.append({"type": kind, "fun": block, "jac": jac, "args": args})
    return constraints


def _options(given: Mapping[str, Any], jac: Any) -> dict[str, Any]:
    """A scheme for `jac` holds for the constraints too, and selects the relative step."""
    options = {"workers": given.get("workers") or None}
    if is_scheme(jac):
        options["diff_scheme"] = None if jac == "2-point" else jac
        options["finite_diff_rel_step"] = given.get("finite_diff_rel_step")
    # Wrappers spell out SLSQP's default step, which is no wish to keep it.
    elif (eps := given.get("eps")) is not None and not np.allclose(eps, EPS**0.5, atol=0):
        options["eps"] = eps
    if (maxiter := given.get("maxiter")) is not None:
        options["maxiter"] = max(int(maxiter), 0)
    if (ftol := given.get("ftol")) is not None:
        options["ftol"] = ftol = abs(np.asarray(ftol, float).item())
        options["ctol"] = shared.feasibility(ftol)
    return options


def _warn_of_unused(method: str, hess: Any, hessp: Any, options: Mapping[str, Any]) -> None:
    for unused, words in (
        (hess is not None, "use Hessian information (hess)"),
        (hessp is not None, "use Hessian-vector product information (hessp)"),
        (options.get("return_all"), "support the return_all option"),
    ):
        if unused:
            warn_caller(f"Method {method} does not {words}.", RuntimeWarning)
    if unknown := [str(name) for name in options if name not in OPTIONS]:
        warn_caller(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)


def _plain(given: Any, x0: Any) -> Any:
    """A constraint without the parts that SLSQP ignores, and with the warnings that it gives."""
    if not isinstance(given, LinearConstraint | NonlinearConstraint):
        return given
    (lower, upper), kept = shared.limits(given), bool(np.any(given.keep_feasible))
    if isinstance(given, LinearConstraint):
        plain = LinearConstraint(given.A, lower, upper) if kept else given
        ignored, words = kept, "option `keep_feasible` is "
    else:
        jac = given.jac if callable(given.jac) else "2-point"
        plain = NonlinearConstraint(given.fun, lower, upper, jac)
        steps = given.finite_diff_jac_sparsity, given.finite_diff_rel_step
        ignored = kept or not isinstance(given.hess, BFGS) or any(s is not None for s in steps)
        words = "options `finite_diff_jac_sparsity`, `finite_diff_rel_step`, `keep_feasible`, and "
        words += "`hess`are "
    equal, unbounded = lower == upper, (lower == -np.inf) & (upper == np.inf)
    for applies, message in (
        (ignored, f"Constraint {words}ignored by this method."),
        (unbounded.any(), NO_LIMITS),
        (equal.any() and not (equal | unbounded).all(), MIXED),
    ):
        if applies:
            warn_within("minimize", message, OptimizeWarning)
    if kept:
        broken = shared.excess(given, shared.values(given, np.array(x0, float, ndmin=1))) > 0
        require(not (broken & given.keep_feasible & ~equal).any(), "`x0` meets `keep_feasible`")
    return plain


def _observer(callback: Any, table: bool) -> Observer | None:
    """The callback gets x alone or the state, and what it returns is ignored."""
    if callback is None and not table:
        return None
    named = callback is not None and shared.wants_result(callback)

    def observe(problem: UserProblem, iterate: Iterate) -> bool:
        state: Any = (
            shared.with_numpy_scalars(full_state_of(problem, iterate)) if named or table else None
        )
        try:
            if named:
                callback(intermediate_result=state)
            elif callback is not None:
                callback(problem.variables.expand(iterate.point.x))
        except StopIteration:
            return True
        if table:
            print(printing.slsqp_row(state))
        return False

    return observe
