"""Calls of a user's functions, with what they return checked and copied."""

from __future__ import annotations

import inspect
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import EPS, Array, Matrix
from .arrays import precision_of, real_array, with_nans
from .variables import Variables

#: The rows and columns of a square table that are looked at for signs of broadcasting.
SAMPLED = 16


def signature_of(function: Callable[..., Any]) -> inspect.Signature | None:
    """None for a function that shows none, as some compiled ones do."""
    lenient: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        # Annotations are evaluated here, and may name what only a type checker imports.
        from annotationlib import Format

        lenient["annotation_format"] = Format.FORWARDREF
    try:
        return inspect.signature(function, **lenient)
    except (TypeError, ValueError):
        return None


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
    """A `Call` that gives fresh 1-D arrays of constant size. Workers can unpickle it."""

    def __init__(
        self, fun: Callable[..., Any], args: tuple[Any, ...], variables: Variables, name: str
    ) -> None:
        self._fun, self._args, self._variables, self._errors = fun, args, variables, np.geterr()
        self._name, self.precision = name, EPS
        self.size: int | None = None

    def __call__(self, x: Array) -> Array:
        with np.errstate(**self._errors):
            output = self._fun(self._variables.expand(x), *self._args)
        if type(output) is np.ndarray and output.shape == (self.size,) and output.dtype is x.dtype:
            return output.copy()
        return self._checked(output, x)

    def table(self, points: Array) -> Array:
        """A row of values for each row of `points`, which the function may overwrite."""
        assert self.size is not None
        fun, args, variables, shape = self._fun, self._args, self._variables, (self.size,)
        table = np.empty((len(points), self.size), points.dtype)
        with np.errstate(**self._errors):
            for i, x in enumerate(points):
                output = fun(x if variables.free is None else variables.expand(x), *args)
                if isinstance(output, float):
                    usual = shape == (1,)
                else:
                    usual = type(output) is np.ndarray and output.shape == shape
                    usual = usual and output.dtype is x.dtype
                table[i] = output if usual else self._checked(output, x)
        return table

    def _checked(self, output: Any, x: Array) -> Array:
        if self.size == 1 and isinstance(output, float) and x.dtype.char == "d":
            return np.array([output])
        if self.size is None:
            return self._first(output)
        if x.dtype.kind == "c":
            values = np.array(output, dtype=complex).ravel()
        else:
            values = with_nans(output, f"The value of {self._name}").ravel()
        if values.size == self.size:
            return values
        if _undefined(values):
            return np.full(self.size, values[0])
        raise ValueError(
            f"{self._name} returned {values.size} values, after {self.size} at the start. "
            "It must return the same number at every point."
        )

    def _first(self, output: Any) -> Array:
        """Check what need be checked only once, and learn the size and the precision."""
        if isinstance(output, float) and abs(output) < np.inf:
            self.size = 1
            return np.array([output])
        usual = type(output) is np.ndarray and output.ndim == 1 and output.dtype.char == "d"
        if usual and output.size > 1:
            self.size = output.size
            return output.copy()
        if _is_value_and_derivative(output):
            raise ValueError(
                f"{self._name} returned a pair of unlike shapes. It must return its values alone, "
                "unless it is the objective and has `jac=True`."
            )
        values = real_array(output, f"The value of {self._name}")
        if np.asarray(output).dtype.kind == "b":
            raise ValueError(
                f"{self._name} returned True or False, which has no slope. "
                "Return a number: for a >= b, return a - b."
            )
        self.precision = precision_of(output)
        if _looks_broadcast(values, self.precision):
            message = (
                f"{self._name} returned shape {values.shape}, and all {values.size} values count. "
                "Was a column combined with a row by mistake? If it is meant, flatten the value."
            )
            warnings.warn(message, OptimizeWarning, stacklevel=2)
        values = values.ravel()
        if not _undefined(values):
            self.size = values.size
        return values

    def probe(self, x: Array) -> Array:
        """The same for use in a map, which would take a StopIteration for its own end."""
        try:
            return self(x)
        except StopIteration as stop:
            raise Stopped(stop) from None


class Stopped(Exception):
    """Carries the user's StopIteration out of a map."""


def _undefined(values: Array) -> bool:
    """A lone infinity or NaN stands for any number of them."""
    return values.size == 1 and not np.isfinite(values[0])


def _looks_broadcast(values: Array, precision: float) -> bool:
    """A column less a row is square and of rank 2 at most, even if it is then weighted."""
    values = values.squeeze()
    if values.ndim != 2 or not len(values) == values.shape[1] > 2:
        return False
    picked = np.linspace(0, len(values) - 1, min(len(values), SAMPLED)).astype(int)
    sample = values[np.ix_(picked, picked)]
    if not np.isfinite(sample).all():
        return False
    singular = np.linalg.svd(sample, compute_uv=False)
    return bool(singular[2] < precision**0.5 * singular[0])


def _is_value_and_derivative(output: Any) -> bool:
    pair = isinstance(output, tuple) and len(output) == 2
    return pair and np.shape(output[0]) != np.shape(output[1])


def checked_matrix(given: Any, shape: tuple[int, int], name: str) -> Matrix:
    """A real matrix of this shape. An array is copied; a flat one may be a row or a column."""
    if type(given) is np.ndarray and given.shape == shape and given.dtype.char == "d":
        return given.copy()
    if type(given) is np.ndarray and (1, *given.shape) == shape and given.dtype.char == "d":
        return given[None].copy()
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
        # The other formats and types each lack something: slices, products or factorisations.
        matrix = matrix.astype(float, copy=False).tocsr()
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
