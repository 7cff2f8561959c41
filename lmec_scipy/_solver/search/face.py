"""Moves that keep the active limits to first order, and the lowest point found on them.

Along such moves the Lagrangian shows, to second order, what the objective does on those limits.
Directions are in units of each variable's size.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._linalg.matrices import ROUNDINGS, Array, Norms, largest
from ..evidence import Evidence
from ..model import LEAST_DELTA, Model
from ..standard_form import Values
from ..tolerances import DEFAULT_TOLERANCE

#: Up to SMALL variables each is tried; beyond that, this many random directions.
RANDOM_DIRECTIONS = 3
#: A line is first tried at this length, then at up to RUNGS - 1 others, a factor RUNG apart.
FIRST_LENGTH, RUNG, RUNGS = 1e-3, 30.0, 3
#: The factor by which a move that went down is lengthened, or a long step shortened.
GROWTH = 4.0


class Face:
    """`lowest` starts at the model's point, and moves only for a fall of more than `worthwhile`."""

    def __init__(
        self, model: Model, evidence: Evidence, worthwhile: float, may_evaluate: Callable[[], bool]
    ) -> None:
        point, step, problem, n = model.point, evidence.step, model.problem, model.n
        self.model, self._may_evaluate = model, may_evaluate
        self.multipliers = model.in_user_units(step.multipliers)
        cost_noise, row_noise = problem.noise(point)
        self.noise = cost_noise + float(np.sum(np.abs(self.multipliers) * row_noise))
        self.worthwhile = self.noise + worthwhile
        self.lowest: Values = point
        # A variable far from zero, such as a time stamp, may matter over a sliver of its size.
        assert evidence.slopes is not None
        cost = abs(point.cost) + evidence.goal.worthwhile / DEFAULT_TOLERANCE
        _, terms, second, _ = evidence.slopes
        self.sizes = np.fmin(model.typical, np.maximum(RUNG * np.sqrt(2 * cost / second), 1.0))
        self.units = self.sizes / model.scale.variables
        self._terms = terms + np.sqrt(2 * abs(point.cost) * second)
        #: A mask of the variables that seem to matter to no function, as on a plateau.
        self.hidden = (terms + second * model.typical) * model.typical <= evidence.goal.worthwhile
        # A limit holds only if its multiplier would make it cost something to leave.
        self.slope = model.gradient + model.backend.transpose_times(step.multipliers)
        multipliers = np.abs(np.concatenate([self.slope, step.multipliers]))
        self.held = multipliers * model.scale.objective * FIRST_LENGTH > self.worthwhile
        self.held &= step.sides != 0 if step.sides is not None else False
        self.held[n:] |= problem.row_lower == problem.row_upper
        self.free, self.held_rows = ~self.held[:n], self.held[n:]
        self._factored = False
        #: Whether a budget ended the search, and whether it met the edge of a function's domain.
        self.cut_short = self.met_edge = False

    @cached_property
    def _row_sizes(self) -> Array:
        return np.maximum(
            Norms(self.model.point.jacobian).of_rows(self.sizes), self.model.scale.rows
        )

    @property
    def found(self) -> bool:
        return self.lowest is not self.model.point

    @property
    def moved(self) -> float:
        return largest((self.lowest.x - self.model.point.x) / self.sizes)

    def projected(self, direction: Array) -> Array:
        """The nearest direction that keeps the held rows, and moves no other held variable."""
        backend, n = self.model.backend, self.model.n
        if not self.held_rows.any():
            return direction.copy()
        if not self._factored:
            diagonal = np.concatenate([self.units**-2, np.full(self.held_rows.size, -LEAST_DELTA)])
            if not backend.factor(diagonal, np.concatenate([self.free, self.held_rows]), False):
                return 0.0 * direction
            self._factored = True
        change = np.concatenate([np.zeros(n), backend.jacobian_times(direction * self.units)])
        return direction - backend.solve(change, DEFAULT_TOLERANCE**0.5)[:n] / self.units

    def room(self, direction: Array, base: Values | None = None) -> float:
        """How far the direction stays within the bounds and the rows that are not held."""
        model, (lower, upper), base = self.model, self.model.problem.limits, base or self.lowest
        if not model.problem.limited:
            return np.inf
        move = direction * self.sizes
        change = np.concatenate([move, (model.point.jacobian @ move) * ~self.held_rows])
        here = np.concatenate([base.x, base.rows])
        gaps = np.maximum(np.where(change > 0, upper - here, here - lower), 0.0)
        size = np.concatenate([self.sizes, self._row_sizes])
        moving = np.abs(change) > DEFAULT_TOLERANCE * size * largest(direction)
        return np.min(gaps[moving] / np.abs(change[moving]), initial=np.inf)

    def visit(self, x: Array, base: Values) -> tuple[Values, float]:
        """The functions at x, and the Lagrangian's rise from `base`; infinite if unknown."""
        model, problem = self.model, self.model.problem
        if not self._may_evaluate():
            self.cut_short = True
            return base, np.inf
        trial = problem.evaluate(np.clip(x, problem.lower, problem.upper))
        # The multipliers allow for a violation only while it is of second order.
        added = np.abs(trial.violation) - np.abs(model.point.violation)
        if not (added <= RUNG * FIRST_LENGTH * self._row_sizes).all():
            return trial, np.inf
        rise = self._rise(base, trial)
        return trial, rise if rise == rise else np.inf

    def offer(self, trial: Values) -> bool:
        """Take a point that is worth it."""
        if lower := bool(self._rise(self.lowest, trial) < -self.worthwhile - self.rounding(trial)):
            self.lowest = trial
        return lower

    def rounding(self, values: Values) -> float:
        """Of the Lagrangian. It grows with x, and a fall within it is no descent."""
        return ROUNDINGS * (abs(values.cost) + self._terms.dot(np.abs(values.x)))

    def rise_along(self, direction: Array, length: float, follow: bool = True) -> float:
        """Over a move from the lowest point. A worthwhile fall is taken, and followed further."""
        trial, rise = self.visit(self.lowest.x + length * direction * self.sizes, self.lowest)
        self.met_edge |= rise == np.inf and abs(length) <= FIRST_LENGTH and follow
        further = GROWTH * abs(length)
        if rise < 0 and self.offer(trial) and follow and further * largest(direction) < RUNG**RUNGS:
            further = min(further, self.room(np.sign(length) * direction) / 2)
            if further > abs(length):
                self.rise_along(direction, np.copysign(further, length))
        return rise

    def _rise(self, base: Values, trial: Values) -> float:
        return trial.cost - base.cost + self.multipliers.dot(trial.rows - base.rows)
