"""Whether a run is still getting anywhere, and the best point that it has found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._linalg.matrices import EPS, Array
from .model import Damping, Model, Step
from .standard_form import Point
from .stopping import STALLED_OPTIMALITY, violation_is_flat

#: Iterations without progress that make a stall: in general, near a solution, and there when
#: the cost can no longer show what a step promises.
PATIENCE, PATIENCE_NEAR, PATIENCE_IN_NOISE = 15, 8, 3
#: A rejected step this short leaves nothing to try.
SHORTEST = 1e-13
#: The relative falls of the cost, the violation and the optimality that count as progress.
COST_FALL, VIOLATION_FALL, OPTIMALITY_FALL = 1e3 * EPS, 0.1, 0.3
#: The fall of the violation that counts while nothing else is sought.
RESTORING_FALL = 1e-4
#: Beyond this violation, a lower cost is no progress.
FAR_FROM_FEASIBLE = 0.1
#: Points this close to feasible, in scaled units, compete on cost.
NEARLY_FEASIBLE = 1e-6


@dataclass(slots=True)
class Iterate:
    """Where a run stands, in the user's units. `optimality` is the stopping test's measure."""

    number: int
    point: Point
    multipliers: Array
    damping: Damping
    optimality: float


class Progress:
    def __init__(self) -> None:
        self._cost = self._error = np.inf
        self._violation: Array | None = None
        self._point: Point | None = None
        self._idle = 0

    def stalled(self, model: Model, step: Step, optimality: float) -> bool:
        """Take note of a pass of the loop, and say if progress has ended."""
        point = model.point
        if point is self._point:
            return step.length <= SHORTEST
        self._point = point
        error, infeasibility = max(optimality, model.infeasibility), model.infeasibility
        least = np.inf if self._violation is None else model.size_of(self._violation)
        fall = RESTORING_FALL if step.restoring else VIOLATION_FALL
        closer = infeasibility < (1 - fall) * least and least > NEARLY_FEASIBLE
        sharper = error < (1 - OPTIMALITY_FALL) * self._error
        cost = point.cost
        if infeasibility > NEARLY_FEASIBLE:
            cost += model.scale.objective * model.multipliers.dot(model.violation)
        cheaper = cost < self._cost - COST_FALL * abs(cost) and not step.restoring
        if cheaper and infeasibility > NEARLY_FEASIBLE and step.composite:
            cheaper = infeasibility < FAR_FROM_FEASIBLE and not violation_is_flat(model)
        if closer:
            self._violation = point.violation
        if sharper:
            self._error = error
        if sharper or cheaper or closer:
            self._cost, self._idle = cost, 0
            return False
        self._idle += 1
        if error >= STALLED_OPTIMALITY:
            return self._idle >= PATIENCE
        visible = step.predicted_lagrangian * model.scale.objective > COST_FALL * abs(cost)
        return self._idle >= (PATIENCE_NEAR if visible else PATIENCE_IN_NOISE)


class Best:
    """The feasible iterate of least cost, or while there is none, the least infeasible."""

    def __init__(self, first: Iterate, tolerance: float) -> None:
        self.iterate, self._tolerance, self._feasible = first, tolerance, False

    def offer(self, iterate: Iterate, model: Model) -> None:
        holder, feasible = self.iterate.point, model.infeasibility <= self._tolerance
        if iterate.point is holder:
            better = True
        elif feasible:
            better = not self._feasible or iterate.point.cost <= holder.cost
        else:
            better = not self._feasible and model.infeasibility <= model.size_of(holder.violation)
        if better:
            self.iterate, self._feasible = iterate, feasible
