"""Solves a description. Every fit, and every step of a profile, goes through here."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array, largest
from .._problem.objective import SumOfSquares
from .._problem.problem import UserProblem
from .._problem.variables import Variables
from .._run import driver
from .._run.callbacks import observer_for
from .._run.messages import conflict_of, message_of
from .._run.results import state_of
from .._solver.progress import Iterate
from .._solver.status import Status
from .description import Description
from .noise import Noise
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
    run: driver.Solve | _Ended
    #: The form in which the user has the Jacobian: "dense", "sparse" or "operator".
    kind: str
    #: The fields that a search from many starts adds to the result.
    search: Mapping[str, Any] | None = None

    @property
    def outcome(self) -> driver.Outcome:
        return self.run.outcome

    @property
    def success(self) -> bool:
        return self.run.answer is not None or self.outcome.status is Status.SUCCESS

    @property
    def x(self) -> Array:
        if isinstance(run := self.run, driver.Solve) and run.answer is not None:
            return run.variables.expand(run.answer.visit.known.x)
        return self.outcome.problem.variables.expand(self.outcome.iterate.point.x)

    @property
    def residuals(self) -> Array:
        """Before any loss."""
        return _raw_residuals(self.outcome.iterate)

    @property
    def cost(self) -> float:
        return _cost(self.outcome.problem, self.outcome.iterate)

    @property
    def plain_linearisation(self) -> tuple[Array, Any] | None:
        """The residuals and their Jacobian, from the kernel, with no loss and nothing fixed."""
        run, noise = self.run, self.description.noise
        if not isinstance(run, driver.Solve) or run.answer is None or noise.loss is not None:
            return None
        known = run.answer.visit.known
        return (known.values[0], known.jacobians[0]) if run.variables.free is None else None

    @property
    def plain_covariance(self) -> Array | None:
        """From the kernel, if the noise is normal and can be measured, and no bound holds."""
        run, noise = self.run, self.description.noise
        if not isinstance(run, driver.Solve) or run.answer is None or noise.loss is not None:
            return None
        (visit, covariance, rank, _), variables = run.answer, run.variables
        if visit.step.sides is not None and np.count_nonzero(visit.step.sides):
            return None
        if not noise.absolute:
            if (freedom := noise.observations(visit.known.values[0].size) - rank) <= 0:
                return None
            covariance = covariance * (2 * visit.cost / freedom)
        covariance = 0.5 * (covariance + covariance.T)
        if variables.free is None:
            return covariance
        whole = np.zeros((variables.size, variables.size))
        whole[np.ix_(variables.free, variables.free)] = covariance
        return whole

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
        return message_of(
            self.outcome, conflict_of(self.outcome), self.description.parameters.names
        )

    @property
    def warm_start(self) -> dict[str, Any]:
        """What the option of that name reads from a result."""
        outcome = self.outcome
        multipliers = [outcome.iterate.multipliers[rows] for rows in outcome.problem.slices]
        return {"v": multipliers, "history": outcome.history, "curvature": outcome.curvature}


def solve(description: Description) -> Solution:
    """A ``KeyboardInterrupt`` goes on with the best solution so far as its ``result``."""
    parameters, settings, loss = description.parameters, description.settings, description.loss
    residuals, max_nfev = description.residuals, settings.max_nfev
    jacobian = residuals.jacobian and _Jacobian(residuals.jacobian)
    pose = partial(RobustProblem, loss=loss) if loss else FitProblem
    differenced_kind = "dense" if settings.options.jac_sparsity is None else "sparse"
    try:
        run = driver.Solve(
            SumOfSquares(residuals, jacobian),
            Variables.checked(parameters.start, parameters.lower, parameters.upper),
            description.constraints,
            settings.options,
            observer_for(settings.callback, partial(_state, description.noise), trust_constr=False),
            partial(pose, max_nfev=max_nfev),
            loss,
            max_nfev,
            jac=None if jacobian else settings.scheme,
        )
    except KeyboardInterrupt as stop:
        if isinstance(best := getattr(stop, "result", None), driver.Outcome):
            kind = jacobian.kind if jacobian else differenced_kind
            vars(stop).update(result=Solution(description, _Ended(best), kind))
        raise
    return Solution(description, run, jacobian.kind if jacobian else differenced_kind)


class _Ended(NamedTuple):
    """Stands for a run that did not return."""

    outcome: driver.Outcome
    answer: None = None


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


def _state(noise: Noise, problem: UserProblem, iterate: Iterate) -> OptimizeResult:
    """For a callback, with ``fun``, ``cost`` and ``nfev`` as ``least_squares`` means them."""
    assert isinstance(problem, FitProblem)
    state, cost = state_of(problem, iterate), _cost(problem, iterate)
    state.update(fun=noise.misfits(_raw_residuals(iterate)).copy(), cost=cost, nfev=problem.nfev)
    del state["residuals"]
    return state


def _raw_residuals(iterate: Iterate) -> Array:
    point = iterate.point.raw if isinstance(iterate.point, RobustPoint) else iterate.point
    assert point.residuals is not None
    return point.residuals


def _cost(problem: UserProblem, iterate: Iterate) -> float:
    offset = problem.loss.offset if isinstance(problem, RobustProblem) else 0.0
    return float(iterate.point.cost) + offset
