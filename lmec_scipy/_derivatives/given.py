"""Derivatives that the user gives: as a function, or as the matrix of a linear one."""

from __future__ import annotations

from collections.abc import Callable

from .._linalg.matrices import Array, Matrix
from .protocol import Accuracy, Provider


class Given(Provider):
    """`whole` gives the Jacobian over all the variables, and `free_columns` cuts it down."""

    def __init__(
        self, whole: Callable[[Array], Matrix], free_columns: Callable[[Matrix], Matrix]
    ) -> None:
        self._whole, self._free_columns = whole, free_columns

    def jacobian(self, x: Array, value: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        return self._free_columns(self._whole(x))

    def whole_jacobian(self, x: Array) -> Matrix:
        return self._whole(x)


class Linear(Provider):
    constant = True

    def __init__(self, whole: Matrix, free: Matrix) -> None:
        self._whole, self._free = whole, free

    def jacobian(self, x: Array, value: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        return self._free

    def whole_jacobian(self, x: Array) -> Matrix:
        return self._whole
