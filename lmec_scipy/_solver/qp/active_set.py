"""The subproblem of a step, when there are bounds or inequalities as when there are none:

    minimise  gᵀs + ½ sᵀ(H + γI) s + ½ Σ distance(J_i s + shift_i, limits of row i)² / δ_i

with s within its bounds. The rows are soft, so there is always a solution, and as δ falls they
become constraints with multipliers y = distance / δ.

Given the limits on which the solution lies, one linear system gives it. The primal-dual active
set method guesses them, solves, and revises the guess; from the last step's it is usually right
at once. It can cycle, and then an interior-point method finds the limits.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..._linalg.matrices import Array, largest
from ..._linalg.protocol import Backend
from .interior import interior_point
from .projected import projected_newton

#: Guesses that may fail to be better than all before, until the interior-point method takes over.
#: Its systems are very costly to an iterative solver.
PATIENCE, INEXACT_PATIENCE = 3, 12
#: A solution this many times the start is dropped: correcting it would lose its digits.
WILD = 1e2
#: Limits and signs count as broken beyond this, relative to the solution, and beyond rounding.
SLACK, ROUNDING = 1e-9, 1e-15

Limits: TypeAlias = tuple[Array, Array]


@dataclass(slots=True)
class Quadratic:
    """The subproblem. Vectors stack an entry for each variable on one for each row."""

    backend: Backend
    n: int
    #: (g, shift) and (γ, -δ).
    linear: Array
    diagonal: Array
    #: Limits on (s, J s + shift); None holds the rows at zero and leaves the variables free.
    limits: Limits | None
    #: False takes H as zero.
    curved: bool
    #: The relative residual allowed to an iterative solve.
    tolerance: float

    def residual(self, stacked: Array) -> Array:
        """The Lagrangian's gradient, on the rows' values less δ y."""
        return self.backend.multiply(stacked, self.curved) + self.diagonal * stacked + self.linear


def solve_quadratic(
    quadratic: Quadratic, start: Array, sides: Array | None
) -> tuple[Array, Array | None] | None:
    """(s, y), and the side on which each limit holds; None if the subproblem is not convex."""
    backend = quadratic.backend
    if quadratic.limits is None:
        if not backend.factor(quadratic.diagonal, None, quadratic.curved):
            return None
        return start - backend.solve(quadratic.residual(start), quadratic.tolerance), None
    lower, upper = quadratic.limits
    if backend.inexact and quadratic.n == start.size:
        return projected_newton(quadratic)
    if sides is None:
        # Guess that what is on or past a limit stays there.
        sides = (upper <= 0) * 1.0 - (lower >= 0) * (upper > 0)
    found = _active_set(quadratic, start, sides, INEXACT_PATIENCE if backend.inexact else PATIENCE)
    if found is not None:
        return found
    inner = interior_point(quadratic, start)
    if inner is None:
        return None
    stacked, sides = inner
    found = _active_set(quadratic, stacked, sides, 1)
    if found is not None:
        return found
    n = quadratic.n
    limit = np.where(sides > 0, upper, lower)
    stacked[:n] = np.where(sides[:n] != 0, limit[:n], np.clip(stacked[:n], lower[:n], upper[:n]))
    stacked[n:] *= sides[n:] != 0
    return stacked, sides


def _active_set(
    quadratic: Quadratic, start: Array, sides: Array, patience: int
) -> tuple[Array, Array] | None:
    assert quadratic.limits is not None
    n, backend, (lower, upper) = quadratic.n, quadratic.backend, quadratic.limits
    inequality, variable = lower < upper, np.arange(lower.size) < n
    sides = np.where(inequality, sides, 1.0)
    stacked, fewest = start, np.inf
    while True:
        free = sides == 0
        limit = np.where(sides > 0, upper, lower)
        limit[free] = 0.0
        # The unknowns are the free variables and the multipliers of the held rows. The other
        # variables are on their limits, and the other multipliers are zero.
        unknown = free == variable
        stacked = np.where(unknown, stacked, limit)
        if not backend.factor(quadratic.diagonal, unknown, quadratic.curved):
            return None
        stacked -= backend.solve(quadratic.residual(stacked) - limit, quadratic.tolerance)
        residual = quadratic.residual(stacked)
        value, multiplier = (
            np.where(variable, stacked, residual),
            np.where(variable, -residual, stacked),
        )
        size = largest(stacked[:n])
        released = inequality & (sides * multiplier < -SLACK * min(size, 1.0) - ROUNDING)
        excess = (value - np.minimum(np.maximum(value, lower), upper)) * free
        broken = abs(excess) > SLACK * size + ROUNDING
        wrong = int(np.count_nonzero(released | broken))
        if not wrong:
            stacked[:n] = np.minimum(np.maximum(stacked[:n], lower[:n]), upper[:n])
            return stacked, sides
        patience -= wrong >= fewest
        if patience <= 0:
            return None
        fewest = min(fewest, wrong)
        if largest(stacked) > WILD * (1.0 + largest(start)):
            stacked = start
        sides = sides * ~released + np.sign(excess) * broken
