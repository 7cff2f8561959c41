"""Hypothesis strategies and assertions, to run the method's regression checks on your own model.

`assert_run_conditions` checks a whole run of any problem. The other assertions take ``residuals``,
``jac`` and equality ``constraints`` as ``minimize`` does, and make the paper's step at a point. All
raise `lmec_scipy.conditions.ConditionError`, which is an ``AssertionError``. Only the strategies
need Hypothesis.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from ._checks.inspection import acceptance_checks
from ._checks.predictions import prediction_checks, value_noise
from ._checks.step_checks import SVD_SIZE, Reference, enforce, part_checks
from ._checks.strategies import KINDS, dampings, jacobians, points, problems
from ._linalg.dense import DenseBackend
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

_BACKENDS: dict[str, Callable[[], Backend]] = {
    "dense": DenseBackend,
    "sparse": SparseBackend,
    "matrix-free": MatrixFreeBackend,
}
#: γ over the Jacobians' squared norms: from where it leads the model, to where rounding does.
_LADDER = 1e1, 1e3, 1e5, 1e7
#: Enough doublings to take γ from the paper's least, 1e-16, past 1e40.
_REJECTIONS = 200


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
    >>> from scipy.optimize import NonlinearConstraint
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
    >>> from scipy.optimize import NonlinearConstraint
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
