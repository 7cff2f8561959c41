"""The paper's step against the functions' values, which costs evaluations of its own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import norm
from .._solver.model import Model, Step
from ..conditions import prediction_error
from .step_checks import XI_0, XI_1, XI_2, Check, Reference


def value_noise(model: Model, reference: Reference, step: Step) -> tuple[float, float]:
    """The rounding in ½‖C‖² and in the Lagrangian, from that of their terms."""
    point = model.point
    rows = norm(point.rows) + model.infeasibility + reference.norm * norm(point.x)
    fit = (2 * point.cost) ** 0.5
    lagrangian = fit * (fit + reference.fit_norm * norm(point.x)) + norm(step.multipliers) * rows
    return reference.rounding * model.infeasibility * rows, reference.rounding * lagrangian


def prediction_checks(model: Model, reference: Reference, step: Step) -> Iterator[Check]:
    """The paper's third lemma, with b₁ and b₂ worked out at this point.

    Each part of the step minimises its model along itself. With r for Taylor's remainder,

        ared^c − 2 pred^c = r − CᵀJ t,
        ared^l − 2 pred^l = r + (ĝ − W g)ᵀt̃ − gᵀ(t − W t̃) + (J_F n)ᵀJ_F t + (γ t + g)ᵀW̃(n).
    """
    parts, gamma, y = step.parts, step.damping.tangential, step.multipliers
    assert parts is not None
    problem, here = model.problem, model.point
    points = [here]
    for share in 0.5, 1.0:
        values = problem.evaluate(model.destination(share * step.move))
        point = (
            problem.differentiate(values, np.ones(model.n), Accuracy.FORWARD)
            if values.cost < np.inf
            else None
        )
        if point is None:
            return  # The lemma speaks only of steps inside the functions' domain.
        points.append(point)
    there = points[-1]
    slopes = [point.jacobian.T @ point.violation for point in points]
    gradients = [point.gradient + point.jacobian.T @ y for point in points]
    g, slope = norm(parts.gradient), norm(slopes[0])
    xi0, xi1, xi2 = (xi * reference.conditioning for xi in (XI_0, XI_1, XI_2))
    # γ‖s‖ <= b₀, and r <= ‖s‖ times the largest change of the gradient along s.
    b0 = slope + norm(parts.reduced_gradient) + xi2 / gamma
    turns = [max(norm(each - path[0]) for each in path) for path in (slopes, gradients)]
    b1 = b0 * gamma * turns[0] + slope * xi2
    b2 = b0 * (gamma * turns[1] + b0 * reference.fit_norm**2 + xi1 + xi0) + g * (xi2 + xi0)
    noise = value_noise(model, reference, step)
    leak = reference.projection_floor(parts.normal)
    leak += reference.projection_floor(parts.inexact_tangential)

    actual = 0.5 * (here.violation - there.violation) @ (here.violation + there.violation)
    sides = prediction_error(actual, step.predicted_violation, gamma, b1)
    yield Check("prediction_error of the violation", sides, noise[0] + slope * leak)
    actual = here.cost - there.cost + y @ (here.violation - there.violation)
    sides = prediction_error(actual, step.predicted_lagrangian, gamma, b2)
    yield Check("prediction_error of the Lagrangian", sides, noise[1] + (2 * g + b0) * leak)
