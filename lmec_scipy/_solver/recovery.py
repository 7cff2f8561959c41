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
from .accuracy import SAME_POINT, forward_suffices
from .damping import POOR
from .evidence import Evidence
from .failure import linear_conflict, local_conflict, violation_is_flat
from .model import SMALL, Model
from .runaway import LEVEL, Divergence, Level, diverging, mirrored, terms_cancel
from .search.face import Face
from .search.lines import backtrack, contradicts_derivatives, search_lines
from .search.plateaus import probe_plateaus
from .search.symmetry import probe_symmetry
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
from .tolerances import ACCEPTABLE, feasible
from .trial import try_step
from .verdict import DEFAULT_TOLERANCE, SOLVED, Finding, Verdict

#: The scaled length of the random move that tests whether an infeasible point is only a saddle.
PERTURBATION = 0.1
#: Searches in a row that may find a way down which the steps then fail to follow.
FRUITLESS_SEARCHES = 3
#: Steps in which the far side of a divergence must come out lower.
MIRRORED_STEPS = 10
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
    smooth = finding is Finding.NO_DECREASE and state.past.rejections.number < 2
    if not (smooth and evidence and _may_go_on(state)):
        return verdict
    gains = state.setting.convergence.gains_digits(state.model, evidence.step)
    return try_step(state, evidence.step) if gains else verdict


def _refine_differences(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    if finding in (Finding.NO_DECREASE, Finding.STATIONARY) and evidence:
        goal, slopes = evidence.goal, evidence.slopes
        if not (slopes and forward_suffices(state.model, goal.worthwhile, slopes.second)):
            return refined(state, Accuracy.CENTRAL) or verdict
    if finding is Finding.IN_DOUBT and evidence and not _enough(state, evidence):
        return refined(state, Accuracy.REFINED) or verdict
    return verdict


def _search_on_values(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    if finding is not Finding.IN_DOUBT or not evidence:
        return verdict
    face = _face(state, evidence, in_doubt=True)
    unaided = state.tried.searched_cost - state.model.point.cost <= POOR * state.tried.searched_fall
    borne_out = evidence.undamped and backtrack(face, evidence.undamped) and not unaided
    if not (borne_out or _enough(state, evidence)):
        search_lines(face, evidence, unaided)
    if face.found and contradicts_derivatives(face, evidence.step):
        return state._replace(ending=Ending(Status.STALLED))
    # A few directions cannot overrule a slope, and the edge of a domain may hide a way down.
    sure = evidence.nearly_stationary or (state.model.n <= SMALL and not face.met_edge)
    verdict = Verdict(Finding.NO_WAY_DOWN if sure else Finding.STALLED, evidence)
    return _after_search(state, face) or verdict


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
    face = _face(state, evidence, in_doubt=finding is Finding.NO_WAY_DOWN)
    probe_symmetry(face, evidence.step, setting.origin, few=setting.method.tolerances.loose)
    probe_plateaus(face)
    return _after_search(state, face) or verdict


def _stop_runaway(state: State, verdict: Verdict) -> State | Verdict:
    """A fit whose terms have diverged has no minimum here, unless its undamped step finds one."""
    point, (finding, evidence) = state.model.point, verdict
    undamped = evidence and evidence.undamped
    near = finding is Finding.NO_DECREASE and undamped and undamped.length < LEVEL
    if near or finding is Finding.VANISHED:
        return verdict
    for level in state.past.level, state.setting.first_level:
        if level and (mask := diverging(level, point)) is not None and terms_cancel(level, point):
            failed = state._replace(ending=Ending(Status.STALLED, Divergence(mask)))
            return turn_back(state, level) or failed
    return turn_back(state, state.past.level) or verdict


def _finish(state: State, verdict: Verdict) -> State | Verdict:
    """Take the last step for its digits, and put each inequality on its feasible side."""
    finding, evidence = verdict
    if finding not in SOLVED or not evidence:
        return verdict
    setting, step = state.setting, evidence.step
    ctol, model = setting.method.tolerances.ctol, state.model
    shortest = setting.convergence.enough / 10 if model.point.residuals is None else ROUNDINGS
    gains = _may_go_on(state) and finding is not Finding.NO_WAY_DOWN and step.length > shortest
    free = not setting.problem.differenced or _same_point(model, model.destination(step.move))
    wanted = (gains and free and model.beyond_error(step)) or _short_of_bounds(state, evidence)
    last = last_step(model, step) if wanted else None
    if last and feasible(model, last, ctol) and (moved := _differentiated_again(state, last)):
        state = linearised(state._replace(iterations=state.iterations + 1), moved)
        observed(state, step)
    inside, point = inside_inequalities(state.model), state.model.point
    if inside is not None and feasible(state.model, inside, ctol):
        point = _differentiated_again(state, inside) or point
    if evidence.jump and setting.problem.affordable(Accuracy.TREND):
        point = differentiate(setting, point, Accuracy.TREND) or point  # For the error bars.
    held = setting.boundary.approached(point.x, step, undefined=True)
    setting.log.record(replace(setting.log.last, point=point, just_inside=held), state.model)
    return state._replace(ending=Ending(Status.SUCCESS, finding))


LADDER: tuple[Callable[[State, Verdict], State | Verdict], ...] = (
    _stop_runaway,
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


def turn_back(state: State, level: Level | None) -> State | None:
    """Take a few steps on the far side of a divergence, and stay if they end lower."""
    setting, here = state.setting, state.model.point
    if level is None or any(level is each for each in state.tried.mirrored):
        return None
    if (mask := diverging(level, here)) is None:
        return None
    x, problem, method = mirrored(level, here.x, mask), setting.problem, setting.method
    state = state._replace(tried=state.tried._replace(mirrored=(*state.tried.mirrored, level)))
    inside = (
        (problem.lower <= np.minimum(x, -here.x)) & (np.maximum(x, -here.x) <= problem.upper)
    )[mask].all()
    if not (inside and _may_go_on(state)):
        return state
    # Where the model does not feel the signs, the far side is the same valley.
    same = abs(problem.evaluate(np.where(mask, -here.x, here.x)).cost - here.cost)
    if same <= ROUNDINGS * here.cost or (point := _visit(state, x)) is None:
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


def _after_search(state: State, face: Face) -> State | None:
    """None if the search found no way down, or one that is too short to matter."""
    if face.found and (onwards := _follow(state, face.lowest)):
        return onwards
    return _stalled(state) if face.cut_short or face.moved > NEGLIGIBLE_MOVE else None


def _follow(state: State, lower: Values) -> State | None:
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


def _face(state: State, evidence: Evidence, in_doubt: bool) -> Face:
    problem, deadline, goal = state.setting.problem, state.setting.watch.deadline, evidence.goal
    worthwhile = max(goal.acceptable, evidence.jump) if in_doubt else goal.worthwhile
    return Face(
        state.model, evidence, worthwhile, lambda: problem.affordable() and monotonic() <= deadline
    )


def _enough(state: State, evidence: Evidence) -> bool:
    """Whether only the undamped step is left to refute: a fit meets a loose tolerance, or jumps.

    Better differences and further directions would then add nothing that counts.
    """
    loose = state.setting.method.tolerances.loose and evidence.settled
    jumps = evidence.jump > ACCEPTABLE * evidence.goal.acceptable / 2
    return state.model.point.residual_jacobian is not None and (loose or jumps)


def _same_point(model: Model, x: Array) -> bool:
    return largest((x - model.point.x) / model.typical) <= SAME_POINT


def _differentiated_again(state: State, values: Values) -> Point | None:
    same = _same_point(state.model, values.x)
    return differentiate(state.setting, values, Accuracy.KEPT if same else Accuracy.CENTRAL)


def _may_go_on(state: State) -> bool:
    return not (spent_budget(state) or state.setting.method.published)


def _short_of_bounds(state: State, evidence: Evidence) -> bool:
    sides = state.setting.boundary.approached(state.model.point.x, evidence.step, undefined=False)
    return _may_go_on(state) and bool(sides.any())


def _stalled(state: State) -> State:
    return state._replace(ending=spent_budget(state) or Ending(Status.STALLED))
