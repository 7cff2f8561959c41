"""The cost and violation of an answer to one of SciPy's calls, by the caller's own functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._model.losses import parse_loss
from .curve_fit import Curve
from .minimize import box_of, excess, listed, values
from .slsqp import old_constraints


@dataclass(frozen=True)
class Measure:
    start: Any
    cost: Callable[[Array], float]
    constraints: Any = ()
    bounds: Any = None

    def at(self, x: Any) -> tuple[float, float]:
        """The objective is called first, since the constraints may read what it computed."""
        x = np.array(x, dtype=float, ndmin=1)
        cost, box = float(np.real(self.cost(x.copy()))), box_of(self.bounds)
        gaps = [excess(each, np.real(values(each, x))) for each in listed(self.constraints)]
        return cost, float(np.concatenate([[0.0], *gaps, excess(box, x) if box else []]).max())

    def at_start(self) -> None:
        """Put a model that has state back where the first solver found it."""
        if self.start is not None:
            box = box_of(self.bounds)
            self.at(np.clip(self.start, box.lb, box.ub) if box else self.start)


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

    return Measure(x0, cost, constraints, bounds)


def _of_fmin_slsqp(func: Any, x0: Any, args: Any = (), bounds: Any = None, **rest: Any) -> Measure:
    return Measure(
        np.ravel(x0),
        lambda x: np.asarray(func(x, *args)).item(),
        old_constraints(args=args, **rest),
        bounds,
    )


def _of_least_squares(
    fun: Any, x0: Any, args: Any = (), kwargs: Any = None, **rest: Any
) -> Measure:
    def cost(x: Array) -> float:
        return _loss(fun(x, *args, **(kwargs or {})), **rest)

    return Measure(x0, cost)


def _of_curve_fit(
    f: Any,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    nan_policy: Any = None,
    **rest: Any,
) -> Measure:
    curve = Curve(f, None, xdata, ydata, sigma, False, nan_policy)

    def cost(p: Array) -> float:
        return _loss(curve.residuals(p), **rest)

    return Measure(p0, cost)


def _loss(given: Any, loss: Any = "linear", f_scale: float = 1.0, **_: Any) -> float:
    residuals, robust = np.asarray(given).real.astype(float).ravel(), parse_loss(loss, abs(f_scale))
    if robust is None:
        return 0.5 * float(residuals @ residuals)
    softened = robust(residuals).residuals
    return 0.5 * float(softened @ softened) + robust.offset


MEASURES: dict[str, Callable[..., Measure]] = {
    "minimize": _of_minimize,
    "fmin_slsqp": _of_fmin_slsqp,
    "least_squares": _of_least_squares,
    "curve_fit": _of_curve_fit,
}
