"""The cost and violation of an answer to one of SciPy's calls, by the caller's own functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from .._linalg.matrices import Array
from .._model.data import Data
from .._model.losses import parse_loss
from .._problem.variables import Variables
from .stand_ins import old_constraints
from .watched import listed


@dataclass(frozen=True)
class Measure:
    start: Any
    cost: Callable[[Array], float]
    #: The x in an answer, and why the solver says that it failed, if it does.
    point: Callable[[Any], Any]
    failure: Callable[[Any], str | None]
    constraints: Any = ()
    bounds: Any = None

    def at(self, x: Any) -> tuple[float, float]:
        """The objective is called first, since the constraints may read what it computed."""
        x = np.array(x, dtype=float, ndmin=1)
        cost, box = float(self.cost(x.copy())), Variables(np.zeros(x.size), self.bounds)
        ranges = [(box.all_lower, x, box.all_upper)]
        ranges += [_range(each, x.copy()) for each in listed(self.constraints)]
        gaps = [np.maximum(low - value, value - high) for low, value, high in ranges]
        return cost, float(np.concatenate(gaps).max(initial=0.0))

    def at_start(self) -> None:
        """Put a model that has state back where the first solver found it."""
        if self.start is not None:
            box = Variables(self.start, self.bounds)
            self.at(box.expand(box.start))


def _range(constraint: Any, x: Array) -> tuple[Any, Array, Any]:
    if isinstance(constraint, Mapping):
        value = constraint["fun"](x, *constraint.get("args", ()))
        return 0.0, np.ravel(value), 0.0 if constraint["type"].lower() == "eq" else np.inf
    value = constraint.A @ x if isinstance(constraint, LinearConstraint) else constraint.fun(x)
    return np.ravel(constraint.lb), np.ravel(value), np.ravel(constraint.ub)


def _result_failure(result: Any) -> str | None:
    return None if result.success else str(result.message)


def _of_minimize(
    fun: Any,
    x0: Any,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    **_: Any,
) -> Measure:
    def cost(x: Array) -> float:
        value = fun(x, *(args if isinstance(args, tuple) else (args,)))
        return np.asarray(value[0] if jac is True else value).item()

    return Measure(x0, cost, lambda result: result.x, _result_failure, constraints, bounds)


def _of_fmin_slsqp(func: Any, x0: Any, args: Any = (), bounds: Any = None, **rest: Any) -> Measure:
    return Measure(
        np.ravel(x0),
        lambda x: np.asarray(func(x, *args)).item(),
        lambda answer: answer[0],
        lambda answer: answer[4] if answer[3] else None,
        old_constraints(args=args, **rest),
        bounds,
    )


def _of_least_squares(
    fun: Any, x0: Any, args: Any = (), kwargs: Any = None, **rest: Any
) -> Measure:
    def cost(x: Array) -> float:
        return _loss(np.ravel(fun(x, *args, **(kwargs or {}))), **rest)

    return Measure(x0, cost, lambda result: result.x, _result_failure)


def _of_curve_fit(
    f: Any,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    nan_policy: Any = None,
    **rest: Any,
) -> Measure:
    data = Data(xdata, ydata, sigma, False, nan_policy)

    def cost(p: Array) -> float:
        return _loss(data.weighted(np.asarray(f(data.x, *p)) - data.y), **rest)

    # A fit that fails raises.
    return Measure(p0, cost, lambda answer: answer[0], lambda answer: None)


def _loss(residuals: Array, loss: Any = "linear", f_scale: float = 1.0, **_: Any) -> float:
    robust = parse_loss(loss, f_scale)
    if robust is None:
        return 0.5 * float(residuals @ residuals)
    softened = robust(residuals.astype(float)).residuals
    return 0.5 * float(softened @ softened) + robust.offset


MEASURES: dict[str, Callable[..., Measure]] = {
    "minimize": _of_minimize,
    "fmin_slsqp": _of_fmin_slsqp,
    "least_squares": _of_least_squares,
    "curve_fit": _of_curve_fit,
}
