"""When a point is a solution, and what to call it when progress ends elsewhere.

The default's verdict rests on scaled measures, which no choice of units changes. While it can
still make progress it also asks for the same accuracy in the user's own units, and for a next
step that promises nothing: a steep direction can make a gentle slope look like zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import EPS, Array, largest, norm
from .model import Model, Step
from .status import Status
from .tune import T

#: Rounding keeps a scaled violation or gradient from going much below this.
ROUNDING = 8 * EPS
#: The gradient in the user's units may be this many times `gtol`.
USER_UNITS = 100.0
#: A predicted decrease below this, in scaled units, is nothing even where the cost is zero.
NO_DECREASE = 1e-14
#: Values that no longer tell better from worse place a minimum to about the root of rounding.
STALLED_OPTIMALITY = 1e-6
#: Derivatives with a larger scaled error than this can vouch for nothing.
MOST_NOISE = 1e-3
#: A violation whose relative slope is below this cannot be cut from here.
FLAT_VIOLATION = 1e-3
#: Growth of the point, or fall of the cost, in the first scale's units, that counts as endless.
ENDLESS = 1e20


@dataclass(frozen=True)
class Tolerances:
    gtol: float
    ctol: float
    xtol: float
    ftol: float


class PaperStopping:
    """max(‖C‖, ‖ĝ‖) within the tolerance."""

    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances = tolerances

    def optimality(self, model: Model, step: Step) -> float:
        return norm(step.reduced_gradient)

    def feasible(self, model: Model, violation: Array) -> bool:
        return norm(violation) <= self._tolerances.ctol

    def ending(self, model: Model, step: Step, optimality: float) -> Status | None:
        done = optimality <= self._tolerances.gtol and self.feasible(model, model.point.violation)
        return Status.SUCCESS if done else None

    def stalled_ending(self, model: Model, step: Step) -> Status:
        return _failure(model, self.feasible(model, model.point.violation))


class ScaleFreeStopping:
    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances = tolerances
        self._endless: tuple[float, Array] | None = None

    def optimality(self, model: Model, step: Step) -> float:
        """The largest entry of the Lagrangian's gradient, or of multiplier times slack."""
        measure = largest(step.reduced_gradient)
        if model.limits is not None and step.multipliers.size:
            lower, upper = model.limits[0][model.n :], model.limits[1][model.n :]
            room = np.maximum(np.where(step.multipliers > 0, upper, -lower), 0.0)
            measure = max(measure, largest(step.multipliers * np.minimum(room, 1.0)))
        return measure

    def feasible(self, model: Model, violation: Array) -> bool:
        noise = model.problem.noise(model.point)[1]
        allowed = max(self._tolerances.ctol, ROUNDING) * model.scale.rows + noise
        return bool((np.abs(violation) <= allowed).all())

    def ending(self, model: Model, step: Step, optimality: float) -> Status | None:
        point, scale, tolerances = model.point, model.scale, self._tolerances
        if self._endless is None:
            self._endless = point.cost - ENDLESS * scale.objective, ENDLESS * scale.variables
        if optimality > max(tolerances.gtol, ROUNDING):
            return Status.UNBOUNDED if self._runs_away(model) else None
        if not self.feasible(model, point.violation):
            return None
        if (np.abs(point.violation) > tolerances.ctol + ROUNDING * scale.rows).any():
            return None
        if step.length <= ROUNDING:
            return Status.SUCCESS
        slope = largest(step.reduced_gradient / scale.variables) * scale.objective
        if slope > USER_UNITS * tolerances.gtol * max(1.0, largest(point.gradient)):
            return None
        return Status.SUCCESS if self._settled(model, step) else None

    def _settled(self, model: Model, step: Step) -> bool:
        worthwhile = self._tolerances.ftol * abs(model.point.cost) / model.scale.objective
        return step.length <= self._tolerances.xtol or abs(
            step.predicted_lagrangian
        ) <= worthwhile + T.get("nodec", NO_DECREASE)

    def _runs_away(self, model: Model) -> bool:
        assert self._endless is not None
        point, (lowest, farthest) = model.point, self._endless
        if model.infeasibility > self._tolerances.ctol**0.5:
            return False
        return point.cost < lowest or bool((np.abs(point.x) > farthest).any())

    def stalled_ending(self, model: Model, step: Step) -> Status:
        feasible = self.feasible(model, model.point.violation)
        return (
            Status.SUCCESS
            if feasible and self.within_noise(model, step)
            else _failure(model, feasible)
        )

    def within_noise(self, model: Model, step: Step) -> bool:
        scale, multipliers = model.scale, model.in_user_units(step.multipliers)
        error = model.problem.gradient_error(model.point, multipliers)
        noise = min(3 * largest(error * scale.variables) / scale.objective, MOST_NOISE)
        noise += ROUNDING * largest(step.multipliers)
        return self.optimality(model, step) <= max(self._tolerances.gtol, STALLED_OPTIMALITY, noise)


def violation_is_flat(model: Model) -> bool:
    """Whether x is close to a stationary point of ‖C‖² at which C is not zero."""
    slope = largest(model.unblocked(model.backend.transpose_times(model.violation)))
    return slope < FLAT_VIOLATION * model.infeasibility


def _failure(model: Model, feasible: bool) -> Status:
    return Status.INFEASIBLE if not feasible and violation_is_flat(model) else Status.STALLED
