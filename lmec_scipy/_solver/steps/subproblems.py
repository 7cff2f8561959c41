"""The default's subproblems, each posed as a `Quadratic`, and what the model predicts of a step."""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import Array, largest, norm
from ..model import LEAST_DELTA, Damping, Model, Step
from ..qp.active_set import Limits, Quadratic, solve_quadratic

#: The factor on δ for a second look at a stalled point.
SMALLER_DELTA = 1e-5
#: The relative residual of an iterative solve that a verdict rests on.
ACCURATE = 1e-8
#: A step with ‖J s‖² below this share of ‖s‖² runs along the constraints.
TANGENTIAL = 1e-2


def model_step(
    model: Model,
    damping: Damping,
    delta: float,
    target: Limits | Array,
    sides: Array | None,
    tolerance: float,
) -> Step | None:
    """The step that minimises the damped model; None if that is not convex.

    The `target` is the limits on (s, J s), or with equalities alone, the value of J s.
    """
    n, start = model.n, np.concatenate([np.zeros(model.n), model.multipliers])
    diagonal = _diagonal(model, damping.tangential, delta)
    # Centred on the present multipliers, a soft row leaves no error once they settle.
    shift = -diagonal[n:] * model.multipliers
    limits, shift = (target, shift) if isinstance(target, tuple) else (None, shift - target)
    linear = np.concatenate([model.gradient, shift])
    quadratic = Quadratic(model.backend, n, linear, diagonal, limits, True, tolerance)
    found = solve_quadratic(quadratic, start, sides)
    if found is None:
        return None
    step = assess(model, damping, *found)
    step.quadratic = quadratic
    if step.curvature < 0:
        # A back end that cannot tell the inertia may have found a saddle.
        square = step.move.dot(step.move)
        climbs = step.curvature + damping.tangential * square < 0
        if climbs and norm(step.row_change) ** 2 < TANGENTIAL * square:
            return None
    return step if step.length < np.inf else None


def projected_gradient(model: Model) -> Step | None:
    """The steepest step that keeps the linearised rows and bounds, with the best multipliers."""
    n, limits = model.n, model.limits
    if limits is not None:
        equality = limits[0] == limits[1]
        lower, upper = np.minimum(limits[0], 0.0), np.maximum(limits[1], 0.0)
        limits = np.where(equality, 0.0, lower), np.where(equality, 0.0, upper)
    start = np.concatenate([np.zeros(n), model.multipliers])
    steps = []
    # Nearly dependent rows need the smaller δ; redundant ones cannot bear it.
    for delta in SMALLER_DELTA * LEAST_DELTA, LEAST_DELTA:
        diagonal = _diagonal(model, 1.0, delta)
        linear = np.concatenate([model.gradient, delta * model.multipliers])
        quadratic = Quadratic(model.backend, n, linear, diagonal, limits, False, ACCURATE)
        if found := solve_quadratic(quadratic, start, None):
            steps.append(assess(model, Damping(1.0, delta), *found))
    return min(
        (step for step in steps if step.slope < np.inf), key=lambda step: step.slope, default=None
    )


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
