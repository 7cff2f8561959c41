"""One problem in the kernel: the user's functions, with plain forward differences.

This runs before the general problem is set up, since that costs as much as an easy fit. Whatever
it has evaluated is kept as a `Known`, from which that problem can start with no further call.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import Array
from .._problem.constraints import Constraint
from .._problem.objective import Objective
from .._problem.problem import UNDEFINED, Known
from .._problem.rows import Rows
from .._problem.variables import Variables
from .._solver.kernel.algebra import One
from .._solver.kernel.control import GRAVE, MILD, Trial
from .._solver.kernel.loop import Exit, iterate
from .._solver.kernel.model import Model, Point, first_sizes, forward_steps, has_room
from .._solver.kernel.step import NORMAL_SHARE, Step, covariance
from .._solver.kernel.verdict import Verdict, goal_of
from .._solver.model import Damping
from .._solver.tolerances import Tolerances

#: Beyond this many variables the algebra outweighs the overhead that the kernel saves.
MOST_VARIABLES = 40
#: Differences are kept over a last step this short, beside the variables' sizes.
KEPT = 1e-5
#: What the history, and so a warm start, has for the damping of an undamped step.
LEAST_GAMMA = 1e-15


class Visit(NamedTuple):
    """An iterate, with the step that was first proposed from it."""

    number: int
    known: Known
    cost: float
    violation: Any
    model: Model
    step: Step

    @property
    def multipliers(self) -> Array:
        model, multipliers = self.model, self.step.multipliers
        return np.empty(0) if multipliers is None else multipliers * model.unit / model.rows

    @property
    def damping(self) -> Damping:
        return _damping(self.step.gamma)

    @property
    def optimality(self) -> float:
        """The largest entry of the Lagrangian's scaled gradient that no bound holds."""
        model, step = self.model, self.step
        slope = model.gradient
        if step.multipliers is not None:
            slope = slope + step.multipliers.dot(model.jacobian)
        return One.largest(abs(slope if step.sides is None else slope * (step.sides == 0)))


class Answer(NamedTuple):
    """A solution, over the free variables."""

    visit: Visit
    #: (J_FᵀJ_F)⁻¹ on the active constraints, and its rank.
    inverse: Array
    rank: int
    vanished: bool


class Hooks(NamedTuple):
    #: Called once at each iterate; True stops the run.
    visit: Callable[[Visit], bool]
    #: Whether the budgets allow another iteration after so many, of so many calls.
    affordable: Callable[[int, int], bool]
    #: For `check_conditions`: called for each step, and again once it is accepted.
    inspect: Callable[[Model, Step, Any, Trial | None], None] | None


class Single:
    """Implements the kernel's `Problems`. `loss` softens the residuals, as in `_model.losses`."""

    #: The general loop learns curvature, and so soon makes up for its overhead in calls.
    patience = GRAVE - MILD

    def __init__(
        self,
        objective: Objective,
        constraints: list[Constraint],
        variables: Variables,
        loss: Callable[[Array], Any] | None,
        hooks: Hooks,
    ) -> None:
        self._objective, self._constraints = objective, constraints
        self._functions: list[Any] = [objective.function, *[c.function for c in constraints]]
        self._loss, self._hooks = loss, hooks
        self.bounds = np.array((variables.lower, variables.upper)) if variables.bounded else None
        #: The last iterate, and its number.
        self.known, self.iterations = Known(variables.start), 0
        self._visited = -1

    def solve(self, tolerances: Tolerances) -> Answer | None:
        """None leaves the problem to the general loop, at `known`."""
        if (point := self._first_point()) is None:
            return None
        goal = goal_of(tolerances, self._differenced)
        iterate(self, point, goal)
        _, solved, x, cost, verdict = self._exit
        if not solved:
            return None
        return self._answer(x, cost, verdict, bool(cost <= goal.vanished * self._model.terms))

    @property
    def damping(self) -> Damping:
        """The last step's, for the general loop, which can correct a step that failed here."""
        return _damping(self._step.gamma, max(float(self._step.length), 1.0))

    def _first_point(self) -> Point | None:
        """None if the problem is not one for the kernel, which the first values may show."""
        x, objective, constraints = self.known.x, self._objective, self._constraints
        function, sizes = objective.function, first_sizes(x, self.bounds)
        if not (0 < x.size <= MOST_VARIABLES and function.plain and has_room(x, self.bounds)):
            return None
        if objective.hessian_given or not all(map(_is_plain, constraints)):
            return None
        self.algebra = One(x.size)
        try:
            values = [function.values(x)]
            self.known = Known(x, values)
            if not (values[0].size > 1 or (values[0].size and objective.declared_squares)):
                return None
            self._targets = None
            if constraints:
                values += [each.function.values(x) for each in constraints]
                rows = Rows(constraints, values[1:])
                if not 0 < rows.size < x.size or np.count_nonzero(rows.inequality):
                    return None
                self._targets = rows.lower
            cost, violation = self._take(x, values)
            finite = cost < np.inf and (violation is None or np.isfinite(violation).all())
            if not finite or any(each.coarse for each in self._functions):
                return None
            self._differenced = any(each.differenced for each in self._functions)
            self._calls = 1 + x.size * function.differenced
            return self._differentiated(sizes)
        except ArithmeticError:
            # The general problem knows what to do with a start on the edge of a domain.
            if self.bounds is None or not np.count_nonzero(x == self.bounds):
                raise
            return None

    def proposed(self, model: Model, step: Step, room: Any, left: Any) -> bool:
        self._model, self._step, hooks = model, step, self._hooks
        if hooks.inspect is not None:
            hooks.inspect(model, step, None if room is None else room * (1 - left), None)
        if self._visited < self.iterations:
            self._visited, point = self.iterations, model.point
            visit = Visit(self._visited, self.known, point.cost, point.violation, model, step)
            if hooks.visit(visit):
                return False
        return hooks.affordable(self.iterations, self._calls)

    def evaluate(self, x: Array) -> tuple[Any, Any]:
        if x.tobytes() == self.known.x.tobytes():  # The step is lost in the rounding of x.
            return self._take(self.known.x, self.known.values)
        try:
            return self._take(x, [function.values(x) for function in self._functions])
        except UNDEFINED:
            if not self._lands(x):
                raise
            return self._take(x, [values * np.nan for values in self.known.values])

    def advance(self, point: Point, trial: Trial, accepted: Any, sizes: Array) -> Point:
        if not accepted:
            return point
        if self._hooks.inspect is not None:
            self._hooks.inspect(self._model, self._step, None, trial)
        # A derivative that is not finite is trouble, which the next pass will notice.
        return self._moved(sizes) or point._replace(hessian=point.hessian * np.nan)

    def leave(self, exit: Exit) -> None:
        self._exit = exit

    def keep(self, going: Array) -> None:
        raise AssertionError("One problem leaves the kernel all at once.")

    def _take(self, x: Array, values: Any) -> tuple[Any, Any]:
        """The cost and the violation, from the values of each function."""
        residuals, slope, violation = values[0], None, None
        if self._loss is not None:
            softened = self._loss(residuals)
            residuals, slope = softened.residuals, softened.slope
        if self._targets is not None:
            violation = np.concatenate(values[1:]) - self._targets
        cost = 0.5 * residuals.dot(residuals)
        self._trial = x, values, cost, violation, residuals, slope
        return cost, violation

    def _lands(self, x: Array) -> bool:
        """Whether x is on a new bound. SciPy's fitters stay inside, so models may fail there."""
        return self.bounds is not None and bool(((x == self.bounds) & (x != self.known.x)).any())

    def _moved(self, sizes: Array) -> Point | None:
        """Go to the point that was evaluated last, unless a derivative is undefined there."""
        before = self.known
        try:
            point = self._differentiated(sizes)
        except UNDEFINED:
            if not self._lands(self._trial[0]):
                raise
            return None
        self.iterations += self.known is not before
        return point

    def _differentiated(self, sizes: Array) -> Point | None:
        x, values, cost, violation, residuals, slope = self._trial
        jacobians = []
        steps: Any = None
        if self._differenced:
            steps = forward_steps(x, sizes, self.bounds)
        for function, output in zip(self._functions, values, strict=True):
            if function.differenced:
                columns = function.probes(x + steps * self.algebra.identity)
                columns -= output
                columns /= steps[:, None]
                jacobians.append(columns.T)
            else:
                jacobians.append(function.jacobian(x, output, x, Accuracy.FORWARD))
        fit, rows = jacobians[0], None
        if any([type(jacobian) is not np.ndarray for jacobian in jacobians]):
            self.known = Known(x, values, jacobians, steps)
            return None
        fit = fit if slope is None else fit * slope[:, None]
        gradient, hessian = residuals.dot(fit), fit.T.dot(fit)
        total = gradient.dot(gradient)  # Any entry that is not finite shows in it.
        if violation is not None:
            rows = np.concatenate(jacobians[1:])
            total += np.vdot(rows, rows)
        if not total < np.inf:
            return None  # The general differences can step round what is undefined.
        self.known = Known(x, values, jacobians, steps)
        return Point(x, cost, violation, gradient, hessian, rows, sizes)

    def _answer(self, x: Array, cost: float, verdict: Verdict, vanished: bool) -> Answer | None:
        """With the Jacobians at x: the last step has moved on from the point that was judged."""
        model, step, inverse = self._model, verdict.step, verdict.covariance
        values, violation = self._trial[1], self._trial[3]
        moved = x.tobytes() != self.known.x.tobytes()
        if moved and verdict.length <= KEPT and self._objective.function.differenced:
            self.known = self.known._replace(x=x, values=values)
            self.iterations += 1
        elif moved:
            if (point := self._moved(model.point.sizes)) is None:
                return None
            model = Model(self.algebra, point, point.sizes)
            inverse = covariance(self.algebra, model, step.sides)
        rank = x.size - (0 if violation is None else violation.size)
        rank -= 0 if step.sides is None else int(np.count_nonzero(step.sides))
        visit = Visit(self.iterations, self.known, cost, violation, model, step)
        if self._visited < self.iterations:
            self._hooks.visit(visit)
        return Answer(visit, inverse, rank, vanished)


def _damping(gamma: float, longest: float = np.inf) -> Damping:
    gamma = max(float(gamma), LEAST_GAMMA)
    return Damping(gamma, NORMAL_SHARE * gamma, longest)


def _is_plain(constraint: Constraint) -> bool:
    """A row with `keep_feasible` must be asked before the objective is called."""
    wary = not constraint.checked and np.count_nonzero(constraint.keep_feasible)
    return constraint.function.plain and constraint.hess is None and not wary
