"""The linearised problem at an iterate, and a step from it. Both are in scaled units."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import EPS, ROUNDINGS, Array, Matrix, Norms, largest, norm
from .._linalg.protocol import Backend, Derivatives, Scale
from .qp.quadratic import Limits, Quadratic
from .standard_form import Point, Problem

#: Up to this many variables, work for each of them is affordable.
SMALL = 100
#: The δ of a row that is meant exactly. It keeps redundant rows from making the system singular.
LEAST_DELTA = 1e-13
#: The room kept inside a `keep_feasible` inequality, for the rounding of a step.
KEEP_FEASIBLE_MARGIN = 1e-11
#: A scaled Jᵀy below this is rounding, and says nothing of the size of y.
FAINT_JTY = 1e-6
#: A damping force below this, in scaled units, leaves the multipliers sound.
SLIGHT_DAMPING = 1e-3
#: The share of its size by which the gradient's error alone may move a variable in one step.
DRIFT = 0.1


@dataclass(slots=True)
class Damping:
    """γ for each part of the step, and the longest step that is worth an evaluation."""

    tangential: float
    normal: float
    longest: float = np.inf
    #: Whether the model proved so good that it is worth solving where it is not convex.
    trusted: bool = False


@dataclass(slots=True)
class Parts:
    """The pieces of the paper's step: n, g, ĝ = W̃(g), W̃(n), t̃ and t."""

    normal: Array
    gradient: Array
    reduced_gradient: Array
    projected_normal: Array
    inexact_tangential: Array
    tangential: Array


@dataclass(slots=True)
class Step:
    """A trial step s, with what the model predicts of it."""

    move: Array
    #: The infinity norm of s.
    length: float
    multipliers: Array
    damping: Damping
    #: J s, and C as the linearisation has it after the step.
    row_change: Array
    violation: Array
    #: sᵀH s, without the damping.
    curvature: float
    #: The paper's pred^c, pred^t and pred^l.
    predicted_violation: float
    predicted_tangential: float
    predicted_lagrangian: float
    #: The paper's ĝ; in the default, the Lagrangian's gradient less what bounds hold.
    reduced_gradient: Array
    #: Its infinity norm.
    slope: float
    #: For each variable and then each row: -1 or 1 if the step ends on its lower or upper limit.
    sides: Array | None = None
    #: The paper's step has parts; the default's has the subproblem that it solved.
    parts: Parts | None = None
    quadratic: Quadratic | None = None
    composite: bool = True
    #: Whether the step is the normal step alone, which ignores the objective.
    restoring: bool = False
    #: How much of the step's length is the normal step's; of a joint step, a lower estimate.
    normal_share: float = 0.0


class Model:
    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Array,
        scale: Scale,
        curvature: list[Matrix],
        backend: Backend,
        typical: Array | None = None,
        box: Array | None = None,
    ) -> None:
        """`typical` is the size of each variable, and `box` the limits of the next point."""
        self.typical = scale.variables if typical is None else typical
        self._box: Any = box
        if box is None and problem.limited:
            self._box = problem.lower, problem.upper
        self.problem, self.point, self.scale, self.backend = problem, point, scale, backend
        self.n, self.least_delta = point.x.size, LEAST_DELTA
        self._curvature = curvature
        self._load(curvature)
        self.gradient = point.gradient * scale.variables / scale.objective
        self.multipliers = multipliers / scale.multipliers
        self.violation = point.violation / scale.rows
        self.infeasibility = norm(self.violation)
        #: Limits on the stacked vector (s, J s); None if there are only equalities.
        self.limits = self.limits_within(self._box[0], self._box[1]) if problem.limited else None

    @cached_property
    def gradient_terms(self) -> float:
        """The size of the terms that add up to the Lagrangian's gradient."""
        point, terms = self.point, largest(self.multipliers)
        if point.residual_jacobian is None or point.residuals is None:
            return terms + largest(self.gradient)
        if isinstance(point.residual_jacobian, LinearOperator):  # No row is much longer than 1.
            return terms + (2 * point.cost / self.scale.objective) ** 0.5
        rows = Norms(point.residual_jacobian).of_rows(self.scale.variables)
        return terms + norm(rows * (point.residuals / self.scale.objective))

    @property
    def gradient_rounding(self) -> float:
        return ROUNDINGS * self.gradient_terms

    @property
    def precision(self) -> float:
        """The relative error of the derivatives, for functions that are exact but for rounding."""
        if not self.problem.differenced:
            return ROUNDINGS
        return EPS ** (1 / 2 if self.point.accuracy is Accuracy.FORWARD else 2 / 3)

    def least_damping(self) -> float:
        """The γ that keeps a step out of the null space.

        Along a direction that no function feels, the slope is all error e, and the step is e / γ.
        """
        size = max(largest(self.typical / self.scale.variables), 1.0)
        return self.precision * self.gradient_terms / (DRIFT * size)

    def beyond_error(self, step: Step) -> bool:
        """Whether a step has more reason than the gradient's error."""
        gain = abs(step.predicted_lagrangian) + step.predicted_violation
        return bool(gain > self.precision * self.gradient_terms * step.length)

    def limits_within(self, lower: Array, upper: Array) -> Limits:
        """The limits on (s, J s) that keep x within these bounds."""
        problem, point = self.problem, self.point
        here, size = np.concatenate([point.x, point.rows]), self.scale.sizes
        lower = (np.concatenate([lower, problem.row_lower]) - here) / size
        upper = (np.concatenate([upper, problem.row_upper]) - here) / size
        if problem.keep_feasible is not None:
            lower[self.n :] += KEEP_FEASIBLE_MARGIN * problem.keep_feasible
            upper[self.n :] -= KEEP_FEASIBLE_MARGIN * problem.keep_feasible
        return lower, upper

    @contextmanager
    def gauss_newton(self) -> Iterator[bool]:
        """Set the learned curvature aside for a while, and say whether there was any."""
        curvature = self._curvature
        dropped = self.drop_curvature()
        yield dropped
        if dropped:
            self._curvature = curvature
            self._load(curvature)

    def _load(self, curvature: list[Matrix]) -> None:
        point = self.point
        derivatives = Derivatives(point.x, point.jacobian, point.residual_jacobian, curvature)
        self.backend.load(derivatives, self.scale)

    def drop_curvature(self) -> bool:
        """Fall back on Gauss-Newton, which is convex; False if that is done or impossible."""
        if self.point.residual_jacobian is None or not self._curvature:
            return False
        # Zeros, so that a sparse pattern stays as it is.
        self._load([term * 0.0 for term in self._curvature])
        self._curvature = []
        return True

    def destination(self, move: Array) -> Array:
        """x + s: never past a bound, and exactly on those that the step reaches."""
        x = self.point.x + self.scale.variables * move
        if self.limits is None or not self.problem.bounded:
            return x
        lower, upper = self._box
        x = np.minimum(np.maximum(x, lower), upper)
        np.copyto(x, lower, where=move <= self.limits[0][: self.n])
        np.copyto(x, upper, where=move >= self.limits[1][: self.n])
        return x

    def size_of(self, violation: Array) -> float:
        """‖C‖ in these units, for a violation in the user's."""
        return norm(violation / self.scale.rows)

    def violation_after(self, row_change: Array) -> Array:
        if self.limits is None:
            return self.violation + row_change
        lower, upper = self.limits
        return row_change - np.minimum(np.maximum(row_change, lower[self.n :]), upper[self.n :])

    def unblocked(self, gradient: Array) -> Array:
        """A gradient without the entries that push a variable against the bound it is on."""
        if self.limits is None or not self.problem.bounded:
            return gradient
        room = np.where(gradient > 0.0, self.limits[0][: self.n], self.limits[1][: self.n])
        return np.where(room, gradient, room)

    def carried_multipliers(self, step: Step, point: Point) -> Array:
        """A step's multipliers for the point that it reached, in the user's units.

        They hold the force of the damping too. Left in, it would raise the curvature, which would
        call for more damping. So where Jᵀy far exceeds what balances the new gradient, y shrinks.
        """
        multipliers, size = self.in_user_units(step.multipliers), self.scale.variables
        if not (step.composite or step.damping.tangential * step.length > SLIGHT_DAMPING):
            return multipliers
        jty = point.jacobian.T.dot(multipliers) * size
        if step.sides is not None:
            jty *= step.sides[: self.n] == 0
        balance, square = -jty.dot(point.gradient * size), jty.dot(jty)
        if balance < 0.5 * square and square > (FAINT_JTY * self.scale.objective) ** 2:
            multipliers *= max(balance, 0.0) / square
        return multipliers

    def in_user_units(self, multipliers: Array) -> Array:
        return multipliers * self.scale.multipliers
