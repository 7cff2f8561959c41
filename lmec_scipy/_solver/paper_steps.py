"""The paper's composite step s = n + t, for equalities.

n  minimises ½‖C + J n‖² + ½γ‖n‖²                      (quasi-normal)
g  = J_FᵀF + Jᵀy + (H + γI) n,  ĝ = W̃(g)                (y: least-squares multipliers)
t̃  minimises ĝᵀt + ½ tᵀ(H + γI) t in the range of W̃     (tangential)
t  = W̃(t̃)
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array, largest, norm
from .._linalg.protocol import Backend
from .model import Damping, Model, Parts, Step

#: The paper's range for the residual of a projection.
TIGHTEST, LOOSEST = 1e-15, 1e-4


def projection_tolerance(normal: Array, gamma: float) -> float:
    return min(LOOSEST, max(TIGHTEST, min(norm(normal), 1 / gamma**2)))


def composite_parts(
    backend: Backend, gradient: Array, violation: Array, damping: Damping
) -> tuple[Parts, Array]:
    """The step's parts, and the multipliers y, from the objective's gradient and C."""
    gamma = damping.tangential
    normal = backend.normal_step(violation, damping.normal)
    tolerance = projection_tolerance(normal, gamma)

    def project(vector: Array) -> tuple[Array, Array]:
        # The tolerance bounds the residual both absolutely and relative to the vector.
        return backend.project(vector, max(TIGHTEST, tolerance / max(1.0, norm(vector))))

    _, multipliers = project(gradient)
    stacked = backend.multiply(np.concatenate([normal, multipliers]))
    shifted = gradient + stacked[: gradient.size] + gamma * normal
    reduced = project(shifted)[0]
    if norm(reduced) < 0.1 * norm(shifted):
        # A second pass makes the error small beside ĝ itself, and not only beside g.
        reduced = project(reduced)[0]
    inexact = backend.tangential_step(reduced, gamma)
    parts = Parts(normal, shifted, reduced, project(normal)[0], inexact, project(inexact)[0])
    return parts, multipliers


def paper_step(model: Model, damping: Damping) -> Step | None:
    backend, gamma, n = model.backend, damping.tangential, model.n
    parts, multipliers = composite_parts(backend, model.gradient, model.violation, damping)
    normal, inexact, move = parts.normal, parts.inexact_tangential, parts.normal + parts.tangential
    if not np.isfinite(move).all():
        return None

    def times(step: Array) -> tuple[Array, Array]:
        """H s and J s."""
        product = backend.multiply(np.concatenate([step, np.zeros(multipliers.size)]))
        return product[:n], product[n:]

    bent_normal, normal_change = times(normal)
    bent_move, row_change = times(move)
    violation = -normal_change @ (model.violation + 0.5 * normal_change)
    violation -= 0.5 * damping.normal * (normal @ normal)
    tangential = -inexact @ (parts.reduced_gradient + 0.5 * (times(inexact)[0] + gamma * inexact))
    # g holds (H + γI) n, of which the model's decrease along n takes half.
    along_normal = -normal @ (parts.gradient - 0.5 * (bent_normal + gamma * normal))
    leak = 0.5 * (gamma * parts.tangential + parts.gradient) @ (normal - parts.projected_normal)
    return Step(
        move=move,
        length=largest(move),
        multipliers=multipliers,
        damping=damping,
        row_change=row_change,
        violation=model.violation + row_change,
        curvature=move @ bent_move,
        predicted_violation=max(violation, 0.0),
        predicted_tangential=tangential,
        predicted_lagrangian=along_normal + tangential + leak,
        reduced_gradient=parts.reduced_gradient,
        parts=parts,
    )


class PaperSteps:
    def propose(self, model: Model, damping: Damping) -> Step | None:
        return paper_step(model, damping)

    def correction(self, model: Model, step: Step, trial: object) -> Array | None:
        return None
