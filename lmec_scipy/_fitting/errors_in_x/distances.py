"""Errors in x as plain least squares in the parameters, on each point's distance from the curve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..._derivatives.differences import Differences
from ..._linalg.matrices import Array, to_dense
from ..._problem.arrays import precision_of, real_array, with_nans
from ..._problem.calls import checked_matrix
from ..._problem.objective import first_sizes
from .projection import Feet, Projection, forward


@dataclass(frozen=True)
class Curve:
    """y = function(points, *p), with the variance of y; or, with neither, a relation's zero."""

    function: Callable[..., Any]
    label: str
    points: Array
    #: The standard deviations of the points, with a row for each coordinate.
    sigma: Array
    y: Array | None = None
    variance: Array | None = None
    jac: Callable[..., Any] | None = None


class Distances:
    """The residuals, in standard deviations, and their Jacobian."""

    def __init__(self, curve: Curve, start: Array, bounds: Bounds) -> None:
        self._curve, self._bounds = curve, bounds
        points = curve.points.reshape(curve.sigma.shape)
        first = curve.function(curve.points.copy(), *start)
        shape, count = real_array(first, f"The value of {curve.label}").shape, len(points.T)
        self._rows = len(np.atleast_2d(first)) if curve.y is None else 1
        if self._rows > len(points):
            raise ValueError(
                f"{curve.label} returned shape {shape}. It must return a value for each of the "
                f"{count} points, or at most a row of them for each coordinate."
            )
        self._precision = precision_of(first)
        self._check_pointwise(points, start)
        self._project = Projection(points, curve.sigma, curve.variance, self._precision)
        self._last: tuple[Array, Feet] | None = None

    @property
    def relative_error(self) -> float:
        """That of a column of the Jacobian, which rests on central differences."""
        return self._precision ** (2 / 3)

    def __call__(self, parameters: Array) -> Array:
        residuals = self.feet(parameters).residuals.ravel()
        return residuals.astype(np.float32) if self._precision > 1e-10 else residuals

    def feet(self, parameters: Array) -> Feet:
        last = self._last
        if last is None or not np.array_equal(last[0], parameters):
            with np.errstate(all="ignore"):
                feet = self._project(lambda points: self._conditions(points, parameters))
            self._last = last = parameters.copy(), feet
        return last[1]

    def jacobian(self, parameters: Array) -> Array:
        feet, jac = self.feet(parameters), self._curve.jac
        with np.errstate(all="ignore"):
            if jac is None:
                matrix = self._differenced(feet.points, parameters)
            else:
                given = jac(feet.points.reshape(self._curve.points.shape).copy(), *parameters)
                shape = feet.residuals.size, parameters.size
                matrix = to_dense(checked_matrix(given, shape, "The value of `jac`"))
            by_point = matrix.reshape(self._rows, -1, parameters.size).swapaxes(1, 2)
            return forward(feet.factor, by_point).swapaxes(1, 2).reshape(matrix.shape)

    def _differenced(self, points: Array, parameters: Array) -> Array:
        lower, upper = self._bounds.lb, self._bounds.ub
        free = lower < upper

        def values(moved: Array) -> Array:
            every = parameters.copy()
            every[free] = moved
            return self._values(points.copy(), every).ravel()

        at = parameters[free]
        matrix = np.zeros((self._rows * points.shape[1], parameters.size), order="F")
        if at.size:
            differences = Differences(
                values, lower[free], upper[free], scheme="3-point", precision=self._precision
            )
            matrix[:, free] = differences.jacobian(at, values(at), first_sizes(at))
        return matrix

    def _conditions(self, points: Array, parameters: Array) -> Array:
        values = self._values(points, parameters)
        return values if self._curve.y is None else values - self._curve.y

    def _values(self, points: Array, parameters: Array) -> Array:
        curve, shape = self._curve, (self._rows, points.shape[1])
        given = curve.function(points.reshape(curve.points.shape), *parameters)
        values = with_nans(given, f"The value of {curve.label}")
        if values.size != 1 and np.atleast_2d(values).shape != shape:
            raise ValueError(
                f"{curve.label} returned shape {values.shape}; it must return a value for each of "
                f"the {shape[1]} points."
            )
        return np.broadcast_to(values, shape)

    def _check_pointwise(self, points: Array, start: Array) -> None:
        """Move some of the points, and see that the values at the others stay."""
        moved = np.random.default_rng(0).random(points.shape[1]) < 0.5
        shift = 1e-2 * np.ptp(points, axis=1, keepdims=True) * (self._curve.sigma > 0)
        with np.errstate(all="ignore"):
            before = self._values(points.copy(), start)
            change = np.abs(self._values(points + moved * shift, start) - before)
        change = np.nan_to_num(change, posinf=0.0)
        # A solver inside the model, with its own choice of steps, may move them a little.
        allowed = 1e-2 * change[:, moved].max(initial=0.0)
        allowed += 100 * self._precision * np.nan_to_num(np.abs(before), posinf=0.0).max()
        if change[:, ~moved].max(initial=0.0) > allowed:
            raise ValueError(
                f"The value of {self._curve.label} at one point depends on the other points. With "
                "errors in x it must not: work out any mean or the like beforehand, or make the "
                "adjusted points variables of `least_squares`."
            )
