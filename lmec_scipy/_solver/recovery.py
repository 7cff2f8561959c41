"""The ladder that a run climbs when its verdict is anything but "take the step".

Each rung takes the state and the verdict. It returns the next state, which may have an ending, or
else passes a verdict on to the next rung.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import ROUNDINGS, Array, largest
from .accuracy import SAME_POINT, forward_suffices
from .damping import POOR
from .evidence import Evidence
from .model import SMALL, Model
from .restarts import follow, start_afresh, turn_back
from .runaway import LEVEL, Divergence, diverging, terms_cancel
from .search.face import Face
from .search.lines import backtrack, contradicts_derivatives, search_lines
from .search.plateaus import probe_plateaus
from .search.symmetry import probe_symmetry
from .standard_form import Point, Values
from .state import (
    Ending,
    State,
    differentiate,
    linearised,
    may_go_on,
    observed,
    refined,
    spent_budget,
)
from .status import Status
from .steps.finish import inside_inequalities, last_step
from .tolerances import ACCEPTABLE, DEFAULT_TOLERANCE, feasible
from .trial import try_step
from .verdict import SOLVED, Finding, Verdict

#: A way down that the steps cannot follow is no fault if it is shorter than this.
NEGLIGIBLE_MOVE = DEFAULT_TOLERANCE**0.5


def climb(state: State, verdict: Verdict) -> State:
    for rung in LADDER:
        outcome = rung(state, verdict)
        if isinstance(outcome, State):
            return outcome
        verdict = outcome
    return start_afresh(state)


def _add_digits(state: State, verdict: Verdict) -> State | Verdict:
    finding, evidence = verdict
    smooth = finding is Finding.NO_DECREASE and state.past.rejections.number < 2
    if not (smooth and evidence and may_go_on(state)):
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
    gains = may_go_on(state) and finding is not Finding.NO_WAY_DOWN and step.length > shortest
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


def _after_search(state: State, face: Face) -> State | None:
    """None if the search found no way down, or one that is too short to matter."""
    if face.found and (onwards := follow(state, face.lowest)):
        return onwards
    return _stalled(state) if face.cut_short or face.moved > NEGLIGIBLE_MOVE else None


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


def _short_of_bounds(state: State, evidence: Evidence) -> bool:
    sides = state.setting.boundary.approached(state.model.point.x, evidence.step, undefined=False)
    return may_go_on(state) and bool(sides.any())


def _stalled(state: State) -> State:
    return state._replace(ending=spent_budget(state) or Ending(Status.STALLED))
