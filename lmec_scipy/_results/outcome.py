"""A run's iterates and outcome with the fields and codes of SciPy's ``least_squares``."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._inference.jacobians import DENSE_ENTRIES, is_tall, kept, triangle
from .._inference.linearise import active_mask, linearise
from .._linalg.matrices import Array, Matrix, to_dense
from .._model.problem import FitProblem, RobustPoint, RobustProblem, scale_rows, with_influence
from .._problem.problem import UserProblem
from .._run.driver import Outcome
from .._run.results import result_of, state_of
from .._solver.progress import Iterate
from .._solver.status import Status
from .result import FitResult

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


def fit_state(problem: UserProblem, iterate: Iterate) -> OptimizeResult:
    """`state_of`, with ``fun``, ``cost`` and ``nfev`` as ``least_squares`` means them."""
    assert isinstance(problem, FitProblem)
    state, point = state_of(problem, iterate), iterate.point
    residuals = (point.raw if isinstance(point, RobustPoint) else point).residuals
    offset = problem.loss.offset if isinstance(problem, RobustProblem) else 0.0
    state.update(fun=np.array(residuals), cost=state.fun + offset, nfev=problem.nfev)
    del state["residuals"]
    return state


def fit_result(outcome: Outcome, kind: str, names: tuple[str, ...] | None) -> FitResult:
    """`kind` is the form that ``jac`` should have: "dense", "sparse" or "operator"."""
    problem, iterate, point = outcome.problem, outcome.iterate, outcome.iterate.point
    variables, function = problem.variables, problem.objective.function
    general = result_of(replace(outcome, iterate=replace(iterate, point=with_influence(point))))
    del general["residuals"], general["nhev"]
    state = fit_state(problem, iterate)

    weights, fit = np.ones(state.fun.size), point.residual_jacobian
    if isinstance(point, RobustPoint):
        weights = point.softened.weight
        fit = scale_rows(point.raw.residual_jacobian, weights)
    whole = fit = kept(fit)
    if variables.free is not None and function.differenced:
        whole = _with_fixed_columns(fit, variables.free, variables.size)
    elif variables.free is not None:
        whole = kept(scale_rows(function.given_jacobian(point.x), weights))

    at = linearise(outcome, fit, weights)
    at = replace(at, constraints=kept(at.constraints))
    if is_tall(fit):
        at = replace(at, fit=triangle(fit), residuals=len(fit))
    elif whole is fit and not isinstance(fit, LinearOperator):
        whole = fit.copy()  # The user may change ``jac``, and the error bars must not follow.
    fields = dict(general)
    fields.update(
        {name: state[name] for name in ("fun", "cost", "nfev")},
        jac=_as_kind(whole, kind),
        njev=function.njev,
        active_mask=active_mask(outcome),
        status=CODES[outcome.status],
    )
    if outcome.status is Status.MAX_EVALUATIONS:
        fields["message"] = OUT_OF_EVALUATIONS
    return FitResult(fields, at, names)


def _with_fixed_columns(fit: Matrix, free: Array, size: int) -> Matrix:
    """No difference can be taken along a fixed variable, so its column is left empty."""
    spread = sp.csr_array(sp.identity(size))[free]
    return fit @ (aslinearoperator(spread) if isinstance(fit, LinearOperator) else spread)


def _as_kind(matrix: Matrix, kind: str) -> Matrix:
    """In the user's own form, whichever the solver worked in."""
    if kind == "operator" or isinstance(matrix, LinearOperator):
        return aslinearoperator(matrix)
    if kind == "sparse" or (sp.issparse(matrix) and np.prod(matrix.shape) > DENSE_ENTRIES):
        return sp.csr_array(matrix)
    return to_dense(matrix)
