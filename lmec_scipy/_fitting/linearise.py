"""What a run leaves for the error bars: its Jacobians, their errors and the active limits."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._api.driver import Outcome
from .._linalg.matrices import Array, Matrix, Norms
from .covariance import Limits, Linearisation


def active_mask(outcome: Outcome) -> Array:
    """-1 or 1 for each variable that is on its lower or upper bound."""
    variables = outcome.problem.variables
    x = variables.expand(_on_active_bounds(outcome))
    return np.where(x == variables.all_lower, -1, x == variables.all_upper)


def _on_active_bounds(outcome: Outcome) -> Array:
    """x, with each variable on the bound that holds it, even where the model is undefined there."""
    problem, sides = outcome.problem, outcome.iterate.just_inside
    return np.select(
        [sides < 0, sides > 0], [problem.lower, problem.upper], outcome.iterate.point.x
    )


def linearise(outcome: Outcome, fit: Matrix, weights: Array) -> Linearisation:
    problem, point, y = outcome.problem, outcome.iterate.point, outcome.iterate.multipliers
    variables, differences, n = (
        problem.variables,
        problem.objective.function.differences,
        point.x.size,
    )
    fit_error = np.zeros(n)
    if differences:
        fit_error = Norms(differences.errors()).of_columns(weights)
    errors = [
        sp.csr_array(
            c.function.differences.errors() if c.function.differences else (s.stop - s.start, n)
        )
        for c, s in zip(problem.constraints, problem.slices, strict=True)
    ]
    error = sp.csr_array(sp.vstack(errors) if errors else (0, n))
    if not isinstance(point.jacobian, LinearOperator):
        # A difference that came out as zero is a variable that the row does not hold.
        error = sp.csr_array(error.multiply(sp.csr_array(point.jacobian != 0)))
    bound_multipliers = -(point.gradient + point.jacobian.T @ y)
    return Linearisation(
        size=variables.size,
        free=np.arange(n) if variables.free is None else variables.free,
        cost=float(point.cost),
        bounds=Limits(_on_active_bounds(outcome), problem.lower, problem.upper, bound_multipliers),
        rows=Limits(point.rows, problem.row_lower, problem.row_upper, y),
        fit=fit,
        constraints=point.jacobian,
        fit_error=fit_error,
        constraint_error=error,
    )
