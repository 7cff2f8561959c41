"""The paper's composite step s = n + t, for equalities.

n  minimises ½‖C + J n‖² + ½γ‖n‖²                      (quasi-normal)
g  = J_FᵀF + Jᵀy + (H + γI) n,  ĝ = W̃(g)                (y: least-squares multipliers)
t̃  minimises ĝᵀt + ½ tᵀ(H + γI) t in the range of W̃     (tangential)
t  = W̃(t̃)
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..._linalg.matrices import EPS, Array, largest, norm
from ..._linalg.protocol import Backend
from ..model import Damping, Model, Parts, Step

#: The paper's range for the residual of a projection.
TIGHTEST, LOOSEST = 1e-15, 1e-4
#: A projection that keeps less than this share of its vector is repeated. Each pass gains four
#: digits, so this many reach rounding.
LEAST_SHARE, PASSES = 0.1, 5
#: Decreases this close are equal but for rounding.
TIE = 8 * EPS


def projection_tolerance(normal: Array, gamma: float) -> float:
    return min(LOOSEST, max(TIGHTEST, min(norm(normal), 1 / gamma / gamma)))


def composite_parts(
    backend: Backend, gradient: Array, violation: Array, damping: Damping
) -> tuple[Parts, Array]:
    """The step's parts, and the multipliers y, from the objective's gradient and C."""
    gamma, n = damping.tangential, gradient.size
    normal = _at_least_cauchy(
        backend.normal_step(violation, damping.normal),
        backend.transpose_times(violation),
        lambda v: norm(backend.jacobian_times(v)) ** 2,
        damping.normal,
    )
    tolerance = projection_tolerance(normal, gamma)

    def project(vector: Array) -> tuple[Array, Array]:
        # The tolerance bounds the residual both absolutely and relative to the vector.
        return backend.project(vector, max(TIGHTEST, tolerance / max(1.0, norm(vector))))

    _, multipliers = project(gradient)
    stacked = backend.multiply(np.concatenate([normal, multipliers]))
    shifted = gradient + stacked[:n] + gamma * normal
    reduced = _reduced_gradient(backend, project, shifted)
    inexact = _at_least_cauchy(
        backend.tangential_step(reduced, gamma),
        reduced,
        lambda v: v.dot(backend.multiply(np.concatenate([v, np.zeros(violation.size)]))[:n]),
        gamma,
    )
    parts = Parts(normal, shifted, reduced, project(normal)[0], inexact, project(inexact)[0])
    return parts, multipliers


def _reduced_gradient(
    backend: Backend, project: Callable[[Array], tuple[Array, Array]], gradient: Array
) -> Array:
    """ĝ, with an error that is small beside ĝ itself and not only beside g.

    Adding Jᵀy leaves W g as it is, and takes away most of the rest.
    """
    vector = gradient
    for _ in range(PASSES):
        reduced, multipliers = project(vector)
        if norm(reduced) >= LEAST_SHARE * norm(vector) or norm(vector) <= EPS * norm(gradient):
            break
        vector = vector + backend.transpose_times(multipliers)
    return reduced


def _at_least_cauchy(
    step: Array, slope: Array, curvature: Callable[[Array], float], gamma: float
) -> Array:
    """The lowest point of a damped model along a step, or along its gradient if that is lower.

    As γ nears rounding a solve can lose every digit. This keeps the Cauchy decrease and the
    step-size bounds whatever it returned.
    """
    best, most = np.zeros(slope.size), 0.0
    for direction, preference in (step, 1 + TIE), (slope, 1.0):
        if 0 < largest(direction) < np.inf:
            direction = direction / largest(direction)
            descent = -slope.dot(direction)
            length = descent / (max(curvature(direction), 0.0) + gamma * direction.dot(direction))
            if preference * length * descent > most:
                best, most = length * direction, preference * length * descent
    return best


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
        predicted_violation=max(float(violation), 0.0),
        predicted_tangential=float(tangential),
        predicted_lagrangian=along_normal + tangential + leak,
        reduced_gradient=parts.reduced_gradient,
        slope=largest(parts.reduced_gradient),
        parts=parts,
    )


class PaperSteps:
    def restart(self) -> None:
        pass

    def propose(self, model: Model, damping: Damping) -> Step | None:
        return paper_step(model, damping)
