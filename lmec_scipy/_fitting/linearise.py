"""What a run leaves for the error bars: its Jacobians, their errors and the active limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._api.driver import Outcome
from .._linalg.matrices import Array, Matrix, Norms
from .covariance import Limits, Linearisation


def active_mask(outcome: Outcome) -> Array:
    """-1 or 1 for each variable that is on its lower or upper bound."""
    variables = outcome.problem.variables
    x = variables.expand(outcome.iterate.point.x)
    return np.where(x == variables.all_lower, -1, x == variables.all_upper)


def linearise(outcome: Outcome, fit: Matrix, weights: Array) -> Linearisation:
    problem, point, y = outcome.problem, outcome.iterate.point, outcome.iterate.multipliers
    variables, differences, n = (
        problem.variables,
        problem.objective.function.differences,
        point.x.size,
    )
    fit_error = np.zeros(n)
    if differences:
        fit_error = Norms(_entry_errors(differences)).of_columns(weights)
    errors = [
        sp.csr_array(
            _entry_errors(c.function.differences)
            if c.function.differences
            else (s.stop - s.start, n)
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
        bounds=Limits(point.x, problem.lower, problem.upper, bound_multipliers),
        rows=Limits(point.rows, problem.row_lower, problem.row_upper, y),
        fit=fit,
        constraints=point.jacobian,
        fit_error=fit_error,
        constraint_error=error,
    )


def _entry_errors(differences: Any) -> Matrix:
    errors = differences.entry_errors()
    if not sp.issparse(errors):
        return np.nan_to_num(errors, posinf=0.0)
    errors = sp.csr_array(errors)
    errors.data = np.nan_to_num(errors.data, posinf=0.0)
    return errors
