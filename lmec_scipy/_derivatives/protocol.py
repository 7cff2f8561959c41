"""What is asked of a function's derivatives, however they are made."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Protocol, TypeAlias

import numpy as np

from .._linalg.matrices import Array, Matrix

#: ``hessian(x, weights)`` is the Hessian of ``weights @ function``, over all the variables.
Hessian: TypeAlias = Callable[[Array, Array], Matrix]


class Accuracy(IntEnum):
    """How much to spend on a Jacobian. An exact one is the same at every level."""

    #: The last differences, for a point so near that they still hold.
    KEPT = -1
    FORWARD = 0
    CENTRAL = 1
    #: Central, with the noise measured and every step chosen afresh.
    REFINED = 2
    #: The slope of the trend, for a function whose values have been seen to jump.
    TREND = 3


class BudgetSpent(Exception):
    """Raised in place of a call that `maxfev` does not cover."""


class Budget:
    """Counts the calls of one function, for values and differences alike."""

    def __init__(self) -> None:
        self.spent, self.limit = 0, np.inf

    def restrict(self, limit: float) -> None:
        self.limit = limit

    def spend(self, calls: int) -> None:
        if self.spent + calls > self.limit:
            raise BudgetSpent
        self.spent += calls


class Provider(Protocol):
    """The derivatives of one function. x holds the free variables. The defaults suit exact ones."""

    #: Whether the Jacobian has no error beyond rounding.
    exact: bool = True
    #: Whether it is the same everywhere.
    constant: bool = False
    #: The standard deviation of each value's noise, as far as it has been measured.
    noise: Array | float = 0.0
    #: The share of each variable's size over which the function proved to be smooth.
    smooth_share: Array | float = 1.0
    hessian: Hessian | None = None

    def jacobian(self, x: Array, value: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        """At x, where the function is `value`. `typical` holds the size of each variable."""

    def whole_jacobian(self, x: Array) -> Matrix | None:
        """With the columns of the fixed variables too; None if that would have to move them."""
        return None

    def adopt(self, x: Array, value: Array, jacobian: Matrix, steps: Array) -> None:
        """Count dense forward differences that were taken elsewhere as the last Jacobian."""
        return

    def errors(self) -> Matrix | None:
        """The likely absolute error of each entry of the last Jacobian; None if it is exact."""
        return None

    def second_derivatives(self, weights: Array) -> Array | float:
        """The diagonal of the Hessian of weights @ function, where the last Jacobian showed it."""
        return 0.0

    def cost(self, accuracy: Accuracy) -> int:
        """The calls of the function that the next Jacobian should take."""
        return 0
