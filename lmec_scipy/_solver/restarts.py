"""The ways in which a run goes on from a point that no step proposed, or gives up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import ROUNDINGS, Array
from .damping import POOR
from .failure import FLAT, linear_conflict, local_conflict, violation_is_flat
from .runaway import Level, diverging, mirrored
from .standard_form import Point, Values
from .state import (
    PUBLISHED,
    Ending,
    Start,
    State,
    begun,
    differentiate,
    linearised,
    may_go_on,
    refined,
    spent_budget,
)
from .status import Status
from .tolerances import feasible
from .trial import try_step

#: The scaled length of the random move that tests whether an infeasible point is only a saddle.
PERTURBATION = 0.1
#: Searches in a row that may find a way down which the steps then fail to follow.
FRUITLESS_SEARCHES = 3
#: Steps in which the far side of a divergence must come out lower.
MIRRORED_STEPS = 10


def start_afresh(state: State) -> State:
    """Forget what was learned, which may be what holds the run back."""
    state = examine_linear_rows(state)
    if ending := state.ending or spent_budget(state):
        return state._replace(ending=ending)
    if better := refined(state, Accuracy.REFINED):
        return better
    setting, model, point = state.setting, state.model, state.model.point
    method, restarts, iterations = setting.method, state.tried.restarts + 1, state.iterations
    flat = violation_is_flat(model) and not feasible(model, point, method.tolerances.ctol)
    conflict = (local_conflict(model), point.violation) if flat else state.tried.conflict
    if restarts > method.restarts:
        # The run returns its least violation, so that is the point to judge.
        least = model.size_of(setting.log.best.point.violation)
        if conflict and (flat or least > (1 - FLAT) * model.size_of(conflict[1])):
            return state._replace(ending=Ending(Status.INFEASIBLE, conflict[0]))
        return state._replace(
            ending=Ending(Status.STALLED, PUBLISHED if method.published else None)
        )
    if flat:
        move = np.random.default_rng(restarts).uniform(-1, 1, point.x.size)
        if moved := _visit(state, model.destination(PERTURBATION * move)):
            point, iterations = moved, iterations + 1
    method.steps.restart()
    method.scaling.restart(point)
    start = Start(point, np.zeros(point.rows.size), method.damping.start, {}, iterations)
    return begun(setting, start, state.tried._replace(restarts=restarts, conflict=conflict))


def examine_linear_rows(state: State) -> State:
    """End if they cannot all hold. They are the same everywhere, so one look is enough."""
    method, log = state.setting.method, state.setting.log
    if state.tried.examined or method.published:
        return state
    state = state._replace(tried=state.tried._replace(examined=True))
    if (found := linear_conflict(state.model, method.tolerances.ctol)) is None:
        return state
    if not spent_budget(state) and (point := _visit(state, found[1])):
        state = state._replace(iterations=state.iterations + 1)
        log.record(replace(log.last, number=state.iterations, point=point), state.model)
    return state._replace(ending=Ending(Status.INFEASIBLE, found[0]))


def turn_back(state: State, level: Level | None) -> State | None:
    """Take a few steps on the far side of a divergence, and stay if they end lower."""
    setting, here = state.setting, state.model.point
    if level is None or any(level is each for each in state.tried.mirrored):
        return None
    if (mask := diverging(level, here)) is None:
        return None
    x, problem, method = mirrored(level, here.x, mask), setting.problem, setting.method
    state = state._replace(tried=state.tried._replace(mirrored=(*state.tried.mirrored, level)))
    opposite = np.where(mask, -here.x, here.x)
    inside = all(np.array_equal(np.clip(z, problem.lower, problem.upper), z) for z in (x, opposite))
    if not (inside and may_go_on(state)):
        return state
    # Where the model does not feel the signs, the far side is the same valley.
    change = abs(problem.evaluate(opposite).cost - here.cost)
    if change <= ROUNDINGS * here.cost or (point := _visit(state, x)) is None:
        return state
    method.scaling.restart(point)
    far = begun(setting, Start(point, state.multipliers, state.damping, {}), state.tried)
    for _ in range(MIRRORED_STEPS):
        if (step := method.steps.propose(far.model, far.damping)) is None or spent_budget(far):
            break
        far = try_step(far, step)
        point, allowed = far.model.point, max(state.model.infeasibility, method.tolerances.ctol)
        if point.cost < here.cost and state.model.size_of(point.violation) <= allowed:
            return far._replace(iterations=state.iterations + 1)
    method.scaling.restart(here)
    return linearised(state, here)


def follow(state: State, lower: Values) -> State | None:
    """Go on from a point that a search found, unless the steps never build on those."""
    setting, here, tried = state.setting, state.model.point, state.tried
    gained = tried.searched_cost - here.cost > POOR * (here.cost - lower.cost)
    tried = tried._replace(
        fruitless=0 if gained else tried.fruitless + 1,
        searched_cost=lower.cost,
        searched_fall=here.cost - lower.cost,
    )
    if tried.fruitless >= FRUITLESS_SEARCHES or spent_budget(state):
        return None
    point = differentiate(setting, lower, Accuracy.CENTRAL)
    if point is None:
        return None
    setting.method.scaling.restart(point)
    setting.boundary.restart()
    damping = setting.method.damping.start
    start = Start(point, setting.log.last.multipliers, damping, {}, state.iterations + 1)
    return begun(setting, start, tried)


def _visit(state: State, x: Array) -> Point | None:
    """A point that no step proposed, if the functions are defined there."""
    values = state.setting.problem.evaluate(x)
    return differentiate(state.setting, values, Accuracy.CENTRAL) if values.cost < np.inf else None
