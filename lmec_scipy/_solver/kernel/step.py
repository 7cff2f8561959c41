"""The kernel's step: the exact minimum of the damped model, on the linearised rows, in a box.

    minimise gᵀs + ½ sᵀ(H + γI) s   subject to   J s = −C / (1 + γₙ),   lower <= s <= upper.

For one row of length 1, that change of C is the paper's normal step. A primal-dual active-set
method (Hintermüller, Ito and Kunisch, 2002) finds the bounds that hold.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._linalg.matrices import Array
from .algebra import Algebra
from .model import Model

#: The dual regularisation. It lets the active-set method pass a face that cannot meet the rows.
DELTA = 1e-13
#: A step may be off a limit by this much, for its rounding.
SLACK = 1e-10
#: The most changes of the active set.
MOST_CHANGES = 8
#: γₙ / γ. Constraints are seldom as far from linear as residuals.
NORMAL_SHARE = 0.1

#: The move, the multipliers, the inverse and the conditioning, as in a `Step`.
Solution = tuple[Array, Any, Array, Any]


class Step(NamedTuple):
    """In scaled units."""

    move: Array
    length: Any
    #: -1 or 1 where the step ends on its lower or upper limit; None if it does nowhere.
    sides: Any
    multipliers: Any
    gamma: Any
    #: sᵀH s, and the paper's pred^l. Both leave out the damping.
    curvature: Any
    predicted: Any
    #: The inverse of H + γI along the rows and the limits that hold.
    inverse: Array
    #: The largest diagonal entry of any matrix that was inverted; NaN if there is no step.
    conditioning: Any


def best_step(algebra: Algebra, model: Model, gamma: Any, box: Any, sides: Any = None) -> Step:
    """`box` holds the limits on s, or is None. `sides` is a guess at those that hold."""
    matrix, gradient, rows, target = quadratic = _quadratic(algebra, model, gamma)
    changed = False
    for _ in range(MOST_CHANGES):
        if sides is None:
            move, multipliers, inverse, conditioning = _solved(algebra, *quadratic)
        else:
            fixed = np.where(sides < 0, box[0], np.where(sides > 0, box[1], 0.0))
            move, multipliers, inverse, conditioning = _held(algebra, *quadratic, sides, fixed)
        if box is None:
            break
        beyond = move - np.minimum(np.maximum(move, box[0]), box[1])
        if sides is None and not np.count_nonzero(beyond):
            break
        held = np.sign(beyond) * (abs(beyond) > SLACK)
        if sides is not None:
            slope = gradient + algebra.times(matrix, move)
            if rows is not None:
                slope += algebra.times(rows.swapaxes(0, 1), multipliers)
            held += sides * (slope * sides <= 0)
        # A step that is NaN never settles, and must not keep the rest of a batch waiting.
        changed = algebra.largest(held != (0 if sides is None else sides)) & (conditioning < np.inf)
        if not algebra.any(changed):
            break
        sides = held
    else:
        conditioning = conditioning * algebra.where(changed, np.nan, 1.0)
    curvature = algebra.dot(move, algebra.times(model.hessian, move))
    predicted = -algebra.dot(model.gradient, move) - 0.5 * curvature
    if rows is not None:
        predicted -= algebra.dot(multipliers, target)
    length = algebra.dot(move, move) ** 0.5
    return Step(
        move, length, sides, multipliers, gamma, curvature, predicted, inverse, conditioning
    )


def covariance(algebra: Algebra, model: Model, sides: Any) -> Array:
    """(J_FᵀJ_F)⁻¹ along the rows and the bounds that hold, in the user's units."""
    quadratic = _quadratic(algebra, model, 0.0)
    if sides is None:
        return model.unscaled(_solved(algebra, *quadratic)[2])
    return model.unscaled(_held(algebra, *quadratic, sides, 0.0 * sides)[2])


def _quadratic(algebra: Algebra, model: Model, gamma: Any) -> tuple[Array, Array, Any, Any]:
    """The matrix and the gradient to minimise with, and the rows with their target."""
    matrix, rows = model.hessian + gamma * algebra.identity, model.jacobian
    if rows is None:
        return matrix, model.gradient, None, None
    # Adding ½‖J s − target‖² changes nothing on the rows, and makes the matrix definite.
    columns, target = rows.swapaxes(0, 1), model.violation / (-1 - NORMAL_SHARE * gamma)
    matrix += algebra.product(columns, rows)
    return matrix, model.gradient - algebra.times(columns, target), rows, target


def _solved(algebra: Algebra, matrix: Array, gradient: Array, rows: Any, target: Any) -> Solution:
    """By the Schur complement of the matrix."""
    inverse = algebra.inverse(matrix)
    move = algebra.times(inverse, -gradient)
    conditioning = algebra.largest(algebra.diagonal(inverse))
    if rows is None:
        return move, None, inverse, conditioning
    count, response = len(rows), algebra.product(inverse, rows.swapaxes(0, 1))
    schur = algebra.product(rows, response) + DELTA * algebra.identity[:count, :count]
    schur = algebra.inverse(schur)
    multipliers = algebra.times(schur, algebra.times(rows, move) - target)
    move -= algebra.times(response, multipliers)
    inverse -= algebra.product(response, algebra.product(schur, response.swapaxes(0, 1)))
    return move, multipliers, inverse, conditioning + algebra.largest(algebra.diagonal(schur))


def _held(
    algebra: Algebra,
    matrix: Array,
    gradient: Array,
    rows: Any,
    target: Any,
    sides: Array,
    fixed: Array,
) -> Solution:
    """A held variable moves by `fixed`. It keeps its diagonal entry, so a faint column shows."""
    free = sides == 0
    gradient, both = (gradient + algebra.times(matrix, fixed)) * free, free * free[:, None]
    if rows is not None:
        rows, target = rows * free, target - algebra.times(rows, fixed)
    matrix = matrix * np.maximum(both, algebra.identity)
    move, multipliers, inverse, conditioning = _solved(algebra, matrix, gradient, rows, target)
    return move + fixed, multipliers, inverse * both, conditioning
