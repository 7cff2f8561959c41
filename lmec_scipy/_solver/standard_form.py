"""The problem as the method sees it, in the user's units:

    minimise f(x)  subject to  row_lower <= c(x) <= row_upper,  lower <= x <= upper.

An equality has equal limits. The paper's C(x) is c(x) less the nearest value within the limits,
which is an inequality's slack chosen at its best.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from .._linalg.matrices import Array, Matrix


@dataclass(slots=True, eq=False)
class Values:
    """The functions at x. The cost is infinite where they are undefined or may not be called."""

    x: Array
    cost: float
    residuals: Array | None
    rows: Array
    violation: Array


@dataclass(slots=True, eq=False)
class Point(Values):
    """The functions at x, and their first derivatives."""

    gradient: Array
    residual_jacobian: Matrix | None
    jacobian: Matrix


class Problem(Protocol):
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    #: The same, with the variables' stacked on the rows'.
    limits: tuple[Array, Array]
    #: Whether there is any bound or inequality.
    limited: bool
    #: A mask of the inequalities that every iterate must satisfy, if there are any.
    keep_feasible: Array | None
    #: A mask of the rows whose curvature is neither given nor known to be zero.
    rows_to_learn: Array
    #: Whether the objective's Hessian is given, and whether any derivative is a difference.
    hessian_given: bool
    differenced: bool
    #: Whether `noise` may be more than zero.
    noisy: bool
    #: Whether to take the step from a solution too, for the digits that it adds.
    takes_last_step: bool

    def evaluate(self, x: Array) -> Values: ...

    def differentiate(self, values: Values, typical: Array) -> Point | None:
        """None if a derivative is not finite. `typical` holds the size of each variable."""

    def hessians(self, point: Point, multipliers: Array) -> list[Matrix]:
        """The terms of the Lagrangian's Hessian that the user gives."""

    def refine(self, point: Point, typical: Array) -> bool:
        """Make differences more accurate from now on, if that is still possible."""

    def gradient_error(self, point: Point, multipliers: Array) -> Array | float:
        """The error that differencing leaves in the Lagrangian's gradient."""

    def noise(self, values: Values) -> tuple[float, Array | float]:
        """The noise in the cost and in each row, beyond float64's rounding."""

    def affordable(self) -> bool:
        """Whether the budget of evaluations covers another iteration."""
