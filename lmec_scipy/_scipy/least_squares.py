"""`least_squares`: SciPy's function of that name, with constraints."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from .._model.blocks import Residuals
from .._model.description import describe
from .._model.noise import scipy_noise
from .._model.parameters import UNBOUNDED, parse_variables
from .._model.settings import TOLERANCE, parse_settings
from .._results.outcome import solved
from .._results.result import FitResult


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = UNBOUNDED,
    method: Any = "trf",
    ftol: float | None = TOLERANCE,
    xtol: float | None = TOLERANCE,
    gtol: float | None = TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: float | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    constraints: Any = (),
    names: Any = None,
    **options: Any,
) -> FitResult:
    """Minimise a sum of squares, or a robust loss, under constraints and bounds.

    It takes the arguments of ``scipy.optimize.least_squares``, and `constraints` as well.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the residuals, as a number or a 1-D array.
    x0 : array_like, shape (n,)
        The start: within the bounds, but free to break the constraints.
    jac : {'2-point', '3-point', 'cs'} or callable, optional
        A difference scheme, or a function like `fun` that returns the Jacobian as an array, a
        sparse matrix or a ``LinearOperator``. '2-point' turns central near the solution.
    bounds : (lb, ub), Bounds or dict, optional
        Each side is one number, or one for each variable. Equal bounds fix a variable. With
        `names`, it may be ``{name: (low, high)}``, with None for no bound.
    method : {'trf', 'dogbox', 'lm'}, optional
        All three run `lmec`, so each takes bounds, constraints and losses.
    ftol, xtol, gtol : float or None, optional
        Tolerances on the relative decrease that remains, the error of x and stationarity; None
        means zero. A loose `ftol` saves calls. A short step alone never ends a run.
    x_scale : array_like or 'jac', optional
        The size of each variable. By default, and for 'jac', it is found from the Jacobians.
    loss : {'linear', 'soft_l1', 'huber', 'cauchy', 'arctan'} or callable, optional
        The cost is ``0.5 * f_scale**2 * sum(rho(z))`` with ``z = (fun(x) / f_scale)**2``. A
        callable returns ``rho(z)`` and its first two derivatives, in shape (3, m).
    f_scale : float, optional
        The size of residual from which a robust loss gives way.
    diff_step : array_like, optional
        The relative step of the finite differences, which is kept. By default each step is sized
        to its variable and to the noise of `fun`.
    tr_solver : {'exact', 'lsmr'}, optional
        'exact' means ``linear_solver="dense"``, and 'lsmr' leaves the choice automatic.
    tr_options : dict, optional
        SciPy's settings for LSMR. They are checked, and have no effect.
    jac_sparsity : array_like or sparse matrix, optional
        The Jacobian's pattern, which makes finite differences cheap.
    max_nfev : int, optional
        The most evaluations of `fun`, not counting those for differences. Given alone, it
        replaces the default budget of ``maxiter`` iterations.
    verbose : {0, 1, 2}, optional
        Print nothing; a summary; a live table of the iterations too.
    args : tuple, optional
        Passed on to `fun` and `jac`, but not to the constraints.
    kwargs : dict, optional
        Likewise.
    callback : callable, optional
        ``callback(intermediate_result)``, ``callback(x)`` or ``callback(x, state)``, called after
        each iteration. Raising ``StopIteration`` ends the run, as does a true answer from the last.
    workers : int or map-like callable, optional
        Evaluates the finite differences in parallel.
    constraints : NonlinearConstraint, LinearConstraint, dict or a list of them, optional
        Equalities, inequalities and ranges, as ``minimize`` takes them.
    names : sequence of str, optional
        What the report and the warnings call the variables. Constraints may then use ``x[name]``.
    **options
        The options of `lmec`, such as ``ctol``, ``maxiter``, ``starts`` and ``warm_start``.

    Returns
    -------
    OptimizeResult
        SciPy's ``x``, ``cost``, ``fun`` (the raw residuals), ``jac`` (scaled by the loss),
        ``grad``, ``optimality``, ``active_mask``, ``nfev``, ``njev``, ``status``, ``message`` and
        ``success``. ``status`` is 1 for success, 0 for a spent budget, -2 for the callback, -3 for
        infeasible, -4 for stalled and -5 for unbounded. Differences cannot move a fixed variable:
        its column of ``jac`` is then zero, and its ``grad`` NaN.

        As from `lmec`: ``nit``, ``constr``, ``constr_violation``, ``multipliers``, ``v``,
        ``conflict`` and ``history``. ``params`` holds the values by their ``names``. The methods
        ``covariance``, ``standard_errors``, ``degrees_of_freedom``, ``intervals`` and
        ``propagate`` give the uncertainty of ``x``. ``summary`` and ``print`` give a report, and
        ``repr`` lists the fields.

    Examples
    --------
    Three measured angles of a triangle, made to add up:

    >>> from scipy.optimize import LinearConstraint
    >>> from lmec_scipy import least_squares
    >>> closed = LinearConstraint([1, 1, 1], 180, 180)
    >>> fit = least_squares(lambda x: x - [61, 59, 63], [50, 50, 50], constraints=closed)
    >>> fit.x.round(6), fit.standard_errors().round(3)
    (array([60., 58., 62.]), array([1.414, 1.414, 1.414]))
    """
    settings = parse_settings(
        jac,
        method,
        ftol=ftol,
        xtol=xtol,
        gtol=gtol,
        x_scale=x_scale,
        diff_step=diff_step,
        tr_solver=tr_solver,
        tr_options=tr_options,
        jac_sparsity=jac_sparsity,
        max_nfev=max_nfev,
        verbose=verbose,
        callback=callback,
        workers=workers,
        **options,
    )
    if not callable(fun):
        raise TypeError(f"`fun` must be a callable, not {type(fun).__name__}.")
    parameters, noise = parse_variables(x0, bounds, names), scipy_noise(loss, f_scale)
    block = Residuals(fun, jac if callable(jac) else None, tuple(args), dict(kwargs or {}))
    return solved(describe(parameters, [block], noise, constraints, settings))
