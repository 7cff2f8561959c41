"""``least_squares``: what each of its methods takes, refuses and returns."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from .._linalg.matrices import EPS, Array
from .._model.data import Data
from .._model.noise import scipy_noise
from .._model.settings import DEFAULT, TOLERANCE
from .._scipy import least_squares as own
from . import printing
from .caller import warn_within
from .functions import require
from .minimize import wants_result
from .squares import MESSAGES, UNFINISHED, Jacobian, Residuals, solved

#: How far 'trf' moves a start off a bound, relative to the larger of that bound and 1.
START_INSIDE = 1e-10
#: The nearest that 'trf' comes to a bound at zero here. A model can divide by its fourth power.
NEARLY_ZERO = np.finfo(float).tiny ** 0.25


def least_squares(**arguments: Any) -> OptimizeResult:
    if not is_meant_for_lmec(arguments, KEYWORDS):
        return as_scipy(False, (), **arguments)
    result = own.least_squares(**arguments)
    result["status"] = result.status if result.status in MESSAGES else UNFINISHED
    return result


def is_meant_for_lmec(arguments: Mapping[str, Any], keywords: frozenset[str]) -> bool:
    """Whether a call has what only lmec's own function takes, where SciPy's has these keywords."""
    if not keywords.issuperset(arguments) or isinstance(arguments.get("p0"), Mapping):
        return True
    if (bounds := arguments.get("bounds")) is None:
        return False
    return isinstance(bounds, Mapping) or bool(np.any(np.equal(*sides(bounds, 1))))


def keywords_of(function: Callable[..., Any]) -> frozenset[str]:
    every = inspect.signature(function).parameters.values()
    return frozenset(p.name for p in every if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY))


def as_scipy(
    brief: bool,
    sets: Sequence[Data],
    /,
    fun: Any,
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: Any = TOLERANCE,
    xtol: Any = TOLERANCE,
    gtol: Any = TOLERANCE,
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
    """`brief` is as for `solved`, and `sets` as for `Residuals`."""
    require(method in ("trf", "dogbox", "lm") and verbose in (0, 1, 2), "it knows each setting")
    require(not np.iscomplexobj(x0), "`x0` is real")
    start, minpack = np.array(x0, float, ndmin=1), method == "lm"
    lower, upper = sides(bounds, start.size)
    require(lower.shape == upper.shape == start.shape, "there are bounds for each variable")
    require(((lower < upper) & (lower <= start) & (start <= upper)).all(), "`x0` is within bounds")
    if bounded := has_bounds(lower, upper):
        require(not minpack, "'lm' has no bounds")
        if method == "trf":
            start, lower, upper = _strictly_inside(start, lower, upper)
    require(not minpack or loss == "linear", "'lm' has no loss")
    dense = minpack or tr_solver == "exact"
    require(callable(jac) or jac_sparsity is None or not dense, "a dense method has no pattern")
    chosen = _tolerances(minpack, ftol=ftol, xtol=xtol, gtol=gtol)
    chosen |= _of_method(method, tr_solver, tr_options, callback, table=verbose == 2)
    # Wrappers spell out SciPy's default scale, which is no wish to keep it.
    default_scale = isinstance(x_scale, int | float) and x_scale == 1
    chosen.update(x_scale=None if default_scale else x_scale, max_nfev=max_nfev)
    jacobian = None
    if callable(jac):
        jac = partial(jac, **kwargs) if kwargs else jac
        jacobian = Jacobian(jac, args, dense, operators=not isinstance(x_scale, str))
    else:
        chosen.update(diff_step=diff_step, jac_sparsity=jac_sparsity, workers=workers)
        chosen["jac"] = None if jac == DEFAULT.scheme else str(jac)
    fun = partial(fun, **kwargs) if kwargs else fun
    residuals = Residuals(fun, args, jacobian, minpack, sets)
    noise = scipy_noise(loss, None if loss == "linear" else np.abs(f_scale))

    result = solved(residuals, start, (lower, upper), chosen, brief and not verbose, noise)
    if minpack:
        require(np.isfinite(result.fun).all(), "the residuals are finite at `x0`")
        result["njev"] = result.get("njev") if jacobian else None
    elif method == "trf" and not bounded:
        result["active_mask"] = np.zeros(start.size)  # SciPy's are floats here.
    if verbose:
        print(printing.fit_summary(result))
    return result


KEYWORDS = keywords_of(as_scipy)


def has_bounds(lower: Array, upper: Array) -> bool:
    return bool(np.count_nonzero((lower > -np.inf) | (upper < np.inf)))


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
    return {name: max(value or 0.0, 0.0) for name, value in given.items() if value != TOLERANCE}


def _of_method(
    method: str, tr_solver: Any, tr_options: Any, callback: Any, table: bool
) -> dict[str, Any]:
    """The settings that some methods ignore."""
    require(tr_solver in (None, "exact", "lsmr"), "it knows `tr_solver`")
    if method == "lm":
        if callback is not None:
            message = "Callback function specified, but not supported with `lm` method."
            warn_within("least_squares", message, UserWarning)
        return {}
    tr_options = tr_options if tr_solver == "lsmr" else None
    if method == "dogbox" and "regularize" in (tr_options or ()):
        message = "The keyword 'regularize' in `tr_options` is not relevant for 'dogbox' method."
        warn_within("least_squares", message, UserWarning)
    if table:
        print(printing.FIT_HEADER)
    relay = _for_lmec(callback, table) if callback is not None or table else None
    return {"tr_options": tr_options, "callback": relay}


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
