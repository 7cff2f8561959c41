"""Two active-set methods. Given the limits that hold, one linear system gives the solution.

The primal-dual method changes every limit that looks wrong at once. From the last step's set it
is usually right at once, but it can cycle. The dual method (Goldfarb and Idnani, 1983) adds the
most broken limit alone, and drops those whose multipliers that would turn. It ends on any convex
subproblem, and never holds more rows than matter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._linalg.matrices import Array, largest
from .quadratic import Quadratic, Solution

#: A solution this many times the start is dropped: correcting it would lose its digits.
WILD = 1e2
#: A guess is better than those before if it has less than this share of their wrong limits.
PROGRESS = 0.7
#: Limits and signs count as broken beyond this, relative to the solution, and beyond rounding.
SLACK, ROUNDING = 1e-11, 1e-15


class Face(NamedTuple):
    """The minimum with some limits held."""

    stacked: Array
    #: Of the held inequalities, signed so that a negative one should be released.
    multipliers: Array
    #: By how much each other limit is broken, with its side's sign.
    excess: Array


class ActiveSet:
    def __init__(self, quadratic: Quadratic) -> None:
        assert quadratic.limits is not None
        self._quadratic, (self._lower, self._upper) = quadratic, quadratic.limits
        self._inequality = self._lower < self._upper
        self._least_multiplier = SLACK * largest(quadratic.linear[: quadratic.n])
        self._variable = np.arange(self._lower.size) < quadratic.n

    def primal_dual(self, start: Array, sides: Array, patience: int) -> Solution | None:
        """`patience` guesses may fail to be better than all before."""
        sides = np.where(self._inequality, sides, 1.0)
        stacked, fewest = start, np.inf
        while (face := self._face(stacked, sides)) is not None:
            released = face.multipliers < 0
            if not (wrong := int(np.count_nonzero(released) + np.count_nonzero(face.excess))):
                return self._solution(face, sides)
            patience -= wrong >= PROGRESS * fewest
            if patience <= 0:
                break
            fewest = min(fewest, wrong)
            tame = largest(face.stacked) <= WILD * (1.0 + largest(start))
            stacked, sides = (
                face.stacked if tame else start,
                sides * ~released + np.sign(face.excess),
            )
        return None

    def dual(self, start: Array, sides: Array, pivots: int) -> Solution | None:
        sides = np.where(self._inequality, sides, 1.0)
        # The multipliers of the last face that had all its signs right, moved towards this one.
        known: Array | None = None
        for _ in range(pivots):
            if (face := self._face(start, sides)) is None:
                return None
            turned = (face.multipliers < 0).nonzero()[0]
            if turned.size and known is None:
                sides[turned] = 0.0
            elif turned.size and known is not None:
                shares = known[turned] / (known[turned] - face.multipliers[turned])
                known = np.maximum(known + shares.min() * (face.multipliers - known), 0.0)
                sides[turned[shares.argmin()]] = known[turned[shares.argmin()]] = 0.0
            elif face.excess[worst := np.abs(face.excess).argmax()]:
                sides[worst], known = np.sign(face.excess[worst]), face.multipliers
            else:
                return self._solution(face, sides)
        return None

    def _face(self, start: Array, sides: Array) -> Face | None:
        quadratic, variable, n = self._quadratic, self._variable, self._quadratic.n
        free = sides == 0
        limit = np.where(sides > 0, self._upper, self._lower)
        limit[free] = 0.0
        # The unknowns are the free variables and the multipliers of the held rows. The other
        # variables are on their limits, and the other multipliers are zero.
        unknown = free == variable
        if not quadratic.backend.factor(quadratic.diagonal, unknown, quadratic.curved):
            return None
        stacked = np.where(unknown, start, limit)
        stacked -= quadratic.backend.solve(quadratic.residual(stacked) - limit, quadratic.tolerance)
        values = quadratic.residual(stacked)
        multipliers = np.where(variable, -values, stacked) * (sides * self._inequality)
        multipliers[abs(multipliers) <= self._least_multiplier] = 0.0
        values[:n] = stacked[:n]
        excess = (values - np.minimum(np.maximum(values, self._lower), self._upper)) * free
        if excess.any():
            excess *= abs(excess) > SLACK * min(largest(stacked[:n]), 1.0) + ROUNDING
        return Face(stacked, multipliers, excess)

    def _solution(self, face: Face, sides: Array) -> Solution:
        n, stacked = self._quadratic.n, face.stacked
        stacked[:n] = np.minimum(np.maximum(stacked[:n], self._lower[:n]), self._upper[:n])
        return Solution(stacked, sides)
