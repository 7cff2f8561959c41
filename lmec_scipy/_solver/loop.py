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

__all__ = ["Ending", "Run", "Start", "Watch"]


class Run:
    def __init__(self, problem: Problem, method: Method, watch: Watch, start: Start) -> None:
        before = Iterate(
            start.iterations - 1, start.point, start.multipliers, start.damping, np.inf
        )
        log = Log(before, method.tolerances.ctol, watch.observe)
        parts = Boundary(problem), Convergence(method.tolerances, problem.differenced)
        origin = start.point.x if start.origin is None else start.origin
        size = method.scaling.scale.objective
        level = level_at(start.point, method.scaling.typical(start.point.x))
        setting = Setting(problem, method, watch, log, *parts, start.point, size, level, origin)
        self._state = begun(setting, start, Tried())
        self.curvature = self._state.attempt.curvature

    def solve(self) -> tuple[Ending, Iterate]:
        state = self._state
        try:
            while state.ending is None:
                state = _advanced(state)
            ending = state.ending
        except OutOfTime:
            ending = Ending(Status.MAX_TIME)
        except BudgetSpent:
            ending = Ending(Status.MAX_EVALUATIONS)
        self.curvature, log = state.attempt.curvature, state.setting.log
        if log.last.number < state.iterations:
            unlogged = replace(log.last, number=state.iterations, point=state.model.point)
            log.record(unlogged, state.model)
        last = ending.status in (Status.SUCCESS, Status.UNBOUNDED) or ending.reason is PUBLISHED
        return ending, replace(
            log.last if last else log.best, number=state.iterations, path=log.path
        )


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
