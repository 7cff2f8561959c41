"""The paper's penalty-free nonmonotone acceptance rule.

Every step must cut the violation from a relaxed level, max(R, mean of recent ‖C‖²), by ρ₁ pred^c.
A step that is mostly about the objective, pred^t >= max(pred^c, (pred^c)^ξ) and pred^l >= ρ₂
pred^t, must also cut the Lagrangian from max(L, mean of recent L) by ρ₁ pred^l. R exceeds ‖C‖²
only while the violation is small beside the reduced gradient, and never exceeds a_k², which falls
slowly to zero.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import ROUNDINGS, Array, norm
from .model import Model, Step
from .standard_form import Values

#: The paper's constants: ν, ρ₁, ρ₂, α, β and ξ.
MEMORY = 5
RHO_1 = RHO_2 = 1e-2
ALPHA = BETA = 0.1
XI = 0.75
#: The paper's a₀ is at most this share of the first violation, or of 1.
FIRST_BOUND = 0.1

#: How much more rounding a row may have, being a sum of many terms.
LONG_SUM = 20
#: A step runs along the constraints if its normal share, and the violation, are below this.
ALONG = 0.1


@dataclass(slots=True)
class Decision:
    accepted: bool
    #: The share of the predicted decrease that came true, without relaxation.
    gain_ratio: float
    #: ‖C‖ at the trial point.
    infeasibility: float = np.inf
    #: The paper's R, rared^c and rared^l, the last only for a step about the objective.
    level: float = np.nan
    relaxed_violation: float = np.nan
    relaxed_lagrangian: float | None = None


def relaxed_level(
    infeasibility: float, reduced: float, bound: float, mean: float
) -> tuple[float, bool]:
    """The paper's Algorithm 1: R from ‖C‖, ‖ĝ‖ and a_k, and whether k advances."""
    if infeasibility < min(ALPHA * bound, BETA * reduced):
        level = min(bound, reduced) ** 2
        return level, level >= mean
    return infeasibility**2, False


def about_objective(step: Step) -> bool:
    violation, tangential = step.predicted_violation, step.predicted_tangential
    return (
        tangential >= max(violation, violation**XI)
        and step.predicted_lagrangian >= RHO_2 * tangential
    )


class Acceptance:
    """The rule and its memory. `literal` leaves out the default's changes."""

    def __init__(self, literal: bool) -> None:
        self._literal = literal
        # In the user's units, so that they outlive a change of scale.
        self._violations: deque[Array] = deque(maxlen=MEMORY - 1)
        self._lagrangians: deque[float] = deque(maxlen=MEMORY - 1)
        self._squares: deque[float] = deque(maxlen=MEMORY - 1)
        self._rows: Array | None = None
        self._first_bound = 0.0
        self._k, self._advances = 0, False

    def judge(self, model: Model, step: Step, trial: Values) -> Decision:
        if not trial.cost < np.inf:
            return Decision(False, -np.inf)
        point, scale = model.point, model.scale
        infeasibility = model.size_of(trial.violation)
        # The slacks move as the step predicts, so the Lagrangian is smooth along it.
        rows = step.violation + (trial.rows - point.rows) / scale.rows - step.row_change
        actual = (point.cost - trial.cost) / scale.objective
        actual += float(step.multipliers.dot(model.violation - rows))
        cost_noise, row_noise = (0.0, 0.0) if self._literal else _noise(model, step)

        level, mean, self._advances = self._level(model, step)
        after = 0.5 * max(infeasibility - row_noise, 0.0) ** 2
        relaxed = 0.5 * max(level, mean) - after
        accepted = relaxed >= RHO_1 * step.predicted_violation
        if about_objective(step):
            predicted = step.predicted_lagrangian
            relaxed_lagrangian = actual + cost_noise + self._allowance(model, step)
            gain_ratio = (actual + cost_noise) / (predicted + cost_noise or np.inf)
            if not accepted:
                gain_ratio = min(gain_ratio, 0.0)
            accepted = accepted and relaxed_lagrangian >= RHO_1 * predicted
            return Decision(accepted, gain_ratio, infeasibility, level, relaxed, relaxed_lagrangian)
        fall = 0.5 * model.infeasibility**2 - after
        floor = 0.5 * row_noise**2
        gain_ratio = (fall + floor) / (step.predicted_violation + floor or np.inf)
        along = max(step.normal_share, infeasibility) < ALONG and step.predicted_lagrangian > 0
        if accepted and along and not self._literal:
            # Its violation is of second order, and the next step removes it.
            gain_ratio = max(
                gain_ratio, (actual + cost_noise) / (step.predicted_lagrangian + cost_noise)
            )
        return Decision(accepted, gain_ratio, infeasibility, level, relaxed)

    def advance(self, model: Model, step: Step) -> None:
        """Remember the iterate that the step judged last leaves."""
        self._k += self._advances
        self._violations.append(model.point.violation)
        self._squares.append(model.infeasibility**2)
        self._lagrangians.append(_lagrangian(model, step) * model.scale.objective)

    def _level(self, model: Model, step: Step) -> tuple[float, float, bool]:
        rows, infeasibility = model.scale.rows, model.infeasibility
        if rows is not self._rows:
            self._rows = rows
            self._squares.clear()
            self._squares.extend(norm(past / rows) ** 2 for past in self._violations)
        mean = (infeasibility**2 + sum(self._squares)) / (1 + len(self._squares))
        reduced = norm(step.reduced_gradient)
        if not self._literal:
            # In a flat valley the gradient is small while the steps, and their errors, are not.
            reduced = max(reduced, norm(step.move))
        if not self._first_bound:
            self._first_bound = min(FIRST_BOUND * max(1.0, infeasibility), reduced + infeasibility)
        bound = self._first_bound / (self._k + 1) ** 0.5
        level, advances = relaxed_level(infeasibility, reduced, bound, mean)
        return level, mean, advances

    def _allowance(self, model: Model, step: Step) -> float:
        """How far the mean of the recent Lagrangians lies above the present one."""
        past = self._lagrangians
        if not (self._literal or np.count_nonzero(step.multipliers)):
            return 0.0  # With no constraint to follow, a rise only undoes the last step.
        excess = sum(past) / model.scale.objective - len(past) * _lagrangian(model, step)
        return max(excess / (1 + len(past)), 0.0)


def _lagrangian(model: Model, step: Step) -> float:
    return model.point.cost / model.scale.objective + float(step.multipliers.dot(model.violation))


def _noise(model: Model, step: Step) -> tuple[float, float]:
    """The noise in the scaled Lagrangian and in ‖C‖."""
    point, scale = model.point, model.scale
    size = abs(point.cost) / scale.objective
    # Residuals are rounded at the size of their terms, which is about 1, not at their own.
    size += size**0.5 if point.residuals is not None else norm(model.gradient)
    lagrangian = ROUNDINGS * (size + norm(step.multipliers))
    violation = LONG_SUM * ROUNDINGS * point.rows.size**0.5
    if model.problem.noisy:
        cost, rows = model.problem.noise(point)
        rows = rows / scale.rows
        lagrangian += cost / scale.objective + norm(step.multipliers * rows)
        violation += norm(rows)
    return lagrangian, violation
