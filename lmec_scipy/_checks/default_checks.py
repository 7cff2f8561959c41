"""The Cauchy decreases of a default step, from its move and its multipliers alone.

The products are taken with the user's matrices and the learned curvature, not by the run's back
end, and nothing that the step predicts of itself is believed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array, Matrix, norm
from .._linalg.protocol import Backend, Derivatives
from .._solver.model import Model, Step
from .._solver.steps import safeguard
from .._solver.steps.safeguard import KAPPA_1, KAPPA_2
from ..conditions import Sides
from .step_checks import Check, norm_bound, rounding, scaled

#: Up to this many variables, H's columns cost fewer products than a bound on its norm.
FEW_COLUMNS = 40


def default_step_checks(model: Model, step: Step, spare: Backend) -> Iterator[Check]:
    """`spare` is a back end that the run does not use. It only ever projects."""
    n, move = model.n, step.move
    jacobian = scaled(model.point.jacobian, model.scale.rows, model.scale.variables)
    if model.limits is not None:
        inside = np.clip(move, model.limits[0][:n], model.limits[1][:n])
        yield Check("within_bounds", Sides(norm(move - inside), 0.0), rounding(model) * norm(move))
    if model.violation.size:
        yield from _violation_checks(model, step, jacobian)
    if not step.restoring:
        yield _lagrangian_check(model, step, jacobian, spare)


def _violation_checks(model: Model, step: Step, jacobian: Matrix) -> Iterator[Check]:
    before, left = model.infeasibility, norm(model.violation_after(jacobian @ step.move))
    size, leak = norm_bound(jacobian), safeguard.leak(model, step)
    error = 2 * rounding(model) * (before + size * norm(step.move))
    if before:
        least = 0.0
        if model.problem.keep_feasible is None:
            curvature = size**2 + max(step.damping.normal, model.least_delta)
            least = _cauchy_decrease(model, jacobian.T @ model.violation, curvature)
        decrease = 0.5 * (before**2 - max(left - leak, 0.0) ** 2)
        sides = Sides(KAPPA_1 * least, float(decrease))
        yield Check("normal_decrease", sides, error * (before + error))
    yield Check("tangential_leak", Sides(float(left), float(before + leak)), error)


def _lagrangian_check(model: Model, step: Step, jacobian: Matrix, spare: Backend) -> Check:
    move, y, gamma = step.move, step.multipliers, step.damping.tangential
    hessian = _hessian(model)
    curvature, bent = norm_bound(hessian) + gamma, hessian @ move + gamma * move
    # The solver's rounding, and as much again for these products'.
    noise = 2 * safeguard.gradient_rounding(model, step, curvature)
    error = safeguard.leak_rate(model, step) * model.infeasibility
    allowance = noise * norm(move) + rounding(model) * norm(y) * model.infeasibility
    gradient = model.gradient + jacobian.T @ y

    removed = model.violation - model.violation_after(jacobian @ move)
    decrease = y @ removed - move @ (model.gradient + 0.5 * bent) + error * norm(move)
    slope = gradient if model.limits is None else np.concatenate([gradient, -y])
    least = _cauchy_decrease(model, safeguard.beyond(slope, noise), curvature)
    whole = Check("tangential_decrease", Sides(KAPPA_2 * least, float(decrease)), allowance)
    if whole.sides.holds(allowance) or not y.any():
        return whole

    spare.load(Derivatives(model.point.x, model.point.jacobian, None), model.scale)
    if (project := safeguard.face_projector(model, step, spare)) is None:
        return whole
    tangential = project(move)
    at_normal = gradient + bent - (turn := hessian @ tangential + gamma * tangential)
    decrease = error * norm(move) - tangential @ (at_normal + 0.5 * turn)
    reduced = norm(project(at_normal)) + safeguard.wrong_signs(model, step, gradient + bent)
    least = 0.5 * max(reduced - error - noise, 0.0) ** 2 / curvature
    return whole._replace(sides=Sides(float(KAPPA_2 * least), float(decrease)))


def _cauchy_decrease(model: Model, slope: Array, curvature: float) -> float:
    """The most that -gᵀd - ½L‖d‖² can be, for a move d of the variables and perhaps the slacks."""
    point = -slope / curvature
    if model.limits is not None:
        lower, upper = (limit[: slope.size] for limit in model.limits)
        here = np.clip(0.0, lower, upper)
        point = np.clip(point, lower - here, upper - here)
    return float(-slope @ point - 0.5 * curvature * (point @ point))


def _hessian(model: Model) -> Matrix:
    point, size = model.point, model.scale.variables
    derivatives = Derivatives(point.x, point.jacobian, point.residual_jacobian, model._curvature)

    def times(vector: Array) -> Array:
        return size * derivatives.hessian_times(size * vector) / model.scale.objective

    if model.n <= FEW_COLUMNS:
        return np.column_stack([times(unit) for unit in np.eye(model.n)])
    return LinearOperator((model.n, model.n), times, times, dtype=float)
