"""Derivatives that the user gives: as a function, or as the matrix of a linear one."""

from __future__ import annotations

from abc import ABC, abstractmethod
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


class EstimatedJacobian(ABC):
    """A `jac` of our own that rests on differences, and so can say how good it is."""

    #: The standard deviation of each value's noise.
    noise: Array | float = 0.0

    @abstractmethod
    def __call__(self, x: Array) -> Matrix: ...

    @abstractmethod
    def errors(self) -> Matrix:
        """The likely absolute error of each entry of the last Jacobian."""


class Estimated(Given):
    exact = False

    def __init__(
        self,
        whole: Callable[[Array], Matrix],
        free_columns: Callable[[Matrix], Matrix],
        source: EstimatedJacobian,
    ) -> None:
        super().__init__(whole, free_columns)
        self._source = source

    def jacobian(self, x: Array, value: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        matrix, self.noise = self._free_columns(self._whole(x)), self._source.noise
        return matrix

    def errors(self) -> Matrix:
        return self._free_columns(self._source.errors())


class Linear(Provider):
    constant = True

    def __init__(self, whole: Matrix, free: Matrix) -> None:
        self._whole, self._free = whole, free

    def jacobian(self, x: Array, value: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        return self._free

    def whole_jacobian(self, x: Array) -> Matrix:
        return self._whole
