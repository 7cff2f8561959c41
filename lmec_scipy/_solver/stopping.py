"""When a point is a solution, and what to call it when progress ends elsewhere.

The default's verdict rests on scaled measures, which no choice of units changes. While it can
still make progress it also asks for the same accuracy in the user's own units, and for a next
step that promises nothing: a steep direction can make a gentle slope look like zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import EPS, ROUNDINGS, Array, Norms, largest, norm
from .model import LEAST_DELTA, Model, Step
from .standard_form import Point, Values
from .status import Status
from .steps.subproblems import projected_gradient

#: Rounding keeps a scaled violation or gradient from going much below this.
ROUNDING = 8 * EPS
#: The gradient in the user's units may be this many times `gtol`.
USER_UNITS = 100.0
#: Below this γ a step is short because the minimum is near; below the second, in every direction.
LIGHT_DAMPING, UNDAMPED = 1e-3, 1e-9
#: A predicted decrease below this, in scaled units, is nothing even where the cost is zero.
NO_DECREASE = 1e-14
#: Values that no longer tell better from worse place a minimum to about the root of rounding.
STALLED_OPTIMALITY = 1e-6
#: What is then still asked in the user's units.
STALLED_SLOPE = 1e-4
#: A gradient within this many of its expected errors may be zero.
ERRORS = 3.0
#: Derivatives with a larger scaled error than this can vouch for nothing.
MOST_NOISE = 1e-3
#: A violation whose relative slope is below this cannot be cut from here.
FLAT_VIOLATION = 1e-3
#: Growth of the point, or fall of the cost, in the first scale's units, that counts as endless.
ENDLESS = 1e20
#: Residuals this small beside their terms, or their first size, have vanished.
VANISHED = 1e-6
#: The cosine between the residuals and a column of their Jacobian that a solution may have.
MOST_COSINE = 0.05
#: The share of the cost that may rest on the violation at a stalled solution.
MOST_GAP = 1e-2
#: The share of the violation that the step from a solution may leave.
LEFT_OVER = 0.5
#: The growth of a row's size, since the start, that still excuses its rounding.
MOST_GROWTH = 1e9
#: A run that is running away takes steps longer than this.
LONG_STEP = 0.01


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

    def violation_limit(self, rows: int) -> float:
        return self._tolerances.ctol

    def feasible(self, model: Model, values: Values) -> bool:
        return norm(values.violation) <= self._tolerances.ctol

    def ending(self, model: Model, step: Step, optimality: float) -> Status | None:
        done = optimality <= self._tolerances.gtol and self.feasible(model, model.point)
        return Status.SUCCESS if done else None

    def stalled_ending(self, model: Model, step: Step, again: bool) -> tuple[Status, Step]:
        return _failure(model, self.feasible(model, model.point)), step


class ScaleFreeStopping:
    def __init__(self, tolerances: Tolerances) -> None:
        self._tolerances = tolerances
        self._nearly_settled: Point | None = None
        #: A solution whose step is being tried. If that is rejected, it stands.
        self._solved: Point | None = None
        self._endless: tuple[float, Array] | None = None

    def optimality(self, model: Model, step: Step) -> float:
        """The largest entry of the Lagrangian's gradient, or of multiplier times slack."""
        measure = step.slope
        if model.limits is not None and step.multipliers.size:
            lower, upper = model.limits[0][model.n :], model.limits[1][model.n :]
            room = np.maximum(np.where(step.multipliers > 0, upper, -lower), 0.0)
            measure = max(measure, largest(step.multipliers * np.minimum(room, 1.0)))
        return measure

    def violation_limit(self, rows: int) -> float:
        """The scaled ‖C‖ if every row is just within its tolerance."""
        return max(self._tolerances.ctol, ROUNDING) * rows**0.5

    def feasible(self, model: Model, values: Values) -> bool:
        excess = np.abs(values.violation)
        if model.problem.noisy:
            excess = np.maximum(excess - model.problem.noise(model.point)[1], 0.0)
        return largest(excess / model.scale.rows) <= max(self._tolerances.ctol, ROUNDING)

    def ending(self, model: Model, step: Step, optimality: float) -> Status | None:
        point, scale, tolerances = model.point, model.scale, self._tolerances
        if point is self._solved:
            return Status.SUCCESS
        if self._endless is None:
            self._first_size = abs(2 * point.cost) ** 0.5
            self._first_rows = np.maximum(scale.rows, 1.0)
            self._endless = (
                point.cost - ENDLESS * scale.objective,
                ENDLESS * np.maximum(scale.variables, 1.0),
            )
        # In a stiff direction a gradient well above `gtol` calls for no step worth taking.
        short = step.length <= tolerances.xtol and step.damping.tangential < LIGHT_DAMPING
        if optimality > max(tolerances.gtol * (USER_UNITS if short else 1.0), ROUNDING):
            return Status.UNBOUNDED if step.length > LONG_STEP and self._runs_away(model) else None
        if not self.feasible(model, point):
            return None
        if (np.abs(point.violation) > tolerances.ctol + ROUNDING * self._row_sizes(model)).any():
            return None
        # With nearly dependent rows, a small violation that the step leaves may be a long way off.
        floor = ROUNDINGS * point.rows.size**0.5 + USER_UNITS * LEAST_DELTA
        if norm(step.violation) > LEFT_OVER * model.infeasibility + floor:
            return None
        if max(optimality, step.length) <= USER_UNITS * ROUNDING and self._balanced(model, step):
            return Status.SUCCESS
        if _slope_in_user_units(model, step) > USER_UNITS * tolerances.gtol:
            return None
        if not self._settled(model, step):
            return None
        if model.problem.takes_last_step and self._solved is None and model.problem.affordable():
            self._solved = point
            return None
        return Status.SUCCESS

    def _row_sizes(self, model: Model) -> Array:
        """Large rows excuse their rounding, but not rows that grew with runaway variables."""
        return np.minimum(model.scale.rows, MOST_GROWTH * self._first_rows)

    def _settled(self, model: Model, step: Step) -> bool:
        """Whether the next step, were it not damped, would still predicted nothing."""
        tolerances, predicted = self._tolerances, abs(step.predicted_lagrangian)
        worthwhile = tolerances.ftol * abs(model.point.cost) / model.scale.objective
        if model.point.residual_jacobian is None:
            return step.length <= tolerances.xtol or predicted <= worthwhile + NO_DECREASE
        # Gauss-Newton knows its gentle directions, so more can be asked of it.
        if step.damping.tangential > max(UNDAMPED, tolerances.gtol):
            return False
        if step.length > tolerances.xtol**0.5:
            return predicted <= min(worthwhile, NO_DECREASE)
        if step.length <= USER_UNITS * tolerances.xtol:
            return step.length <= tolerances.xtol or predicted <= worthwhile + NO_DECREASE
        # One more step doubles the digits, unless the minimum is singular and gives them slowly.
        before = self._nearly_settled
        self._nearly_settled = model.point if predicted <= worthwhile + NO_DECREASE else None
        return before is not None and self._nearly_settled not in (None, before)

    def _runs_away(self, model: Model) -> bool:
        assert self._endless is not None
        point, (lowest, farthest) = model.point, self._endless
        if model.infeasibility > self._tolerances.ctol**0.5:
            return False
        return point.cost < lowest or bool((np.abs(point.x) > farthest).any())

    def stalled_ending(self, model: Model, step: Step, again: bool) -> tuple[Status, Step]:
        """The verdict, and the step whose multipliers bear it out.

        Noise is believed only of a run that has stalled `again`, after a fresh start.
        """
        point, scale, tolerances = model.point, model.scale, self._tolerances
        if not self.feasible(model, point):
            return _failure(model, feasible=False), step
        excused = (
            USER_UNITS * tolerances.ctol
            + ROUNDINGS * self._row_sizes(model)
            + model.problem.noise(point)[1]
        )
        if (np.abs(point.violation) > excused).any():
            return Status.STALLED, step
        # The step's multipliers hold its damping, and lag where the true ones are unbounded.
        steepest = projected_gradient(model)
        if steepest is not None and self.optimality(model, steepest) < self.optimality(model, step):
            step = steepest
        # yᵀC is what it would cost to remove the violation, however small that looks.
        worth = abs(point.cost) / scale.objective + STALLED_OPTIMALITY
        if abs(step.multipliers.dot(model.violation)) > MOST_GAP * worth:
            return Status.STALLED, step
        allowed = min(ROUNDING * max(1.0, largest(step.multipliers)), STALLED_OPTIMALITY)
        if _slope_in_user_units(model, step) <= max(STALLED_SLOPE, USER_UNITS * tolerances.gtol):
            allowed = max(allowed, tolerances.gtol, STALLED_OPTIMALITY if again else 0.0)
        if again:
            error = model.problem.gradient_error(point, model.in_user_units(step.multipliers))
            noise = ERRORS * largest(error * scale.variables) / scale.objective
            allowed = max(allowed, min(noise, MOST_NOISE), USER_UNITS * ROUNDING)
        solved = self.optimality(model, step) <= allowed and self._balanced(model, step)
        return Status.SUCCESS if solved else Status.STALLED, step

    def _balanced(self, model: Model, step: Step) -> bool:
        """Whether the residuals, if they have not vanished, are near orthogonal to every column.

        It needs no scale, so it holds where one vast column makes all the others look settled.
        """
        point = model.point
        if point.residual_jacobian is None or point.residuals is None:
            return True
        columns = Norms(point.residual_jacobian).of_columns(np.ones(point.residuals.size))
        size = norm(point.residuals)
        noise = model.problem.noise(point)[0]
        if size <= VANISHED * max(norm(columns * point.x), self._first_size) or point.cost <= noise:
            return True
        slope = np.abs(step.reduced_gradient) / model.scale.variables * model.scale.objective
        return largest(slope / np.where(columns > 0, columns, np.inf)) <= MOST_COSINE * size


def _slope_in_user_units(model: Model, step: Step) -> float:
    slope = largest(step.reduced_gradient / model.scale.variables) * model.scale.objective
    return slope / max(1.0, largest(model.point.gradient))


def violation_is_flat(model: Model) -> bool:
    """Whether x is close to a stationary point of ‖C‖² at which C is not zero."""
    slope = largest(model.unblocked(model.backend.transpose_times(model.violation)))
    return slope < FLAT_VIOLATION * model.infeasibility * max(1.0, model.infeasibility)


def _failure(model: Model, feasible: bool) -> Status:
    return Status.INFEASIBLE if not feasible and violation_is_flat(model) else Status.STALLED
