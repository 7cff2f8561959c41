"""The size of each variable.

A variable's size is at least |x_j|. But x_j may be small by accident, so there is an upper
estimate too, its *reach*: how far it must move to matter as much as the other terms of a function.
Both follow the variable's unit. Between them the evidence is silent, and the user's unit stands.
A variable along which a function bends sharply, such as the place of a narrow peak, gets less.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array, Norms, largest, norm
from .._linalg.protocol import Scale
from .standard_form import Point, Problem

#: A slope may vanish by accident, so one measurement raises a small unit by at most this factor.
UNIT_GROWTH = 3.0
#: Equal columns of J_F are the best metric, up to this factor on a size: a faint column would
#: otherwise let its variable fly off.
MOST_STRETCH = 10.0
#: A scaled second derivative above this shrinks its variable, to no less than this share.
SHARP_BEND, LOWEST_CEILING = 20.0, 1e-8
#: An objective may bend this many times more than a row: its minimum is made of curvature.
OBJECTIVE_BEND = 30.0
#: Among more variables than this, a stiff objective is a coupling and not a narrow variable.
FEW = 50
#: Over a shorter step, a change of the rows' slopes is noise. A narrow objective shows sooner.
SHORTEST_FOR_ROWS, SHORTEST_FOR_OBJECTIVE = 1e-6, 1e-10


class VariableSizes:
    def __init__(self, problem: Problem, given: Array | None) -> None:
        self._given, self._width = given, problem.upper - problem.lower
        self._unit: Array | None = None
        self._ceiling = np.full(problem.lower.size, np.inf)
        self._largest_cost = 0.0
        self.typical = np.ones(problem.lower.size)
        #: The norms of the columns of J_F, at the last measurement.
        self.columns: Array | None = None

    def measure(self, point: Point, norms: Norms, gap: Array) -> Array:
        """The sizes at a point, from its Jacobian's norms and the rows' gaps to their limits."""
        magnitude = np.abs(point.x)
        # A sensitivity is the reciprocal of a reach. It is zero where a function says nothing.
        terms = np.hypot(norms.of_rows(magnitude), gap)
        by_rows = norms.of_columns(1 / np.where(terms > 0, terms, np.inf))
        by_objective = self._objective_sensitivity(point, magnitude)
        lesser = np.minimum(by_rows, by_objective)
        unit = 1 / np.maximum(np.where(lesser > 0, lesser, by_rows + by_objective), 1.0)
        if self._unit is not None:
            # A variable on its way to zero has not changed its unit.
            unit = np.maximum(np.minimum(unit, UNIT_GROWTH * self._unit), self._unit)
        self._unit = np.maximum(unit, np.minimum(magnitude, 1.0))
        if self._given is not None:
            self.typical = np.maximum(magnitude, self._given)
            return self._given
        sizes = self.typical = np.minimum(np.maximum(self._unit, magnitude), self._width)
        if self.columns is not None:
            share = self._shares(point, self.columns, sizes)
            sizes = np.where(share > 0, 1 / np.maximum(share, 1 / (MOST_STRETCH * sizes)), sizes)
        return np.minimum(sizes, self._ceiling)

    def _objective_sensitivity(self, point: Point, magnitude: Array) -> Array:
        if point.residual_jacobian is None or point.residuals is None:
            slope = np.abs(point.gradient)
            return slope / (max(largest(slope * magnitude), abs(point.cost)) or np.inf)
        self.columns = Norms(point.residual_jacobian).of_columns(np.ones(point.residuals.size))
        return self._shares(point, self.columns, magnitude)

    @staticmethod
    def _shares(point: Point, columns: Array, sizes: Array) -> Array:
        """Each column of J_F over the usual term of F, for variables of these sizes."""
        mean_square = (norm(columns * sizes) ** 2 + 2 * point.cost) / sizes.size
        return columns / (mean_square**0.5 or np.inf)

    def shrink_where_bent(self, old: Point, new: Point, scale: Scale, difficult: bool) -> bool:
        """Cap the variables along which a step showed a function to bend far more than its size.

        The normal step knows no curvature, and zigzags across a valley that its metric ignores.
        The rows are looked at only after a composite or rejected step, which saves time.
        """
        rows, scalar = difficult and old.rows.size, old.residuals is None and old.x.size <= FEW
        if self._given is not None or not (rows or scalar):
            return False
        size, turn = scale.variables, np.zeros(old.x.size)
        length = norm((new.x - old.x) / size)
        if rows and length > SHORTEST_FOR_ROWS:
            turn = Norms(new.jacobian - old.jacobian).of_columns(1 / scale.rows)
        if scalar and length > SHORTEST_FOR_OBJECTIVE:
            self._largest_cost = max(self._largest_cost, abs(old.cost), abs(new.cost))
            reference = OBJECTIVE_BEND * self._largest_cost or np.inf
            turn = np.maximum(turn, np.abs(new.gradient - old.gradient) / reference)
        bend = turn * size / length
        sharp = bend > SHARP_BEND
        if not np.count_nonzero(sharp):
            return False
        lowered = np.maximum(size / np.sqrt(bend), LOWEST_CEILING * self.typical)
        self._ceiling = np.where(sharp, lowered, self._ceiling)
        return True

    def relax(self) -> None:
        """Far from where they were set, the caps count for less."""
        self._ceiling *= 2.0
