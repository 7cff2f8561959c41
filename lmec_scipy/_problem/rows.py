"""The rows of all the constraints in one stack: their places, their limits and their violation."""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array
from .constraints import Constraint
from .variables import limits_of


class Rows:
    """`blocks` holds the first values of each constraint, which tell how many rows it has."""

    def __init__(self, constraints: list[Constraint], blocks: list[Array]) -> None:
        self._constraints = constraints
        self.size = total = sum(block.size for block in blocks)
        self.lower, self.upper = np.empty(total), np.empty(total)
        self.slices: list[slice] = []
        keep_feasible, first = np.zeros(total, dtype=bool), 0
        for constraint, block in zip(constraints, blocks, strict=True):
            rows, name = slice(first, first := first + block.size), constraint.function.name
            self.slices.append(rows)
            limits = constraint.lower, constraint.upper
            if not constraint.checked:
                limits = limits_of(*limits, block.size, name)
                if np.size(constraint.keep_feasible) not in (1, block.size):
                    message = f"`keep_feasible` of {name} must have 1 or {block.size} entries."
                    raise ValueError(message)
            self.lower[rows], self.upper[rows] = limits
            keep_feasible[rows] = constraint.keep_feasible
        self.inequality = self.lower < self.upper
        keep_feasible &= self.inequality
        #: A mask of the inequalities that every iterate must satisfy, if there are any.
        self.keep_feasible = keep_feasible if np.count_nonzero(keep_feasible) else None

    def mask(self, chosen: list[bool]) -> Array:
        """The rows of the chosen constraints."""
        return np.array(chosen, dtype=bool).repeat([s.stop - s.start for s in self.slices])

    def violation(self, values: Array) -> Array:
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def breaks_keep_feasible(self, violation: Array) -> bool:
        return self.keep_feasible is not None and bool(violation[self.keep_feasible].any())

    def keeps_feasible(self, x: Array) -> bool:
        """Whether x meets the inequalities that have `keep_feasible`. No other is evaluated."""
        assert self.keep_feasible is not None
        values = np.zeros(self.size)
        for constraint, rows in zip(self._constraints, self.slices, strict=True):
            if self.keep_feasible[rows].any():
                values[rows] = constraint.function.values(x)
        return not self.breaks_keep_feasible(self.violation(values))
