"""How accurate the differences should be, and how many digits of x are still to come.

With r the ratio of a step's length to the last one's, the error that it leaves is about r times
that length. Lengths are in units of each variable's typical size.
"""

from __future__ import annotations

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import EPS, Array, largest
from .evidence import ERRORS
from .model import Model, Step
from .standard_form import Values
from .tolerances import ACCEPTABLE, DEFAULT_TOLERANCE, Tolerances

#: Steps that shrink by less than this factor add digits slowly. A solution is followed for this
#: many, or for few if each costs a set of differences.
SLOW, SLOW_STEPS, SLOW_DIFFERENCED_STEPS = 0.5, 20, 3
#: Over a shorter step, the change of a derivative is its own error: by how it was differenced.
SHORTEST_SECANT = {
    Accuracy.KEPT: float("inf"),
    Accuracy.FORWARD: 1e-6,
    Accuracy.CENTRAL: 1e-8,
    Accuracy.REFINED: 1e-8,
}
#: Over a move this short, differences change by little more than their own error.
SAME_POINT = 1e-6
#: The same for a derivative that is given.
SHORTEST_EXACT_SECANT = 1e-13


class Convergence:
    def __init__(self, tolerances: Tolerances, differenced: bool) -> None:
        self._ftol = tolerances.ftol
        #: The error of x to aim at. Fewer digits will do where they are not wanted, or are dear: by
        #: differences, or by iterations on old factors.
        self.enough = max(tolerances.xtol, tolerances.ftol, EPS)
        self._fewer = self.enough**0.75
        if differenced or self.enough > DEFAULT_TOLERANCE:
            self.enough = self._fewer
        self._most_slow = SLOW_DIFFERENCED_STEPS if differenced else SLOW_STEPS
        self._most_slow *= not tolerances.loose
        self._length, self._slow_steps = 0.0, 0

    def moved(self, length: float) -> None:
        self._length = length

    def gains_digits(self, model: Model, step: Step) -> bool:
        """Whether to go on from a solution, because its step would leave too large an error."""
        length, rate = self._measure(model, step)
        self._slow_steps += rate > SLOW
        # The last step is free only if the derivatives are, or if they still hold after it.
        error = length if model.problem.differenced else length * rate
        worth = error > (
            self._fewer if model.backend.reuses_factors else self.enough
        ) and model.beyond_error(step)
        return worth and (rate <= SLOW or self._slow_steps <= self._most_slow)

    def accuracy_after(self, model: Model, step: Step, trial: Values) -> Accuracy:
        """Central if the trial should be the last point; none at all if its residuals vanish."""
        length, rate = self._measure(model, step)
        cost = model.point.cost
        if trial.residuals is not None and trial.cost < SLOW**3 * cost:
            vanishing = max(length, trial.cost / cost) < SAME_POINT
            return Accuracy.KEPT if vanishing else Accuracy.FORWARD
        predicted = abs(step.predicted_lagrangian) * model.scale.objective
        last = predicted * rate**2 <= self._ftol * abs(cost) and _nearly_feasible(model)
        last = last and (length * rate <= self.enough or rate > SLOW)
        last = last and not forward_suffices(model, self._ftol * abs(cost))
        return Accuracy.CENTRAL if last else Accuracy.FORWARD

    def _measure(self, model: Model, step: Step) -> tuple[float, float]:
        length = largest(step.move * model.scale.variables / model.typical)
        return length, min(length / self._length, 1.0) if self._length else 1.0


def forward_suffices(model: Model, worthwhile: float, second: Array | float = 0.0) -> bool:
    """Whether forward differences err by less than the slope that the verdict lets pass.

    That is never so for a fit, whose error bars need central ones to tell its rank.
    """
    point = model.point
    if point.residuals is not None:
        return False
    curvature = max(largest(second * model.typical**2), model.scale.objective)
    return bool(EPS**0.5 * (abs(point.cost) + curvature / 2) <= ACCEPTABLE * worthwhile)


def misled_by_differences(model: Model, step: Step, move: Array) -> bool:
    """Whether a step that did badly predicted no more than the gradient's error along it."""
    predicted = abs(step.predicted_lagrangian)
    if not (model.problem.differenced and _nearly_feasible(model)):
        return False
    error = model.problem.gradient_error(model.point, model.in_user_units(step.multipliers))
    return bool(predicted * model.scale.objective < ERRORS * (error * abs(move)).sum())


def _nearly_feasible(model: Model) -> bool:
    return model.infeasibility <= DEFAULT_TOLERANCE**0.5
