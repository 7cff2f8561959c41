"""`lmec`, the method for ``scipy.optimize.minimize``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from .._run.callbacks import observer_for
from .._run.driver import Outcome, solve
from .._run.options import Options, parse_options
from .._run.report import brief, print_summary
from .._run.results import full_state_of, result_of
from .starts import minimised_from_starts


class Result(OptimizeResult):
    """An ``OptimizeResult`` that prints on one screen."""

    def __repr__(self) -> str:
        return brief(self)


class Lmec:
    """Minimise a function or a sum of squares, under constraints and bounds.

    Pass it as ``scipy.optimize.minimize(fun, x0, method=lmec, ...)``. It is a nonmonotone
    Levenberg-Marquardt method, and takes whatever SLSQP and trust-constr take.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``. One number is an objective. More numbers are residuals F, and ½‖F‖² is
        minimised; so it is for a `SumOfSquares`. No function is called outside the bounds.
    x0 : array_like, shape (n,)
        The start. It need not be feasible.
    args : tuple, optional
        Passed on to `fun`, `jac`, `hess` and `hessp`.
    jac : callable or bool, optional
        The gradient, or the residuals' Jacobian as an array, a sparse matrix or a
        ``LinearOperator``. True if `fun` returns it as well. By default, finite differences.
    hess, hessp : callable, optional
        The objective's Hessian, or its product with a vector. By default it is learned.
    bounds : Bounds or sequence of (low, high), optional
        Equal bounds fix a variable.
    constraints : NonlinearConstraint, LinearConstraint, dict or a list of them, optional
        Equalities, inequalities and ranges.
    callback : callable, optional
        ``callback(intermediate_result)``, ``callback(xk)`` or ``callback(xk, state)``, called
        after each iteration. Raising ``StopIteration`` ends the run, as does a true answer from
        the first or the last.
    **options
        ``maxiter`` (1000), ``maxfev``, ``max_time``
            Budgets. The start and its Jacobian are always evaluated.
        ``tol``; ``gtol``, ``ctol``, ``xtol``, ``ftol`` (1e-8)
            All tolerances; those on stationarity, feasibility, the error of x and the decrease
            that remains. A loose ``ftol`` saves calls, and never loosens feasibility.
        ``preset``
            ``"default"``, or ``"paper"`` for the published algorithm with no additions.
        ``linear_solver``
            ``"auto"``, ``"dense"``, ``"sparse"`` or ``"matrix-free"``.
        ``preconditioner``
            For the matrix-free path: ``x -> LinearOperator`` near the inverse of J Jᵀ.
        ``jac_sparsity``, ``diff_scheme``, ``finite_diff_rel_step``, ``eps``, ``workers``
            Finite differences. A step that is given is kept.
        ``derivatives``
            ``"jax"`` differentiates every function that has no ``jac`` with JAX, in place of
            finite differences.
        ``x_scale``
            The size of each variable; found automatically by default.
        ``starts``
            Run from this many seeded starts, spread over the bounds or around `x0`, or from each
            row of an array. The best run is returned, and its ``minima`` lists all that were found.
        ``warm_start``
            An earlier result, whose multipliers, damping and learned curvature start this run.
        ``check_conditions``
            Verify the method's inequalities at every step, and raise on a breach.
        ``disp``, ``verbose``
            Print a summary; print a live table of the iterations too.

    Returns
    -------
    OptimizeResult
        ``x``; ``fun``, always a number, and ``jac``, its gradient; ``success``, ``status`` (a
        `Status`) and ``message``; ``nit``, ``nfev``, ``njev`` and ``nprod``; ``constr_violation``
        and ``optimality``; ``multipliers`` as in SLSQP and ``v`` as in trust-constr;
        ``residuals`` where there are any; ``conflict``, what cannot all hold in an infeasible run;
        and ``history``. ``success`` means that x is feasible and that no worthwhile decrease was
        found, and ``message`` names the test. Otherwise x is the best point found.

    Examples
    --------
    The point of the unit circle nearest to (3, 4), with x[0] at most 0.28:

    >>> from scipy.optimize import NonlinearConstraint, minimize
    >>> from lmec_scipy import lmec
    >>> circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    >>> box = [(0, 0.28), (0, 2)]
    >>> result = minimize(lambda x: x - [3, 4], [0, 1], method=lmec, constraints=circle, bounds=box)
    >>> result.success, result.x.round(6)
    (True, array([0.28, 0.96]))
    """

    __name__ = "lmec"
    #: Pickles of results hold this name, so it must stay.
    _Result = Result

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        chosen = parse_options(options, stacklevel=3)
        observer = observer_for(callback, full_state_of, trust_constr=True)
        args = args if isinstance(args, tuple) else (args,)
        parts: dict[str, Any] = {"args": args, "jac": jac, "hess": hess, "hessp": hessp}
        parts.update(fun=fun, bounds=bounds, constraints=constraints, observer=observer)
        if chosen.starts is None:
            result = _run(x0, chosen, **parts)
        else:
            result = minimised_from_starts(_run, x0, chosen, **parts)
        if chosen.verbose or (chosen.disp and chosen.iprint > 0):
            print_summary(result, result.fun, chosen)
        return result

    def lower(self) -> str:
        """SciPy's own name for a custom method. ``shgo`` asks for it as if this were a string."""
        return "_custom"

    def __repr__(self) -> str:
        return "lmec"

    def __reduce__(self) -> str:
        return "lmec"


def _run(x0: Any, options: Options, **problem: Any) -> Result:
    try:
        return Result(result_of(solve(x0=x0, options=options, **problem)))
    except KeyboardInterrupt as stop:
        if isinstance(best := getattr(stop, "result", None), Outcome):
            vars(stop).update(result=Result(result_of(best)))
        raise


lmec = Lmec()
# The public name is the one path that can never move.
Result.__module__, Result.__qualname__ = "lmec_scipy", "lmec._Result"
