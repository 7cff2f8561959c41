"""Iterates and outcomes as ``OptimizeResult`` objects, in the user's variables and conventions."""

from __future__ import annotations

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.matrices import Array, largest
from .._problem.problem import UserProblem
from .._solver.progress import Iterate
from .._solver.status import Status
from .driver import Outcome
from .messages import conflict_of, message_of


def state_of(problem: UserProblem, iterate: Iterate) -> OptimizeResult:
    """What is known at any iterate without another call of the user's functions."""
    point, function = iterate.point, problem.objective.function
    state = OptimizeResult(
        x=problem.variables.expand(point.x),
        fun=float(point.cost),
        nit=iterate.number,
        niter=iterate.number,
        nfev=function.nfev,
        njev=function.njev,
        constr_violation=float(largest(point.violation)),
        optimality=float(iterate.optimality),
        constr=[point.rows[rows].copy() for rows in problem.slices],
        v=[iterate.multipliers[rows].copy() for rows in problem.slices],
    )
    if point.residuals is not None:
        state["residuals"] = point.residuals.copy()
    return state


def full_state_of(problem: UserProblem, iterate: Iterate) -> OptimizeResult:
    """`state_of`, with the gradients and the multipliers of SLSQP and trust-constr."""
    gradient, jty = _gradients(problem, iterate)
    result, variables = state_of(problem, iterate), problem.variables
    x, lagrangian = result.x, gradient + jty
    held = np.where(lagrangian > 0, x == variables.all_lower, x == variables.all_upper)
    if np.any(sides := iterate.just_inside):
        held[slice(None) if variables.free is None else variables.free] |= sides != 0
    unbalanced = np.where(held, 0.0, lagrangian)
    if variables.bounds_given:
        result.v.append(np.where(held, -lagrangian, 0.0))
        result.constr.append(x.copy())
    result.update(
        jac=gradient,
        grad=gradient.copy(),
        lagrangian_grad=unbalanced,
        optimality=float(largest(unbalanced)),
        multipliers=_slsqp_multipliers(problem, iterate.multipliers),
        nhev=problem.objective.nhev,
        nprod=problem.products.count,
        linear_solver=problem.backend,
    )
    return result


def result_of(outcome: Outcome) -> OptimizeResult:
    result, conflict = full_state_of(outcome.problem, outcome.iterate), conflict_of(outcome)
    result.update(
        success=outcome.status is Status.SUCCESS,
        status=outcome.status,
        message=message_of(outcome, conflict),
        conflict=conflict,
        execution_time=outcome.seconds,
        history=outcome.history,
        # SciPy cannot print a result that holds an empty dict.
        curvature=outcome.curvature or None,
    )
    if outcome.conditions is not None:
        result["conditions"] = outcome.conditions or None
    return result


def _gradients(problem: UserProblem, iterate: Iterate) -> tuple[Array, Array]:
    """∇f and Jᵀy over all the variables. No difference can be taken along a fixed one: NaN."""
    point, multipliers, variables = iterate.point, iterate.multipliers, problem.variables
    gradient, jty = point.gradient.copy(), point.jacobian.T @ multipliers
    if variables.free is None:
        return gradient, jty
    weights = [np.ones(1) if point.residuals is None else point.residuals]
    weights += [multipliers[rows] for rows in problem.slices]
    whole = np.full((len(weights), variables.size), np.nan)
    for row, function, weight in zip(whole, problem.functions, weights, strict=True):
        if (jacobian := function.whole_jacobian(point.x)) is not None:
            row[:] = jacobian.T @ weight
    whole_gradient, whole_jty = whole[0], whole[1:].sum(axis=0)
    whole_gradient[variables.free], whole_jty[variables.free] = gradient, jty
    return whole_gradient, whole_jty


def _slsqp_multipliers(problem: UserProblem, multipliers: Array) -> Array:
    """For L = f - λᵀc, in SLSQP's order.

    Equalities come first; then each constraint's lower limits and upper limits. The inequalities
    of a constraint that also has equalities come last of all.
    """
    equalities = [np.empty(0)]
    inequalities: list[Array] = []
    mixed: list[Array] = []
    for rows in problem.slices:
        y, lower, upper = multipliers[rows], problem.row_lower[rows], problem.row_upper[rows]
        ranged = lower < upper
        equalities.append(-y[~ranged])
        if ranged.any():
            sides = -y[ranged & (lower > -np.inf)], y[ranged & (upper < np.inf)]
            (inequalities if ranged.all() else mixed).append(np.maximum(np.concatenate(sides), 0))
    return np.concatenate(equalities + inequalities + mixed)
