"""Sizes for the variables, the rows and the objective, so that the user's units do not matter.

A row's size is the norm of its gradient in the scaled variables. The objective's is the larger of
its slope and its curvature. All are measured near the present point, since sizes left from a steep
start would make any later point look converged.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import ROUNDINGS, Array, Norms, largest, norm
from .._linalg.protocol import Scale
from .standard_form import Point, Problem, Values
from .variable_sizes import VariableSizes

#: The sizes are measured again once the iterates have moved this far, in scaled units...
REMEASURE_AFTER = 0.5
#: ...or a step that is not short has cut a sum of squares to this share of what it was then...
SHORT_STEP, COLLAPSE = 1e-2, 1e-3
#: ...and replaced if any is off by this factor. Every change disturbs the acceptance tests.
DRIFT = 3.0
#: A shorter step than this changes no size of a fit.
SLIGHT_STEP = 3e-3
#: A row is at least this fraction of its violation, so that a vanishing gradient shows as one...
VIOLATION_SHARE = 0.2
#: ...and this fraction of its value, whose rounding would otherwise look like a violation.
VALUE_SHARE = 1e-6
#: The slope against a bound counts this much towards the objective's size.
BLOCKED_SHARE = 1e-4
#: Between these lengths a rejected step shows local curvature, and neither noise nor a far wall.
PROBE_LENGTHS = 1e-5, 0.3
#: Two measures of a curvature must agree to this share.
AGREEMENT = 0.2
#: Below this length, a change of the gradient is mostly noise.
SHORTEST_SECANT = 1e-8


class UnitScaling:
    """The paper's: none."""

    def __init__(self, point: Point) -> None:
        self.scale = Scale(np.ones(point.x.size), np.ones(point.rows.size), 1.0)
        self.typical = np.maximum(np.abs(point.x), 1.0)

    def moved(self, old: Point, new: Point, length: float, difficult: bool) -> None:
        pass

    def probed(self, point: Point, trial: Values, length: float) -> None:
        pass

    def restart(self, point: Point) -> None:
        pass


class AutomaticScaling:
    def __init__(self, problem: Problem, point: Point, given: Array | None = None) -> None:
        self._problem, self._sizes = problem, VariableSizes(problem, given)
        self.scale = Scale(np.ones(point.x.size), np.ones(point.rows.size), 1.0)
        self.restart(point)

    @property
    def typical(self) -> Array:
        """The size of each variable, for finite differences."""
        return self._sizes.typical

    def restart(self, point: Point) -> None:
        self._curvature, self._probe = 0.0, (0.0, 0.0)
        variables, rows = self._measure(point)
        self.scale = Scale(variables, rows, self._objective_size(point, variables))

    def moved(self, old: Point, new: Point, length: float, difficult: bool) -> None:
        """Follow an accepted step: `difficult` if it was composite, or came after a rejection."""
        variables, rows = self.scale.variables, self.scale.rows
        self._probe = 0.0, 0.0
        if length < SLIGHT_STEP and not difficult and new.residual_jacobian is not None:
            self._travelled += length
            return
        change = new.x - old.x
        self._travelled += max(length, largest(change / self.typical))
        collapsed = new.residuals is not None and new.cost < COLLAPSE * self._cost
        far = self._travelled > REMEASURE_AFTER or (collapsed and length > SHORT_STEP)
        if far:
            self._sizes.relax()
        drifted = False
        if self._sizes.shrink_where_bent(old, new, self.scale, difficult) or far:
            fresh = self._measure(new)
            ratios = np.concatenate([fresh[0] / variables, fresh[1] / rows])
            if drifted := bool(largest(np.maximum(ratios, 1 / ratios)) > DRIFT):
                self._curvature *= min(ratios[: change.size].min(), 1.0) ** 2
                variables, rows = fresh
        if new.residual_jacobian is None:
            self._learn_curvature(old, new, variables)
        if drifted:
            self.scale = Scale(variables, rows, self._objective_size(new, variables))
        else:
            self._follow_objective(new)

    def probed(self, point: Point, trial: Values, length: float) -> None:
        """Learn from a rejected step. If the start is the solution, nothing else gives a size."""
        if not (PROBE_LENGTHS[0] <= length <= PROBE_LENGTHS[1] and trial.cost < np.inf):
            return
        change = trial.x - point.x
        excess = trial.cost - point.cost - point.gradient @ change
        bend = 2 * excess / norm(change / self.scale.variables) ** 2
        # Noise and wrong derivatives also look like curvature, but not the same at two lengths.
        longer, earlier = self._probe
        if length < (1 - AGREEMENT) * longer and abs(bend - earlier) < AGREEMENT * bend:
            self._curvature = max(self._curvature, bend)
            self._follow_objective(point)
        self._probe = length, bend

    def _learn_curvature(self, old: Point, new: Point, variables: Array) -> None:
        """Take the objective's curvature from a step, if its values bear out a quadratic."""
        change, turn = new.x - old.x, new.gradient - old.gradient
        length = norm(change / variables)
        if length < SHORTEST_SECANT:
            return
        cubic = new.cost - old.cost - (old.gradient + 0.5 * turn).dot(change)
        rounding = 0.0 if self._problem.differenced else ROUNDINGS * abs(new.cost)
        if abs(cubic) <= 0.5 * AGREEMENT * abs(turn.dot(change)) + rounding:
            self._curvature = norm(turn * variables) / length
        elif length > PROBE_LENGTHS[1]:
            self._curvature = 0.0

    def _follow_objective(self, point: Point) -> None:
        scale = self.scale
        size = self._objective_size(point, scale.variables)
        if not 1 / DRIFT < size / scale.objective < DRIFT:
            self.scale = Scale(scale.variables, scale.rows, size)

    def _objective_size(self, point: Point, variables: Array) -> float:
        problem, slope = self._problem, point.gradient * variables
        if problem.limited:
            slope[(point.x == problem.lower) | (point.x == problem.upper)] *= BLOCKED_SHARE
        size = max(largest(slope), self._curvature)
        return max(size, self._stiffest) or self.scale.objective

    def _measure(self, point: Point) -> tuple[Array, Array]:
        self._cost, self._travelled = point.cost, 0.0
        problem, norms = self._problem, Norms(point.jacobian)
        gap = np.minimum(
            np.abs(point.rows - problem.row_lower), np.abs(point.rows - problem.row_upper)
        )
        gap[gap == np.inf] = 0.0
        variables = self._sizes.measure(point, norms, gap)
        columns = self._sizes.columns
        self._stiffest = 0.0 if columns is None else largest(columns * variables) ** 2
        slopes = norms.of_rows(variables)
        rows = np.where(slopes > 0, np.maximum(slopes, VIOLATION_SHARE * gap), self.scale.rows)
        return variables, np.maximum(rows, VALUE_SHARE * np.abs(point.rows))
