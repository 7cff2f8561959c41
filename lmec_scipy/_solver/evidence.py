"""What is known of a point, gathered into one value for the verdict. It is in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, ROUNDINGS, Array, Norms, largest
from .model import Model, Step
from .scaling import is_parabolic
from .standard_form import Point, Values
from .steps.subproblems import undamped_step

#: Every tolerance's default: the root of rounding, as in SciPy.
DEFAULT_TOLERANCE = 1e-8
#: The factor on a tolerance where the steps have stalled, as in IPOPT's acceptable level. It is
#: also the factor by which a learned Hessian's prediction is mistrusted.
ACCEPTABLE = 100.0
#: A gradient within this many of its expected errors may be zero.
ERRORS = 3.0
#: Residuals below this share of their terms, and of 1, have vanished.
VANISHED = 1e-10
#: A level miss is a jump only over a step this short, and below this share of the cost. Smooth
#: models level off too, as when a step passes a peak.
LONGEST_JUMP, HIGHEST_JUMP = 1e-2, 0.25


@dataclass(frozen=True)
class Tolerances:
    gtol: float
    ctol: float
    xtol: float
    ftol: float


class Trouble(NamedTuple):
    """What the steps from a point have shown."""

    rejections: int = 0
    #: By how much the last one missed its prediction, and its length.
    miss: float = 0.0
    length: float = 0.0
    #: A miss that shorter steps did not lessen: the cost jumps by this much nearby.
    jump: float = 0.0

    def nearby(self, moved: float) -> Trouble:
        """What still holds after a move: a jump does, within the step that met it."""
        return Trouble(length=self.length, jump=self.jump if moved < self.length else 0.0)

    def after(self, miss: float, length: float) -> Trouble:
        """A smooth function's miss falls with the step's square, and a kink's with the step."""
        level = (
            self.rejections
            and length < LONGEST_JUMP
            and self.miss * (length / self.length) ** 0.5 < miss < np.inf
        )
        return Trouble(self.rejections + 1, miss, length, miss if level else self.jump)


class Past(NamedTuple):
    """All of a run's past that the evidence uses."""

    #: A point nearby, which shows the curvature of a scalar objective.
    secant: Point | None = None
    trouble: Trouble = Trouble()


class Evidence(NamedTuple):
    """Of a feasible point, whose step predicts little or whose steps have stalled."""

    step: Step
    #: The fall of the cost that is worth having, and the more that is accepted in doubt.
    worthwhile: float = 0.0
    acceptable: float = 0.0
    vanished: bool = False
    stationary: bool = False
    #: Whether the step and each variable alone can gain too little, and the undamped step too.
    settled: bool = False
    undamped: Step | None = None
    no_decrease: bool = False
    #: Whether the slope is within its error, and whether it is at least acceptably small.
    level: bool = False
    nearly_stationary: bool = True
    stalled: bool = False
    #: Whether the cost jumps by so much that better differences would not help.
    jumps: bool = False
    #: A mask of the variables that seem to matter to no function, as on a plateau.
    hidden: Array | None = None
    #: How far each variable must move to change the cost by as much as it is.
    lengths: Array | float = np.inf


def gather(
    model: Model, step: Step, tolerances: Tolerances, past: Past, stalled: bool
) -> Evidence | None:
    """None where the point is infeasible, or plainly short of a solution."""
    point, problem, (secant, trouble) = model.point, model.problem, past
    predicted = abs(step.predicted_lagrangian) * model.scale.objective
    jump = _noise_of_jumps(model, step, trouble)
    stalled |= jump > 0
    loosest = max(tolerances.ftol, tolerances.gtol**2, DEFAULT_TOLERANCE)
    rounding = EPS**0.75 * model.scale.objective
    # A loose tolerance is absolute, and so is that of a cost which has vanished.
    absolute = loosest > DEFAULT_TOLERANCE or abs(point.cost) < EPS
    if not stalled and predicted > loosest * (abs(point.cost) + absolute) + rounding:
        return None  # That is above any tolerance, which saves working them out.
    if not feasible(model, point, tolerances.ctol * (ACCEPTABLE if stalled else 1.0)):
        return None
    multipliers = model.in_user_units(step.multipliers)
    squares = point.residual_jacobian is not None
    if squares:
        second = Norms(point.residual_jacobian).of_columns() ** 2
        share = max(tolerances.ftol, tolerances.gtol**2)
        vanished = _vanished_cost(model, second, share)
        if point.cost <= vanished:
            return Evidence(step, vanished=True)
        floor = (4 * EPS) ** 2 * second.dot(point.x**2) + 4 * EPS * point.cost
        floor += vanished * (point.cost <= ACCEPTABLE * vanished)
        worthwhile = wanted = share * point.cost + floor
    else:
        second = np.abs(problem.second_derivatives(point, multipliers))
        # Second differences are taken over a known length. A secant may span nothing but noise.
        measured = (second > 0) & problem.differenced
        second = np.maximum(second, _secant_curvature(model, secant, multipliers) * ~measured)
        worthwhile, wanted, floor = _scalar_tolerances(model, step, second, tolerances.ftol)
    stalled |= trouble.rejections > 0 and predicted <= wanted
    # yᵀC is what it would cost to remove the violation, however small that looks.
    gap = abs(multipliers.dot(point.violation)) - rounding
    if (predicted > worthwhile and not stalled) or gap > worthwhile / DEFAULT_TOLERANCE**0.75:
        return None

    slope = np.abs(step.reduced_gradient) * model.scale.objective / model.scale.variables
    columns = Norms(point.jacobian).of_columns(multipliers) if multipliers.any() else 0.0
    size, own = model.typical, np.abs(point.gradient)
    # Multipliers grow without limit where rows turn dependent, and must not excuse any slope.
    cancelling = own + np.minimum(columns, ACCEPTABLE**2 * largest(own * size) / size)
    # A move by the rounding of x changes the gradient too.
    error = ROUNDINGS * (cancelling + second * np.abs(point.x))
    small = slope <= error + tolerances.gtol * (cancelling + _objective_size(model, second) / size)
    lengths = np.sqrt(2 * (abs(point.cost) + worthwhile / DEFAULT_TOLERANCE) / second)
    hidden = (cancelling + second * size) * size <= worthwhile
    stationary = not squares and bool(small.all())
    # Steps that had to be damped so hard have met a kink or noise, which passes for curvature.
    rough = not squares and step.damping.tangential > ACCEPTABLE and predicted <= wanted
    stalled |= rough
    each = _gains(model, step, slope, second) <= worthwhile
    if not (squares or problem.hessian_given or stalled) and worthwhile > 2 * floor:
        # A learned Hessian may hide a gentle valley across the variables. Further steps show it.
        each &= _gains(model, step, slope, 0.0 * second) <= ACCEPTABLE * worthwhile
    settled = not rough and predicted <= wanted and bool((small | each).all())
    error += ERRORS * problem.gradient_error(point, multipliers)
    level = bool((slope <= error + min(tolerances.gtol, DEFAULT_TOLERANCE) * cancelling).all())
    needed = not stationary and (settled or stalled or level)
    undamped = undamped_step(model, step) if needed else None
    left = abs(undamped.predicted_lagrangian) * model.scale.objective if undamped else np.inf
    acceptable = worthwhile
    if tolerances.ftol <= DEFAULT_TOLERANCE:
        acceptable = ACCEPTABLE * (worthwhile - floor) + floor
    nearly = slope <= error + DEFAULT_TOLERANCE**0.5 * cancelling
    if undamped is not None:  # Otherwise the model is not convex, and curvature limits no gain.
        nearly |= _gains(model, step, slope, second) <= acceptable
    return Evidence(
        step,
        worthwhile,
        max(acceptable, jump),
        False,
        stationary,
        settled,
        undamped,
        left <= wanted,
        level,
        bool(nearly.all()),
        stalled,
        jump > ACCEPTABLE * acceptable / 2,
        hidden,
        lengths,
    )


def _noise_of_jumps(model: Model, step: Step, trouble: Trouble) -> float:
    """The fall of a fit's cost that jumps excuse, if its step predicts less; else zero.

    That is at most half a standard error, and only if they exceed all that the derivatives predict.
    """
    point, size = model.point, model.scale.objective
    if not (trouble.rejections and trouble.jump) or point.residuals is None:
        return 0.0
    excused = 0.5**2 * point.cost / max(point.residuals.size, HIGHEST_JUMP**-3)
    excused = min(trouble.jump, excused)
    if trouble.jump > HIGHEST_JUMP * point.cost or abs(step.predicted_lagrangian) * size > excused:
        return 0.0
    whole = undamped_step(model, step) if model.problem.differenced else None
    return excused if whole and whole.predicted_lagrangian * size < trouble.jump else 0.0


def feasible(model: Model, values: Values, ctol: float) -> bool:
    """Each row is met to `ctol`, in the user's units and beside its own size, or to its noise."""
    if not values.violation.any():
        return True
    excess, point = np.abs(values.violation), model.point
    if largest(excess / model.scale.rows) > ctol**0.25:
        return False
    norms = Norms(point.jacobian)
    noise = (
        ROUNDINGS * (norms.of_rows(point.x) + np.abs(point.rows)) + model.problem.noise(point)[1]
    )
    return bool((excess <= ctol * np.minimum(norms.of_rows(model.typical), 1.0) + noise).all())


def _vanished_cost(model: Model, second: Array, share: float) -> float:
    terms = second.dot(np.minimum(model.typical, 1.0) ** 2) ** 0.5
    return (min(VANISHED, share / ACCEPTABLE) * min(terms, 1.0)) ** 2


def _objective_size(model: Model, second: Array) -> float:
    """|f|, as far as its derivatives account for it: a constant term must loosen nothing."""
    size = model.typical
    return min(abs(model.point.cost), (np.abs(model.point.gradient) + second * size).dot(size))


def _scalar_tolerances(
    model: Model, step: Step, second: Array, ftol: float
) -> tuple[float, float, float]:
    """The fall that is worth having, the less that is asked while steps work, and its rounding."""
    cost, size = abs(model.point.cost), _objective_size(model, second)
    floor = 4 * EPS * (cost + np.abs(model.point.gradient * model.point.x).sum())
    # A cost within the rounding of its terms has vanished, and gives no scale of its own.
    vanished = ACCEPTABLE * EPS * second.dot(np.minimum(model.typical, 1.0) ** 2)
    if cost <= vanished:
        floor += min(vanished, ftol**1.5)
    if ftol <= DEFAULT_TOLERANCE:
        return ftol * size + floor, ftol / ACCEPTABLE * size + floor, floor
    # A loose `ftol` is absolute, as in SLSQP. A long step shows that the units are merely small.
    loose = ftol if step.length <= ftol**0.5 else ftol * min(size, 1.0)
    loose = max(loose, DEFAULT_TOLERANCE * size) + floor
    return loose, loose, floor


def _secant_curvature(model: Model, old: Point | None, multipliers: Array) -> Array | float:
    """The least curvature in each variable that explains the change of its slope from `old`."""
    new, size = model.point, model.typical
    if old is None or not (length := largest((new.x - old.x) / size)):
        return 0.0
    if length > DEFAULT_TOLERANCE**0.5 and not is_parabolic(old, new):
        return 0.0
    turn = new.gradient - old.gradient
    if multipliers.size:
        # At a cusp the multipliers, and so this curvature, grow without limit.
        most = ACCEPTABLE**2 * length * largest(new.gradient * size) / size
        turn += np.clip(new.jacobian.T @ multipliers - old.jacobian.T @ multipliers, -most, most)
    return np.abs(turn) / (length * size)


def _gains(model: Model, step: Step, slope: Array, second: Array) -> Array:
    """The most that a move in one variable could gain, within its bounds and its own size."""
    x, problem = model.point.x, model.problem
    room = np.where(step.reduced_gradient > 0, x - problem.lower, problem.upper - x)
    return slope * np.fmin(np.minimum(room, model.typical), 0.5 * slope / second)
