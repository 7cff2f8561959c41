"""The one loop: the paper's Algorithm 2, with the parts that a `Method` gives it.

Each pass proposes a step, asks for the verdict on the point, and tries the step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import monotonic
from typing import NamedTuple

import numpy as np

from .._derivatives.differences import Accuracy
from .._linalg.matrices import ROUNDINGS, Array, largest, norm
from .._linalg.protocol import OutOfTime
from .acceptance import RHO_1, Acceptance, Decision
from .accuracy import SHORTEST_EXACT_SECANT, SHORTEST_SECANT, Convergence, misled_by_differences
from .boundary import Boundary
from .curvature.secants import Memory
from .curvature.whole import Curvature
from .damping import LENGTH_GROWTH, POOR, rescaled
from .failure import Conflict, is_unbounded, linear_conflict, local_conflict, violation_is_flat
from .method import Method
from .model import Damping, Model, Step
from .progress import Best, Iterate, Progress
from .search import Search
from .standard_form import Point, Problem, Values
from .status import Status
from .steps.correction import corrected_move
from .steps.finish import inside_inequalities, last_step
from .verdict import DEFAULT_TOLERANCE, Finding, Trouble, Verdict, feasible

#: The scaled length of the random move that tests whether an infeasible point is only a saddle.
PERTURBATION = 0.1
#: Searches in a row that may find a way down which the steps then fail to follow.
FRUITLESS_SEARCHES = 3
#: Rejections after which the differences are refined, at about the cost of as many calls.
MANY_REJECTIONS = 30
#: A way down that the steps cannot follow is no fault if it is shorter than this.
NEGLIGIBLE_MOVE = DEFAULT_TOLERANCE**0.5
#: The gain ratio is 2 where the function is straight beside the model's curvature.
STALE = 1.9
#: The reason for a stall of the paper's algorithm, which has no restarts.
PUBLISHED = "published"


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


class Ending(NamedTuple):
    status: Status
    #: The test that a solution passed, or the limits that cannot all hold.
    reason: Finding | Conflict | str | None = None


class Run:
    _model: Model
    _acceptance: Acceptance
    _trouble: Trouble
    #: The last point from which the curvature learned, and for a scalar objective the one before.
    _anchor: Point
    _secant: Point | None
    curvature: Curvature

    def __init__(self, problem: Problem, method: Method, watch: Watch, start: Start) -> None:
        self._problem, self._method, self._watch = problem, method, watch
        self._first = start.point.x, start.point.cost, method.scaling.scale.objective
        self._iterations = self._restarts = self._fruitless = self._rejections = 0
        #: Whether differences stay central, and whether the linear rows have been examined.
        self._central = self._examined = False
        #: The costs at which the differences were last refined, and the last search ended.
        self._refined_cost = self._searched_cost = np.inf
        self._boundary = Boundary(problem)
        self._convergence = Convergence(method.tolerances, problem.differenced)
        self._iterate = Iterate(-1, start.point, start.multipliers, start.damping, np.inf)
        self._best = Best(self._iterate, method.tolerances.ctol)
        self._begin(start)

    def solve(self) -> tuple[Ending, Iterate]:
        ending = None
        try:
            while ending is None:
                step = self._method.steps.propose(self._model, self._damping)
                ending = self._after_stall() if step is None else self._pass(step)
        except OutOfTime:
            ending = Ending(Status.MAX_TIME)
        if self._iterate.number < self._iterations:
            self._record(replace(self._iterate, number=self._iterations, point=self._model.point))
        last = ending.status in (Status.SUCCESS, Status.UNBOUNDED) or ending.reason is PUBLISHED
        return ending, replace(
            self._iterate if last else self._best.iterate, number=self._iterations
        )

    def _pass(self, step: Step) -> Ending | None:
        """How the run ends with this proposed step, or None if it goes on."""
        model, method = self._model, self._method
        if self._observe(step):
            return Ending(Status.CALLBACK)
        trouble = self._trouble
        if self._progress.stalled(model, step):
            trouble = trouble._replace(stalled=True)
        verdict = method.judge(model, step, method.tolerances, self._secant, trouble)
        if verdict.finding is Finding.IN_DOUBT:
            return self._settle_doubt(step, verdict)
        if verdict.finding is not Finding.NOT_YET:
            return self._conclude(step, verdict)
        if trouble.stalled:
            return self._after_stall()
        if (ending := self._without_solution(step) or self._spent_budget()) is None:
            self._try(step)
        return ending

    def _try(self, step: Step) -> None:
        """Evaluate a step, and move if it or its second-order correction is accepted."""
        model, problem = self._model, self._problem
        trial, decision = self._evaluate(step)
        doubtful = decision.gain_ratio < POOR and not self._central and trial.cost < np.inf
        if doubtful and misled_by_differences(model, step, trial.x - model.point.x):
            self._central = True
            if not decision.accepted and self._refine(Accuracy.CENTRAL):
                return
        self._rejections += not decision.accepted
        many = self._rejections > MANY_REJECTIONS
        if many and self._refine(Accuracy.REFINED, stay_central=False):
            return
        point = None
        if decision.accepted:
            accuracy = Accuracy.CENTRAL
            if problem.differenced and not self._central:
                accuracy = self._convergence.accuracy_after(model, step, trial)
            point = self._differentiate(trial, accuracy)
        if point is None and (decision.accepted or trial.cost == np.inf):
            decision = Decision(False, -np.inf)
            if self._boundary.avoid(model.point.x, trial.x):
                return self._linearise(model.point)
        self._damping = self._method.damping.after(model, step, decision)
        if point is None:
            miss = (1 - decision.gain_ratio) * step.predicted_lagrangian * model.scale.objective
            self._trouble = self._trouble.after(miss, step.length)
        else:
            self._move(step, point, decision.gain_ratio)

    def _evaluate(self, step: Step) -> tuple[Values, Decision]:
        model, problem = self._model, self._problem
        trial = problem.evaluate(model.destination(step.move))
        decision = self._acceptance.judge(model, step, trial)
        # To second order a correction leaves the Lagrangian as it is, unless it knows residuals.
        violated = not decision.relaxed_violation >= RHO_1 * step.predicted_violation
        curable = not decision.accepted and (violated or model.point.residual_jacobian is not None)
        curable = curable and not self._trouble.jump and problem.affordable()
        if curable and (corrected := corrected_move(model, step, trial, violated)) is not None:
            other = problem.evaluate(model.destination(corrected))
            if (second := self._acceptance.judge(model, step, other)).accepted:
                trial, decision = other, second
        if self._watch.inspect is not None:
            self._watch.inspect(model, step, decision)
        return trial, decision

    def _move(self, step: Step, point: Point, gain_ratio: float) -> None:
        model, scaling, move = self._model, self._method.scaling, point.x - self._model.point.x
        self._acceptance.advance(model, step)
        self._boundary.moved(step, gain_ratio)
        self._convergence.moved(length := largest(move / model.typical))
        self._multipliers = model.carried_multipliers(step, point)
        scaling.moved(
            model.point, point, step.length, step.composite or self._trouble.rejections > 0
        )
        if scaling.scale is not model.scale:
            sizes = (
                s.objective * norm(move / s.variables) ** 2 for s in (model.scale, scaling.scale)
            )
            self._damping = rescaled(self._damping, *sizes)
        self._learn(point, length, gain_ratio)
        self._iterations += 1
        self._trouble = self._trouble.nearby(step.length)
        self._linearise(point)

    def _learn(self, point: Point, length: float, gain_ratio: float) -> None:
        """Steps too short to learn from add up, from the last point that taught something."""
        anchor, scalar = self._anchor, point.residual_jacobian is None
        shortest = SHORTEST_EXACT_SECANT
        if self._problem.differenced:
            shortest = SHORTEST_SECANT[point.accuracy]
        if length > shortest or largest((point.x - anchor.x) / self._model.typical) > shortest:
            size = self._method.scaling.scale.variables
            self.curvature.update(anchor, point, self._multipliers, size)
            self._anchor, self._secant = point, anchor if scalar else None
        elif scalar and gain_ratio > STALE:
            self.curvature = self._method.curvature()

    def _conclude(self, step: Step, verdict: Verdict) -> Ending | None:
        """End at a point that passed, once nothing that could overturn that is left to try."""
        model, method, finding = self._model, self._method, verdict.finding
        free = not self._spent_budget() and not method.published
        smooth = free and finding is Finding.NO_DECREASE and self._trouble.rejections < 2
        if smooth and self._convergence.gains_digits(model, step):
            self._try(step)
            return None
        by_values = finding in (Finding.VANISHED, Finding.NO_WAY_DOWN)
        if not by_values and self._refine(Accuracy.CENTRAL):
            return None
        short = free and self._boundary.approached(model.point.x, step, undefined=False).any()
        if short and self._boundary.start_landing():
            self._linearise(model.point)
            if (landing := method.steps.propose(self._model, self._damping)) is not None:
                self._try(landing)
            return None
        if finding is not Finding.VANISHED and not method.published:
            search = Search(model, step, verdict, self._may_evaluate)
            lower = search.where_derivatives_are_blind(self._first[0], verdict.hidden)
            if lower is not None and self._follow(lower, verdict):
                return None
            if search.cut_short or search.moved > NEGLIGIBLE_MOVE:
                return self._stalled()
        shortest = self._convergence.enough / 10 if model.point.residuals is None else ROUNDINGS
        gains = free and finding is not Finding.NO_WAY_DOWN and step.length > shortest
        self._finish(step, take_step=bool(short or gains))
        return Ending(Status.SUCCESS, finding)

    def _settle_doubt(self, step: Step, verdict: Verdict) -> Ending | None:
        """Take the best differences, and then let values decide."""
        model = self._model
        if not verdict.jumps and self._refine(Accuracy.REFINED):
            return None
        search = Search(model, step, verdict, self._may_evaluate)
        if (lower := search.along_every_axis(verdict.undamped, verdict.jumps)) is not None:
            if search.contradicts_derivatives(step):
                return Ending(Status.STALLED)
            if self._follow(lower, verdict):
                return None
            # Derivatives that are merely rough leave only ways down that are very short.
            if search.moved > NEGLIGIBLE_MOVE:
                return self._stalled()
        if search.cut_short:
            return self._stalled()
        if not (search.thorough or verdict.nearly_stationary):
            return self._after_stall()
        return self._conclude(step, verdict._replace(finding=Finding.NO_WAY_DOWN))

    def _follow(self, lower: Values, verdict: Verdict) -> bool:
        """Go on from a point that a search found, unless the steps never build on those."""
        model, method = self._model, self._method
        gained = self._searched_cost - model.point.cost > POOR * (model.point.cost - lower.cost)
        self._fruitless, self._searched_cost = 0 if gained else self._fruitless + 1, lower.cost
        if self._fruitless >= FRUITLESS_SEARCHES or self._spent_budget():
            return False
        refine = self._fruitless and self._problem.affordable(Accuracy.REFINED)
        point = self._differentiate(lower, Accuracy.REFINED if refine else Accuracy.CENTRAL)
        if point is None:
            return False
        self._iterations += 1
        method.scaling.restart(point)
        self._boundary.restart()
        damping = method.damping.start
        if point.residual_jacobian is not None and verdict.undamped is not None:
            length = largest((point.x - model.point.x) / method.scaling.scale.variables)
            damping = replace(verdict.undamped.damping, longest=LENGTH_GROWTH * length)
        self._begin(Start(point, self._iterate.multipliers, damping, {}))
        return True

    def _finish(self, step: Step, take_step: bool) -> None:
        ctol = self._method.tolerances.ctol
        last = last_step(self._model, step) if take_step else None
        sound = last is not None and feasible(self._model, last, ctol)
        if last and sound and (moved := self._differentiate(last, Accuracy.KEPT)):
            self._iterations += 1
            self._linearise(moved)
            self._observe(step)
        inside, point = inside_inequalities(self._model), self._model.point
        if inside is not None and feasible(self._model, inside, ctol):
            point = self._differentiate(inside, Accuracy.KEPT) or point
        held = self._boundary.approached(point.x, step, undefined=True)
        self._iterate = replace(self._iterate, point=point, just_inside=held)

    def _without_solution(self, step: Step) -> Ending | None:
        model = self._model
        if is_unbounded(model, *self._first, self._method.tolerances.ctol):
            return Ending(Status.UNBOUNDED)
        if norm(step.violation) > 0.5 * model.infeasibility > 0:
            return self._proved_infeasible()
        return None

    def _proved_infeasible(self) -> Ending | None:
        """Linear rows are the same everywhere, so one look at them is enough."""
        model = self._model
        if self._examined or self._method.published:
            return None
        self._examined = True
        if (found := linear_conflict(model, self._method.tolerances.ctol)) is None:
            return None
        if not self._spent_budget() and (point := self._visit(found[1])):
            self._record(replace(self._iterate, number=self._iterations, point=point))
        return Ending(Status.INFEASIBLE, found[0])

    def _after_stall(self) -> Ending | None:
        """Start afresh: what was learned may be what holds the run back."""
        model, method, point = self._model, self._method, self._model.point
        if (ending := self._proved_infeasible() or self._spent_budget()) is not None:
            return ending
        if self._refine(Accuracy.REFINED):
            return None
        flat = violation_is_flat(model) and not feasible(model, point, method.tolerances.ctol)
        if self._restarts == method.restarts:
            if flat:
                return Ending(Status.INFEASIBLE, local_conflict(model))
            return Ending(Status.STALLED, PUBLISHED if method.published else None)
        self._restarts += 1
        if flat:
            move = np.random.default_rng(self._restarts).uniform(-1, 1, point.x.size)
            point = self._visit(model.destination(PERTURBATION * move)) or point
        method.steps.restart()
        method.scaling.restart(point)
        self._begin(Start(point, np.zeros(point.rows.size), method.damping.start, {}))
        return None

    def _visit(self, x: Array) -> Point | None:
        """Go to a point that no step proposed, if the functions are defined there."""
        values = self._problem.evaluate(x)
        point = self._differentiate(values, Accuracy.CENTRAL) if values.cost < np.inf else None
        self._iterations += point is not None
        return point

    def _refine(self, accuracy: Accuracy, stay_central: bool = True) -> bool:
        """Take better differences at this point, if there are any to be had."""
        point, problem = self._model.point, self._problem
        if not (problem.differenced and point.accuracy < accuracy and problem.affordable(accuracy)):
            return False
        if accuracy is Accuracy.REFINED:
            self._rejections = 0
            if self._refined_cost - point.cost <= DEFAULT_TOLERANCE**0.5 * abs(point.cost):
                return False  # It would choose the same steps again.
            self._refined_cost, self._central = point.cost, self._central or stay_central
            self._damping = self._method.damping.reopened(self._damping)
            self._progress = Progress(self._method.published)
        if (refined := self._differentiate(point, accuracy)) is None:
            return False
        self._anchor, self._trouble = refined, Trouble()
        self._linearise(refined)
        return True

    def _begin(self, start: Start) -> None:
        self._multipliers, self._damping = start.multipliers, start.damping
        self._acceptance = self._method.acceptance()
        self._progress = Progress(self._method.published)
        self.curvature, self._anchor, self._secant = self._method.curvature(), start.point, None
        self.curvature.recall(start.curvature, start.point)
        self._trouble = Trouble()
        self._linearise(start.point)

    def _linearise(self, point: Point) -> None:
        multipliers, method = self._multipliers, self._method
        terms = self.curvature.terms(point, multipliers)
        typical = self._problem.smooth_lengths(method.scaling.typical(point.x))
        parts = multipliers, method.scaling.scale, terms, method.backend, typical
        self._model = Model(self._problem, point, *parts, self._boundary.box(point.x, typical))

    def _differentiate(self, values: Values, accuracy: Accuracy) -> Point | None:
        typical = self._method.scaling.typical(values.x) if self._problem.differenced else values.x
        return self._problem.differentiate(values, typical, accuracy)

    def _observe(self, step: Step) -> bool:
        multipliers = self._model.in_user_units(step.multipliers)
        optimality = self._method.optimality(step)
        point = self._model.point
        return self._record(Iterate(self._iterations, point, multipliers, step.damping, optimality))

    def _record(self, iterate: Iterate) -> bool:
        """True if the iterate is new, and the observer asks to stop at it."""
        new, self._iterate = self._iterate.number < iterate.number, iterate
        if new:
            self._best.offer(iterate, self._model)
        return new and self._watch.observe(iterate)

    def _stalled(self) -> Ending:
        return self._spent_budget() or Ending(Status.STALLED)

    def _may_evaluate(self) -> bool:
        return self._problem.affordable() and monotonic() <= self._watch.deadline

    def _spent_budget(self) -> Ending | None:
        if self._iterations >= self._watch.iterations:
            return Ending(Status.MAX_ITERATIONS)
        if not self._problem.affordable():
            return Ending(Status.MAX_EVALUATIONS)
        return Ending(Status.MAX_TIME) if monotonic() > self._watch.deadline else None
