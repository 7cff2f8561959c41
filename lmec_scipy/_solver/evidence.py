"""What is known of a point, gathered into one value for the verdict. It is in the user's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, ROUNDINGS, Array, Norms, largest
from .damping import LEAST
from .model import Model, Step
from .past import Past, Rejections
from .scaling import is_parabolic
from .standard_form import Point
from .steps.subproblems import undamped_step
from .tolerances import (
    ACCEPTABLE,
    DEFAULT_TOLERANCE,
    Goal,
    Tolerances,
    feasible,
    goal_of_scalar,
    goal_of_squares,
    have_vanished,
    objective_size,
    unconfirmable,
)

#: A gradient within this many of its expected errors may be zero.
ERRORS = 3.0
#: Jumps of a fit's cost excuse at most this many standard errors, if they are below its square
#: times the cost. A fit counts as having at least FEWEST_RESIDUALS.
JUMP_ERRORS, FEWEST_RESIDUALS = 0.5, 64


class Slopes(NamedTuple):
    """For each variable: the Lagrangian's slope less what a bound holds, and its context."""

    slope: Array
    #: The size of the terms that cancel in it.
    terms: Array
    #: Its second derivative, or zero where that is unknown.
    second: Array
    #: How far it may move downhill, within its bounds and its own size.
    room: Array

    def gains(self) -> Array:
        """The most that a move in each variable alone could gain."""
        return self.slope * np.fmin(self.room, 0.5 * self.slope / self.second)


class Evidence(NamedTuple):
    """Of a feasible point, whose step predicts little or whose steps fail."""

    step: Step
    goal: Goal = Goal()
    slopes: Slopes | None = None
    #: Whether the residuals of a fit have vanished; whether a scalar objective passes `gtol`.
    vanished: bool = False
    stationary: bool = False
    #: Whether neither the step nor any variable alone can gain more than the goal.
    settled: bool = False
    #: The step without damping and the decrease that it predicts, where the verdict needs them.
    undamped: Step | None = None
    undamped_decrease: float = np.inf
    #: Whether every slope is within its error, and whether it is at least acceptably small.
    within_error: bool = False
    nearly_stationary: bool = True
    #: Whether steps no longer lead on, and the fall that jumps of the cost excuse.
    steps_fail: bool = False
    jump: float = 0.0


def gather(
    model: Model, step: Step, tolerances: Tolerances, past: Past, stalled: bool
) -> Evidence | None:
    """None where the point is infeasible, or plainly short of a solution."""
    point, problem, size = model.point, model.problem, model.typical
    predicted = abs(step.predicted_lagrangian) * model.scale.objective
    jump = _excused_by_jumps(model, step, past.rejections)
    failing = stalled or jump > 0
    if not (failing or _may_be_small(model, predicted, tolerances)):
        return None
    if not feasible(model, point, tolerances.ctol * (ACCEPTABLE if failing else 1.0), past.level):
        return None
    multipliers, squares = (
        model.in_user_units(step.multipliers),
        point.residual_jacobian is not None,
    )
    if squares:
        second = Norms(point.residual_jacobian).of_columns() ** 2
        # A faint residual counts for as long as the steps can see it.
        seen = step.damping.tangential > LEAST or predicted > point.cost / 2
        seen &= not (failing or past.rejections.number)
        if have_vanished(model, second, tolerances, seen):
            return Evidence(step, vanished=True)
        goal = goal_of_squares(model, second, tolerances)
    else:
        second = _scalar_curvature(model, past.secant, multipliers)
        goal = goal_of_scalar(model, second, tolerances, step.length)
    # Steps that had to be damped so hard have met a kink or noise, which passes for curvature.
    rough, small = not squares and step.damping.tangential > ACCEPTABLE, predicted <= goal.wanted
    failing |= small and (rough or past.rejections.number > 0)
    # yᵀC is what it would cost to remove the violation, however small that looks.
    gap = abs(multipliers.dot(point.violation)) - EPS**0.75 * model.scale.objective
    if (predicted > goal.worthwhile and not failing) or gap > goal.worthwhile * ACCEPTABLE**3:
        return None

    slopes = slope, terms, _, room = _slopes(model, step, multipliers, second)
    # A move by the rounding of x changes the gradient too.
    error, gains = ROUNDINGS * (terms + second * np.abs(point.x)), slopes.gains()
    usual = terms + objective_size(model, second) / size
    flat = slope <= error + tolerances.gtol * usual
    if not squares and flat.all():
        return Evidence(step, goal, slopes, stationary=True)
    done = gains <= goal.worthwhile
    if not (squares or problem.hessian_given or failing) and goal.worthwhile > 2 * goal.rounding:
        # A learned Hessian may hide a gentle valley across the variables. Further steps show it.
        done &= slope * room <= ACCEPTABLE * goal.worthwhile
    settled = small and not rough and bool((flat | done).all())
    error += ERRORS * problem.gradient_error(point, multipliers)
    within = bool((slope <= error + min(tolerances.gtol, DEFAULT_TOLERANCE) * terms).all())
    undamped = undamped_step(model, step, goal.wanted) if settled or failing or within else None
    nearly, decrease = slope <= error + DEFAULT_TOLERANCE**0.5 * usual, np.inf
    if undamped is not None:  # Otherwise the model is not convex, and curvature limits no gain.
        nearly |= gains <= goal.acceptable
        decrease = abs(undamped.predicted_lagrangian) * model.scale.objective
    figures = settled, undamped, decrease, within, bool(nearly.all()), failing, jump
    return Evidence(step, goal, slopes, False, False, *figures)


def _may_be_small(model: Model, predicted: float, tolerances: Tolerances) -> bool:
    """Whether a decrease is below an upper bound on the goal, which saves working that out."""
    cost, loosest = abs(model.point.cost), max(tolerances.ftol, tolerances.gtol**2)
    # A loose tolerance is absolute, and so is that of a cost which has vanished.
    cost += loosest > DEFAULT_TOLERANCE or cost < EPS
    predicted -= unconfirmable(model)
    return predicted <= max(loosest, DEFAULT_TOLERANCE) * cost + EPS**0.75 * model.scale.objective


def _slopes(model: Model, step: Step, multipliers: Array, second: Array) -> Slopes:
    point, problem, size = model.point, model.problem, model.typical
    slope = np.abs(step.reduced_gradient) * model.scale.objective / model.scale.variables
    terms = np.abs(point.gradient)
    if multipliers.any():
        # Multipliers grow without limit where rows turn dependent, and must not excuse any slope.
        most = ACCEPTABLE**2 * largest(terms * size) / size
        terms += np.minimum(Norms(point.jacobian).of_columns(multipliers), most)
    room = np.where(step.reduced_gradient > 0, point.x - problem.lower, problem.upper - point.x)
    return Slopes(slope, terms, second, np.minimum(room, size))


def _scalar_curvature(model: Model, secant: Point | None, multipliers: Array) -> Array:
    second = np.abs(model.problem.second_derivatives(model.point, multipliers))
    # Second differences are taken over a known length. A secant may span nothing but noise.
    measured = (second > 0) & model.problem.differenced
    return np.maximum(second, _secant_curvature(model, secant, multipliers) * ~measured)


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


def _excused_by_jumps(model: Model, step: Step, rejections: Rejections) -> float:
    """The fall of a fit's cost that jumps excuse, if they exceed all that derivatives predict."""
    point, size, jump = model.point, model.scale.objective, rejections.jump
    if not (rejections.number and jump and model.problem.differenced) or point.residuals is None:
        return 0.0
    highest = JUMP_ERRORS**2 * point.cost
    excused = min(jump, highest / max(point.residuals.size, FEWEST_RESIDUALS))
    if jump > highest or abs(step.predicted_lagrangian) * size > excused:
        return 0.0
    whole = undamped_step(model, step, excused)
    return excused if whole and whole.predicted_lagrangian * size < jump else 0.0
