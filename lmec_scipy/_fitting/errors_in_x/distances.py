"""Errors in x as plain least squares in the parameters, on each point's distance from the curve."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._derivatives.differences import Differences
from ..._derivatives.intervals import MARGIN
from ..._derivatives.noise import measure_noise
from ..._derivatives.protocol import Accuracy
from ..._derivatives.sparsity import DenseLayout
from ..._derivatives.stencils import Stencil
from ..._linalg.matrices import Array, to_dense
from ..._model.parameters import Parameters
from ..._problem.arrays import precision_of, real_array, with_nans
from ..._problem.calls import checked_matrix
from ..._problem.objective import first_sizes
from .projection import NOISE, Feet, Projection, forward

#: The share of their spread by which the points move to show how large the terms are.
NUDGE = 1e-2
#: The quantile that speaks for all the points: a few, as at the edge of the domain, must not.
MOST_POINTS = 0.9
#: The most relative noise that is allowed for. Feet are then found to a tenth of their distance.
ROUGHEST = 1e-2 / NOISE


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
    """A block of a fit: the residuals, in standard deviations, and their Jacobian."""

    def __init__(self, curve: Curve, parameters: Parameters) -> None:
        self._curve, self._lower, self._upper = curve, parameters.lower, parameters.upper
        points, start = curve.points.reshape(curve.sigma.shape), parameters.start
        with np.errstate(all="ignore"):
            first = curve.function(curve.points.copy(), *start)
        shape, count = real_array(first, f"The value of {curve.label}").shape, len(points.T)
        self._rows = len(np.atleast_2d(first)) if curve.y is None else 1
        if self._rows > len(points):
            raise ValueError(
                f"{curve.label} returned shape {shape}. It must return a value for each of the "
                f"{count} points, or at most a row of them for each coordinate."
            )
        self._rounding = precision_of(first)
        with np.errstate(all="ignore"):
            #: The noise of the function's values, and that as a share of their size.
            self._noise, self._precision = self._measure_noise(points, start)
            self._check_pointwise(points, start)
        sigma, variance = curve.sigma, curve.variance
        #: A point with an infinite sigma stays where it is, and has no residual.
        self._blank = np.zeros(count, bool) if variance is None else variance == np.inf
        if variance is not None:
            sigma, variance = sigma * ~self._blank, np.where(self._blank, 1.0, variance)
        if curve.y is not None and variance is not None and not variance.all():
            # Where y is exact the point must reach the curve, as for the relation f(x) - y.
            points, sigma = np.vstack([points, curve.y]), np.vstack([sigma, variance**0.5])
            variance = None
        self._project = Projection(points, sigma, variance, self._rounding, self._precision)
        self._last: tuple[Array, Feet] | None = None

    @property
    def relative_error(self) -> float:
        """That of a column of the Jacobian, which rests on central differences."""
        return self._precision ** (2 / 3)

    def noise(self, parameters: Array) -> float:
        """The root mean square of the residuals' noise."""
        lengths = np.einsum("ccm->cm", self.feet(parameters).factor)
        return self._noise * float(np.mean(np.nan_to_num(lengths, nan=np.inf) ** -2.0)) ** 0.5

    def __call__(self, parameters: Array) -> Array:
        return np.where(self._blank, 0.0, self.feet(parameters).residuals).ravel()

    def feet(self, parameters: Array) -> Feet:
        last = self._last
        if last is None or not np.array_equal(last[0], parameters):
            with np.errstate(all="ignore"):
                feet = self._project(self._conditions(parameters))
            self._last = last = parameters.copy(), feet
        return last[1]

    def adjusted(self, parameters: Array) -> Array:
        """The feet, in the shape of the curve's points."""
        curve = self._curve
        return self.feet(parameters).points[: len(curve.sigma)].reshape(curve.points.shape).copy()

    def jacobian(self, parameters: Array) -> Array:
        feet, jac = self.feet(parameters), self._curve.jac
        points = feet.points[: len(self._curve.sigma)]
        with np.errstate(all="ignore"):
            if jac is None:
                matrix = self._differenced(
                    lambda p: self._values(points.copy(), p)[:, ~feet.cornered].ravel(),
                    parameters,
                    self._rounding,
                )
            else:
                given = jac(self.adjusted(parameters), *parameters)
                shape = feet.residuals.size, parameters.size
                matrix = to_dense(checked_matrix(given, shape, "The value of `jac`"))
                matrix = matrix[np.tile(~feet.cornered, self._rows)]
            by_point = matrix.reshape(self._rows, -1, parameters.size).swapaxes(1, 2)
            whole = np.empty((self._rows, parameters.size, points.shape[1]))
            whole[..., ~feet.cornered] = forward(feet.factor[..., ~feet.cornered], by_point)
            if feet.cornered.any():
                # At a vertical edge, the rounding of x leaves half the digits.
                whole[0][:, feet.cornered] = self._differenced(
                    lambda p: self._project.cornered(self._conditions(p), feet),
                    parameters,
                    self._rounding**0.5,
                ).T
        whole[..., self._blank] = 0.0
        return whole.swapaxes(1, 2).reshape(-1, parameters.size)

    def _differenced(
        self, function: Callable[[Array], Array], parameters: Array, precision: float
    ) -> Array:
        free = self._lower < self._upper

        def values(moved: Array) -> Array:
            every = parameters.copy()
            every[free] = moved
            return function(every)

        at, bounds = parameters[free], (self._lower[free], self._upper[free])
        value = values(at)
        matrix = np.zeros((value.size, parameters.size), order="F")
        differences = Differences(values, *bounds, scheme="3-point", precision=precision)
        accuracy = Accuracy.REFINED if self._noise else Accuracy.CENTRAL
        matrix[:, free] = differences.jacobian(at, value, first_sizes(at), accuracy)
        return matrix

    def _conditions(self, parameters: Array) -> Callable[[Array], Array]:
        """h, as a function of the points. y may be among their coordinates."""
        curve, size = self._curve, len(self._curve.sigma)

        def conditions(points: Array) -> Array:
            values = self._values(points[:size], parameters)
            y = curve.y if len(points) == size else points[size]
            return values if y is None else values - y

        return conditions

    def _measure_noise(self, points: Array, start: Array) -> tuple[float, float]:
        """Along a line on which every coordinate moves that has an error."""
        shift = np.ptp(points, axis=1, keepdims=True) * (self._curve.sigma > 0)

        def values(t: Array) -> Array:
            moved = self._values(points + t * shift, start).ravel()
            return np.nan_to_num(moved, posinf=0.0, neginf=0.0)

        zero, nudge, rounding = np.zeros(1), np.array([NUDGE]), self._rounding
        value = values(zero)
        size = np.quantile(np.abs(value) + np.abs(values(nudge) - value) / NUDGE, MOST_POINTS)
        stencil = Stencil(lambda ts: map(values, ts), DenseLayout(), zero, value, zero, zero + 1)
        line, least = np.array([MARGIN * rounding**0.5]), np.full(value.size, rounding * size)
        each = measure_noise(stencil, line, MARGIN * nudge, least, rough=False)
        noise = np.quantile(each, MOST_POINTS)
        if not noise > NOISE * rounding * size:
            return 0.0, rounding
        return float(noise), float(min(noise / size, ROUGHEST))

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
