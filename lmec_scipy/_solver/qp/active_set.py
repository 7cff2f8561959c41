"""The primal-dual active-set method. Given the limits that hold, one system gives the solution.

It changes every limit that looks wrong at once. From the last step's set it is usually right at
once, but it can cycle, so it gives up when its guesses stop improving.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import Array, largest
from .quadratic import Quadratic, Solution

#: A guess is better than those before if it has less than this share of their wrong limits.
PROGRESS = 0.7
#: Limits and signs count as broken beyond this, relative to the solution, and beyond rounding.
SLACK, ROUNDING = 1e-11, 1e-15


def active_set(quadratic: Quadratic, start: Array, sides: Array, patience: int) -> Solution | None:
    """From a guess of the sides. It gives up at the `patience`-th guess that is no better."""
    assert quadratic.limits is not None
    backend, n, (lower, upper) = quadratic.backend, quadratic.n, quadratic.limits
    equality, variable = lower == upper, np.arange(lower.size) < n
    sides, fewest, least = sides.copy(), np.inf, -SLACK * largest(quadratic.linear[:n])
    sides[equality] = 1.0
    while True:
        free, limit = sides == 0.0, np.where(sides > 0.0, upper, lower)
        limit[free] = 0.0
        # The unknowns are the free variables and the multipliers of the held rows. The other
        # variables are on their limits, and the other multipliers are zero.
        unknown = free == variable
        if not backend.factor(quadratic.diagonal, unknown, quadratic.curved):
            return None
        stacked = np.where(unknown, start, limit)
        stacked -= backend.solve(quadratic.residual(stacked) - limit, quadratic.tolerance)
        if not (length := largest(stacked[:n])) < np.inf:
            return None
        values = quadratic.residual(stacked)
        multipliers = stacked.copy()
        multipliers[:n], values[:n] = -values[:n], stacked[:n]
        released = multipliers * sides < least
        released[equality] = False
        nearest = np.minimum(np.maximum(values, lower), upper)
        excess = values - nearest
        broken = free & (abs(excess) > SLACK * min(length, 1.0) + ROUNDING)
        if not (wrong := int(np.count_nonzero(released | broken))):
            stacked[:n] = nearest[:n]
            return Solution(stacked, sides)
        patience -= wrong >= PROGRESS * fewest
        if patience <= 0:
            return None
        fewest, sides[released], sides[broken] = min(fewest, wrong), 0.0, np.sign(excess[broken])
