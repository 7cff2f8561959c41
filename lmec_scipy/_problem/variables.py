"""The start and the bounds. Variables with equal bounds are taken out and put back for the user."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array, Matrix
from .arrays import GAPS, real_array, with_nans

NOT_PAIRS = (
    "Here `bounds` is (lb, ub): all the lower bounds, then all the upper ones, with -inf or inf "
    "for none. It is not the list of (low, high) pairs that `minimize` takes."
)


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
        if np.isnan(limits[:, i]).any():
            raise ValueError(f"{name} has {GAPS} at index {i}; use -inf or inf for an open side.")
        raise ValueError(
            f"{name} has the limits [{lower[i]}, {upper[i]}] at index {i}, which no number meets. "
            "Put the lower one first, and use -inf or inf for a side that is open."
        )
    return lower, upper


def parse_bounds(bounds: Any, size: int, pairs: bool = False) -> tuple[Array, Array]:
    """From None, a Bounds object, or (lb, ub); with `pairs`, a (low, high) for each variable."""
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    if isinstance(bounds, Bounds):
        return limits_of(bounds.lb, bounds.ub, size, "`bounds`")
    if pairs:
        return limits_of(*_sides_of_pairs(bounds), size, "`bounds`")
    sides = list(bounds) if np.iterable(bounds) else []
    if len(sides) != 2 or any(each is None for s in sides for each in np.asarray(s, object).flat):
        raise ValueError(f"`bounds` must be two sets of numbers, or a Bounds object. {NOT_PAIRS}")
    hint = f" {NOT_PAIRS}" if _like_pairs(sides, size) else ""
    try:
        lower, upper = limits_of(sides[0], sides[1], size, "`bounds`")
    except ValueError as error:
        raise ValueError(f"{error}{hint}") from None
    if hint and (lower == upper).all():
        raise ValueError(f"`bounds` fixes both variables; pass a Bounds object to mean that.{hint}")
    return lower, upper


def bounds_around(
    bounds: Any, start: Array, name: str, keys: list[str] | None = None
) -> tuple[Array, Array]:
    """`parse_bounds`, where `start`, called `name`, must be within those that fix nothing."""
    lower, upper = parse_bounds(bounds, start.size)
    outside = (start < lower) | (start > upper)
    if outside.any():
        like_pairs = not isinstance(bounds, Bounds) and _like_pairs(bounds, start.size)
        outside &= (lower < upper) | like_pairs
    if outside.any():
        i = int(np.argmax(outside))
        key = repr(keys[i]) if keys else i
        raise ValueError(
            f"Initial guess is outside of provided bounds: {name}[{key}] is {start[i]}, and must "
            f"be in [{lower[i]}, {upper[i]}].{f' {NOT_PAIRS}' * like_pairs}"
        )
    return lower, upper


def _like_pairs(sides: Any, size: int) -> bool:
    """For two variables the forms look alike, and only one that makes no sense tells them apart."""
    sides = [real_array(side, "A limit of `bounds`") for side in sides] if size == 2 else []
    return size == 2 and all(side.shape == (2,) and side[0] < side[1] for side in sides)


def _sides_of_pairs(bounds: Any) -> tuple[list[Any], list[Any]]:
    def limit(given: Any, default: float) -> Any:
        if given is None:
            return default
        return given if isinstance(given, float | int) else with_nans(given, "A bound").item()

    try:
        pairs = [(limit(low, -np.inf), limit(high, np.inf)) for low, high in bounds]
    except (TypeError, ValueError):
        raise ValueError(
            "`bounds` must be a Bounds object or a sequence of (low, high) pairs, one for each "
            "variable, with None for no bound."
        ) from None
    pairs = pairs or [(-np.inf, np.inf)]
    return [low for low, _ in pairs], [high for _, high in pairs]


class Variables:
    """`start`, `lower` and `upper` are those of the free variables."""

    #: The indices of the free variables; None if all are.
    free: Array | None

    def __init__(self, x0: Any, bounds: Any) -> None:
        start = np.atleast_1d(real_array(x0, "`x0`"))
        if start.ndim != 1 or not start.size:
            raise ValueError(f"`x0` must be a non-empty 1-D array, not of shape {start.shape}.")
        if not np.isfinite(start).all():
            i = int(np.argmin(np.isfinite(start)))
            raise ValueError(f"`x0` must be finite, but x0[{i}] is {start[i]}.")
        self._take(start, *parse_bounds(bounds, start.size, pairs=True))
        self.bounds_given = bounds is not None

    @classmethod
    def checked(cls, start: Array, lower: Array, upper: Array) -> Variables:
        """From arrays that are known to be sound."""
        variables = cls.__new__(cls)
        variables._take(start, lower, upper)
        return variables

    def _take(self, start: Array, lower: Array, upper: Array) -> None:
        self.size, self.free = start.size, None
        self.bounded = self.bounds_given = bool(
            np.count_nonzero(np.isfinite(lower) | np.isfinite(upper))
        )
        self._template = start = np.minimum(np.maximum(start, lower), upper)
        self.all_lower, self.all_upper = lower, upper
        if self.bounded and np.count_nonzero(lower == upper):
            self.free = free = np.flatnonzero(lower < upper)
            start, lower, upper = start[free], lower[free], upper[free]
        self.start, self.lower, self.upper = start, lower, upper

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

    def free_block(self, hessian: Matrix) -> Matrix:
        """The rows and columns of the free variables."""
        if self.free is not None and sp.issparse(hessian):
            return self._sparse_part(hessian.tocsr(), self.free)
        return hessian if self.free is None else self.free_columns(self.free_columns(hessian).T)

    def _sparse_part(self, matrix: Matrix, rows: Array | None) -> Matrix:
        """As SciPy's indexing would give it, in a fraction of the time."""
        assert self.free is not None
        place = np.full(self.size, -1, dtype=matrix.indices.dtype)
        place[self.free] = np.arange(self.free.size)
        columns, ends = place[matrix.indices[: matrix.nnz]], matrix.indptr
        kept = columns >= 0
        if rows is not None:
            kept &= np.repeat(place >= 0, np.diff(ends))
            ends = np.append(ends[rows], ends[-1])
        kept = np.flatnonzero(kept)
        parts = matrix.data[kept], columns[kept], kept.searchsorted(ends).astype(ends.dtype)
        return sp.csr_array(parts, shape=(ends.size - 1, self.free.size))

    def free_columns(self, matrix: Matrix) -> Matrix:
        if self.free is None:
            return matrix
        if isinstance(matrix, np.ndarray):
            return matrix.take(self.free, 1)
        if sp.issparse(matrix):
            return self._sparse_part(matrix.tocsr(), None)
        free, size = self.free, self.size

        def forward(v: Array) -> Array:
            full = np.zeros(size)
            full[free] = v.ravel()
            return matrix @ full

        shape = matrix.shape[0], free.size
        return LinearOperator(shape, forward, lambda v: (matrix.T @ v)[free], dtype=float)
