"""Whether a step has its share of the two Cauchy decreases. The manual states the inequalities.

On a model with gradient g and curvature at most L, the projected Cauchy point d = clip(-g / L)
gains at least Δ(L) = -gᵀd - ½L‖d‖². Δ falls as L rises, so a step that has its share of Δ for any
lower bound on L has it for the true one. The first bound is the step's own curvature, which costs
no product, and each product after that raises it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..._linalg.matrices import EPS, ROUNDINGS, Array, norm
from ..._linalg.matrix_free import MatrixFreeBackend
from ..._linalg.protocol import Backend
from ..model import Model, Step
from ..qp.quadratic import Limits

#: The share of each Cauchy decrease that a step must have.
KAPPA_1 = KAPPA_2 = 1 / 3
#: How far each part of a step may spoil the other, after a direct solve and after a loose one.
DIRECT_LEAK, LOOSE_LEAK = 1e-6, 2e-2
#: The leak falls as 1 / γ, down to the half of the digits that an iterative solve can deliver.
LEAST_LEAK = EPS**0.5
#: A row is met to this times the change in its multiplier: twice the sparse factors' least pivot.
REGULARISATION = 2e-12
#: The rounding of the Lagrangian's gradient, beside its terms. Active sets are decided to this.
GRADIENT_ROUNDING = 1e-11
#: A Cauchy point whose curvature is within this factor of L truly gains ¾ Δ(L).
SETTLED = 1.25
#: The relative residual of an iterative projection.
PROJECTION = 1e-10


def solves_loosely(model: Model) -> bool:
    return model.backend.inexact or model.backend.reuses_factors


def leak_rate(model: Model, step: Step) -> float:
    """η. The step falls as 1 / γ too, so its leak falls as 1 / γ², like the paper's."""
    most = LOOSE_LEAK if solves_loosely(model) else DIRECT_LEAK
    return max(min(most, 1 / step.damping.tangential), LEAST_LEAK)


def leak(model: Model, step: Step) -> float:
    """The linearised violation that may come of the solve's tolerance, and of the least δ."""
    if step.restoring:
        return REGULARISATION
    regularised = REGULARISATION * (1 + norm(step.multipliers - model.multipliers))
    return leak_rate(model, step) * step.length + regularised


def cauchy_point(slope: Array, curvature: float, room: Limits | None) -> tuple[Array, float]:
    """d and Δ, for the gradient g, the bound L and the limits on d."""
    point = slope / -curvature
    if room is not None:
        point = np.minimum(np.maximum(point, room[0]), room[1])
    return point, -float(point.dot(slope + 0.5 * curvature * point))


def _better_cauchy_point(
    gain: float, slope: Array, room: Limits | None, least: float, along: Callable[[Array], float]
) -> Array | None:
    """A Cauchy point whose Δ exceeds `gain`, if there is one. `along` bounds L from below."""
    while True:
        point, decrease = cauchy_point(slope, least, room)
        if decrease <= gain:
            return None
        curvature = along(point)
        if not curvature > SETTLED * least:
            return point
        least = curvature


def better_normal_step(model: Model, gamma: float, left: float) -> Array | None:
    """The Cauchy point, if a step that leaves a violation of `left` falls short of it."""
    before, backend, n = model.infeasibility, model.backend, model.n
    gain = 0.5 * ((1 + ROUNDINGS) * before**2 - max(left, 0.0) ** 2) / KAPPA_1
    if gain >= 0.5 * before**2:
        return None
    if model.problem.keep_feasible is not None:
        # These rows may block the Cauchy point, so all that can be asked is no rise.
        return None if gain >= 0 else np.zeros(n)
    gamma = max(gamma, model.least_delta)
    return _better_cauchy_point(
        gain,
        backend.transpose_times(model.violation),
        model.limits and (model.limits[0][:n], model.limits[1][:n]),
        gamma,
        lambda d: gamma + (norm(backend.jacobian_times(d)) / (norm(d) or 1.0)) ** 2,
    )


def lowers_violation(model: Model, step: Step) -> bool:
    left = norm(step.violation) - leak(model, step)
    return better_normal_step(model, step.damping.normal, left) is None


def lowers_lagrangian(model: Model, step: Step) -> bool:
    """Whether the whole step has its share, on the Lagrangian with the step's multipliers."""
    gamma, square, n = step.damping.tangential, step.move.dot(step.move), model.n
    gain = step.predicted_lagrangian - 0.5 * gamma * square
    least = gamma + abs(step.curvature) / (square or 1.0)
    slope, room = step.reduced_gradient, None
    if model.limits is None:
        if KAPPA_2 * slope.dot(slope) <= 2 * least * gain:
            return True
    else:
        slope, room = np.concatenate([slope, -step.multipliers]), room_with_slacks(model)
        if KAPPA_2 * cauchy_point(slope, least, room)[1] <= gain:
            return True
    rounding = gradient_rounding(model, step, least)
    gain += (rounding + leak_rate(model, step) * model.infeasibility) * square**0.5

    def along(d: Array) -> float:
        return gamma + norm(_hessian_times(model, d[:n])) / (norm(d[:n]) or 1.0)

    return _better_cauchy_point(gain / KAPPA_2, beyond(slope, rounding), room, least, along) is None


def lowers_lagrangian_on_face(model: Model, step: Step, may_project: bool) -> bool:
    """Whether the step's tangential part has its share, along the limits that the step holds.

    H need be convex only there, so the whole step may well climb. A step that is stationary on a
    face which the factors showed to be convex is the minimum there, and needs no more proof.
    """
    if not step.multipliers.any():
        return False
    gamma, backend = step.damping.tangential, model.backend
    bent = _hessian_times(model, step.move)
    least = gamma + norm(bent) / (norm(step.move) or 1.0)
    residual = model.gradient + backend.transpose_times(step.multipliers) + bent + gamma * step.move
    error = gradient_rounding(model, step, least) + leak_rate(model, step) * model.infeasibility
    free = residual if step.sides is None else residual[step.sides[: model.n] == 0]
    wrong = wrong_signs(model, step, residual)
    if knows_inertia(model) and norm(free) + wrong <= error:
        return True
    project = face_projector(model, step, backend) if may_project else None
    if project is None:
        return False
    tangential = project(step.move)
    bent = _hessian_times(model, tangential) + gamma * tangential
    least = max(least, norm(bent) / (norm(tangential) or 1.0))
    gain = tangential.dot(0.5 * bent - residual) + error * norm(step.move)
    slope = max(norm(project(residual - bent)) + wrong - error, 0.0)
    return bool(KAPPA_2 * slope**2 <= 2 * least * gain)


def room_with_slacks(model: Model) -> Limits:
    """How far each variable may move, and then each row's slack."""
    assert model.limits is not None
    lower, upper = model.limits
    here = np.minimum(np.maximum(lower, 0.0), upper)
    return lower - here, upper - here


def gradient_rounding(model: Model, step: Step, curvature: float) -> float:
    """Rows have norms near 1, so multipliers stand for the terms of Jᵀy."""
    terms = norm(model.gradient) + norm(step.multipliers) + norm(model.multipliers)
    return GRADIENT_ROUNDING * (terms + curvature * norm(step.move))


def beyond(slope: Array, rounding: float) -> Array:
    """What rounding cannot explain of each entry."""
    return slope - np.minimum(np.maximum(slope, -rounding), rounding)


def wrong_signs(model: Model, step: Step, residual: Array) -> float:
    """The size of the multipliers which say that a held limit should be released."""
    if step.sides is None or model.limits is None:
        return 0.0
    signed = np.concatenate([-residual, step.multipliers]) * step.sides
    return norm(np.minimum(signed, 0.0)[model.limits[0] < model.limits[1]])


def face_projector(model: Model, step: Step, backend: Backend) -> Callable[[Array], Array] | None:
    """W for the bounds and rows that the step holds; None if it cannot be factorised."""
    n, rows = model.n, np.zeros(model.violation.size)
    keep = step.sides
    if keep is not None:
        keep = (keep == 0) == (np.arange(keep.size) < n)
    if not backend.factor(np.concatenate([np.ones(n), rows - model.least_delta]), keep, False):
        return None
    return lambda vector: backend.solve(np.concatenate([vector, rows]), PROJECTION)[:n]


def knows_inertia(model: Model) -> bool:
    """Whether the factors were of the whole matrix, and so could show it to be convex."""
    if solves_loosely(model) or isinstance(model.backend, MatrixFreeBackend):
        return False
    return not any(isinstance(term, LinearOperator) for term in model._curvature)


def _hessian_times(model: Model, move: Array) -> Array:
    return model.backend.multiply(np.concatenate([move, np.zeros(model.violation.size)]))[: model.n]
