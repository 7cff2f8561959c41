"""What a run leaves for the error bars: its Jacobians, their errors and the active limits."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._derivatives.protocol import BudgetSpent
from .._linalg.matrices import Array, Matrix, Norms, norm, to_dense
from .._problem.problem import UserProblem
from .._run.driver import Outcome
from .covariance import Limits, Linearisation
from .flatness import hidden_error


def active_mask(outcome: Outcome) -> Array:
    """-1 or 1 for each variable that is on its lower or upper bound."""
    variables = outcome.problem.variables
    x = variables.expand(_on_active_bounds(outcome))
    return np.where(x == variables.all_lower, -1, x == variables.all_upper)


def _on_active_bounds(outcome: Outcome) -> Array:
    """x, with each variable on the bound that holds it, even where the model is undefined there."""
    problem, sides, x = outcome.problem, outcome.iterate.just_inside, outcome.iterate.point.x
    if not np.count_nonzero(sides):
        return x
    return np.where(sides < 0, problem.lower, np.where(sides > 0, problem.upper, x))


def linearise(outcome: Outcome, fit: Matrix, weights: Array) -> Linearisation:
    problem, point, y = outcome.problem, outcome.iterate.point, outcome.iterate.multipliers
    variables, derivatives, n = (
        problem.variables,
        problem.objective.function.derivatives,
        point.x.size,
    )
    errors, noise = derivatives.errors(), derivatives.noise * weights
    fit_error = np.zeros(n) if errors is None else Norms(errors).of_columns(weights)
    if errors is not None and isinstance(fit, np.ndarray) and not point.rows.size:
        cost, path = partial(_cost_at, problem), outcome.iterate.path
        fit_error = hidden_error(fit, fit_error, point.x, cost, point.cost, path)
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
        constraint_error=_constraint_error(problem, point.jacobian),
        noise=float(norm(noise) / noise.size**0.5),
    )


def _cost_at(problem: UserProblem, x: Array) -> float:
    """Infinite outside the bounds, the model's domain or the budget of calls."""
    if not ((problem.lower < x) & (x < problem.upper)).all():
        return np.inf
    try:
        with np.errstate(all="ignore"):
            return problem.evaluate(x).cost
    except (ValueError, ArithmeticError, BudgetSpent):
        return np.inf


def _constraint_error(problem: UserProblem, jacobian: Matrix) -> Matrix:
    """A difference that came out as zero is a variable that the row does not hold."""
    pairs = zip(problem.constraints, problem.slices, strict=True)
    parts = [(each.function.derivatives.errors(), rows) for each, rows in pairs]
    if isinstance(jacobian, np.ndarray):
        error = np.zeros(jacobian.shape)
        for part, rows in parts:
            if part is not None:
                error[rows] = to_dense(part)
        return error * (jacobian != 0)
    n = jacobian.shape[1]
    blocks = [sp.csr_array((rows.stop - rows.start, n) if e is None else e) for e, rows in parts]
    whole = sp.csr_array(sp.vstack(blocks) if blocks else (0, n))
    if isinstance(jacobian, LinearOperator):
        return whole
    return sp.csr_array(whole.multiply(sp.csr_array(jacobian != 0)))
