"""The way to a bound: a step covers a share τ of it, and τ tends to 1 as the run converges.

At a zero height, width or resistance the other parameters vanish from the Jacobian, so a point
that lands early is stationary and wrong. A variable lands once it is very near, if its multiplier
still holds it there. It never lands on a bound where a function proved to be undefined.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array
from .model import Step
from .standard_form import Problem

#: The most that 1 − τ is.
MOST_LEFT = 0.4
#: What a step would leave of a gap is closed if it is below this share of the variable's size.
NEAR = 1e-6


class Boundary:
    def __init__(self, problem: Problem) -> None:
        self._bounds = np.array([problem.lower, problem.upper])
        self._finite = np.isfinite(self._bounds)
        self._undefined: Array | None = None
        #: How far the last step moved each variable, and by what share it missed its prediction.
        self._move: Array | float = 0.0
        self._miss = 1.0
        #: Whether the run has converged but for the gaps, so that steps go all the way.
        self._landing = not self._finite.any()

    def box(self, x: Array, typical: Array) -> Array:
        """The lower and upper limits of the next point."""
        if self._undefined is None and self._landing:
            return self._bounds
        gap = np.where(self._finite, x - self._bounds, 0.0)
        # A miss grows with the move's square, and matters in proportion to the variable's change.
        share = np.fmin(self._miss * (gap / self._move) ** 2 * abs(gap) / typical, MOST_LEFT)
        left = gap * (0.0 if self._landing else share)
        left *= np.abs(left) > NEAR * typical
        if self._undefined is not None:
            left = np.where(self._undefined, np.maximum(share, NEAR**0.5) * gap, left)
        return self._bounds + left

    def moved(self, move: Array, gain_ratio: float) -> None:
        self._move, self._miss = np.abs(move), min(abs(1 - gain_ratio), 1.0)

    def start_landing(self) -> bool:
        """Let steps go all the way; False if they do already."""
        began, self._landing = not self._landing, True
        return began

    def restart(self) -> None:
        self._move, self._miss, self._landing = 0.0, 1.0, not self._finite.any()

    def avoid(self, x: Array, trial: Array) -> bool:
        """Keep off the bounds on which an undefined trial landed; False if there are none new."""
        known = np.zeros(self._bounds.shape, bool) if self._undefined is None else self._undefined
        if not (landed := (trial == self._bounds) & (x != self._bounds) & ~known).any():
            return False
        self._undefined = known | landed
        return True

    def approached(self, x: Array, step: Step, undefined: bool) -> Array:
        """-1 or 1 where the step is held by a bound, `undefined` or not, that x is short of."""
        if step.sides is None:
            return np.zeros(x.size)
        sides = step.sides[: x.size]
        which = (sides > 0).astype(int), np.arange(x.size)
        chosen = (self._undefined is not None and self._undefined[which]) == undefined
        return sides * ((x != self._bounds[which]) & chosen)
