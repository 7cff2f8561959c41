"""The caller's functions, with what they return read as SciPy reads it. Workers can unpickle them.

SciPy takes whatever NumPy can turn into floats: it ignores masks, and drops imaginary parts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array

SCHEMES = "2-point", "3-point", "cs"
#: Before this version, SciPy's optimisers return sparse matrices rather than sparse arrays.
SPARSE_ARRAYS_FROM = "1.16.0"


def require(condition: Any, rule: str) -> None:
    """Refuse what SciPy refuses. `Request.answer` then has SciPy say so in its own words."""
    if not condition:
        raise ValueError(f"SciPy requires that {rule}.")


def is_scheme(jac: Any) -> bool:
    return isinstance(jac, str) and jac in SCHEMES


def floats(value: Any, x: Array) -> Array:
    """The value of a function at x. It stays complex at a complex step, and float32 stays so."""
    require(value is not None, "functions return numbers, not None")
    array = np.asarray(value)
    return array if array.dtype.kind == "f" or x.dtype.kind == "c" else array.astype(float)


def is_implicit(matrix: Any) -> bool:
    """Whether it is a sparse matrix or an operator."""
    return type(matrix) is not np.ndarray and (
        sp.issparse(matrix) or isinstance(matrix, LinearOperator)
    )


def scipys_sparse(matrix: Any) -> Any:
    """In the class that this SciPy returns. Callers rely on what ``*`` means for it."""
    arrays = np.lib.NumpyVersion(scipy.__version__) >= SPARSE_ARRAYS_FROM
    return sp.csr_array(matrix) if arrays else sp.csr_matrix(matrix)


class Followed:
    """A function that counts its calls, and knows the point of the last one."""

    def __init__(self, fun: Callable[..., Any], args: Any = ()) -> None:
        self.fun, self.args, self.calls = fun, tuple(args), 0
        self.last: Array | None = None

    def __call__(self, x: Array) -> Any:
        self.calls, self.last = self.calls + 1, x
        return self.read(self.fun(x, *self.args), x)

    def read(self, value: Any, x: Array) -> Any:
        return floats(value, x)

    def leave_at(self, x: Array) -> None:
        """Programs read their model after a run, and SciPy's last call of it is at the answer."""
        if self.last is None or self.last.tobytes() != x.tobytes():
            self(x.copy())


class Objective(Followed):
    """A scalar function. `jac` is its gradient, or True if it returns that too."""

    def __init__(self, fun: Callable[..., Any], args: Any, jac: Any) -> None:
        super().__init__(fun, args)
        self._jac = jac
        self._paired: Any = None

    def read(self, value: Any, x: Array) -> Any:
        if self._jac is True:
            value, self._paired = value[0], value[1]
        if isinstance(value, float):
            return value
        value = floats(value, x)
        require(value.size == 1, "the objective returns one number")
        return value.reshape(())[()]

    def gradient(self, x: Array) -> Array:
        if self._jac is True:
            self.leave_at(x)
        gradient = self._paired if self._jac is True else self._jac(x, *self.args)
        return floats(gradient, x).ravel()[: x.size]  # SLSQP reads no further.


class MisshapenHessian(Exception):
    """trust-constr only multiplies by a Hessian, so it takes some that are not n by n."""


class Hessian:
    def __init__(self, hess: Callable[..., Any]) -> None:
        self._hess, self.calls = hess, 0

    def __call__(self, x: Array, *more: Any) -> Any:
        self.calls += 1
        matrix = self._hess(x, *more)
        matrix = matrix if is_implicit(matrix) else np.atleast_2d(floats(matrix, x))
        if matrix.shape != (x.size, x.size):
            raise MisshapenHessian
        return matrix


class Rows(Followed):
    """A constraint's function, with its Jacobian if `jac` is a callable."""

    def __init__(self, fun: Callable[..., Any], jac: Any, args: Any = ()) -> None:
        super().__init__(fun, args)
        self._jac, self._size = jac, 1
        self.jacobian_calls, self.sparse = 0, False

    def read(self, value: Any, x: Array) -> Any:
        if isinstance(value, float):
            return value
        values = floats(value, x).ravel()
        if values.size != 1:  # A lone NaN stands for any number of rows.
            self._size = values.size
        return values

    def jacobian(self, x: Array) -> Any:
        self.jacobian_calls += 1
        matrix, shape = self._jac(x, *self.args), (self._size, x.size)
        if is_implicit(matrix):
            self.sparse = sp.issparse(matrix)
            return matrix
        matrix = floats(matrix, x)
        if matrix.shape == shape or (min(shape) <= 1 and matrix.size == shape[0] * shape[1]):
            return matrix
        # SLSQP assigns it to the first rows of a matrix of zeros, so a column is broadcast.
        matrix, whole = np.atleast_2d(matrix), np.zeros(shape)
        whole[: len(matrix)] = matrix
        return whole
