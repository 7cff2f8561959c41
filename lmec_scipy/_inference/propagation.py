"""The standard error of a function of the parameters, to first order.

With the covariance written as L Lᵀ, the variance of f is the sum of its squared slopes along the
columns of L. Differences along those columns stay on the active constraints, and do not cancel as
gᵀ C g does when parameters are strongly correlated.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._linalg.matrices import Array
from .._problem.arrays import precision_of, real_array, with_nans
from .covariance import Covariance
from .covariance_dense import MARGIN, NEGLIGIBLE

#: The steps, in standard errors. A longer one is tried while noise leaves an error uncertain.
STEPS = 1e-2, 1e-1, 1.0, 10.0
#: An error that is known to this share of itself needs no longer step.
ACCURACY = 1e-2
#: Each is tried in turn, until the points are within the bounds and the function's domain.
SHORTENINGS = 1.0, 1e-1, 1e-2, 1e-3
OFFSETS = np.array([-1, -0.5, 0.5, 1])
#: The slope to fourth order. Then the third and fourth differences, which show its error.
WEIGHTS = np.array([[1, -8, 8, -1], [-1, 2, -2, 1], [1, -4, -4, 1]]) / [[6], [3], [4]]


def propagated(
    f: Callable[[Array], Any], name: str, x: Array, covariance: Covariance, absolute_sigma: bool
) -> tuple[Array, Array]:
    """The values of `f`, which is called `name`, and their standard errors."""
    function, variance = (
        _Function(f, name, x, covariance.bounds),
        covariance.variance(absolute_sigma),
    )
    deviation = variance**0.5 if variance < np.inf else STEPS[0]
    root, null = covariance.directions(function.reads)
    error = function.spread(deviation * root)
    unknown = function.moves(null, error) | ((error > 0) & (variance == np.inf))
    if unknown.any():
        message = f"The data do not determine the value of {name}, so its error is infinite."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    error = np.where(unknown, np.inf, error)
    if covariance.pressed:
        root, null = covariance.released.directions(function.reads)
        free, noise = function.slopes(np.hstack([deviation * root, STEPS[0] * null]), STEPS[0])
        if ((error <= NEGLIGIBLE * free) & (free > MARGIN * noise)).any():
            message = (
                f"A bound or an inequality holds the value of {name}, so its error is zero, though "
                "other data might free it. `intervals(method='profile')` allows for that."
            )
            warnings.warn(message, OptimizeWarning, stacklevel=3)
    return function.value, error


class _Function:
    """A function near x, which is never called outside the bounds."""

    def __init__(
        self, f: Callable[[Array], Any], name: str, x: Array, bounds: tuple[Array, Array]
    ) -> None:
        self._f, self._label, self._x, self._bounds = f, f"The value of {name}", x, bounds
        first = f(x.copy())
        self.value = real_array(first, self._label)
        self._rounding = precision_of(first) * np.abs(self.value)
        # Generic weights, with which no two terms cancel.
        self._weights = np.random.default_rng(0).uniform(0.5, 1.5, x.size)

    def reads(self, indices: Array) -> bool:
        """Whether the value depends on any of these variables."""
        moved, x = np.zeros(self._x.size), self._x[indices]
        moved[indices] = STEPS[0] * self._weights[indices] * np.where(x == 0, 1.0, np.abs(x))
        return bool(self._change(moved).any() or self._change(-moved).any())

    def spread(self, root: Array) -> Array:
        """The standard errors, each from the step that leaves it least uncertain."""
        errors, least = np.zeros(self.value.shape), np.full(self.value.shape, np.inf)
        for step in STEPS:
            found, noise = self.slopes(root, step)
            # A value that a short step leaves as it was may only have been rounded.
            noise = np.where((found == 0) & (step < 1), np.inf, noise)
            better = (noise < least) | (step == STEPS[0])
            errors, least = np.where(better, found, errors), np.where(better, noise, least)
            if not ((least > ACCURACY * errors) & ((errors > 0) | (step < 1))).any():
                break
        return errors

    def moves(self, null: Array, errors: Array) -> Array:
        """Which values change along these directions, by more than a trace of their terms."""
        moves = np.zeros(self.value.shape, bool)
        for direction in null.T:
            slope, noise = self._slope(direction, STEPS[0])
            terms = np.abs(self._slope(direction * self._weights, STEPS[0])[0])
            moves |= np.abs(slope) > NEGLIGIBLE * (terms + errors) + MARGIN * noise
        return moves

    def slopes(self, directions: Array, step: float) -> tuple[Array, Array]:
        """The norm of the slopes along the columns, and its uncertainty."""
        total = np.zeros((2, *self.value.shape))
        for direction in directions.T:
            total = np.hypot(total, self._slope(direction, step))
        return total[0], total[1]

    def _slope(self, direction: Array, step: float) -> tuple[Array, Array]:
        lower, upper = self._bounds
        for length in step * np.array(SHORTENINGS):
            moves = np.outer(length * OFFSETS, direction)
            if ((lower <= self._x + moves) & (self._x + moves <= upper)).all():
                slope, *higher = np.tensordot(WEIGHTS, [self._change(each) for each in moves], 1)
                if (np.isfinite(slope) | ~np.isfinite(self.value)).all():
                    return slope / length, (np.hypot(*higher) + self._rounding) / length
        # On an edge, a step that leaves it is cut off or undefined, and the other one counts.
        length = STEPS[0] * step
        ahead, behind = self._change(length * direction), -self._change(-length * direction)
        change = np.where(np.isnan(ahead) | (np.abs(behind) > np.abs(ahead)), behind, ahead)
        return change / length, self._rounding / length

    def _change(self, move: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = self._f(np.clip(self._x + move, *self._bounds))
        except (ValueError, ArithmeticError):  # As Python's own functions do outside their domain.
            return np.full(self.value.shape, np.nan)
        return with_nans(value, self._label) - self.value
