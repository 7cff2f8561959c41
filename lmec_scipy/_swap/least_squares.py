"""``least_squares``: what each of its methods takes, refuses and returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import EPS, Array
from .._problem.problem import UndefinedStart
from .._run.options import DEFAULT_TOLERANCE
from .._scipy import least_squares as own
from . import printing
from .caller import warn_within
from .functions import OWN_OPTIONS, Followed, floats, is_implicit, require, scipys_sparse
from .minimize import wants_result

#: A call with one of these is meant for lmec's own function.
OWN_KEYWORDS = OWN_OPTIONS | {"constraints", "names"}
#: SciPy's only code for a run that did not converge, and its words for a spent budget.
UNFINISHED, SPENT = 0, "The maximum number of function evaluations is exceeded."
MESSAGES = {
    -2: "Stopped because `callback` function raised `StopIteration` or returned `True`",
    UNFINISHED: SPENT,
    1: "`gtol` termination condition is satisfied.",
}
#: How far 'trf' moves a start off a bound, relative to the larger of that bound and 1.
START_INSIDE = 1e-10
#: The nearest that 'trf' comes to a bound at zero here. A model can divide by its fourth power.
NEARLY_ZERO = np.finfo(float).tiny ** 0.25


def least_squares(**arguments: Any) -> OptimizeResult:
    if OWN_KEYWORDS.isdisjoint(arguments):
        return _as_scipy(**arguments)
    result = own.least_squares(**arguments)
    result["status"] = result.status if result.status in MESSAGES else UNFINISHED
    return result


def _as_scipy(
    fun: Any,
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: Any = DEFAULT_TOLERANCE,
    xtol: Any = DEFAULT_TOLERANCE,
    gtol: Any = DEFAULT_TOLERANCE,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: Any = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: Any = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Any = None,
    workers: Any = None,
) -> OptimizeResult:
    require(method in ("trf", "dogbox", "lm"), "it knows `method`")
    require(tr_solver in (None, "exact", "lsmr") and verbose in (0, 1, 2), "it knows each setting")
    require(not np.iscomplexobj(x0), "`x0` is real")
    start, minpack = np.array(x0, float, ndmin=1), method == "lm"
    lower, upper = sides(bounds, start.size)
    require(lower.shape == upper.shape == start.shape, "there are bounds for each variable")
    require(((lower < upper) & (lower <= start) & (start <= upper)).all(), "`x0` is within bounds")
    bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
    require(not minpack or (loss == "linear" and not bounded), "'lm' has no loss and no bounds")
    dense = minpack or tr_solver == "exact"
    require(callable(jac) or jac_sparsity is None or not dense, "a dense method has no pattern")
    settings = _tolerances(minpack, ftol=ftol, xtol=xtol, gtol=gtol)
    if minpack and callback is not None:
        message = "Callback function specified, but not supported with `lm` method."
        warn_within("least_squares", message, UserWarning)
    elif not minpack and (callback is not None or verbose == 2):
        settings["callback"] = _for_lmec(callback, verbose == 2)
    if tr_solver == "lsmr" and not minpack:
        settings["tr_options"] = tr_options
    if method == "dogbox" and "regularize" in (settings.get("tr_options") or ()):
        message = "The keyword 'regularize' in `tr_options` is not relevant for 'dogbox' method."
        warn_within("least_squares", message, UserWarning)
    if bounded and method == "trf":
        start, lower, upper = _strictly_inside(start, lower, upper)
    if kwargs:
        fun, jac = partial(fun, **kwargs), partial(jac, **kwargs) if callable(jac) else jac
    if callable(jac):
        jac = Jacobian(jac, args, dense, operators=not isinstance(x_scale, str))
    else:
        settings.update(diff_step=diff_step, jac_sparsity=jac_sparsity, workers=workers)
    if loss != "linear":
        settings.update(loss=loss, f_scale=np.abs(f_scale))
    # Wrappers spell out SciPy's default scale, which is no wish to keep it.
    if not (isinstance(x_scale, int | float) and x_scale == 1):
        settings["x_scale"] = x_scale
    if bounded:
        settings["bounds"] = Bounds(lower, upper)
    if verbose == 2 and not minpack:
        print(printing.FIT_HEADER)
    result = solved(Residuals(fun, args, minpack), start, jac, settings | {"max_nfev": max_nfev})
    require(np.isfinite(result.fun).all(), "the residuals are finite at `x0`")
    if minpack and not callable(jac):
        result["njev"] = None
    elif method == "trf" and not bounded:
        result["active_mask"] = np.zeros(start.size)  # SciPy's are floats here.
    if verbose:
        print(printing.fit_summary(result))
    return result


class Residuals(Followed):
    def __init__(self, fun: Callable[..., Any], args: Any, minpack: bool) -> None:
        super().__init__(fun, args)
        self.minpack, self._size = minpack, 1

    def read(self, value: Any, x: Array) -> Array:
        if self.calls == 1:
            require(not (self.minpack and np.size(value) < x.size), "'lm' has enough residuals")
            require(not (self.minpack and np.iscomplexobj(value)), "'lm' has real residuals")
            self._size = np.size(value)
            if not self._size:
                raise UndefinedStart("There are no residuals.")
        values = floats(value, x)
        if values.size == 1 < self._size:  # Models return one large number to refuse a point.
            return np.full(self._size, values.item() / self._size**0.5)
        return values


class Jacobian:
    def __init__(self, jac: Callable[..., Any], args: Any, dense: bool, operators: bool) -> None:
        self._jac, self._args, self._dense, self._operators = jac, args, dense, operators
        self.implicit = False

    def __call__(self, x: Array) -> Any:
        matrix = self._jac(x, *self._args)
        self.implicit = is_implicit(matrix)
        if not self.implicit:
            return floats(matrix, x)
        require(not self._dense, "a dense method has a dense Jacobian")
        require(self._operators or sp.issparse(matrix), "an operator comes without x_scale='jac'")
        return matrix


def solved(residuals: Residuals, start: Array, jac: Any, settings: dict[str, Any]) -> Any:
    """lmec's result with SciPy's codes, words and types. lmec's message becomes its ``detail``."""
    try:
        if not np.isfinite(start).all():
            raise UndefinedStart("The start is not finite.")
        result = own.least_squares(residuals, start, jac, **settings)
    except UndefinedStart as error:
        result = _at_start(residuals, start, str(error))
        if not (residuals.minpack or result.success):  # Only MINPACK returns from such a start.
            raise
        return result
    residuals.leave_at(result["x"])
    status, matrix = result["status"], result["jac"]
    if not (settings.get("jac_sparsity") is not None or getattr(jac, "implicit", False)):
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix @ np.eye(start.size)
    elif not isinstance(matrix, LinearOperator):
        matrix = scipys_sparse(matrix)
    result.update(
        status=status if status in MESSAGES else UNFINISHED,
        message=MESSAGES.get(status, result["message"]),
        detail=result["message"],
        jac=matrix,
        cost=np.float64(result["cost"]),
        optimality=np.float64(result["optimality"]),
    )
    return result


def sides(bounds: Any, size: int) -> tuple[Array, Array]:
    """The lower and the upper bounds, where one number stands for all. None becomes NaN."""
    if isinstance(bounds, Bounds):
        bounds = [side.item() if side.size == 1 else side for side in (bounds.lb, bounds.ub)]
    lower, upper = (np.asarray(side, float) for side in bounds)
    return (
        lower if lower.ndim else np.full(size, lower),
        upper if upper.ndim else np.full(size, upper),
    )


def _strictly_inside(start: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """'trf' never touches a bound, so models and their callers divide by what is bounded at 0."""
    low = lower * (1 + EPS * np.sign(lower)) + NEARLY_ZERO
    high = upper * (1 - EPS * np.sign(upper)) - NEARLY_ZERO
    if not (low < high).all():  # There is nothing between some pair of bounds.
        return start, lower, upper
    if ((low < start) & (start < high)).all():
        return start, low, high
    move = np.minimum(START_INSIDE * np.maximum(np.abs(start), 1.0), (high - low) / 2)
    start = start + move * (start <= low) - move * (start >= high)
    return np.minimum(np.maximum(start, low), high), low, high


def _tolerances(minpack: bool, **given: Any) -> dict[str, Any]:
    for name, value in given.items():
        if value is not None and value < EPS:
            message = (
                f"Setting `{name}` below the machine epsilon ({EPS:.2e}) effectively disables the "
                "corresponding termination condition."
            )
            warn_within("least_squares", message, UserWarning)
    usable = [value is not None and value >= EPS for value in given.values()]
    require(all(usable) if minpack else any(usable), "tolerances are above rounding")
    return {name: max(value or 0.0, 0.0) for name, value in given.items()}


def _for_lmec(callback: Any, table: bool) -> Callable[..., None]:
    """It gets x alone or the state, and what it returns is ignored."""
    named = callback is not None and wants_result(callback)

    def relay(intermediate_result: OptimizeResult) -> None:
        intermediate_result["cost"] = np.float64(intermediate_result.cost)
        if table:
            print(printing.fit_row(intermediate_result))
        if named:
            callback(intermediate_result=intermediate_result)
        elif callback is not None:
            callback(intermediate_result.x)

    return relay


def _at_start(residuals: Residuals, x: Array, message: str) -> OptimizeResult:
    """No run could start. That is a failure, unless there is nothing to fit."""
    values = np.atleast_1d(residuals(x.copy())).astype(float)
    success = not values.size
    slope = np.float64(0.0 if success else np.nan)
    with np.errstate(all="ignore"):
        result = OptimizeResult(x=x, fun=values, cost=0.5 * (values @ values), optimality=slope)
    result.update(jac=np.full((values.size, x.size), slope), grad=np.full(x.size, slope))
    result.update(active_mask=np.zeros(x.size, int), nfev=1, njev=1, history=None)
    result.update(status=int(success), success=success, message=message, detail=message)
    return result
