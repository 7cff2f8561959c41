"""The Hypothesis strategies of `lmec_scipy.testing`. Hypothesis is imported on first use."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, NonlinearConstraint

from .._linalg.matrices import Array

if TYPE_CHECKING:
    from hypothesis.strategies import DrawFn, SearchStrategy

#: The kinds of matrix that `jacobians` draws.
KINDS = "well-conditioned", "ill-conditioned", "rank-deficient", "repeated-row", "sparse", "zero"
#: An ill-conditioned matrix has singular values over up to this many decades.
_DECADES = 6


def dampings(least: float = 1e-12, most: float = 1e12) -> SearchStrategy[float]:
    """Values of γ between `least` and `most`, spread over the decades.

    Examples
    --------
    >>> from hypothesis import find
    >>> 1e3 < find(dampings(), lambda gamma: gamma > 1e3) <= 1e12
    True
    """
    if not 0 < least <= most < np.inf:
        raise ValueError(f"Give 0 < `least` <= `most` < inf, not {least!r} and {most!r}.")
    spread = _generators().map(lambda random: least * (most / least) ** random.random())
    return spread.map(lambda gamma: min(gamma, most))


def points(centre: ArrayLike, radius: ArrayLike = 1.0) -> SearchStrategy[Array]:
    """Points within `radius` of `centre` in each coordinate. The radius may be one for each.

    Examples
    --------
    >>> from hypothesis import find
    >>> find(points([1.0, 2.0], radius=0.5), lambda x: True)
    array([1., 2.])
    """
    middle, reach = np.array(centre, dtype=float, ndmin=1), np.array(radius, dtype=float)
    if middle.ndim != 1 or not np.isfinite(middle).all():
        raise ValueError("`centre` must be a vector of finite numbers.")
    if reach.shape not in ((), middle.shape) or not ((reach >= 0) & (reach < np.inf)).all():
        raise ValueError("`radius` must be finite and not negative: one number, or one for each.")
    st = _strategies()
    offsets = _generators().map(lambda random: random.uniform(-1, 1, middle.size))
    # A drawn share lets a failing point shrink towards the centre.
    return st.builds(
        lambda share, offset: middle + share / 8 * reach * offset, st.integers(0, 8), offsets
    )


def jacobians(rows: int, columns: int, kinds: tuple[str, ...] = KINDS) -> SearchStrategy[Array]:
    """Matrices of one shape, of the given `kinds`, with norms over six decades.

    Examples
    --------
    >>> from hypothesis import find
    >>> matrix = find(jacobians(3, 4, kinds=("rank-deficient",)), lambda matrix: matrix.any())
    >>> bool(np.linalg.matrix_rank(matrix) < 3)
    True
    """
    if rows < 1 or columns < 1:
        raise ValueError(f"`rows` and `columns` must be 1 or more, not {rows} and {columns}.")
    if not kinds or not set(kinds) <= set(KINDS):
        raise ValueError(f"`kinds` must be a tuple of some of {KINDS}, not {kinds!r}.")
    st = _strategies()
    return st.builds(
        lambda kind, decade, random: 10.0**decade * _matrix(kind, rows, columns, random),
        st.sampled_from(kinds),
        st.integers(-3, 3),
        _generators(),
    )


def problems(
    largest: int = 8,
    kinds: tuple[str, ...] = KINDS,
    *,
    bounds: bool = False,
    inequalities: bool = False,
    singular: bool = False,
) -> SearchStrategy[dict[str, Any]]:
    """Quadratic residuals and constraints, as keyword arguments for the assertions.

    There are 1 to `largest` variables, residuals and constraints, so Jacobians are wide and tall.
    At ``x`` both come from `jacobians`, and the violation is zero, tiny or large.

    Parameters
    ----------
    largest : int, optional
        The most variables, residuals and constraints.
    kinds : tuple of str, optional
        The kinds of Jacobian, from `KINDS`.
    bounds, inequalities : bool, optional
        Add ``bounds`` that hold at ``x``; and give the constraints a mix of equal, one-sided and
        ranged limits. Many limits pass through the start. Of the assertions, only
        `assert_run_conditions` takes such problems.
    singular : bool, optional
        Draw problems that have a solution, but no single one. Some variables repeat combinations
        of the others, some are felt by nothing, and a constraint is given twice, each of which adds
        to `largest`. The functions are then linear, so all solutions have the same residuals.
        Only the constraints' Jacobian is of the given `kinds`.

    Examples
    --------
    >>> from hypothesis import find
    >>> sorted(find(problems(), lambda problem: True))
    ['constraints', 'jac', 'residuals', 'x']
    """
    st = _strategies()

    def build(draw: DrawFn) -> dict[str, Any]:
        n, m, p = (draw(st.integers(1, largest)) for _ in range(3))
        random = draw(_generators())
        fit_size, violation_size = (
            draw(st.sampled_from([1.0, 1e3, 1e-4, 1e-9, 0.0])) for _ in range(2)
        )
        residuals, jac = _quadratic(draw(jacobians(p, n, kinds)), fit_size, random)
        rows, row_jac = _quadratic(draw(jacobians(m, n, kinds)), violation_size, random)
        limits = _limits(m, random) if inequalities else (0.0, 0.0)
        constraints = NonlinearConstraint(rows, *limits, jac=row_jac)
        problem = {"residuals": residuals, "x": np.zeros(n), "jac": jac, "constraints": constraints}
        if bounds:
            lower, upper = _limits(n, random)
            problem["bounds"] = Bounds(lower, upper + (lower == upper))
        return problem

    def build_singular(draw: DrawFn) -> dict[str, Any]:
        seen, m = (draw(st.integers(1, largest)) for _ in range(2))
        dependent, unfelt = draw(st.sampled_from([(1, 0), (0, 1), (1, 1), (3, 2)]))
        random = draw(_generators())
        columns = np.eye(seen), random.integers(-1, 2, (seen, dependent)), np.zeros((seen, unfelt))
        mixing = random.permutation(np.hstack(columns), axis=1)
        fit = _matrix("well-conditioned", draw(st.integers(seen, largest)), seen, random) @ mixing
        rows = draw(jacobians(m, seen, kinds)) @ mixing
        return _linear(fit, np.vstack([rows, rows[:1]]), bounds, inequalities, random)

    return st.composite(build_singular if singular else build)()


def _strategies() -> ModuleType:
    try:
        from hypothesis import strategies
    except ImportError as error:
        raise ImportError(
            "The strategies of lmec_scipy.testing need Hypothesis: pip install hypothesis"
        ) from error
    return strategies


def _generators() -> SearchStrategy[np.random.Generator]:
    return _strategies().integers(0, 2**32 - 1).map(np.random.default_rng)


def _matrix(kind: str, rows: int, columns: int, random: np.random.Generator) -> Array:
    if kind in ("sparse", "zero"):
        return random.integers(-2, 3, (rows, columns)) * (
            random.random((rows, columns)) < (0.4 if kind == "sparse" else 0.0)
        )
    rank = min(rows, columns)
    values = np.logspace(0, -random.uniform(2, _DECADES) if kind == "ill-conditioned" else -1, rank)
    if kind == "rank-deficient":
        values[random.integers(min(1, rank - 1), rank) :] = 0.0
    left, right = (np.linalg.qr(random.normal(size=(size, rank)))[0] for size in (rows, columns))
    matrix = left * values @ right.T
    if kind == "repeated-row":
        matrix[-1] = matrix[0]
    return matrix


def _quadratic(
    jacobian: Array, size: float, random: np.random.Generator
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """A function with this Jacobian and values of this size at the origin, and its Jacobian."""
    value, bend = size * random.normal(size=len(jacobian)), random.normal(size=jacobian.shape)
    return lambda x: value + jacobian @ x + 0.5 * bend @ x**2, lambda x: jacobian + bend * x


def _linear(
    fit: Array, rows: Array, bounds: bool, inequalities: bool, random: np.random.Generator
) -> dict[str, Any]:
    """A problem with these Jacobians. Its limits hold at some point within 1 of the origin."""
    size, data = fit.shape[1], random.normal(size=len(fit))
    problem = {"residuals": lambda x: fit @ x - data, "x": np.zeros(size), "jac": lambda x: fit}
    feasible = random.uniform(-1, 1, size)
    if bounds:
        lower, upper = _limits(size, random)
        problem["bounds"] = box = Bounds(lower, upper + (lower == upper))
        feasible = np.clip(feasible, box.lb, box.ub)
    below, above = _limits(len(rows), random) if inequalities else (0.0, 0.0)
    limits = rows @ feasible + below, rows @ feasible + above
    constraints = NonlinearConstraint(lambda x: rows @ x, *limits, jac=lambda x: rows)
    return problem | {"constraints": constraints}


def _limits(size: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Limits around zero, many of them on it. The first is a true inequality."""
    below, above = random.choice([0.0, 0.0, 0.3, 1.0, np.inf], (2, size))
    below[0], above[0] = random.permutation([min(below[0], 1.0), above[0] or np.inf])
    return -below, above
