"""The one loop: the paper's Algorithm 2, with the parts that a `Method` gives it.

Each pass proposes a step and asks for the verdict on the point. It then tries the step, or climbs
the ladder in `recovery`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._derivatives.protocol import BudgetSpent
from .._linalg.matrices import norm
from .._linalg.protocol import OutOfTime
from .accuracy import Convergence
from .boundary import Boundary
from .curvature.secants import Memory
from .failure import is_unbounded
from .method import Method
from .progress import Iterate, Log
from .recovery import climb
from .restarts import examine_linear_rows, turn_back
from .runaway import level_at
from .standard_form import Problem
from .state import (
    PUBLISHED,
    Ending,
    Setting,
    Start,
    State,
    Tried,
    Watch,
    begun,
    observed,
    spent_budget,
)
from .status import Status
from .trial import try_step
from .verdict import Finding, Verdict


def run(
    problem: Problem, method: Method, watch: Watch, start: Start
) -> tuple[Ending, Iterate, Memory]:
    """How the run ended, the point to return, and the curvature that it learned."""
    state = begun(_setting(problem, method, watch, start), start, Tried())
    try:
        while state.ending is None:
            state = _advanced(state)
        ending = state.ending
    except OutOfTime:
        ending = Ending(Status.MAX_TIME)
    except BudgetSpent:
        ending = Ending(Status.MAX_EVALUATIONS)
    log = state.setting.log
    if log.last.number < state.iterations:
        log.record(replace(log.last, number=state.iterations, point=state.model.point), state.model)
    last = ending.status in (Status.SUCCESS, Status.UNBOUNDED) or ending.reason is PUBLISHED
    iterate = replace(log.last if last else log.best, number=state.iterations, path=log.path)
    return ending, iterate, state.attempt.curvature.memory()


def _setting(problem: Problem, method: Method, watch: Watch, start: Start) -> Setting:
    before = Iterate(start.iterations - 1, start.point, start.multipliers, start.damping, np.inf)
    log = Log(before, method.tolerances.ctol, watch.observe)
    parts = Boundary(problem), Convergence(method.tolerances, problem.differenced)
    origin = start.point.x if start.origin is None else start.origin
    size = method.scaling.scale.objective
    level = level_at(start.point, method.scaling.typical(start.point.x))
    return Setting(problem, method, watch, log, *parts, start.point, size, level, origin)


def _advanced(state: State) -> State:
    setting, model, method = state.setting, state.model, state.setting.method
    step = method.steps.propose(model, state.damping)
    if step is None:
        return climb(state, Verdict(Finding.STALLED))
    if observed(state, step):
        return state._replace(ending=Ending(Status.CALLBACK))
    stalled = state.attempt.progress.stalled(model, step)
    verdict = method.judge(model, step, method.tolerances, state.past, stalled)
    if verdict.finding is not Finding.NOT_YET:
        return climb(state, verdict)
    if is_unbounded(model, setting.first, setting.first_size, method.tolerances.ctol):
        return state._replace(ending=Ending(Status.UNBOUNDED))
    if (turned := turn_back(state, state.past.level)) is not None:
        return turned
    if norm(step.violation) > 0.5 * model.infeasibility > 0:
        state = examine_linear_rows(state)
    if ending := state.ending or spent_budget(state):
        return state._replace(ending=ending)
    return try_step(state, step)
