"""Sizes for the variables, the rows and the objective, so that the user's units do not matter.

A variable's size is at least |x_j|. But x_j may be small by accident, so there is an upper
estimate too, its *reach*: how far it must move to matter as much as the other terms of some row.
Both follow the variable's unit. Between them the evidence is silent, and the user's unit stands.

A row's size is the norm of its gradient in those variables. The objective's is the larger of its
slope and its curvature. All are measured near the present point, since sizes left from a steep
start would make any later point look converged.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import ROUNDINGS, Array, Norms, largest, norm
from .._linalg.protocol import Scale
from .standard_form import Point, Problem, Values
from .tune import T

#: The sizes are measured again once the iterates have moved this far, in scaled units...
REMEASURE_AFTER = 0.5
#: ...or a step that is not short has cut a sum of squares to this share of what it was then...
SHORT_STEP, COLLAPSE = 1e-2, 1e-3
#: ...and replaced if any is off by this factor. Every change disturbs the acceptance tests.
DRIFT = 3.0
#: A row is at least this fraction of its violation, so that a vanishing gradient shows as one.
VIOLATION_SHARE = 1e-2
#: ...and this fraction of its value, whose rounding would otherwise look like a violation.
VALUE_SHARE = 1e-6
#: Equal columns of J_F are the best metric, unless a faint column would free a variable by more.
MOST_STRETCH = 10.0
#: A scaled second derivative of the rows above this shrinks its variable, to at least this share.
SHARP_BEND, LOWEST_CEILING = 20.0, 1e-8
#: The slope against a bound counts this much towards the objective's size.
BLOCKED_SHARE = 1e-4
#: Between these lengths a rejected step shows local curvature, and neither noise nor a far wall.
PROBE_LENGTHS = 1e-5, 0.3
#: Two measures of a curvature must agree to this share.
AGREEMENT = 0.2
#: Below this length, a change of the gradient is mostly noise.
SHORTEST_SECANT, SHORTEST_BEND = 1e-6, 1e-10


class UnitScaling:
    """The paper's: none."""

    def __init__(self, point: Point) -> None:
        self.scale = Scale(np.ones(point.x.size), np.ones(point.rows.size), 1.0)
        self.typical = np.maximum(np.abs(point.x), 1.0)

    def moved(self, old: Point, new: Point, length: float, labored: bool) -> None:
        pass

    def probed(self, point: Point, trial: Values, length: float) -> None:
        pass

    def restart(self, point: Point) -> None:
        pass


class AutomaticScaling:
    def __init__(self, problem: Problem, point: Point, given: Array | None = None) -> None:
        self._problem, self._given = problem, given
        self._range = self._last_probe = 0.0
        self._least, self._ceiling = np.zeros(point.x.size), np.full(point.x.size, np.inf)
        self._curvature = self._travelled = self._last_bend = 0.0
        variables, rows = self._measure(point, np.ones(point.rows.size))
        self.scale = Scale(variables, rows, self._objective_size(point, variables) or 1.0)

    def moved(self, old: Point, new: Point, length: float, labored: bool) -> None:
        variables, rows = self.scale.variables, self.scale.rows
        if new.residual_jacobian is None and length > SHORTEST_SECANT:
            self._learn_curvature(old, new, length)
        self._travelled += max(length, largest((new.x - old.x) / self.typical))
        if length > SHORT_STEP and new.residuals is not None and new.cost < COLLAPSE * self._cost:
            self._travelled = np.inf
        self._last_bend = 0.0
        if self._travelled > REMEASURE_AFTER:
            self._ceiling *= T.get("relax", 2.0)
        bent = length > SHORTEST_BEND and self._lower_ceiling(old, new, labored)
        if bent or self._travelled > REMEASURE_AFTER:
            self._travelled = 0.0
            fresh = self._measure(new, rows)
            if largest(np.log(np.concatenate([fresh[0] / variables, fresh[1] / rows]))) > np.log(
                DRIFT
            ):
                self.scale = Scale(
                    *fresh, self._objective_size(new, fresh[0]) or self.scale.objective
                )
                return
        self._follow_objective(new)

    def probed(self, point: Point, trial: Values, length: float) -> None:
        """Learn from a rejected step. At a start that is the solution, nothing else gives a size."""
        if PROBE_LENGTHS[0] <= length <= PROBE_LENGTHS[1] and trial.cost < np.inf:
            change = trial.x - point.x
            bend = 2 * (trial.cost - point.cost - point.gradient @ change)
            bend /= norm(change / self.scale.variables) ** 2
            # Noise and wrong derivatives also look like curvature, but not the same at two lengths.
            if length < self._last_probe and abs(bend - self._last_bend) < AGREEMENT * bend:
                self._curvature = max(self._curvature, bend)
                self._follow_objective(point)
            self._last_bend, self._last_probe = bend, 0.8 * length

    def _lower_ceiling(self, old: Point, new: Point, labored: bool) -> bool:
        """Shrink the variables along which a function bends by far more than its own size."""
        rows, scalar = labored and old.rows.size, old.residuals is None
        if self._given is not None or not (rows or scalar):
            return False
        size, turn = self.scale.variables, np.zeros(old.x.size)
        length = norm((new.x - old.x) / size)
        if rows and length > SHORTEST_SECANT:
            turn = Norms(new.jacobian - old.jacobian).of_columns(1 / self.scale.rows)
        if scalar and T.get("objbend", 30):
            self._range = max(self._range, abs(old.cost), abs(new.cost))
            turn = np.maximum(turn, np.abs(new.gradient - old.gradient) / (T.get("objbend", 30) * self._range or np.inf))
        bend = turn * size / length
        sharp = bend > T.get("sharp", SHARP_BEND)
        if not sharp.any():
            return False
        lowered = np.maximum(size / np.sqrt(bend), T.get("lowest", LOWEST_CEILING) * self.typical)
        self._ceiling = np.where(sharp, lowered, self._ceiling)
        return True

    def restart(self, point: Point) -> None:
        self._curvature = self._travelled = self._last_bend = 0.0
        variables, rows = self._measure(point, self.scale.rows)
        size = self._objective_size(point, variables) or self.scale.objective
        self.scale = Scale(variables, rows, size)

    def _learn_curvature(self, old: Point, new: Point, length: float) -> None:
        """Take the objective's curvature from a step, if its values bear out a quadratic."""
        change, turn = new.x - old.x, new.gradient - old.gradient
        cubic = new.cost - old.cost - (old.gradient + 0.5 * turn) @ change
        rounding = 0.0 if self._problem.differenced else ROUNDINGS * abs(new.cost)
        if abs(cubic) <= 0.5 * AGREEMENT * abs(turn @ change) + rounding:
            size = self.scale.variables
            self._curvature = norm(turn * size) / norm(change / size)
        elif length > PROBE_LENGTHS[1]:
            self._curvature = 0.0

    def _follow_objective(self, point: Point) -> None:
        scale = self.scale
        size = self._objective_size(point, scale.variables)
        if size and not 1 / DRIFT < size / scale.objective < DRIFT:
            self.scale = Scale(scale.variables, scale.rows, size)

    def _objective_size(self, point: Point, variables: Array) -> float:
        slope = np.abs(point.gradient) * variables
        if self._problem.limited:
            slope[(point.x == self._problem.lower) | (point.x == self._problem.upper)] *= (
                BLOCKED_SHARE
            )
        size = max(float(slope.max()), self._curvature)
        if self._columns is not None:
            size = max(size, float((self._columns * variables).max()) ** 2)
        return size

    def _measure(self, point: Point, earlier_rows: Array) -> tuple[Array, Array]:
        problem, magnitude, self._cost = self._problem, np.abs(point.x), point.cost
        norms = Norms(point.jacobian)
        gap = np.minimum(
            np.abs(point.rows - problem.row_lower), np.abs(point.rows - problem.row_upper)
        )
        gap[gap == np.inf] = 0.0
        # Sensitivities are the reciprocals of reaches.
        from_rows = norms.of_columns(_reciprocal(np.hypot(norms.of_rows(magnitude), gap)))
        if point.residual_jacobian is None or point.residuals is None:
            self._columns = None
            slope = np.abs(point.gradient)
            from_objective = slope / (max(largest(slope * magnitude), T.get('fs',1)*abs(point.cost)) or np.inf)
        else:
            self._columns = Norms(point.residual_jacobian).of_columns(np.ones(point.residuals.size))
            terms = (norm(self._columns * magnitude) ** 2 + 2 * point.cost) / magnitude.size
            from_objective = self._columns / (terms**0.5 or np.inf)
        sens = np.maximum(from_rows, from_objective)
        both = (from_rows > 0) & (from_objective > 0)
        if T.get("agree", 1) == 1: sens = np.where(both, np.minimum(from_rows, from_objective), sens)
        if T.get("agree") == 2: sens = np.where(both, np.sqrt(from_rows * from_objective), sens)
        if T.get("agree") == 3: sens = np.where(both, from_rows, sens)
        unit = 1 / np.maximum(sens, 1.0)
        # A variable on its way to zero has not changed its unit.
        self._least = np.maximum(self._least, np.minimum(np.maximum(unit, magnitude), 1.0))
        variables = np.minimum(np.maximum(self._least, magnitude), problem.upper - problem.lower)
        self.typical = variables if self._given is None else np.maximum(magnitude, self._given)
        if T.get("lift", 0):
            variables = np.minimum(np.maximum(variables, (sens < 1) * np.minimum(_reciprocal(sens) ** T.get("lift", 0.5), T.get('liftmax',100))), problem.upper - problem.lower)
        if self._given is not None:
            variables = self._given
        elif self._columns is not None and T.get("more", 1):
            equalised = 1 / np.maximum(
                from_objective, 1 / (T.get("stretch", MOST_STRETCH) * self.typical)
            )
            variables = np.where(from_objective > 0, np.maximum(equalised, T.get('squeeze', 1e-3) * self.typical), variables)
        variables = np.minimum(variables, self._ceiling)
        slopes = norms.of_rows(variables)
        rows = np.where(slopes > 0, np.maximum(slopes, T.get('vs',VIOLATION_SHARE) * gap), earlier_rows)
        return variables, np.maximum(rows, VALUE_SHARE * np.abs(point.rows))


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, np.inf)
