"""A solution as a result, with the fields of SciPy's ``least_squares``."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._inference.covariance import Linearisation
from .._inference.jacobians import DENSE_ENTRIES, is_tall, kept, triangle
from .._inference.linearise import active_mask, linearise
from .._linalg.matrices import Array, Matrix, to_dense
from .._model.description import Description
from .._model.likelihood import likelihood_of
from .._model.losses import Deviance
from .._model.noise import Counts
from .._model.problem import RobustPoint, scale_rows, with_influence
from .._model.refit import Refit
from .._model.solve import CODES, Solution
from .._model.starts import solve_best
from .._run.report import print_summary
from .._run.results import result_of
from .._solver.status import Status
from .result import FitResult

#: Up to this many entries in its Jacobian, a result may hold on to the run until it is asked.
SMALL = 10**4
ZERO_MEAN = (
    "With counts, the mean of an empty bin has most likely reached zero, which it may not pass. "
    "State that edge as a bound or a constraint, such as a background of at least 0."
)


def solved(description: Description, kind: type[FitResult] = FitResult, **more: Any) -> Any:
    """The result of solving it, as from `fit_result`. Ctrl-C goes on with the best one so far."""
    try:
        solution = solve_best(description)
    except KeyboardInterrupt as stop:
        give_result(stop, kind, **more)
        raise
    return fit_result(solution, kind, **more)


def give_result(stop: KeyboardInterrupt, kind: type[FitResult] = FitResult, **more: Any) -> None:
    """Turns the `Solution` that an interrupt carries as its ``result`` into the user's kind."""
    if isinstance(best := getattr(stop, "result", None), Solution):
        vars(stop).update(result=fit_result(best, kind, **more))


def fit_result(
    solution: Solution,
    kind: type[FitResult] = FitResult,
    *,
    fields: dict[str, Any] | None = None,
    linearisation: Linearisation | None = None,
    **more: Any,
) -> Any:
    """A result of class `kind`, which also takes `more`. `fields` are added to SciPy's."""
    description, point = solution.description, solution.outcome.iterate.point
    jacobian = point.residual_jacobian
    if isinstance(point, RobustPoint):
        jacobian = scale_rows(point.raw.residual_jacobian, point.softened.weight)
    jacobian = kept(jacobian)
    every = _fields(solution, jacobian)
    if isinstance(description.noise, Counts):
        every.update(_of_counts(description.noise, every))
    every.update(solution.search or {}, **(fields or {}))
    source: Any = linearisation or partial(linearisation_of, solution, jacobian)
    explicit = isinstance(jacobian, np.ndarray) and isinstance(point.jacobian, np.ndarray)
    if linearisation is None and not (explicit and jacobian.size + point.jacobian.size <= SMALL):
        source = source()
    if description.settings.summary:
        print_summary(every, every["cost"], description.settings.options)
    more.setdefault("refit", Refit(description))
    parameters, noise = description.parameters, description.noise
    likelihood = likelihood_of(noise, description.sets, parameters.priors)
    return kind(every, source, parameters.names, noise.absolute, likelihood, **more)


def linearisation_of(solution: Solution, jacobian: Matrix | None = None) -> Linearisation:
    """What the error bars need. `jacobian` is that of the plain residuals, if already `kept`."""
    description, outcome = solution.description, solution.outcome
    noise, point = description.noise, outcome.iterate.point
    assert point.residuals is not None
    weights, cost = np.ones(point.residuals.size), float(point.cost)
    if isinstance(point, RobustPoint):
        weights, cost = noise.information(point.softened, cost, description.priors, point.x.size)
        jacobian = kept(scale_rows(point.raw.residual_jacobian, weights))
    elif jacobian is None:
        jacobian = kept(point.residual_jacobian)
    return replace(
        linearise(outcome, jacobian, weights),
        cost=cost,
        fit=triangle(jacobian) if is_tall(jacobian) else jacobian,
        constraints=kept(point.jacobian),
        residuals=noise.observations(weights.size),
    )


def _fields(solution: Solution, jacobian: Matrix) -> dict[str, Any]:
    outcome = solution.outcome
    iterate, point = outcome.iterate, outcome.iterate.point
    variables, function = outcome.problem.variables, outcome.problem.objective.function
    general = outcome
    if isinstance(point, RobustPoint):
        general = replace(outcome, iterate=replace(iterate, point=with_influence(point)))
    fields = dict(result_of(general))
    del fields["residuals"], fields["nhev"]

    if variables.free is not None and (whole := function.whole_jacobian(point.x)) is not None:
        if isinstance(point, RobustPoint):
            whole = scale_rows(whole, point.softened.weight)
        jacobian = kept(whole)
    elif variables.free is not None:
        jacobian = _with_fixed_columns(jacobian, variables.free, variables.size)
    elif not (is_tall(jacobian) or isinstance(jacobian, LinearOperator)):
        jacobian = jacobian.copy()  # The user may change ``jac``; the error bars must not follow.
    fields.update(
        fun=solution.residuals.copy(),
        cost=solution.cost,
        nfev=solution.nfev,
        jac=_as_kind(jacobian, solution.kind),
        njev=function.njev,
        active_mask=active_mask(outcome),
        status=CODES[outcome.status],
        message=solution.message,
    )
    return fields


def _of_counts(noise: Counts, fields: dict[str, Any]) -> dict[str, Any]:
    """``fun`` as the model less the counts, and the likeliest cure for a stall."""
    assert isinstance(noise.loss, Deviance)
    at_zero = fields["status"] == CODES[Status.STALLED] and not noise.loss.counts.all()
    message = f"{fields['message']} {ZERO_MEAN}" if at_zero else fields["message"]
    return {"fun": noise.misfits(fields["fun"]), "message": message}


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
