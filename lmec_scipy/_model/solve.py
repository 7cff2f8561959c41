"""Solves a description. Every fit, and every step of a profile, goes through here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array, largest
from .._problem.objective import SumOfSquares
from .._problem.problem import UserProblem
from .._run import driver
from .._run.callbacks import observer_for
from .._run.messages import conflict_of, message_of
from .._run.results import state_of
from .._solver.progress import Iterate
from .._solver.status import Status
from .description import Description
from .problem import FitProblem, RobustPoint, RobustProblem

#: SciPy's codes down to -2. Success is always 1, since a small step or decrease alone is none.
CODES = {
    Status.SUCCESS: 1,
    Status.MAX_ITERATIONS: 0,
    Status.MAX_EVALUATIONS: 0,
    Status.MAX_TIME: 0,
    Status.CALLBACK: -2,
    Status.INFEASIBLE: -3,
    Status.STALLED: -4,
    Status.UNBOUNDED: -5,
}
OUT_OF_EVALUATIONS = (
    "The limit on function evaluations was reached. Raise `max_nfev` or `maxfev`, or go on from "
    "this result's x."
)


@dataclass(frozen=True)
class Solution:
    """How a run ended. It costs nothing to make; a result is built from it if one is wanted."""

    description: Description
    outcome: driver.Outcome
    #: The form in which the user has the Jacobian: "dense", "sparse" or "operator".
    kind: str

    @property
    def success(self) -> bool:
        return self.outcome.status is Status.SUCCESS

    @property
    def x(self) -> Array:
        return self.outcome.problem.variables.expand(self.outcome.iterate.point.x)

    @property
    def residuals(self) -> Array:
        """Before any loss."""
        return _raw_residuals(self.outcome.iterate)

    @property
    def cost(self) -> float:
        return _cost(self.outcome.problem, self.outcome.iterate)

    @property
    def nfev(self) -> int:
        """Not counting those for differences."""
        assert isinstance(self.outcome.problem, FitProblem)
        return self.outcome.problem.nfev

    @property
    def constr_violation(self) -> float:
        return float(largest(self.outcome.iterate.point.violation))

    @property
    def message(self) -> str:
        if self.outcome.status is Status.MAX_EVALUATIONS:
            return OUT_OF_EVALUATIONS
        return message_of(self.outcome, conflict_of(self.outcome))

    @property
    def warm_start(self) -> dict[str, Any]:
        """What the option of that name reads from a result."""
        outcome = self.outcome
        multipliers = [outcome.iterate.multipliers[rows] for rows in outcome.problem.slices]
        return {"v": multipliers, "history": outcome.history, "curvature": outcome.curvature}


def solve(description: Description) -> Solution:
    parameters, settings, loss = description.parameters, description.settings, description.loss
    residuals = description.residuals
    jacobian = residuals.jacobian and _Jacobian(residuals.jacobian)
    pose = partial(RobustProblem, loss=loss) if loss else FitProblem
    bounded = (np.isfinite(parameters.lower) | np.isfinite(parameters.upper)).any()
    outcome = driver.solve(
        SumOfSquares(residuals, jacobian),
        parameters.start,
        parameters.bounds if bounded else None,
        description.constraints,
        settings.options,
        observer_for(settings.callback, _state, trust_constr=False),
        pose=partial(pose, max_nfev=settings.max_nfev),
        jac=None if jacobian else settings.scheme,
    )
    differenced_kind = "dense" if settings.options.jac_sparsity is None else "sparse"
    return Solution(description, outcome, jacobian.kind if jacobian else differenced_kind)


class _Jacobian:
    """A given Jacobian. `kind` is the form in which it comes."""

    def __init__(self, jac: Callable[[Array], Any]) -> None:
        self._jac, self.kind = jac, "dense"

    def __call__(self, x: Array) -> Any:
        matrix = self._jac(x)
        if getattr(matrix, "ndim", 2) > 2:
            raise ValueError(f"`jac` returned shape {matrix.shape}; it must return a matrix.")
        explicit = "dense" if type(matrix) is np.ndarray or not sp.issparse(matrix) else "sparse"
        self.kind = "operator" if isinstance(matrix, LinearOperator) else explicit
        return matrix


def _state(problem: UserProblem, iterate: Iterate) -> OptimizeResult:
    """For a callback, with ``fun``, ``cost`` and ``nfev`` as ``least_squares`` means them."""
    assert isinstance(problem, FitProblem)
    state, cost = state_of(problem, iterate), _cost(problem, iterate)
    state.update(fun=_raw_residuals(iterate).copy(), cost=cost, nfev=problem.nfev)
    del state["residuals"]
    return state


def _raw_residuals(iterate: Iterate) -> Array:
    point = iterate.point.raw if isinstance(iterate.point, RobustPoint) else iterate.point
    assert point.residuals is not None
    return point.residuals


def _cost(problem: UserProblem, iterate: Iterate) -> float:
    offset = problem.loss.offset if isinstance(problem, RobustProblem) else 0.0
    return float(iterate.point.cost) + offset
