"""Which method solves a subproblem."""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import Array, largest
from .active_set import active_set
from .interior import interior_point
from .projected import projected_newton
from .quadratic import Quadratic, Solution

#: Guesses that may fail to be better than all before, until the interior-point method takes over.
#: Its systems are very costly to an iterative solver.
PATIENCE, INEXACT_PATIENCE = 3, 12
#: A gap is closed in any case if it is below this, or below this share of the step.
ROUNDING_GAP, ROUNDING_SHARE = 1e-11, 1e-6


def solve_quadratic(quadratic: Quadratic, start: Array, sides: Array | None) -> Solution | None:
    """`sides` is a guess. None if the subproblem is not convex."""
    backend, n = quadratic.backend, quadratic.n
    if quadratic.limits is None:
        if not backend.factor(quadratic.diagonal, None, quadratic.curved):
            return None
        return Solution(start - backend.solve(quadratic.residual(start), quadratic.tolerance), None)
    lower, upper = quadratic.limits
    if backend.inexact and n == start.size:
        return projected_newton(quadratic)
    if sides is None:
        # Guess that what is on or past a limit stays there.
        sides = (upper <= 0) * 1.0 - (lower >= 0) * (upper > 0)
    patience = INEXACT_PATIENCE if backend.inexact else PATIENCE
    if (found := active_set(quadratic, start, sides, patience)) is not None:
        return found
    if (inner := interior_point(quadratic, start)) is None:
        return None
    stacked, sides = inner
    assert sides is not None
    # If it has found the limits that hold, one more system gives the exact solution.
    if (found := active_set(quadratic, stacked, sides, 0)) is not None:
        return found
    move = stacked[:n]
    # Close what is left of the gaps where that is rounding beside the step.
    limit = np.where(sides[:n] > 0, upper[:n], lower[:n])
    closed = (sides[:n] != 0) & (
        np.abs(move - limit) <= max(ROUNDING_SHARE * largest(move), ROUNDING_GAP)
    )
    stacked[:n] = np.where(closed, limit, np.clip(move, lower[:n], upper[:n]))
    return Solution(stacked, sides)
