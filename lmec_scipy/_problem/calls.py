"""Calls of a user's functions, with what they return checked and copied."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import EPS, Array, Matrix
from .arrays import real_array
from .variables import Variables


class ProductCount:
    """Counts the products with the Jacobians that come as operators."""

    def __init__(self) -> None:
        self.count = 0

    def watch(self, matrix: Matrix) -> Matrix:
        if not isinstance(matrix, LinearOperator):
            return matrix

        def counted(product: Callable[[Array], Array], v: Array) -> Array:
            self.count += 1
            return product(v)

        products = partial(counted, matrix.matvec), partial(counted, matrix.rmatvec)
        return LinearOperator(matrix.shape, *products, dtype=float)


class Call:
    """Calls a user's function on a copy of x, under the user's own floating-point settings."""

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], variables: Variables
    ) -> None:
        self._fun, self._args, self._variables, self._errors = fun, args, variables, np.geterr()

    def __call__(self, x: Array, *more: Any) -> Any:
        with np.errstate(**self._errors):
            return self._fun(self._variables.expand(x), *more, *self._args)


class VectorCall:
    """A function's values as a fresh 1-D array of constant size. Workers can unpickle it."""

    def __init__(self, call: Call, name: str) -> None:
        self._call, self._name = call, name
        self.size: int | None = None
        self.precision = EPS

    def __call__(self, x: Array) -> Array:
        output = self._call(x)
        if type(output) is np.ndarray and output.shape == (self.size,) and output.dtype is x.dtype:
            return output.copy()
        if x.dtype.kind == "c":
            return np.array(output, dtype=complex).ravel()
        if self.size is None and _is_value_and_derivative(output):
            raise ValueError(
                f"{self._name} returned a pair of unlike shapes. It must return its values alone, "
                "unless it is the objective and has `jac=True`."
            )
        values = real_array(output, f"The value of {self._name}").ravel()
        if self.size is None:
            self.size, dtype = values.size, np.asarray(output).dtype
            if dtype.kind == "b":
                raise ValueError(
                    f"{self._name} returned True or False, which has no slope. "
                    "Return a number: for a >= b, return a - b."
                )
            if dtype.kind == "f":
                self.precision = max(EPS, float(np.finfo(dtype).eps))
        elif values.size != self.size:
            raise ValueError(
                f"{self._name} returned {values.size} values, after {self.size} at the start. "
                "It must return the same number at every point."
            )
        return values

    def probe(self, x: Array) -> Array:
        """The same for use in a map, which would take a StopIteration for its own end."""
        try:
            return self(x)
        except StopIteration as stop:
            raise Stopped(stop) from None


class Stopped(Exception):
    """Carries the user's StopIteration out of a map."""


def _is_value_and_derivative(output: Any) -> bool:
    pair = isinstance(output, tuple) and len(output) == 2
    return pair and np.shape(output[0]) != np.shape(output[1])


def checked_matrix(given: Any, shape: tuple[int, int], name: str) -> Matrix:
    """A real matrix of this shape. An array is copied; a flat one may be a row or a column."""
    if type(given) is np.ndarray and given.shape == shape and given.dtype.char == "d":
        return given.copy()
    if isinstance(given, np.ndarray) or not (
        sp.issparse(given) or isinstance(given, LinearOperator)
    ):
        matrix = real_array(given, name)
        if matrix.shape != shape and min(shape) <= 1 and matrix.size == shape[0] * shape[1]:
            matrix = matrix.reshape(shape)
    elif given.dtype is not None and given.dtype.kind == "c":
        raise ValueError(f"{name} is complex; split it into its real and imaginary parts.")
    elif isinstance(given, LinearOperator):
        matrix = _shielded(given, name)
    else:
        matrix = given if len(given.shape) == 2 else given.reshape(1, -1)
    if matrix.shape != shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}; it must be {shape}: "
            "a row for each value and a column for each variable."
        )
    return matrix


def _shielded(operator: LinearOperator, name: str) -> LinearOperator:
    """Products that survive an operator which overwrites its input or reuses its output."""

    def forward(v: Array) -> Array:
        return np.array(operator.matvec(v.flatten()), dtype=float)

    def backward(v: Array) -> Array:
        try:
            return np.array(operator.rmatvec(v.flatten()), dtype=float)
        except NotImplementedError:
            raise ValueError(
                f"{name} is a LinearOperator without `rmatvec`; give it one."
            ) from None

    return LinearOperator(operator.shape, forward, backward, dtype=float)
