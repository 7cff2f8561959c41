"""Compare a user's derivatives with finite differences, and name the worst entry."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator

from .._derivatives.differences import Differences
from .._derivatives.intervals import MARGIN, TINY
from .._derivatives.protocol import Accuracy
from .._derivatives.stencils import within
from .._linalg.matrices import EPS
from .._problem.arrays import precision_of, real_array, with_nans
from .._problem.variables import NOT_PAIRS, parse_bounds

MAX_COLUMNS = 100  # beyond this, random directions stand in for the columns
DIRECTIONS = 2  # a second one catches errors that cancel along the first


@dataclass(frozen=True)
class DerivativeCheck:
    """The verdict of `check_derivatives`: true when all is well, and a sentence when printed."""

    ok: bool
    message: str
    row: int | None = None
    column: int | None = None
    given: float | None = None
    expected: float | None = None

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.message


def check_derivatives(
    fun: Callable[..., ArrayLike],
    jac: Any,
    x: ArrayLike,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    bounds: Any = None,
    rtol: float = 1e-5,
) -> DerivativeCheck:
    """Check a Jacobian or a gradient against finite differences.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns a number or a vector of m numbers.
    jac : callable, array_like, sparse matrix or LinearOperator
        The derivative at `x`, of shape (m, n), or (n,) for a gradient; or a function with the
        arguments of `fun` that returns it.
    x : array_like, shape (n,)
        Where to check. Prefer a point with no zeros or repeated values, which hide mistakes.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    kwargs : dict, optional
        Keyword arguments of `fun` and `jac`.
    bounds : Bounds or (lb, ub), optional
        `fun` is never called outside these. A variable with equal bounds is not checked.
    rtol : float, optional
        The relative error allowed, on top of the measured error of the differences.

    Returns
    -------
    DerivativeCheck
        True if the derivatives agree; prints as a sentence. Its fields are ``ok``, ``message``
        and, after a failure, the ``row`` and ``column`` of the worst entry (counted from 0) with
        its ``given`` and ``expected`` values.

    Raises
    ------
    ValueError
        If a shape is wrong, `x` is outside the bounds, `fun` is not finite at `x`, or a
        value of `fun` or `jac` there is masked or missing.

    Notes
    -----
    Up to 100 variables, every entry is compared. With more, the Jacobian is compared along two
    seeded random directions, in some tens of evaluations at any size, and a mistake is traced to
    one entry by bisection. An error that is small beside the rest of its row can then pass.

    A `LinearOperator` must also pass the adjoint test, ``u @ (J @ v) == (J.T @ u) @ v``.

    Examples
    --------
    >>> import numpy as np
    >>> from lmec_scipy import check_derivatives
    >>> def fun(x):
    ...     return [x[0] * x[1], np.cos(x[1])]
    >>> def jac(x):
    ...     return [[x[1], x[0]], [0, np.sin(x[1])]]  # a sign is missing
    >>> check = check_derivatives(fun, jac, [1.0, 2.0])
    >>> bool(check), check.row, check.column
    (False, 1, 1)
    >>> print(check)
    jac is wrong at row 1, column 1: it gives 0.9092974, but finite differences give -0.9092974.
    >>> print(check_derivatives(lambda x: x @ x, lambda x: 2 * x, [1.0, 2.0]))
    jac agrees with finite differences in every entry.
    """
    point = np.atleast_1d(real_array(x, "`x`"))
    if point.ndim != 1 or not point.size or not np.isfinite(point).all():
        raise ValueError("`x` must be a vector of finite numbers.")
    if not rtol >= 0:
        raise ValueError(f"`rtol` must be zero or positive, not {rtol}.")
    lower, upper = parse_bounds(bounds, point.size)
    if not ((lower <= point) & (point <= upper)).all():
        raise ValueError(f"`x` must lie within the bounds. {NOT_PAIRS}")
    args = args if isinstance(args, tuple) else (args,)

    def call(function: Callable[..., Any], at: np.ndarray) -> Any:
        return function(at.copy(), *args, **(kwargs or {}))

    output = call(fun, point)
    value = real_array(output, "The value of `fun`").ravel()
    if not value.size or not np.isfinite(value).all():
        raise ValueError("`fun` must return finite numbers at `x`; check at another point.")
    if callable(jac) and not isinstance(jac, LinearOperator):
        jac = call(jac, point)
    comparison = _Comparison(
        lambda at: with_nans(call(fun, at), "The value of `fun`").ravel(),
        _matrix(jac, (value.size, point.size)),
        point,
        value,
        lower,
        upper,
        rtol,
        precision_of(output),
    )
    verdict = comparison.check_products()
    if verdict and isinstance(jac, LinearOperator):
        adjoint = comparison.check_adjoint()
        return adjoint if adjoint is not None else verdict
    return verdict


def _matrix(jac: Any, shape: tuple[int, int]) -> Any:
    if jac is None or isinstance(jac, (bool, str)):
        raise ValueError(f"`jac` must be the derivative or a function returning it, not {jac!r}.")
    if issparse(jac):
        jac = csr_array(jac.reshape(1, -1) if jac.ndim == 1 else jac, dtype=float, copy=True)
    elif not isinstance(jac, LinearOperator):
        jac = real_array(jac, "`jac`")
        if jac.ndim < 2 and 1 in shape and jac.size == max(shape):
            jac = jac.reshape(shape)
    if jac.shape != shape:
        raise ValueError(
            f"`jac` has shape {jac.shape}, but must have shape {shape}: "
            "a row for each value of `fun` and a column for each variable."
        )
    return jac


@dataclass
class _Comparison:
    """A function and its claimed Jacobian at one point."""

    fun: Callable[[np.ndarray], np.ndarray]
    matrix: Any
    x: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rtol: float
    #: The relative rounding of the type that `fun` returns.
    precision: float

    def check_products(self) -> DerivativeCheck:
        free = np.flatnonzero(self.lower < self.upper)
        if not free.size:
            return DerivativeCheck(True, "The bounds fix every variable: nothing was checked.")
        if not isinstance(self.matrix, LinearOperator):
            # Any product would smear such an entry over its row.
            entries = csr_array(self.matrix[:, free]).tocoo()
            for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
                row, column = int(entries.row[k]), int(free[entries.col[k]])
                message = f"jac is {entries.data[k]} at row {row}, column {column}."
                return DerivativeCheck(False, message, row, column, float(entries.data[k]))
        if free.size <= MAX_COLUMNS:
            return self._check_columns(free)

        rng = np.random.default_rng(0)
        steps = self._sizes() * _weights(rng, (DIRECTIONS, self.x.size))
        lines = within(self.x, steps, self.lower, self.upper) - self.x
        excess = self._along(lines)
        if excess.max() <= 1:
            return DerivativeCheck(True, "jac agrees with finite differences in random directions.")
        row, k = divmod(int(excess.argmax()), DIRECTIONS)
        column = _bisect(lines[k], lambda part: self._along(part[None])[row, 0])
        verdict = self._check_columns(np.array([column]))
        if verdict:
            message = f"jac is wrong in row {row}, though no single column stands out."
            return DerivativeCheck(False, message, row)
        return verdict

    def check_adjoint(self) -> DerivativeCheck | None:
        """A failed check if `rmatvec` is not the transpose of `matvec`."""
        rng = np.random.default_rng(0)
        forward, backward = self.matrix.matvec, self.matrix.rmatvec
        v = self._sizes() * _weights(rng, self.x.shape)
        # Weigh each row by its own size, so that none hides behind the units of another.
        rows = sum(abs(forward(v * _weights(rng, v.shape))) for _ in range(DIRECTIONS))
        u = _weights(rng, self.value.shape) / np.where(rows > 0, rows, 1.0)

        def gap(u: np.ndarray, v: np.ndarray) -> float:
            return float(np.nan_to_num(abs(u @ forward(v) - backward(u) @ v), nan=np.inf))

        try:
            if gap(u, v) <= (self.rtol + MARGIN * EPS) * np.linalg.norm(u * forward(v)):
                return None
        except NotImplementedError:
            return DerivativeCheck(False, "jac has no rmatvec: give the operator its transpose.")
        column = _bisect(v, lambda part: gap(u, part))
        row = _bisect(u, lambda part: gap(part, _unit(v.size, column)))
        given = float(backward(_unit(u.size, row))[column])
        expected = float(forward(_unit(v.size, column))[row])
        message = (
            f"jac fails the adjoint test at row {row}, column {column}: "
            f"rmatvec gives {given:.7g}, but matvec gives {expected:.7g}."
        )
        return DerivativeCheck(False, message, row, column, given, expected)

    def _sizes(self) -> np.ndarray:
        return np.where(self.x == 0, 1.0, abs(self.x))

    def _check_columns(self, columns: np.ndarray) -> DerivativeCheck:
        def restricted(part: np.ndarray) -> np.ndarray:
            point = self.x.copy()
            point[columns] = part
            return self.fun(point)

        given = np.column_stack([self._product(_unit(self.x.size, j)) for j in columns])
        start, sizes = self.x[columns], self._sizes()[columns]
        limits = self.lower[columns], self.upper[columns]
        expected, allowed = self._differences(restricted, start, sizes, *limits)
        excess = _excess(given, expected, allowed + self.rtol * abs(expected))
        if excess.max() <= 1:
            return DerivativeCheck(True, "jac agrees with finite differences in every entry.")
        row, k = divmod(int(excess.argmax()), columns.size)
        column, pair = int(columns[k]), (float(given[row, k]), float(expected[row, k]))
        message = (
            f"jac is wrong at row {row}, column {column}: "
            f"it gives {pair[0]:.7g}, but finite differences give {pair[1]:.7g}."
        )
        if np.isnan(pair[1]):
            message = f"Column {column} cannot be checked: fun is not finite on either side of x."
        return DerivativeCheck(False, message, row, column, *pair)

    def _along(self, lines: np.ndarray) -> np.ndarray:
        """The error of each row along each line, over what is allowed."""

        def restricted(t: np.ndarray) -> np.ndarray:
            return self.fun(np.clip(self.x + t @ lines, self.lower, self.upper))

        given = np.column_stack([self._product(line) for line in lines])
        zeros, ones = np.zeros(len(lines)), np.ones(len(lines))
        expected, allowed = self._differences(restricted, zeros, ones, zeros, ones)
        return _excess(given, expected, allowed + self.rtol * abs(expected).max(1, keepdims=True))

    def _product(self, v: np.ndarray) -> np.ndarray:
        if isinstance(self.matrix, LinearOperator):
            return np.array(self.matrix.matvec(v), dtype=float)
        used = np.flatnonzero(v)  # the column of a fixed variable may hold anything
        return self.matrix[:, used] @ v[used]

    def _differences(
        self,
        fun: Callable[[np.ndarray], np.ndarray],
        x: np.ndarray,
        sizes: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best differences to be had, and how far each may be off."""
        differences = Differences(fun, lower, upper, scheme="3-point", precision=self.precision)
        estimate = differences.jacobian(x, self.value, sizes, Accuracy.REFINED)
        # A second look measures the noise on a longer line, and shows what the first one missed.
        error = differences.errors()
        again = differences.jacobian(x, self.value, sizes, Accuracy.REFINED)
        error = np.maximum(np.maximum(error, differences.errors()), abs(again - estimate))
        return estimate, MARGIN * error


def _excess(given: np.ndarray, expected: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(given - expected) / (allowed + TINY), nan=np.inf)


def _bisect(vector: np.ndarray, badness: Callable[[np.ndarray], float]) -> int:
    """The entry left after keeping the worse half of `vector` again and again."""
    suspects = np.flatnonzero(vector)
    while suspects.size > 1:
        halves = np.array_split(suspects, 2)
        suspects = max(halves, key=lambda half: badness(vector * _unit(vector.size, half)))
    return int(suspects[0])


def _unit(size: int, where: Any) -> np.ndarray:
    vector = np.zeros(size)
    vector[where] = 1.0
    return vector


def _weights(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Random numbers of either sign, none near zero."""
    return rng.choice([-1.0, 1.0], shape) * rng.uniform(0.5, 1.0, shape)
