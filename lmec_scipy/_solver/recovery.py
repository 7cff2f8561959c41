"""The ladder that a run climbs when its verdict is anything but "take the step".

Each rung takes the state and the verdict. It returns the next state, which may have an ending, or
else passes a verdict on to the next rung.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from time import monotonic

import numpy as np

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import ROUNDINGS, Array, largest
from .damping import LENGTH_GROWTH, POOR
from .evidence import Evidence, feasible
from .failure import linear_conflict, local_conflict, violation_is_flat
from .search import Search
from .standard_form import Point, Values
from .state import (
    PUBLISHED,
    Ending,
    Start,
    State,
    begun,
    differentiate,
    linearised,
    observed,
    refined,
    spent_budget,
)
from .status import Status
from .steps.finish import inside_inequalities, last_step
from .trial import try_step
from .verdict import DEFAULT_TOLERANCE, SOLVED, Finding, Verdict

#: The scaled length of the random move that tests whether an infeasible point is only a saddle.
PERTURBATION = 0.1
#: Searches in a row that may find a way down which the steps then fail to follow.
FRUITLESS_SEARCHES = 3
#: A way down that the steps cannot follow is no fault if it is shorter than this.
NEGLIGIBLE_MOVE = DEFAULT_TOLERANCE**0.5


def climb(state: State, verdict: Verdict) -> State:
    for rung in LADDER:
        outcome = rung(state, verdict)
        if isinstance(outcome, State):
            return outcome
        verdict = outcome
    return _start_afresh(state)


def _add_digits(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    smooth = finding is Finding.NO_DECREASE and state.past.trouble.rejections < 2
    if not (smooth and evidence and _may_go_on(state)):
        return verdict
    gains = state.setting.convergence.gains_digits(state.model, evidence.step)
    return try_step(state, evidence.step) if gains else verdict


def _refine_differences(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    if finding in (Finding.NO_DECREASE, Finding.STATIONARY):
        return refined(state, Accuracy.CENTRAL) or verdict
    if finding is Finding.IN_DOUBT and evidence and not evidence.jumps:
        return refined(state, Accuracy.REFINED) or verdict
    return verdict


def _search_on_values(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    if finding is not Finding.IN_DOUBT or not evidence:
        return verdict
    search = _search(state, evidence, in_doubt=True)
    if (lower := search.along_every_axis(evidence.undamped, evidence.jumps)) is not None:
        if search.contradicts_derivatives(evidence.step):
            return state._replace(ending=Ending(Status.STALLED))
        if onwards := _follow(state, lower, evidence):
            return onwards
    # Derivatives that are merely rough leave only ways down that are very short.
    if search.cut_short or search.moved > NEGLIGIBLE_MOVE:
        return _stalled(state)
    sure = search.thorough or evidence.nearly_stationary
    return Verdict(Finding.NO_WAY_DOWN if sure else Finding.STALLED, evidence)


def _land_on_bounds(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    if finding not in SOLVED or not evidence or not _short_of_bounds(state, evidence):
        return verdict
    if not state.setting.boundary.start_landing():
        return verdict
    state = linearised(state, state.model.point)
    landing = state.setting.method.steps.propose(state.model, state.damping)
    return state if landing is None else try_step(state, landing)


def _probe(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    setting = state.setting
    if finding not in SOLVED or finding is Finding.VANISHED or setting.method.published:
        return verdict
    assert evidence is not None
    search = _search(state, evidence, in_doubt=finding is Finding.NO_WAY_DOWN)
    lower = search.where_derivatives_are_blind(setting.origin, evidence.hidden)
    if lower is not None and (onwards := _follow(state, lower, evidence)):
        return onwards
    return _stalled(state) if search.cut_short or search.moved > NEGLIGIBLE_MOVE else verdict


def _finish(state: State, verdict: Verdict) -> State | Verdict:
    """Take the last step for its digits, and put each inequality on its feasible side."""
    finding, evidence = verdict
    if finding not in SOLVED or not evidence:
        return verdict
    setting, step = state.setting, evidence.step
    ctol, model = setting.method.tolerances.ctol, state.model
    shortest = setting.convergence.enough / 10 if model.point.residuals is None else ROUNDINGS
    gains = _may_go_on(state) and finding is not Finding.NO_WAY_DOWN and step.length > shortest
    last = last_step(model, step) if gains or _short_of_bounds(state, evidence) else None
    sound = last is not None and feasible(model, last, ctol)
    if last and sound and (moved := differentiate(setting, last, Accuracy.KEPT)):
        state = linearised(state._replace(iterations=state.iterations + 1), moved)
        observed(state, step)
    inside, point = inside_inequalities(state.model), state.model.point
    if inside is not None and feasible(state.model, inside, ctol):
        point = differentiate(setting, inside, Accuracy.KEPT) or point
    held = setting.boundary.approached(point.x, step, undefined=True)
    setting.log.record(replace(setting.log.last, point=point, just_inside=held), state.model)
    return state._replace(ending=Ending(Status.SUCCESS, finding))


LADDER: tuple[Callable[[State, Verdict], State | Verdict], ...] = (
    _add_digits,
    _refine_differences,
    _search_on_values,
    _land_on_bounds,
    _probe,
    _finish,
)


def _start_afresh(state: State) -> State:
    """The last rung: what was learned may be what holds the run back."""
    state = examine_linear_rows(state)
    if ending := state.ending or spent_budget(state):
        return state._replace(ending=ending)
    if better := refined(state, Accuracy.REFINED):
        return better
    setting, model, point = state.setting, state.model, state.model.point
    method, restarts, iterations = setting.method, state.tried.restarts + 1, state.iterations
    flat = violation_is_flat(model) and not feasible(model, point, method.tolerances.ctol)
    if restarts > method.restarts:
        if flat:
            return state._replace(ending=Ending(Status.INFEASIBLE, local_conflict(model)))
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
    return begun(setting, start, state.tried._replace(restarts=restarts))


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


def _follow(state: State, lower: Values, evidence: Evidence) -> State | None:
    """Go on from a point that a search found, unless the steps never build on those."""
    setting, here, tried = state.setting, state.model.point, state.tried
    gained = tried.searched_cost - here.cost > POOR * (here.cost - lower.cost)
    tried = tried._replace(fruitless=0 if gained else tried.fruitless + 1, searched_cost=lower.cost)
    if tried.fruitless >= FRUITLESS_SEARCHES or spent_budget(state):
        return None
    refine = tried.fruitless and setting.problem.affordable(Accuracy.REFINED)
    point = differentiate(setting, lower, Accuracy.REFINED if refine else Accuracy.CENTRAL)
    if point is None:
        return None
    setting.method.scaling.restart(point)
    setting.boundary.restart()
    damping = setting.method.damping.start
    if point.residual_jacobian is not None and evidence.undamped is not None:
        length = largest((point.x - here.x) / setting.method.scaling.scale.variables)
        damping = replace(evidence.undamped.damping, longest=LENGTH_GROWTH * length)
    start = Start(point, setting.log.last.multipliers, damping, {}, state.iterations + 1)
    return begun(setting, start, tried)


def _visit(state: State, x: Array) -> Point | None:
    """A point that no step proposed, if the functions are defined there."""
    values = state.setting.problem.evaluate(x)
    return differentiate(state.setting, values, Accuracy.CENTRAL) if values.cost < np.inf else None


def _search(state: State, evidence: Evidence, in_doubt: bool) -> Search:
    problem, deadline = state.setting.problem, state.setting.watch.deadline
    return Search(
        state.model, evidence, in_doubt, lambda: problem.affordable() and monotonic() <= deadline
    )


def _may_go_on(state: State) -> bool:
    return not (spent_budget(state) or state.setting.method.published)


def _short_of_bounds(state: State, evidence: Evidence) -> bool:
    sides = state.setting.boundary.approached(state.model.point.x, evidence.step, undefined=False)
    return _may_go_on(state) and bool(sides.any())


def _stalled(state: State) -> State:
    return state._replace(ending=spent_budget(state) or Ending(Status.STALLED))
