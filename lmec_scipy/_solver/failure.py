"""The endings of a problem that has no solution: infeasible, and unbounded.

Linear rows are infeasible by proof. With v the violation that is left at its least, every point
that meets the rows has vᵀJ s <= Σ v_i limit_i. If no step within the bounds has that, there is no
such point (Farkas's lemma). Of other rows, all that can be said is that ‖C‖ is stationary.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array, Norms, largest
from .model import Model
from .standard_form import Point
from .steps.subproblems import ACCURATE, normal_step
from .tolerances import DEFAULT_TOLERANCE, feasible

#: A violation whose relative slope is below this cannot be cut from here.
FLAT = 1e-3
#: A fall of the cost, or a growth of x, beyond this many first sizes is endless, as in IPOPT.
ENDLESS = 1e20
#: Proximal steps towards the least violation, and their damping. One step with less damping would
#: have multipliers so large that Jᵀv kept under half its digits.
PROXIMAL_STEPS, PROXIMAL_DAMPING = 10, 1e-6


class Conflict(NamedTuple):
    """Masks of the rows and of the variables whose limits cannot all hold."""

    rows: Array
    variables: Array
    proved: bool


def linear_conflict(model: Model, ctol: float) -> tuple[Conflict, Array] | None:
    """The linear rows and the bounds that cannot all hold, and the x that breaks them least."""
    problem, n = model.problem, model.n
    if not model.violation[problem.linear_rows].any():
        return None
    lower, upper = model.limits_within(problem.lower, problem.upper)
    lower[n:][~problem.linear_rows], upper[n:][~problem.linear_rows] = -np.inf, np.inf
    move, proof = np.zeros(n), None
    for _ in range(PROXIMAL_STEPS):
        done = np.concatenate([move, model.backend.jacobian_times(move)])
        if (
            more := normal_step(model, PROXIMAL_DAMPING, (lower - done, upper - done), ACCURATE)
        ) is None:
            return None
        move += more
        change = model.backend.jacobian_times(move)
        left = change - np.clip(change, lower[n:], upper[n:])
        if not largest(left * model.scale.rows) > ctol or not largest(left) > DEFAULT_TOLERANCE:
            return None
        left[np.abs(left) <= DEFAULT_TOLERANCE * largest(left)] = 0.0
        if conflict := _farkas(model, left, lower, upper):
            x = model.point.x + model.scale.variables * move
            proof = conflict, np.clip(x, problem.lower, problem.upper)
            # The proof may hold already, while it still names bounds that x does not touch.
            room = np.minimum(move - lower[:n], upper[:n] - move)
            if (room[conflict.variables] <= DEFAULT_TOLERANCE).all():
                break
    return proof


def _farkas(model: Model, left: Array, lower: Array, upper: Array) -> Conflict | None:
    slope, scale, n = model.backend.transpose_times(left), model.scale, model.n
    # Entries of Jᵀv that cancel to half their digits are zero.
    terms = Norms(model.point.jacobian).of_columns(left / scale.rows) * scale.variables
    variables, rows = np.abs(slope) > DEFAULT_TOLERANCE * terms, left != 0
    least = slope[variables].dot(np.where(slope > 0, lower[:n], upper[:n])[variables])
    most = left[rows].dot(np.where(left > 0, upper[n:], lower[n:])[rows])
    return Conflict(rows, variables, proved=True) if least - most > 0.5 * left.dot(left) else None


def violation_is_flat(model: Model) -> bool:
    """Whether x is close to a stationary point of ‖C‖² at which C is not zero."""
    slope = largest(model.unblocked(model.backend.transpose_times(model.violation)))
    return slope < FLAT * model.infeasibility * max(1.0, model.infeasibility)


def local_conflict(model: Model) -> Conflict:
    """The rows that are violated where that is flat, and the bounds that keep it so."""
    violation, slope = model.violation, model.backend.transpose_times(model.violation)
    least = FLAT * largest(violation)
    return Conflict(
        np.abs(violation) > least, np.abs(slope - model.unblocked(slope)) > least, False
    )


def is_unbounded(model: Model, first: Point, first_size: float, ctol: float) -> bool:
    """Whether a feasible point lies endlessly far below the start. A sum of squares never does."""
    point = model.point
    if point.residuals is not None or not point.cost < min(first.cost - first_size, 0.0):
        return False
    far = largest(point.x) > ENDLESS * max(largest(first.x), 1.0)
    return (far or point.cost < first.cost - ENDLESS * max(first_size, 1.0)) and feasible(
        model, point, ctol
    )
