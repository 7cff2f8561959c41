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

from .._linalg.matrices import EPS, Array
from .._problem.arrays import precision_of, real_array, with_nans
from .covariance import Covariance

#: The step, in standard errors, for values in double precision and for coarser ones.
STEP, COARSE_STEP = 1e-2, 1e-1
#: Each is tried in turn, until the points are within the bounds and the function's domain.
SHORTENINGS = 1.0, 1e-1, 1e-2, 1e-3
#: Fourth-order central differences.
OFFSETS, WEIGHTS = np.array([-1, -0.5, 0.5, 1]), np.array([1, -8, 8, -1]) / 6
#: A value is undetermined if it moves by this share where the parameters move by their own size.
UNDETERMINED = 1e-4


def propagated(
    f: Callable[[Array], Any], name: str, x: Array, covariance: Covariance, absolute_sigma: bool
) -> tuple[Array, Array]:
    """The values of `f`, which is called `name`, and their standard errors."""
    first = f(x.copy())
    value, (lower, upper) = real_array(first, f"The value of {name}"), covariance.bounds
    step = STEP if precision_of(first) == EPS else COARSE_STEP

    def at(point: Array) -> Array:
        with np.errstate(all="ignore"):
            return with_nans(f(np.clip(point, lower, upper)), f"The value of {name}")

    def slope(direction: Array) -> Array:
        for shortening in SHORTENINGS:
            points = x + np.outer(shortening * step * OFFSETS, direction)
            if ((lower <= points) & (points <= upper)).all():
                found = np.tensordot(WEIGHTS, [at(point) - value for point in points], 1)
                if np.isfinite(found).all():
                    return found / (shortening * step)
        # On an edge, a step that leaves it is cut off or undefined, and the other one counts.
        short = STEP * step
        ahead, behind = at(x + short * direction) - value, value - at(x - short * direction)
        return np.where(np.isnan(ahead) | (np.abs(behind) > np.abs(ahead)), behind, ahead) / short

    def is_read(index: int) -> bool:
        moved = np.zeros(x.size)
        moved[index] = STEP * (abs(x[index]) or 1.0)
        return not all(np.array_equal(at(x + each), value) for each in (moved, -moved))

    root, null = covariance.directions(is_read)
    variance = covariance.variance(absolute_sigma)
    deviation = variance**0.5 if variance < np.inf else STEP
    error = np.zeros(value.shape)
    for direction in root.T:
        error = np.hypot(error, slope(deviation * direction))
    unknown = (error > 0) & (variance == np.inf)
    for direction in null.T:
        unknown |= np.abs(slope(direction)) > UNDETERMINED * (np.abs(value) + error)
    if unknown.any():
        message = f"The data do not determine the value of {name}, so its error is infinite."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return value, np.where(unknown, np.inf, error)
