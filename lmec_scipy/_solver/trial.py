"""Try a step: evaluate it, accept or reject it, and learn from either."""

from __future__ import annotations

import numpy as np

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import EPS, Norms, largest, norm
from .acceptance import RHO_1, Decision
from .accuracy import SHORTEST_EXACT_SECANT, SHORTEST_SECANT, misled_by_differences
from .damping import POOR, rescaled
from .model import Model, Step
from .past import Past
from .runaway import level_after
from .standard_form import Point, Values
from .state import State, differentiate, linearised, refined
from .steps.correction import corrected_move, is_short

#: Rejections after which the differences are refined, at about the cost of as many calls.
MANY_REJECTIONS = 30
#: In a curved valley of the residuals, a step with a gain ratio below the first is corrected until
#: it passes the second, or has cost about as many calls as a small Jacobian's differences.
FAIR, GOOD, MOST_CORRECTIONS = 0.5, 0.9, 8
#: The gain ratio is 2 where the function is straight beside the model's curvature.
STALE = 1.9


def try_step(state: State, step: Step) -> State:
    """Move if the step or its second-order correction is accepted."""
    setting, model, tried = state.setting, state.model, state.tried
    trial, decision = _evaluated(state, step)
    doubtful = decision.gain_ratio < POOR and not tried.central and trial.cost < np.inf
    if doubtful and misled_by_differences(model, step, trial.x - model.point.x):
        state = state._replace(tried=(tried := tried._replace(central=True)))
        if not decision.accepted and (better := refined(state, Accuracy.CENTRAL)):
            return better
    if not decision.accepted:
        state = state._replace(tried=(tried := tried._replace(rejections=tried.rejections + 1)))
    if tried.rejections > MANY_REJECTIONS:
        if better := refined(state, Accuracy.REFINED, stay_central=False):
            return better
        state = state._replace(tried=tried._replace(rejections=0))
    point = None
    if decision.accepted:
        accuracy = Accuracy.CENTRAL
        if setting.problem.differenced and not tried.central:
            accuracy = setting.convergence.accuracy_after(model, step, trial)
        point = differentiate(setting, trial, accuracy)
        if point is not None and _is_blind(point, model) and not _is_blind(model.point, model):
            point = None
    if point is None and (decision.accepted or trial.cost == np.inf):
        decision = Decision(False, -np.inf)
        if setting.boundary.avoid(model.point.x, trial.x):
            return linearised(state, model.point)
    state = state._replace(damping=setting.method.damping.after(model, step, decision))
    if point is not None:
        return _moved(state, step, point, decision.gain_ratio)
    miss = (1 - decision.gain_ratio) * step.predicted_lagrangian * model.scale.objective
    rejections = state.past.rejections.after(miss, step.length)
    return state._replace(past=state.past._replace(rejections=rejections))


def _is_blind(point: Point, model: Model) -> bool:
    """Whether no parameter moves the residuals, as when a model has underflowed everywhere."""
    if (
        point.residual_jacobian is None
        or largest(point.gradient * model.typical) >= EPS * point.cost
    ):
        return False
    columns = Norms(point.residual_jacobian).of_columns()
    return bool(largest(columns * model.typical) ** 2 < EPS * point.cost)


def _evaluated(state: State, step: Step) -> tuple[Values, Decision]:
    model, problem, acceptance = state.model, state.setting.problem, state.attempt.acceptance
    trial = problem.evaluate(model.destination(step.move))
    decision = acceptance.judge(model, step, trial)
    violated = not decision.relaxed_violation >= RHO_1 * step.predicted_violation
    squares, other = model.point.residual_jacobian is not None, trial
    if squares and not (violated or np.count_nonzero(step.multipliers)):
        corrections = MOST_CORRECTIONS * (decision.gain_ratio < FAIR)
    else:  # To second order a correction leaves the Lagrangian as it is, unless it knows residuals.
        corrections = int(not decision.accepted and (violated or squares))
    for _ in range(0 if state.past.rejections.jump else corrections):
        move = corrected_move(model, step, other, violated) if problem.affordable() else None
        if move is None:
            break
        before, other = other.cost, problem.evaluate(model.destination(move))
        second = acceptance.judge(model, step, other)
        # A long correction is no longer of second order, and must prove to be nearly exact.
        sound = second.gain_ratio > GOOD or is_short(move, step)
        if second.accepted and sound and (not decision.accepted or other.cost < trial.cost):
            trial, decision = other, second
        if decision.gain_ratio > GOOD or not other.cost < before:
            break
    if state.setting.watch.inspect is not None:
        state.setting.watch.inspect(model, step, decision)
    return trial, decision


def _moved(state: State, step: Step, point: Point, gain_ratio: float) -> State:
    setting, attempt, model, damping, anchor, (secant, rejections, level) = state[:6]
    scaling, move = setting.method.scaling, point.x - model.point.x
    attempt.acceptance.advance(model, step)
    setting.boundary.moved(move, gain_ratio)
    setting.convergence.moved(length := largest(move / model.typical))
    multipliers = model.carried_multipliers(step, point)
    scaling.moved(model.point, point, step.length, step.composite or rejections.number > 0)
    if scaling.scale is not model.scale:
        sizes = (s.objective * norm(move / s.variables) ** 2 for s in (model.scale, scaling.scale))
        damping = rescaled(damping, *sizes)
    # Steps too short to learn from add up, from the last point that taught something.
    scalar, shortest = point.residual_jacobian is None, SHORTEST_EXACT_SECANT
    if setting.problem.differenced:
        shortest = SHORTEST_SECANT[point.accuracy]
    if length > shortest or largest((point.x - anchor.x) / model.typical) > shortest:
        attempt.curvature.update(anchor, point, multipliers, scaling.scale.variables)
        anchor, secant = point, anchor if scalar else None
    elif scalar and gain_ratio > STALE:
        attempt = attempt._replace(curvature=setting.method.curvature())
    past = Past(
        secant, rejections.nearby(step.length), level_after(level, model, point, setting.first.cost)
    )
    parts = damping, anchor, past, state.tried, state.iterations + 1, multipliers
    return linearised(State(setting, attempt, model, *parts), point)
