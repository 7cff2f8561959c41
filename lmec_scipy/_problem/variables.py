"""The start and the bounds. Variables with equal bounds are taken out and put back for the user."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array, Matrix


def real_array(value: Any, name: str) -> Array:
    """A float64 copy, or an error that names the culprit."""
    try:
        array = np.asarray(value)
        if array.dtype.kind != "c" and value is not None:
            return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers in a regular array: {error}") from None
    if value is None:
        raise ValueError(f"{name} is None; it must be real numbers. Is a `return` missing?")
    raise ValueError(f"{name} is complex; split it into its real and imaginary parts.")


def limits_of(lower: Any, upper: Any, size: int, name: str) -> tuple[Array, Array]:
    """Both limits, broadcast to `size` and checked."""
    limits = np.empty((2, size))
    for row, given in zip(limits, (lower, upper), strict=True):
        if given is None:
            raise ValueError(f"A limit of {name} is None; use -inf or inf for a side that is open.")
        given = real_array(given, f"A limit of {name}").ravel()
        if given.size not in (1, size):
            raise ValueError(f"{name} has {given.size} limits for {size} values; give 1 or {size}.")
        row[:] = given
    lower, upper = limits
    sound = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not sound.all():
        i = int(np.argmin(sound))
        raise ValueError(
            f"{name} has the limits [{lower[i]}, {upper[i]}] at index {i}, which no number meets. "
            "Put the lower one first, and use -inf or inf for a side that is open."
        )
    return lower, upper


def _pairs(bounds: Any) -> tuple[list[float], list[float]]:
    try:
        pairs = [(low, high) for low, high in bounds]
        lower = [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs]
        upper = [np.inf if high is None else np.asarray(high).item() for _, high in pairs]
    except (TypeError, ValueError):
        raise ValueError(
            "`bounds` must be a Bounds object or a sequence of (low, high) pairs, one for each "
            "variable, with None for no bound."
        ) from None
    return (lower, upper) if pairs else ([-np.inf], [np.inf])


class Variables:
    """`start`, `lower` and `upper` are those of the free variables."""

    def __init__(self, x0: Any, bounds: Any) -> None:
        start = np.atleast_1d(real_array(x0, "`x0`"))
        if start.ndim != 1 or not start.size:
            raise ValueError(f"`x0` must be a non-empty 1-D array, not of shape {start.shape}.")
        if not np.isfinite(start).all():
            i = int(np.argmin(np.isfinite(start)))
            raise ValueError(f"`x0` must be finite, but x0[{i}] is {start[i]}.")
        self.size, self.bounds_given = start.size, bounds is not None
        if bounds is None:
            lower, upper = np.full(start.size, -np.inf), np.full(start.size, np.inf)
        else:
            low, high = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else _pairs(bounds)
            lower, upper = limits_of(low, high, start.size, "`bounds`")
            start = np.minimum(np.maximum(start, lower), upper)
        self.all_lower, self.all_upper, self._template = lower, upper, start
        free = lower < upper
        #: The indices of the free variables; None if all are.
        self.free = None if free.all() else np.flatnonzero(free)
        self.start, self.lower, self.upper = start[free], lower[free], upper[free]

    def expand(self, x: Array) -> Array:
        """A fresh vector of all the variables, which the user's function may overwrite."""
        if self.free is None:
            return x.copy()
        full = self._template.astype(x.dtype)
        full[self.free] = x
        return full

    def restrict(self, given: Any, name: str) -> Array | None:
        """The free variables' entries of an option that has one value, or one for each variable."""
        if given is None:
            return None
        values = real_array(given, name).ravel()
        if values.size not in (1, self.size):
            raise ValueError(f"{name} has {values.size} entries; give 1 or {self.size}.")
        values = np.broadcast_to(values, self.size).copy()
        return values if self.free is None else values[self.free]

    def free_columns(self, matrix: Matrix) -> Matrix:
        if self.free is None:
            return matrix
        if isinstance(matrix, np.ndarray):
            return matrix.take(self.free, 1)
        if sp.issparse(matrix):
            return sp.csr_array(matrix)[:, self.free]
        free, size = self.free, self.size

        def forward(v: Array) -> Array:
            full = np.zeros(size)
            full[free] = v.ravel()
            return matrix @ full

        shape = matrix.shape[0], free.size
        return LinearOperator(shape, forward, lambda v: (matrix.T @ v)[free], dtype=float)
