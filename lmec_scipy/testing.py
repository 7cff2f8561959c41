"""Hypothesis strategies and assertions, to run the method's regression checks on your own model.

`assert_run_conditions` checks a whole run of any problem. The other assertions take ``residuals``,
``jac`` and equality ``constraints`` as ``minimize`` does, and make the paper's step at a point. All
raise `lmec_scipy.conditions.ConditionError`, which is an ``AssertionError``. Only the strategies
need Hypothesis.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from ._checks.inspection import acceptance_checks
from ._checks.predictions import prediction_checks, value_noise
from ._checks.step_checks import SVD_SIZE, Reference, enforce, part_checks
from ._linalg.dense import DenseBackend
from ._linalg.matrices import Array
from ._linalg.matrix_free import MatrixFreeBackend
from ._linalg.protocol import Backend
from ._linalg.sparse import SparseBackend
from ._problem.constraints import parse_constraints
from ._problem.functions import Differencing
from ._problem.objective import Objective, SumOfSquares
from ._problem.problem import UserProblem
from ._problem.variables import Variables
from ._run.options import parse_options
from ._scipy.minimize import lmec
from ._solver.acceptance import RHO_1, Acceptance
from ._solver.damping import PaperDamping
from ._solver.model import Damping, Model, Step
from ._solver.scaling import UnitScaling
from ._solver.steps.paper import paper_step
from .conditions import Tally

if TYPE_CHECKING:
    from hypothesis.strategies import DrawFn, SearchStrategy

__all__ = [
    "KINDS",
    "assert_predictions_converge",
    "assert_run_conditions",
    "assert_step_accepted",
    "assert_step_conditions",
    "dampings",
    "jacobians",
    "points",
    "problems",
]

#: The kinds of matrix that `jacobians` draws.
KINDS = "well-conditioned", "ill-conditioned", "rank-deficient", "repeated-row", "sparse", "zero"
_BACKENDS: dict[str, Callable[[], Backend]] = {
    "dense": DenseBackend,
    "sparse": SparseBackend,
    "matrix-free": MatrixFreeBackend,
}
#: An ill-conditioned matrix has singular values over up to this many decades.
_DECADES = 6
#: γ over the Jacobians' squared norms: from where it leads the model, to where rounding does.
_LADDER = 1e1, 1e3, 1e5, 1e7
#: Enough doublings to take γ from the paper's least, 1e-16, past 1e40.
_REJECTIONS = 200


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

    return st.composite(build)()


def assert_run_conditions(
    fun: Callable[..., Any], x0: ArrayLike, **arguments_of_minimize: Any
) -> dict[str, Tally]:
    """Solve a problem with ``check_conditions=True``, so that every step is checked.

    The run need not succeed: the conditions hold on the way to any ending.

    Parameters
    ----------
    fun, x0, **arguments_of_minimize
        As for ``minimize(fun, x0, method=lmec, ...)``, with any bounds, constraints and options.

    Returns
    -------
    dict
        The run's ``result.conditions``: a `lmec_scipy.conditions.Tally` for each condition.

    Examples
    --------
    >>> disc = NonlinearConstraint(lambda x: x @ x, 0, 1)
    >>> tallies = assert_run_conditions(
    ...     lambda x: x - [3, 4], [2.0, 0.0], bounds=[(0.7, None), (None, None)], constraints=disc
    ... )
    >>> tallies["normal_decrease"].count > 0, tallies["tangential_decrease"].margin >= 0
    (True, True)
    """
    if arguments_of_minimize.pop("method", lmec) is not lmec:
        raise ValueError("Only the steps of `lmec` can be checked: leave `method` out.")
    options = {**(arguments_of_minimize.pop("options", None) or {}), "check_conditions": True}
    return minimize(fun, x0, method=lmec, options=options, **arguments_of_minimize).conditions or {}


def assert_step_conditions(
    residuals: Callable[..., Any],
    x: ArrayLike,
    *,
    gamma: float,
    jac: Any = None,
    constraints: Any = (),
    linear_solver: str = "auto",
) -> None:
    """Assert the Cauchy decreases, the bounds on W̃ and the step-size bounds, at x and γ.

    Parameters
    ----------
    residuals, x, jac, constraints, linear_solver
        As for ``minimize(residuals, x, method=lmec, ...)``, with equalities only.
    gamma : float
        The damping.

    Examples
    --------
    >>> circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    >>> assert_step_conditions(lambda x: x - [3, 4], [0.0, 2.0], gamma=0.1, constraints=circle)
    """
    damping, model = _damping(gamma), _linearise(residuals, x, jac, constraints, linear_solver)
    parts = _step(model, damping).parts
    assert parts is not None
    enforce(part_checks(_reference(model), parts, damping))


def assert_predictions_converge(
    residuals: Callable[..., Any],
    x: ArrayLike,
    *,
    jac: Any,
    constraints: Any = (),
    linear_solver: str = "auto",
) -> None:
    """Assert that abs(ared − 2 pred) falls like 1/γ², for the violation and for the Lagrangian.

    With a Jacobian that is wrong along the step, it falls only like 1/γ.

    Parameters
    ----------
    residuals, x, jac, constraints, linear_solver
        As for `assert_step_conditions`. Every Jacobian must be given.

    Examples
    --------
    >>> assert_predictions_converge(np.sin, [1.0, 2.0], jac=lambda x: np.diag(np.cos(x)))
    >>> wrong = lambda x: np.diag(np.sin(x))
    >>> assert_predictions_converge(np.sin, [1.0, 2.0], jac=wrong)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    lmec_scipy.conditions.ConditionError: ...
    """
    model = _linearise(residuals, x, jac, constraints, linear_solver)
    if model.problem.differenced:
        raise ValueError("Give `jac` and every constraint's Jacobian: differences are too coarse.")
    reference = _reference(model)
    for rung in _LADDER:
        gamma = rung * max(1.0, reference.norm, reference.fit_norm) ** 2
        enforce(prediction_checks(model, reference, _step(model, Damping(gamma, gamma))))


def assert_step_accepted(
    residuals: Callable[..., Any],
    x: ArrayLike,
    *,
    gamma: float = 1.0,
    jac: Any = None,
    constraints: Any = (),
    linear_solver: str = "auto",
) -> float:
    """Assert that raising γ after each rejection ends in an accepted step.

    A step that falls short by no more than the functions' rounding counts as accepted, provided
    that the shortfalls were vanishing faster than the steps.

    Parameters
    ----------
    residuals, x, jac, constraints, linear_solver
        As for `assert_step_conditions`.
    gamma : float, optional
        The first damping.

    Returns
    -------
    float
        The last damping.

    Examples
    --------
    >>> assert_step_accepted(lambda x: x - [3, 4], [0.0, 0.0])
    1.0
    """
    damping, model = _damping(gamma), _linearise(residuals, x, jac, constraints, linear_solver)
    rule, reference = Acceptance(literal=True), _reference(model)
    rates: list[float] = []
    for _ in range(_REJECTIONS):
        step, gamma = _step(model, damping), damping.tangential
        decision = rule.judge(model, step, model.problem.evaluate(model.destination(step.move)))
        enforce(acceptance_checks(model, step, decision))
        if decision.accepted:
            return gamma
        shortfalls = np.array([RHO_1 * step.predicted_violation - decision.relaxed_violation, 0.0])
        if decision.relaxed_lagrangian is not None:
            shortfalls[1] = RHO_1 * step.predicted_lagrangian - decision.relaxed_lagrangian
        clear = ~(shortfalls <= value_noise(model, reference, step))
        if not clear.any():
            # Over four doublings, γ times a second-order shortfall falls sixteenfold.
            if len(rates) > 4 and max(rates[-5:]) < 2 * min(rates[-5:]):
                break
            return gamma
        if gamma > max(reference.norm, reference.fit_norm) ** 2:
            rates.append(gamma * shortfalls[clear].max())
        damping = PaperDamping().after(model, step, decision)
    raise AssertionError(
        f"No step was accepted, up to a damping of {damping.tangential:.2g}. "
        "Check the Jacobians with `check_derivatives`."
    )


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


def _limits(size: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Limits around zero, many of them on it. The first is a true inequality."""
    below, above = random.choice([0.0, 0.0, 0.3, 1.0, np.inf], (2, size))
    below[0], above[0] = random.permutation([min(below[0], 1.0), above[0] or np.inf])
    return -below, above


def _damping(gamma: float) -> Damping:
    if not (isinstance(gamma, Real) and 0 < gamma < np.inf):
        raise ValueError(f"`gamma` must be a positive, finite number, not {gamma!r}.")
    return Damping(float(gamma), float(gamma))


def _linearise(residuals: Any, x: Any, jac: Any, constraints: Any, linear_solver: str) -> Model:
    parse_options({"linear_solver": linear_solver}, stacklevel=3)
    variables, differencing = Variables(x, None), Differencing(None, None, None, None, map)
    squares = residuals if isinstance(residuals, SumOfSquares) else SumOfSquares(residuals, jac)
    objective = Objective(
        squares, variables, differencing, args=(), jac=None, hess=None, hessp=None
    )
    parsed = parse_constraints(constraints, variables, differencing)
    problem = UserProblem(objective, parsed, variables, linear_solver)
    if problem.limited:
        raise ValueError(
            "`constraints` must be equalities, as in the paper. To check a problem with "
            "inequalities, solve it with the option check_conditions=True."
        )
    point, backend = problem.start, _BACKENDS[problem.backend]()
    return Model(problem, point, np.zeros(point.rows.size), UnitScaling(point).scale, [], backend)


def _reference(model: Model) -> Reference:
    return Reference(model, svd=model.n + model.violation.size <= SVD_SIZE)


def _step(model: Model, damping: Damping) -> Step:
    step = paper_step(model, damping)
    if step is None:
        raise AssertionError(f"The step at a damping of {damping.tangential:.2g} is not finite.")
    return step
