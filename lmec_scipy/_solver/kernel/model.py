"""A point as the kernel sees it, and its Gauss-Newton model in scaled units.

The residuals F and their Jacobian enter only as ½‖F‖², J_FᵀF and J_FᵀJ_F. Each variable is scaled
so that its column of J_F is as long as the others (Moré, 1978), and each row of J has length 1.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._linalg.matrices import EPS, Array
from .algebra import Algebra

#: A faint column makes its variable's scale at most this many times its size.
MOST_STRETCH = 10.0
#: A forward difference's step, as a share of its variable's size.
FORWARD = EPS**0.5


class Point(NamedTuple):
    """In the user's units. Without equalities, `violation` and `jacobian` are None."""

    x: Array
    cost: Any
    violation: Any
    gradient: Array
    hessian: Array
    jacobian: Any
    #: The sizes of the variables, to which the differences' steps were in proportion.
    sizes: Array


def first_sizes(x: Array, bounds: Any) -> Array:
    """All that the user has said of the variables' sizes: the start, or 1 for a zero."""
    sizes = abs(x)
    sizes += sizes == 0
    return sizes if bounds is None else np.minimum(sizes, bounds[1] - bounds[0])


def has_room(x: Array, bounds: Any) -> Any:
    """Whether each box is wide enough for a difference on one side or the other."""
    return bounds is None or not np.count_nonzero(bounds[1] - bounds[0] < 4 * FORWARD * abs(x))


def forward_steps(x: Array, sizes: Array, bounds: Any) -> Array:
    """Steps that stay short of the upper bounds, and that x takes without rounding."""
    steps = FORWARD * sizes
    moved = x + steps
    if bounds is not None and np.count_nonzero(blocked := moved >= bounds[1]):
        moved = np.where(blocked, x - steps, moved)
    return moved - x


class Model:
    """`first` holds the `first_sizes`."""

    def __init__(self, algebra: Algebra, point: Point, first: Array) -> None:
        x, cost, violation, gradient, hessian, jacobian, _ = self.point = point
        columns, squares = algebra.diagonal(hessian), x * x
        #: The square of the residuals' usual term: of each variable's, and of their own.
        self.terms = terms = (algebra.dot(columns, squares) + 2 * cost) / len(x)
        widest = np.maximum(squares, first * first) * MOST_STRETCH**2
        squares = np.minimum(terms / columns, widest)
        #: The sizes of the variables and of the cost that count as 1.
        self.scale = scale = np.sqrt(squares)
        self.unit = algebra.largest(columns * squares)
        weights = scale / self.unit
        self.gradient, self.hessian = gradient * weights, hessian * weights * scale[:, None]
        self.jacobian: Any = None
        self.violation: Any = None
        if jacobian is not None:
            self.rows = np.sqrt(algebra.times(jacobian * jacobian, squares))
            self.jacobian = jacobian * scale / self.rows[:, None]
            self.violation = violation / self.rows
            #: The paper's ‖C‖².
            self.infeasibility = algebra.dot(self.violation, self.violation)

    def unscaled(self, inverse: Array) -> Array:
        """An inverse of H in the user's units."""
        return inverse * (self.scale / self.unit) * self.scale[:, None]
