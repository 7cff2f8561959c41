"""The result of ``least_squares``: SciPy's fields and codes, and error bars on demand."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._api.driver import Outcome
from .._api.results import result_of, state_of
from .._linalg.matrices import Array, Matrix, to_dense
from .._problem.problem import UserProblem
from .._solver.progress import Iterate
from .._solver.status import Status
from .covariance import DENSE_ENTRIES, MANY, Covariance, Linearisation
from .linearise import active_mask, linearise
from .problem import FitProblem, RobustPoint, RobustProblem, scale_rows, with_influence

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


class FitResult(OptimizeResult):
    """An ``OptimizeResult`` that can also give the uncertainty of its ``x``."""

    def __init__(self, fields: Any = (), linearisation: Linearisation | None = None) -> None:
        super().__init__(fields)
        # Plain assignment would make these fields, and print them.
        object.__setattr__(self, "_linearisation", linearisation)
        object.__setattr__(self, "_factorised", None)

    def covariance(self, indices: Any = None, *, absolute_sigma: bool = False) -> Array:
        """Return the covariance matrix of the parameters, on the constraints that are active.

        Parameters
        ----------
        indices : int, slice, or array_like of int or bool, optional
            The parameters wanted; all by default. For a large sparse problem each costs a solve.
        absolute_sigma : bool, optional
            True if the residuals are already divided by their standard deviations. By default
            their common variance is estimated, as ``2 * cost / degrees_of_freedom()``.

        Returns
        -------
        ndarray, shape (k, k)
            Zero for a parameter that is fixed or held by a bound. Infinite, with an
            ``OptimizeWarning``, for one that the data do not determine.

        Examples
        --------
        Three angles of a triangle, each measured to one degree:

        >>> from scipy.optimize import LinearConstraint
        >>> from lmec_scipy import least_squares
        >>> closed = LinearConstraint([1, 1, 1], 180, 180)
        >>> fit = least_squares(lambda x: x - [61, 59, 63], [60, 60, 60], constraints=closed)
        >>> fit.covariance([0, 1], absolute_sigma=True).round(3)
        array([[ 0.667, -0.333],
               [-0.333,  0.667]])
        """
        chosen = self._chosen(indices)
        return self._covariance().of(chosen, absolute_sigma, diagonal=False, stacklevel=2)

    def standard_errors(self, indices: Any = None, *, absolute_sigma: bool = False) -> Array:
        """Return the roots of the diagonal of `covariance`, without forming the matrix.

        Parameters
        ----------
        indices, absolute_sigma
            As for `covariance`.

        Returns
        -------
        ndarray, shape (k,)

        Examples
        --------
        The standard error of a mean:

        >>> from lmec_scipy import least_squares
        >>> least_squares(lambda x: x - [1.0, 3.0], 0.0).standard_errors().round(6)
        array([1.])
        """
        chosen = self._chosen(indices)
        return np.sqrt(self._covariance().of(chosen, absolute_sigma, diagonal=True, stacklevel=2))

    def degrees_of_freedom(self) -> int:
        """Return the number of residuals, less that of the directions which they determine.

        Returns
        -------
        int
            What Student's t and chi-squared take for this fit.

        Examples
        --------
        >>> from lmec_scipy import least_squares
        >>> least_squares(lambda x: x - [1.0, 3.0, 8.0], 0.0).degrees_of_freedom()
        2
        """
        return self._covariance().degrees_of_freedom

    def _covariance(self) -> Covariance:
        if self._factorised is None:
            object.__setattr__(self, "_factorised", Covariance(self._linearisation))
        return self._factorised

    def _chosen(self, indices: Any) -> Array:
        size = self._linearisation.size
        if indices is None and size > MANY:
            raise ValueError(
                f"There are {size} parameters, and each costs a solve. Choose some with `indices`, "
                "or pass `indices=slice(None)` to have them all."
            )
        key = slice(None) if indices is None else indices
        try:
            return np.arange(size)[list(key) if isinstance(key, tuple) else key].ravel()
        except IndexError as error:
            raise IndexError(f"`indices` must pick from {size} parameters: {error}") from None

    def __dir__(self) -> list[str]:
        return [*self, "covariance", "degrees_of_freedom", "standard_errors"]

    def __reduce__(self) -> tuple[Any, ...]:
        at = self._linearisation
        at = replace(at, fit=_portable(at.fit), constraints=_portable(at.constraints))
        return FitResult, ({name: _portable(value) for name, value in self.items()}, at)


def _portable(value: Any) -> Any:
    """An operator holds functions, which do not pickle; a small one is kept as its entries."""
    if not isinstance(value, LinearOperator):
        return value
    rows, columns = value.shape
    return to_dense(value) if 0 < max(rows, columns) * columns <= DENSE_ENTRIES else None


def fit_state(problem: UserProblem, iterate: Iterate) -> OptimizeResult:
    """`state_of`, with ``fun``, ``cost`` and ``nfev`` as ``least_squares`` means them."""
    assert isinstance(problem, FitProblem)
    state, point = state_of(problem, iterate), iterate.point
    residuals = (point.raw if isinstance(point, RobustPoint) else point).residuals
    offset = problem.loss.offset if isinstance(problem, RobustProblem) else 0.0
    state.update(fun=np.array(residuals), cost=state.fun + offset, nfev=problem.nfev)
    del state["residuals"]
    return state


def fit_result(outcome: Outcome, kind: str) -> FitResult:
    """`kind` is the form that ``jac`` should have: "dense", "sparse" or "operator"."""
    problem, iterate, point = outcome.problem, outcome.iterate, outcome.iterate.point
    variables, function = problem.variables, problem.objective.function
    general = result_of(replace(outcome, iterate=replace(iterate, point=with_influence(point))))
    state = fit_state(problem, iterate)

    weights, fit = np.ones(state.fun.size), point.residual_jacobian
    if isinstance(point, RobustPoint):
        weights = point.softened.weight
        fit = scale_rows(point.raw.residual_jacobian, weights)
    whole = fit
    if variables.free is not None:
        whole = _with_fixed_columns(fit, variables.free, variables.size)
        if not function.differenced:
            whole = scale_rows(function.given_jacobian(point.x), weights)

    at = linearise(outcome, fit, weights)
    fields = {name: value for name, value in general.items() if name not in ("residuals", "nhev")}
    fields.update(
        {name: state[name] for name in ("fun", "cost", "nfev")},
        jac=_as_kind(whole, kind),
        njev=function.njev,
        active_mask=active_mask(outcome),
        status=CODES[outcome.status],
    )
    if outcome.status is Status.MAX_EVALUATIONS:
        fields["message"] = OUT_OF_EVALUATIONS
    return FitResult(fields, at)


def _with_fixed_columns(fit: Matrix, free: Array, size: int) -> Matrix:
    """No difference can be taken along a fixed variable, so its column is left empty."""
    spread = sp.csr_array(sp.identity(size))[free]
    return fit @ (aslinearoperator(spread) if isinstance(fit, LinearOperator) else spread)


def _as_kind(matrix: Matrix, kind: str) -> Matrix:
    """A copy in the user's own form, whichever the solver worked in."""
    if kind == "operator" or isinstance(matrix, LinearOperator):
        return aslinearoperator(matrix)
    if kind == "sparse" or (sp.issparse(matrix) and np.prod(matrix.shape) > DENSE_ENTRIES):
        return sp.csr_array(matrix, copy=True)
    return np.array(to_dense(matrix))
