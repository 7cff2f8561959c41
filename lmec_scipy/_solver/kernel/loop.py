"""The kernel's loop. Each pass proposes a step, asks for the verdict, and tries the step."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._linalg.matrices import EPS, Array
from .algebra import Algebra
from .control import LEAST_GAIN, Control, Trial, after, first_control, judged, shortened
from .model import Model, Point
from .step import Step, best_step
from .verdict import MOST_CONDITIONING, Goal, Origin, confirmed, judge, worthwhile

#: The passes after which a problem is not an easy one.
MOST_PASSES = 50
#: Each about halves a step, at the least, unless the constraints call for its length.
MOST_SHORTENINGS = 4
#: A difference's step is for at least this share of its variable's scale.
LEAST_SIZE = 0.1


class Problems(Protocol):
    """One problem or a batch, as `algebra` says."""

    algebra: Algebra
    #: The lower bounds stacked on the upper ones; None if there are none.
    bounds: Any
    #: The setbacks that a problem may have before it leaves.
    patience: float

    def proposed(self, model: Model, step: Step, room: Any, left: Any) -> bool:
        """Take note of a step that leaves this share of the room; False if it may not be tried."""

    def evaluate(self, x: Array) -> tuple[Any, Any]:
        """The cost and the violation. Where a function is undefined they are not finite."""

    def advance(self, point: Point, trial: Trial, accepted: Any, sizes: Array) -> Point:
        """The point evaluated last where it is `accepted`, and elsewhere `point`."""

    def leave(self, exit: Exit) -> None:
        """Take note of the problems that end."""

    def keep(self, going: Array) -> None:
        """Drop those from a batch."""


class Exit(NamedTuple):
    """Which problems leave the kernel, and which of those are solved."""

    leaving: Any
    solved: Any
    #: The last point and its cost; for a solution, the verdict on the point one step before it.
    x: Array
    cost: Any
    verdict: Any


def iterate(problems: Problems, point: Point, goal: Goal) -> None:
    """Run until every problem has left."""
    algebra, bounds = problems.algebra, problems.bounds
    origin, control = Origin(point.x, point.cost, point.sizes, point.x), first_control(point.cost)
    for number in range(MOST_PASSES):
        model = Model(algebra, point, origin.sizes)
        room = None if bounds is None else (bounds - point.x) / model.scale
        step = _proposed(algebra, model, room, control)
        trouble = ~(step.conditioning <= MOST_CONDITIONING) | (control.setbacks > problems.patience)
        trouble |= model.terms < EPS * origin.cost  # x tends to zero, and has no size to judge by.
        verdict, solved, left = None, np.False_, control.left
        if algebra.any(near := step.predicted <= worthwhile(goal, model)):
            verdict = judge(algebra, goal, origin, model, room, step.sides, control.predicted)
            solved = near & verdict.solved & ~trouble
            trouble |= near & verdict.in_doubt
            step, left = _either(algebra, solved, verdict.step, step), left * ~solved
        if algebra.all(trouble) or not problems.proposed(model, step, room, left):
            break

        x = point.x + step.move * model.scale
        if bounds is not None:
            x = _within(x, bounds, step.sides, left)
        if algebra.any(trouble):
            x = np.where(trouble, point.x, x)
        if not number:
            origin = origin._replace(tried=x)
        cost, violation = problems.evaluate(x)
        trial = judged(algebra, model, step, cost, violation, number)
        if algebra.any(leaving := solved | trouble):
            if verdict is not None:
                solved &= confirmed(algebra, goal, model, verdict, trial, violation)
            problems.leave(Exit(leaving, solved, x, cost, verdict))
            if algebra.all(leaving):
                return

        control = after(algebra, control, model, step, trial, near)
        sizes = np.maximum(abs(x), np.minimum(LEAST_SIZE * model.scale, origin.sizes))
        point = problems.advance(point, trial, (trial.gain_ratio >= LEAST_GAIN) & ~leaving, sizes)
        if algebra.any(leaving):
            problems.keep(going := np.flatnonzero(~leaving))
            point, origin, control = (_kept(each, going) for each in (point, origin, control))
    problems.leave(Exit(np.True_, np.False_, point.x, point.cost, None))


def _proposed(algebra: Algebra, model: Model, room: Any, control: Control) -> Step:
    box = None if room is None else room * (1 - control.left)
    step = best_step(algebra, model, control.gamma, box)
    for _ in range(MOST_SHORTENINGS):
        if not algebra.any(long := step.length > control.longest):
            break
        gamma = shortened(step, 0.5 * control.longest / step.length)
        step = best_step(algebra, model, algebra.where(long, gamma, step.gamma), box)
    return step


def _within(x: Array, bounds: Array, sides: Any, left: Any) -> Array:
    """Never past a bound, and exactly on those that a step goes all the way to."""
    if sides is not None:
        sides = sides * (left == 0)
        x = np.where(sides < 0, bounds[0], np.where(sides > 0, bounds[1], x))
    return np.minimum(np.maximum(x, bounds[0]), bounds[1])


def _either(algebra: Algebra, chosen: Any, one: Step, other: Step) -> Step:
    if algebra.all(chosen) or not algebra.any(chosen):
        return one if algebra.all(chosen) else other
    pairs = zip(one, other, strict=True)
    return Step(*(_merged(chosen, a, b) for a, b in pairs))


def _merged(chosen: Array, one: Any, other: Any) -> Any:
    if one is None and other is None:
        return None
    return np.where(chosen, 0.0 if one is None else one, 0.0 if other is None else other)


def _kept(record: Any, going: Array) -> Any:
    return type(record)(*(None if each is None else each.take(going, -1) for each in record))
