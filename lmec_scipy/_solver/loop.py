"""The one loop: the paper's Algorithm 2, with the parts that a `Method` gives it.

Each pass proposes a step, asks whether the run is over, and tries the step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import numpy as np

from .._linalg.matrices import Array, largest
from .acceptance import Acceptance, Decision
from .curvature.secants import Memory
from .curvature.whole import Curvature
from .method import Method
from .model import Damping, Model, Step
from .progress import Best, Iterate, Progress
from .standard_form import Point, Problem, Values
from .status import Status
from .steps.correction import corrected_move
from .steps.finish import inside_inequalities

#: Below this optimality, or this length of a rejected step, differences are made more accurate.
REFINE_AT = 1e-5
#: Over a shorter step, the change of a derivative is noise: by how the derivative is got.
SHORTEST_FORWARD, SHORTEST_CENTRAL, SHORTEST_EXACT = 1e-6, 1e-8, 1e-13
#: The scaled length of the random move that tests whether an infeasible point is only a saddle.
PERTURBATION = 0.1


@dataclass(frozen=True)
class Start:
    """All that a run starts from. A warm start brings the last three from an earlier run."""

    point: Point
    multipliers: Array
    damping: Damping
    curvature: Memory


@dataclass(frozen=True)
class Watch:
    """What may end a run from outside, and who is told of it."""

    iterations: float
    deadline: float
    #: Called once at each iterate; True stops the run.
    observe: Callable[[Iterate], bool]
    #: Called for each trial.
    inspect: Callable[[Model, Step, Decision], None] | None = None


class Run:
    _model: Model
    _acceptance: Acceptance
    #: The last point from which the curvature learned.
    _anchor: Point
    curvature: Curvature

    def __init__(self, problem: Problem, method: Method, watch: Watch, start: Start) -> None:
        self._problem, self._method, self._watch = problem, method, watch
        self._iterations = self._restarts = 0
        self._refined = self._rejected = False
        self._iterate = Iterate(-1, start.point, start.multipliers, start.damping, np.inf)
        self._best = Best(self._iterate, method.stopping.violation_limit(start.point.rows.size))
        self._begin(start)

    def solve(self) -> tuple[Status, Iterate]:
        while True:
            step = self._method.steps.propose(self._model, self._damping)
            status = self._pass(step)
            if status is not None:
                return status, self._final_iterate(status)

    def _pass(self, step: Step | None) -> Status | None:
        """How the run ends with this proposed step, or None if it goes on."""
        if step is None:
            return None if self._restart(Status.STALLED) else self._spent_budget() or Status.STALLED
        model, stopping = self._model, self._method.stopping
        optimality = stopping.optimality(model, step)
        if self._observe(step, optimality):
            return Status.CALLBACK
        if optimality < REFINE_AT and not self._refined and self._refine():
            return None
        if (status := stopping.ending(model, step, optimality)) is not None:
            return status
        if self._progress.stalled(model, step, optimality):
            return self._after_stall(step)
        if (status := self._spent_budget()) is not None:
            return status
        self._try(step)
        return None

    def _try(self, step: Step) -> None:
        """Evaluate a step, and move if it or its second-order correction is accepted."""
        model, method, problem = self._model, self._method, self._problem
        trial = first = problem.evaluate(model.destination(step.move))
        decision = self._acceptance.judge(model, step, trial)
        if not decision.accepted and problem.affordable():
            corrected = corrected_move(model, step, trial)
            if corrected is not None:
                trial = problem.evaluate(model.destination(corrected))
                second = self._acceptance.judge(model, step, trial)
                decision = second if second.accepted else decision
        if self._watch.inspect is not None:
            self._watch.inspect(model, step, decision)
        point = self._differentiate(trial) if decision.accepted else None
        if point is None and decision.accepted:
            decision = Decision(False, -np.inf)
        self._damping = method.damping.after(model, step, decision)
        if point is None:
            self._stay(step, first)
        else:
            self._move(step, point)

    def _move(self, step: Step, point: Point) -> None:
        model, scaling = self._model, self._method.scaling
        self._acceptance.advance(model, step)
        self._multipliers = model.carried_multipliers(step, point)
        scaling.moved(model.point, point, step.length, difficult=step.composite or self._rejected)
        # Steps too short to learn from add up, from the last point that taught something.
        size, shortest = scaling.scale.variables, SHORTEST_EXACT
        if self._problem.differenced:
            shortest = SHORTEST_CENTRAL if self._refined else SHORTEST_FORWARD
        if step.length > shortest or largest((point.x - self._anchor.x) / size) > shortest:
            self.curvature.update(self._anchor, point, self._multipliers, size)
            self._anchor = point
        self._iterations += 1
        self._rejected = False
        self._linearise(point)

    def _stay(self, step: Step, trial: Values) -> None:
        model, scaling = self._model, self._method.scaling
        self._rejected = True
        scaling.probed(model.point, trial, step.length)
        if scaling.scale is not model.scale:
            self._linearise(model.point)
        if step.length < REFINE_AT:
            self._refine()

    def _begin(self, start: Start) -> None:
        self._multipliers, self._damping = start.multipliers, start.damping
        self._acceptance, self._progress = self._method.acceptance(), Progress()
        self.curvature, self._anchor = self._method.curvature(), start.point
        self.curvature.recall(start.curvature, start.point)
        self._linearise(start.point)

    def _linearise(self, point: Point) -> None:
        multipliers, method = self._multipliers, self._method
        terms, scale = self.curvature.terms(point, multipliers), method.scaling.scale
        self._model = Model(self._problem, point, multipliers, scale, terms, method.backend)

    def _differentiate(self, values: Values) -> Point | None:
        return self._problem.differentiate(values, self._method.scaling.typical)

    def _observe(self, step: Step, optimality: float) -> bool:
        model, new = self._model, self._iterate.number < self._iterations
        multipliers = model.in_user_units(step.multipliers)
        self._iterate = Iterate(
            self._iterations, model.point, multipliers, step.damping, optimality
        )
        if new:
            self._best.offer(self._iterate, model)
        return new and self._watch.observe(self._iterate)

    def _spent_budget(self) -> Status | None:
        if self._iterations >= self._watch.iterations:
            return Status.MAX_ITERATIONS
        if not self._problem.affordable():
            return Status.MAX_EVALUATIONS
        return Status.MAX_TIME if monotonic() > self._watch.deadline else None

    def _after_stall(self, step: Step) -> Status | None:
        if self._refine():
            return None
        status, step = self._method.stopping.stalled_ending(self._model, step, self._restarts > 0)
        self._iterate.multipliers = self._model.in_user_units(step.multipliers)
        return None if self._restart(status) else status

    def _refine(self) -> bool:
        """Take better differences, if there are any to be had, and go on with them."""
        point, self._refined = self._model.point, True
        if not self._problem.refine(point, self._method.scaling.typical):
            return False
        self._anchor = self._differentiate(point) or point
        self._damping, self._progress = self._method.damping.reopened(self._damping), Progress()
        self._linearise(self._anchor)
        return True

    def _restart(self, status: Status) -> bool:
        """Forget what was learned, which may be what holds the run back."""
        method, point = self._method, self._model.point
        if status is Status.SUCCESS or self._restarts == method.restarts or self._spent_budget():
            return False
        self._restarts += 1
        if status is Status.INFEASIBLE:
            perturbation = np.random.default_rng(self._restarts).uniform(
                -PERTURBATION, PERTURBATION, point.x.size
            )
            values = self._problem.evaluate(self._model.destination(perturbation))
            if values.cost < np.inf and (perturbed := self._differentiate(values)):
                point = perturbed
                self._iterations += 1
        method.steps.restart()
        method.scaling.restart(point)
        self._begin(Start(point, np.zeros(point.rows.size), method.damping.start, {}))
        return True

    def _final_iterate(self, status: Status) -> Iterate:
        last = self._iterate if status in (Status.SUCCESS, Status.UNBOUNDED) else self._best.iterate
        point = last.point
        if status is Status.SUCCESS:
            values = inside_inequalities(self._model, self._method.stopping.feasible)
            if values is not None:
                point = self._differentiate(values) or point
        return Iterate(self._iterations, point, last.multipliers, last.damping, last.optimality)
