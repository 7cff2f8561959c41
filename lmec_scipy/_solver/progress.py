"""Whether a run is still getting anywhere, and the best point that it has found."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import ROUNDINGS, Array, largest, norm
from .failure import violation_is_flat
from .model import SMALL, Damping, Model, Step
from .standard_form import Point
from .tolerances import DEFAULT_TOLERANCE

#: Iterations without progress that make a stall, as in IPOPT; and when the cost could not even show
#: what the step predicts.
PATIENCE, PATIENCE_IN_NOISE = 15, 3
#: A rejected step this short leaves nothing to try.
SHORTEST = 1e-13
#: The relative falls of the violation and of the optimality that count as progress.
VIOLATION_FALL, OPTIMALITY_FALL = 0.1, 0.3
#: That of the violation while nothing else is sought. A restart would only resume the same steps.
RESTORING_FALL = 1e-4
#: Below the first violation, in scaled units, points compete on cost. Beyond the second, never.
NEARLY_FEASIBLE, FAR_FROM_FEASIBLE = 1e-6, 0.1


@dataclass(slots=True)
class Iterate:
    """Where a run stands, in the user's units. `optimality` is in the scaled ones."""

    number: int
    point: Point
    multipliers: Array
    damping: Damping
    optimality: float
    #: At a solution, -1 or 1 for a variable that is held by a bound on which it may not land.
    just_inside: Array | float = 0.0
    #: At the end of a small run, each iterate's x and cost.
    path: Sequence[tuple[Array, float]] = ()


class Progress:
    """`published` steps are short, so any fall of the cost that shows is progress."""

    def __init__(self, published: bool) -> None:
        self._patience_in_noise = PATIENCE if published else PATIENCE_IN_NOISE
        self._fall = ROUNDINGS if published else DEFAULT_TOLERANCE
        self._cost = self._error = np.inf
        self._violation: Array | None = None
        self._point: Point | None = None
        self._idle = 0

    def stalled(self, model: Model, step: Step) -> bool:
        """Take note of a pass of the loop, and say if progress has ended."""
        point, infeasibility = model.point, model.infeasibility
        if point is self._point:
            return largest(step.move * model.scale.variables / model.typical) <= SHORTEST
        self._point, error, cost = point, max(step.slope, infeasibility), point.cost
        closer = self._violation is None
        if infeasibility > NEARLY_FEASIBLE:
            cost += model.scale.objective * model.multipliers.dot(model.violation)
            fall = RESTORING_FALL if step.restoring else VIOLATION_FALL
            before = np.inf if self._violation is None else model.size_of(self._violation)
            closer = infeasibility < (1 - fall) * before
        sharper = error < (1 - OPTIMALITY_FALL) * self._error
        # A constant term must not make progress look small.
        least = max(self._fall * min(abs(cost), model.scale.objective), ROUNDINGS * abs(cost))
        cheaper = cost < self._cost - least and not step.restoring
        if cheaper and infeasibility > NEARLY_FEASIBLE:
            cheaper = infeasibility < FAR_FROM_FEASIBLE and not violation_is_flat(model)
        if closer or infeasibility <= NEARLY_FEASIBLE:
            self._violation = point.violation
        if sharper:
            self._error = error
        if sharper or cheaper or closer:
            self._cost, self._idle = cost, 0
            return False
        self._idle += 1
        visible = abs(step.predicted_lagrangian) * model.scale.objective > ROUNDINGS * abs(cost)
        in_noise = not visible and infeasibility <= NEARLY_FEASIBLE
        return self._idle >= (self._patience_in_noise if in_noise else PATIENCE)


class Log:
    """The last iterate, and the best: the cheapest feasible one, or else the least infeasible."""

    def __init__(self, first: Iterate, ctol: float, observe: Callable[[Iterate], bool]) -> None:
        self.last = self.best = first
        self.path: list[tuple[Array, float]] = []
        self._tolerance, self._observe, self._feasible = max(ctol, ROUNDINGS), observe, False

    def record(self, iterate: Iterate, model: Model) -> bool:
        """True if the iterate is new, and the observer asks to stop at it."""
        new, self.last = self.last.number < iterate.number, iterate
        if not new:
            return False
        holder, point = self.best.point, iterate.point
        if point.x.size <= SMALL:
            self.path.append((point.x, point.cost))
        violation = point.violation / model.scale.rows
        feasible = largest(violation) <= self._tolerance
        if point is holder:
            better = True
        elif feasible:
            better = not self._feasible or point.cost <= holder.cost
        else:
            better = not self._feasible and norm(violation) <= model.size_of(holder.violation)
        if better:
            self.best, self._feasible = iterate, feasible
        return self._observe(iterate)
