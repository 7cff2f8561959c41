"""The default's subproblems, each posed as a `Quadratic`, and what the model predicts of a step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, largest, norm
from ..model import LEAST_DELTA, Damping, Model, Step
from ..qp.quadratic import Limits, Quadratic
from ..qp.solve import solve_quadratic
from .safeguard import knows_inertia, solves_loosely

#: The γ of an undamped step: the rounding of J_FᵀJ_F, or its square where a QR factor stands in.
UNDAMPED, UNDAMPED_ROOT = 1e-15, 1e-28
#: The least relative residual that is asked of an iterative solve, and the most that is allowed.
ACCURATE, LOOSEST = 1e-8, 2e-2
#: A step with ‖J s‖² below this share of ‖s‖² runs along the constraints.
TANGENTIAL = 1e-2


def model_step(
    model: Model,
    damping: Damping,
    delta: float,
    target: Limits | Array,
    sides: Array | None,
    tolerance: float,
    start: Array | None = None,
) -> Step | None:
    """The step that minimises the damped model; None if that is not convex.

    The `target` is the limits on (s, J s), or with equalities alone, the value of J s. `start` is a
    guess at (s, y).
    """
    n = model.n
    start = np.concatenate([np.zeros(n), model.multipliers]) if start is None else start
    diagonal = _diagonal(model, damping.tangential, delta)
    # Centred on the present multipliers, a soft row leaves no error once they settle.
    shift = -diagonal[n:] * model.multipliers
    limits, shift = (target, shift) if isinstance(target, tuple) else (None, shift - target)
    linear = np.concatenate([model.gradient, shift])
    # Far along negative curvature a sum of squares would be negative. It has Gauss-Newton instead.
    reach = damping.longest if damping.trusted and model.point.residual_jacobian is None else 0.0
    quadratic = Quadratic(model.backend, n, linear, diagonal, limits, True, tolerance, reach)
    found = solve_quadratic(quadratic, start, sides)
    if found is None:
        return None
    step = assess(model, damping, *found)
    step.quadratic = quadratic
    if step.curvature < 0 and not knows_inertia(model):
        # A back end that cannot tell the inertia may have found a saddle.
        square = step.move.dot(step.move)
        climbs = step.curvature + damping.tangential * square < 0
        if climbs and norm(step.row_change) ** 2 < TANGENTIAL * square:
            return None
    return step if step.length < np.inf else None


def undamped_step(model: Model, step: Step, negligible: float) -> Step | None:
    """The step without damping, all the way to the bounds; Gauss-Newton's for a sum of squares."""
    problem, by_root = model.problem, isinstance(model.point.residual_jacobian, np.ndarray)
    # Along a null direction the gradient's rounding e predicts e² / γ, which must be `negligible`.
    gamma = model.gradient_rounding**2 * model.scale.objective / negligible
    damping = Damping(max(gamma, UNDAMPED_ROOT if by_root else UNDAMPED), model.least_delta)
    target = model.limits_within(problem.lower, problem.upper) if model.limits else -model.violation
    with model.gauss_newton():
        start, tolerance = None, ACCURATE
        if solves_loosely(model):
            # The solve improves on `step`, until its residual r leaves r² / γ negligible too.
            start = np.concatenate([step.move, step.multipliers])
            slope = model.unblocked(model.gradient + model.backend.multiply(start)[: model.n])
            allowed = (damping.tangential * negligible / model.scale.objective) ** 0.5
            tolerance = max(allowed / max(norm(slope), allowed / LOOSEST), ACCURATE)
        whole = model_step(model, damping, model.least_delta, target, step.sides, tolerance, start)
    return whole and replace(whole, quadratic=None)  # That is large, and needs this Hessian.


def normal_step(
    model: Model, gamma: float, limits: Limits | None, tolerance: float
) -> Array | None:
    """The n that minimises ½‖C + J n‖² + ½γ‖n‖², within the limits."""
    diagonal = _diagonal(model, 1.0, max(gamma, model.least_delta))
    linear = np.zeros(diagonal.size)
    if limits is None:
        linear[model.n :] = model.violation
    quadratic = Quadratic(model.backend, model.n, linear, diagonal, limits, False, tolerance)
    found = solve_quadratic(quadratic, np.zeros(diagonal.size), None)
    return None if found is None else found[0][: model.n]


def _diagonal(model: Model, gamma: float, delta: float) -> Array:
    diagonal = np.empty(model.scale.stacked.size)
    diagonal[: model.n], diagonal[model.n :] = gamma, -delta
    if model.problem.keep_feasible is not None:
        diagonal[model.n :][model.problem.keep_feasible] = -LEAST_DELTA
    return diagonal


def assess(model: Model, damping: Damping, stacked: Array, sides: Array | None) -> Step:
    """What the model predicts of a solution (s, y)."""
    n, backend = model.n, model.backend
    move, multipliers = stacked[:n], stacked[n:]
    length = largest(move)
    alone = stacked.copy()
    alone[n:] = 0.0
    product = backend.multiply(alone)
    curvature, row_change = float(move.dot(product[:n])), product[n:]
    left = model.violation_after(row_change)
    removed = model.violation - left
    decrease = -float(model.gradient.dot(move)) - 0.5 * curvature
    lagrangian = decrease + float(multipliers.dot(removed))
    # The last multipliers lack this step's normal force, so they isolate its tangential gain.
    old = decrease + float(model.multipliers.dot(removed))
    reduced = model.unblocked(model.gradient + backend.transpose_times(multipliers))
    return Step(
        move=move,
        length=length,
        multipliers=multipliers,
        damping=damping,
        row_change=row_change,
        violation=left,
        curvature=curvature,
        predicted_violation=max(0.5 * float(removed.dot(model.violation + left)), 0.0),
        predicted_tangential=min(old, lagrangian),
        predicted_lagrangian=lagrangian,
        reduced_gradient=reduced,
        slope=largest(reduced),
        sides=sides,
    )
