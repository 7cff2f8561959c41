"""A cheap step under bounds alone, for a back end whose solves are iterative.

Finding the exact active set would take it many long solves. Here every round holds the variables
that the gradient presses against their bounds, solves loosely for the rest, and backtracks along
the projection of that direction. Each round lowers the model, so a few are enough.
"""

from __future__ import annotations

import numpy as np

from .quadratic import Quadratic, Solution

ROUNDS, HALVINGS = 5, 30
#: The share of the linear decrease that a round must achieve.
SUFFICIENT = 0.01


def projected_newton(quadratic: Quadratic) -> Solution | None:
    """s, and the side on which each bound holds; None if the subproblem is not convex."""
    assert quadratic.limits is not None
    backend, (lower, upper) = quadratic.backend, quadratic.limits
    step, gradient = np.zeros(lower.size), quadratic.linear
    for _ in range(ROUNDS):
        free = np.where(gradient > 0, step > lower, step < upper)
        if not backend.factor(quadratic.diagonal, free, quadratic.curved):
            return None
        direction = -backend.solve(gradient, quadratic.tolerance)
        if not np.isfinite(direction).all():
            return None
        for halvings in range(HALVINGS):
            aim = step + 0.5**halvings * direction
            trial = np.clip(aim, lower, upper)
            turned, change = quadratic.residual(trial), trial - step
            if 0.5 * (gradient + turned) @ change <= min(SUFFICIENT * gradient @ change, 0.0):
                step, gradient = trial, turned
                break
        if np.array_equal(aim, step):
            break
    return Solution(step, 1.0 * (step >= upper) - (step <= lower))
