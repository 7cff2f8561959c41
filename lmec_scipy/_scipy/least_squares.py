"""`least_squares`: SciPy's function of that name, with constraints."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from difflib import get_close_matches
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from .._inference.profiles import Refit
from .._linalg.matrices import Array
from .._model.losses import parse_loss
from .._model.parameters import parse_names
from .._model.problem import FitProblem, RobustProblem
from .._problem.arrays import plain
from .._problem.functions import SCHEMES
from .._problem.objective import SumOfSquares
from .._problem.variables import Variables, bounds_around
from .._results.outcome import fit_result, fit_state
from .._results.result import FitResult
from .._run.callbacks import observer_for
from .._run.driver import solve
from .._run.options import NAMES, parse_options
from .._run.report import print_summary
from .minimize import lmec

#: SciPy's default for each of its three tolerances.
TOLERANCE = 1e-8
METHODS = "trf", "dogbox", "lm"
#: LSMR is SciPy's one way with a large problem; ours is chosen by the kind of Jacobian.
TR_SOLVERS = {None: None, "exact": "dense", "lsmr": "auto"}
#: These only tune LSMR.
TR_OPTIONS = frozenset({"regularize", "damp", "atol", "btol", "conlim", "maxiter", "show", "x0"})
#: What a profile's fits do without. A pool may be shut by then, and the paper has no bounds.
FIRST_RUN_ONLY = frozenset({"verbose", "disp", "warm_start", "workers", "preset"})


def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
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
    bounds : (lb, ub) or Bounds, optional
        Each side is one number, or one for each variable. Equal bounds fix a variable.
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
        What the report and the warnings call the variables.
    **options
        The options of `lmec`, such as ``ctol``, ``maxiter``, ``linear_solver`` and ``warm_start``.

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
    _check_keywords(options)
    max_nfev, verbose = plain(max_nfev), plain(verbose)
    _check_method(method, tr_solver, tr_options)
    if not callable(fun):
        raise TypeError(f"`fun` must be a callable, not {type(fun).__name__}.")
    if not (callable(jac) or (isinstance(jac, str) and jac in SCHEMES)):
        raise ValueError(f"`jac` must be a callable or one of {SCHEMES}, not {jac!r}.")
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, not {verbose!r}.")
    if not (max_nfev is None or (isinstance(max_nfev, Real) and float(max_nfev) > 0)):
        raise ValueError(f"`max_nfev` must be a positive number or None, not {max_nfev!r}.")
    start = Variables(x0, None).start
    lower, upper = bounds_around(bounds, start, "x0")
    names = None if names is None else parse_names(names, start.size)
    constraints = list(constraints) if isinstance(constraints, Iterator) else constraints
    box = Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None
    mapped = {
        **_tolerances({"ftol": ftol, "xtol": xtol, "gtol": gtol}, options.get("tol")),
        "x_scale": x_scale,
        "finite_diff_rel_step": diff_step,
        "linear_solver": TR_SOLVERS[tr_solver],
        "jac_sparsity": jac_sparsity,
        "maxiter": None if max_nfev is None else np.inf,
        "verbose": int(verbose == 2),
        "workers": workers,
    }
    chosen = parse_options(mapped | options, stacklevel=2)

    robust, budget = parse_loss(loss, f_scale), max_nfev or np.inf
    pose = partial(RobustProblem, loss=robust) if robust else FitProblem
    residuals = _Residuals(fun, tuple(args), dict(kwargs or {}))
    jacobian = _Jacobian(jac, tuple(args), dict(kwargs or {})) if callable(jac) else None
    outcome = solve(
        SumOfSquares(residuals, jacobian),
        start,
        box,
        constraints,
        chosen,
        observer_for(callback, fit_state, trust_constr=False),
        pose=partial(pose, max_nfev=budget),
        jac=None if jacobian else jac,
    )
    differenced_kind = "dense" if jac_sparsity is None else "sparse"
    result = fit_result(outcome, jacobian.kind if jacobian else differenced_kind, names)
    again = {
        name: value for name, value in (mapped | options).items() if name not in FIRST_RUN_ONLY
    }
    again.update(jac=jacobian or jac, loss=loss, f_scale=f_scale, max_nfev=max_nfev)
    result.__dict__["_refit"] = Refit(least_squares, residuals, constraints, again)
    if verbose or (chosen.disp and chosen.iprint > 0):
        print_summary(result, result.cost, chosen)
    return result


class _Residuals:
    """The user's function with its arguments. Workers can unpickle it."""

    def __init__(self, fun: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        self._fun, self._args, self._kwargs = fun, args, kwargs

    def __call__(self, x: Array) -> Any:
        values = self._fun(x, *self._args, **self._kwargs)
        # A table of residuals is more often a slip in broadcasting than meant.
        if getattr(values, "ndim", 1) > 1:
            raise ValueError(
                f"`fun` returned shape {values.shape}; it must return a 1-D array. Check the "
                "shapes that it combines, or flatten its value."
            )
        return values


class _Jacobian:
    """The user's Jacobian with its arguments. `kind` is the form in which it comes."""

    def __init__(self, jac: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> None:
        self._jac, self._args, self._kwargs, self.kind = jac, args, kwargs, "dense"

    def __call__(self, x: Array) -> Any:
        matrix = self._jac(x, *self._args, **self._kwargs)
        if getattr(matrix, "ndim", 2) > 2:
            raise ValueError(f"`jac` returned shape {matrix.shape}; it must return a matrix.")
        explicit = "sparse" if sp.issparse(matrix) else "dense"
        self.kind = "operator" if isinstance(matrix, LinearOperator) else explicit
        return matrix


def _check_keywords(options: Mapping[str, Any]) -> None:
    for name in options:
        if name not in NAMES:
            known = [*inspect.signature(least_squares).parameters, *NAMES]
            known.remove("options")
            nearest = get_close_matches(name, known, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"Unexpected keyword argument {name!r}.{hint}")


def _check_method(method: Any, tr_solver: Any, tr_options: Mapping[str, Any] | None) -> None:
    if method is not lmec and method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, not {method!r}.")
    if tr_solver not in TR_SOLVERS:
        raise ValueError(f"`tr_solver` must be one of {tuple(TR_SOLVERS)}, not {tr_solver!r}.")
    if unknown := set(tr_options or ()) - TR_OPTIONS:
        raise TypeError(f"`tr_options` has {sorted(unknown)}; it takes {sorted(TR_OPTIONS)}.")


def _tolerances(given: dict[str, Any], common: float | None) -> dict[str, Any]:
    """`common`, the option ``tol``, stands in for those left at their default."""
    if all(value is None for value in given.values()):
        raise ValueError("`ftol`, `xtol` and `gtol` are all None; give at least one a value.")
    return {
        name: 0.0 if value is None else value
        for name, value in given.items()
        if common is None or not np.array_equal(value, TOLERANCE)
    }
