"""The one loop: the paper's Algorithm 2, with the parts that a `Method` gives it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import numpy as np

from .._linalg.matrices import Array, largest
from .acceptance import Verdict
from .finish import inside_inequalities
from .method import Method
from .model import Damping, Model, Step
from .progress import Best, Progress
from .standard_form import Point, Problem, Values
from .status import Status

#: Below this optimality, forward differences are too coarse to go on with.
SHARPEN_AT = 1e-5
#: Over a shorter step, the change of a derivative is noise: of differences, and of rounding.
SHORTEST_DIFFERENCED, SHORTEST_EXACT = 1e-6, 1e-13
#: The factor by which better derivatives lift the limit that rejections put on a step.
REOPENED = 100.0
#: The scaled length of the random move that tests whether an infeasible point is only a saddle.
JOLT = 0.1


@dataclass(slots=True)
class Iterate:
    """Where a run stands, in the user's units. `optimality` is the stopping test's measure."""

    number: int
    point: Point
    multipliers: Array
    damping: Damping
    optimality: float


@dataclass(frozen=True)
class Watch:
    """What may end a run from outside, and who is told of it."""

    iterations: int
    deadline: float
    #: Called once at each iterate; True stops the run.
    observe: Callable[[Iterate], bool]
    #: Called for each trial.
    inspect: Callable[[Model, Step, Verdict], None] | None = None


class Run:
    def __init__(
        self,
        problem: Problem,
        method: Method,
        watch: Watch,
        point: Point,
        multipliers: Array,
        damping: Damping,
    ) -> None:
        self._problem, self._method, self._watch = problem, method, watch
        self._point, self._multipliers, self._damping = point, multipliers, damping
        self._acceptance, self._curvature = method.acceptance(), method.curvature()
        self._progress, self._best = Progress(), Best(point, multipliers)
        self._iterations, self._observed, self._restarts = 0, -1, 0
        self._sharpened, self._optimality, self._estimate = False, np.inf, multipliers
        self._rejected, self._anchor = False, point
        self._linearise()

    def solve(self) -> tuple[Status, Iterate]:
        method = self._method
        while True:
            model = self._model
            step = method.steps.propose(model, self._damping)
            if step is None:
                if self._restart(Status.STALLED):
                    continue
                return self._finish(Status.STALLED)
            self._optimality = method.stopping.optimality(model, step)
            if self._observe(step):
                return self._finish(Status.CALLBACK)
            if self._optimality < SHARPEN_AT and not self._sharpened and self._sharpen():
                continue
            status = method.stopping.ending(model, step, self._optimality)
            if status is None and self._progress.stalled(model, step, self._optimality):
                if self._sharpen():
                    continue
                status, step = method.stopping.stalled_ending(model, step, self._restarts > 0)
                self._estimate = model.in_user_units(step.multipliers)
                if self._restart(status):
                    continue
            if status is None:
                status = self._spent_budget()
            if status is not None:
                return self._finish(status)
            self._try(step)

    def _linearise(self) -> None:
        point, multipliers, method = self._point, self._multipliers, self._method
        curvature = self._curvature.terms(point, multipliers)
        scale = method.scaling.scale
        self._model = Model(self._problem, point, multipliers, scale, curvature, method.backend)

    def _try(self, step: Step) -> None:
        """Evaluate a step, and move if it or its second-order correction is accepted."""
        model, method = self._model, self._method
        trial = first = self._problem.evaluate(model.destination(step.move))
        verdict = self._acceptance.judge(model, step, trial)
        if not verdict.accepted and self._problem.affordable():
            corrected = method.steps.correction(model, step, trial)
            if corrected is not None:
                trial = self._problem.evaluate(model.destination(corrected))
                second = self._acceptance.judge(model, step, trial)
                verdict = second if second.accepted else verdict
        if self._watch.inspect is not None:
            self._watch.inspect(model, step, verdict)
        point = self._differentiate(trial) if verdict.accepted else None
        if point is None and verdict.accepted:
            verdict = Verdict(False, -np.inf)
        self._damping = method.damping.after(model, step, verdict)
        if point is not None:
            self._move(step, point)
        else:
            self._rejected = True
            method.scaling.probed(model.point, first, step.length)
            if method.scaling.scale is not model.scale:
                self._linearise()
            if step.length < SHARPEN_AT:
                self._sharpen()

    def _move(self, step: Step, point: Point) -> None:
        model = self._model
        self._acceptance.advance(model, step)
        self._multipliers = model.carried_multipliers(step, point)
        self._method.scaling.moved(
            model.point, point, step.length, step.composite or self._rejected
        )
        self._rejected, size = False, self._method.scaling.scale.variables
        shortest = SHORTEST_DIFFERENCED if self._problem.differenced else SHORTEST_EXACT
        if step.length > shortest or largest((point.x - self._anchor.x) / size) > shortest:
            self._curvature.update(self._anchor, point, self._multipliers, size)
            self._anchor = point
        self._point = point
        self._iterations += 1
        self._linearise()

    def _differentiate(self, values: Values) -> Point | None:
        return self._problem.differentiate(values, self._method.scaling.typical)

    def _observe(self, step: Step) -> bool:
        model = self._model
        self._estimate = model.in_user_units(step.multipliers)
        if self._observed == self._iterations:
            return False
        self._observed = self._iterations
        feasible = self._method.stopping.feasible(model, model.point.violation)
        self._best.offer(model, self._estimate, feasible)
        return self._watch.observe(
            Iterate(self._iterations, model.point, self._estimate, step.damping, self._optimality)
        )

    def _spent_budget(self) -> Status | None:
        if self._iterations >= self._watch.iterations:
            return Status.MAX_ITERATIONS
        if not self._problem.affordable():
            return Status.MAX_EVALUATIONS
        return Status.MAX_TIME if monotonic() > self._watch.deadline else None

    def _sharpen(self) -> bool:
        """Take better differences, if there are any to be had, and go on with them."""
        self._sharpened = True
        if not self._problem.sharpen(self._point, self._method.scaling.typical):
            return False
        self._point = self._anchor = self._differentiate(self._point) or self._point
        start, now = self._method.damping.start, self._damping
        self._damping = Damping(
            min(now.tangential, start.tangential),
            min(now.normal, start.normal),
            REOPENED * now.longest,
        )
        self._progress = Progress()
        self._linearise()
        return True

    def _restart(self, status: Status) -> bool:
        """Forget what was learned, which may be what holds the run back."""
        if (
            status is Status.SUCCESS
            or self._restarts == self._method.restarts
            or self._spent_budget()
        ):
            return False
        self._restarts += 1
        if status is Status.INFEASIBLE:
            jolt = np.random.default_rng(self._restarts).uniform(-JOLT, JOLT, self._model.n)
            values = self._problem.evaluate(self._model.destination(jolt))
            point = self._differentiate(values) if values.cost < np.inf else None
            if point is not None:
                self._point = point
                self._iterations += 1
        self._acceptance, self._curvature = self._method.acceptance(), self._method.curvature()
        self._progress, self._damping = Progress(), self._method.damping.start
        self._multipliers = np.zeros(self._multipliers.size)
        self._method.steps.restart()
        self._method.scaling.restart(self._point)
        self._anchor = self._point
        self._linearise()
        return True

    def _finish(self, status: Status) -> tuple[Status, Iterate]:
        point, multipliers = self._best.point, self._best.multipliers
        if status in (Status.SUCCESS, Status.UNBOUNDED):
            point, multipliers = self._point, self._estimate
        if status is Status.SUCCESS:
            values = inside_inequalities(self._model, self._method.stopping.feasible)
            point = (values and self._differentiate(values)) or point
        return status, Iterate(
            self._iterations, point, multipliers, self._damping, self._optimality
        )
