"""The problem as the method sees it, in the user's units:

    minimise f(x)  subject to  row_lower <= c(x) <= row_upper,  lower <= x <= upper.

An equality has equal limits. The paper's C(x) is c(x) less the nearest value within the limits,
which is an inequality's slack chosen at its best.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from .._derivatives.protocol import Accuracy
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
    #: That of the derivatives which are differences.
    accuracy: Accuracy = Accuracy.FORWARD


class Problem(Protocol):
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    #: The same, with the variables' stacked on the rows'.
    limits: tuple[Array, Array]
    #: Whether there is any bound, and whether there is any bound or inequality.
    bounded: bool
    limited: bool
    #: A mask of the inequalities that every iterate must satisfy, if there are any.
    keep_feasible: Array | None
    #: A mask of the rows whose curvature is neither given nor known to be zero.
    rows_to_learn: Array
    linear_rows: Array
    #: Whether the objective's Hessian is given, and whether any derivative is a difference.
    hessian_given: bool
    differenced: bool

    @property
    def noisy(self) -> bool:
        """Whether `noise` may be more than zero."""

    def evaluate(self, x: Array) -> Values: ...

    def differentiate(self, values: Values, typical: Array, accuracy: Accuracy) -> Point | None:
        """None if a derivative is not finite. `typical` holds the size of each variable."""

    def objective_hessian(self, x: Array) -> Matrix | None:
        """None unless it is given, and finite at x."""

    def hessians(self, point: Point, multipliers: Array) -> list[Matrix]:
        """The terms of the Lagrangian's Hessian that the user gives."""

    def differenced_hessian(
        self, point: Point, typical: Array, guesses: Iterable[Matrix], search: bool
    ) -> Matrix | None:
        """A scalar objective's, from its given gradient; None if no sparse pattern is found."""

    def smooth_lengths(self, typical: Array) -> Array:
        """The typical sizes, less where differences found a large variable to matter over less."""

    def second_derivatives(self, point: Point, multipliers: Array) -> Array:
        """The diagonal of the Lagrangian's Hessian, where it is given or differences show it."""

    def gradient_error(self, point: Point, multipliers: Array) -> Array | float:
        """The error that differencing leaves in the Lagrangian's gradient."""

    def noise(self, values: Values) -> tuple[float, Array | float]:
        """The noise in the cost and in each row, beyond float64's rounding."""

    def affordable(self, accuracy: Accuracy = Accuracy.FORWARD) -> bool:
        """Whether the budget of evaluations covers another iteration."""
