"""Where a run stands, as a value, and the ways from one point to another that all phases share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import NamedTuple

import numpy as np

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import Array
from .acceptance import Acceptance, Decision
from .accuracy import Convergence
from .boundary import Boundary
from .curvature.secants import Memory
from .curvature.whole import Curvature
from .failure import Conflict
from .method import Method
from .model import Damping, Model, Step
from .past import Past, Rejections
from .progress import Iterate, Log, Progress
from .runaway import Divergence, Level
from .standard_form import Point, Problem, Values
from .status import Status
from .tolerances import DEFAULT_TOLERANCE
from .verdict import Finding

#: The reason for a stall of the paper's algorithm, which has no restarts.
PUBLISHED = "published"


@dataclass(frozen=True)
class Start:
    """All that a run starts from. A warm start brings the middle three from an earlier run."""

    point: Point
    multipliers: Array
    damping: Damping
    curvature: Memory
    #: Those that led here, and count towards the budget.
    iterations: int = 0
    #: The user's start, if that was not `point`.
    origin: Array | None = None


@dataclass(frozen=True)
class Watch:
    """What may end a run from outside, and who is told of it."""

    iterations: float
    deadline: float
    #: Called once at each iterate; True stops the run.
    observe: Callable[[Iterate], bool]
    #: Called for each trial.
    inspect: Callable[[Model, Step, Decision], None] | None = None


class Ending(NamedTuple):
    status: Status
    #: The test that a solution passed, or the limits that cannot all hold.
    reason: Finding | Conflict | Divergence | str | None = None


class Setting(NamedTuple):
    """The parts that last for a whole run."""

    problem: Problem
    method: Method
    watch: Watch
    log: Log
    boundary: Boundary
    convergence: Convergence
    #: The first point, and the size of the objective there.
    first: Point
    first_size: float
    first_level: Level
    #: The user's start.
    origin: Array


class Attempt(NamedTuple):
    """The parts that learn from the steps. A fresh start makes them anew."""

    acceptance: Acceptance
    progress: Progress
    curvature: Curvature


class Tried(NamedTuple):
    """What the recoveries have done, so that none repeats itself for ever."""

    restarts: int = 0
    #: Searches in a row whose way down the steps failed to follow.
    fruitless: int = 0
    #: Rejections since the differences were last refined.
    rejections: int = 0
    #: The costs at which the differences were last refined, and the last search ended.
    refined_cost: float = np.inf
    searched_cost: float = np.inf
    searched_fall: float = 0.0
    #: Whether differences stay central, and whether the linear rows have been examined.
    central: bool = False
    examined: bool = False
    #: The starts of the divergences whose far sides were tried.
    mirrored: tuple[Level, ...] = ()
    #: The last stall at a stationary point of the violation: the rows at fault, and that violation.
    conflict: tuple[Conflict, Array] | None = None


class State(NamedTuple):
    setting: Setting
    attempt: Attempt
    model: Model
    damping: Damping
    #: The last point from which the curvature learned.
    anchor: Point
    past: Past
    tried: Tried
    iterations: int
    #: In the user's units.
    multipliers: Array
    ending: Ending | None = None


def begun(setting: Setting, start: Start, tried: Tried) -> State:
    method, point = setting.method, start.point
    attempt = Attempt(method.acceptance(), Progress(method.published), method.curvature())
    attempt.curvature.recall(start.curvature, point)
    model = model_at(setting, attempt, point, start.multipliers)
    parts = start.damping, point, Past(), tried, start.iterations, start.multipliers
    return State(setting, attempt, model, *parts)


def model_at(setting: Setting, attempt: Attempt, point: Point, multipliers: Array) -> Model:
    problem, method = setting.problem, setting.method
    terms = attempt.curvature.terms(point, multipliers)
    typical = problem.smooth_lengths(method.scaling.typical(point.x))
    parts = multipliers, method.scaling.scale, terms, method.backend, typical
    return Model(problem, point, *parts, setting.boundary.box(point.x, typical))


def linearised(state: State, point: Point) -> State:
    return state._replace(model=model_at(state.setting, state.attempt, point, state.multipliers))


def differentiate(setting: Setting, values: Values, accuracy: Accuracy) -> Point | None:
    problem = setting.problem
    typical = setting.method.scaling.typical(values.x) if problem.differenced else values.x
    return problem.differentiate(values, typical, accuracy)


def refined(state: State, accuracy: Accuracy, stay_central: bool = True) -> State | None:
    """With better differences at this point; None if there are none to be had."""
    setting, point, tried = state.setting, state.model.point, state.tried
    problem, method = setting.problem, setting.method
    if not (problem.differenced and point.accuracy < accuracy and problem.affordable(accuracy)):
        return None
    if accuracy is Accuracy.REFINED:
        if tried.refined_cost - point.cost <= DEFAULT_TOLERANCE**0.5 * abs(point.cost):
            return None  # It would choose the same steps again.
        central = tried.central or stay_central
        state = state._replace(
            tried=tried._replace(rejections=0, refined_cost=point.cost, central=central),
            damping=method.damping.reopened(state.damping),
            attempt=state.attempt._replace(progress=Progress(method.published)),
        )
    if (better := differentiate(setting, point, accuracy)) is None:
        return None
    past = state.past._replace(rejections=Rejections())
    return linearised(state._replace(anchor=better, past=past), better)


def spent_budget(state: State) -> Ending | None:
    setting = state.setting
    if state.iterations >= setting.watch.iterations:
        return Ending(Status.MAX_ITERATIONS)
    if not setting.problem.affordable():
        return Ending(Status.MAX_EVALUATIONS)
    return Ending(Status.MAX_TIME) if monotonic() > setting.watch.deadline else None


def may_go_on(state: State) -> bool:
    """Whether the budget, and the preset, allow work beyond the paper's steps."""
    return not (spent_budget(state) or state.setting.method.published)


def observed(state: State, step: Step) -> bool:
    """Log the iterate. True if it is new, and the observer asks to stop at it."""
    model, setting = state.model, state.setting
    figures = model.in_user_units(step.multipliers), step.damping, setting.method.optimality(step)
    return setting.log.record(Iterate(state.iterations, model.point, *figures), model)
