"""The default's steps, with bounds and inequalities.

The *joint* step gives both parts of the paper's step from one system,

    [[H + γI, Jᵀ], [J, -δI]] (s, Δy) = -(∇L, C),

where δ carries the normal step's damping. It is not exactly tangential, so it is taken only if it
removes a good share of the linearised violation. Otherwise the *composite* step is: n minimises
½‖C + J n‖² + ½γ‖n‖² within the bounds, and s minimises the model among the steps that change the
violated rows as n does.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg.matrices import Array, largest, norm
from .damping import shortened, stiffened
from .model import Damping, Model, Step
from .quadratic import Quadratic, solve_quadratic
from .standard_form import Values
from .tune import T

#: The δ of a row that is meant exactly. It keeps redundant rows from making the system singular.
HARD = 1e-13
#: A joint step may leave this share of the violation, or this much for each unit of its length.
JOINT_REMAINDER, JOINT_LEAK = 0.5, 1e-6
#: Beyond this normal damping a joint step cannot pass, and is not tried.
JOINT_DAMPING = 1.0
#: Changes of the damping in search of a convex subproblem and a short enough step.
ATTEMPTS = 60
#: A second-order correction longer than this share of the step shows that neither is small.
LONGEST_CORRECTION = 0.5
#: The share of its error by which a correction aims inside a guarded inequality.
GUARD_OVERSHOOT = 0.1
#: The range of the relative residual that is asked of an iterative solve.
LOOSEST, TIGHTEST = 1e-2, 1e-4


class DefaultSteps:
    def __init__(self) -> None:
        self._sides: Array | None = None
        self._tolerance = LOOSEST

    def propose(self, model: Model, damping: Damping) -> Step | None:
        for _ in range(ATTEMPTS):
            step = self._joint_or_composite(model, damping)
            if step is None:
                damping = stiffened(damping)
                continue
            self._sides = step.sides
            if step.length <= damping.longest:
                self._tolerance = min(
                    T.get("loose", LOOSEST), max(T.get("tight", TIGHTEST), step.length)
                )
                return step
            damping = shortened(model, step, max(0.5 * damping.longest / step.length, 1e-3))
        return None

    def _joint_or_composite(self, model: Model, damping: Damping) -> Step | None:
        if damping.normal < JOINT_DAMPING and T.get("joint", 1):
            softness = max(damping.normal / (1 + damping.tangential), HARD)
            step = self._solve(model, damping, softness, model.limits, model.violation)
            if step is None:
                return None
            allowed = (
                T.get("rem", JOINT_REMAINDER) * model.infeasibility
                + T.get("leak", JOINT_LEAK) * step.length
            )
            if norm(step.violation) <= allowed + HARD:
                step.composite = False
                return step
        return self._composite(model, damping)

    def _composite(self, model: Model, damping: Damping) -> Step | None:
        n, limits = model.n, model.limits
        normal = np.zeros(n)
        if model.infeasibility:
            found = normal_step(model, damping.normal, limits, self._tolerance)
            if found is None:
                return None
            normal = found
        change = model.backend.jacobian_times(normal)
        left = model.violation_after(change)
        if limits is not None:
            # Move each limit that n still breaks to where n ends.
            lower, upper = limits[0].copy(), limits[1].copy()
            equality = lower[n:] == upper[n:]
            lower[n:] = np.where(equality | (left < 0), change, lower[n:])
            upper[n:] = np.where(equality | (left > 0), change, upper[n:])
            limits = lower, upper
        step = self._solve(model, damping, HARD, limits, -change)
        if step is not None:
            removed = 0.5 * (model.violation - left) @ (model.violation + left)
            step.predicted_violation = max(removed - 0.5 * damping.normal * (normal @ normal), 0.0)
        return step

    def _solve(
        self,
        model: Model,
        damping: Damping,
        softness: float,
        limits: tuple[Array, Array] | None,
        offset: Array,
    ) -> Step | None:
        """The step within `limits`, or without any, the one that aims at J s = -offset."""
        n, start = model.n, np.concatenate([np.zeros(model.n), model.multipliers])
        diagonal = _diagonal(model, damping.tangential, softness)
        # Centred on the present multipliers, a soft row leaves no error once they settle.
        shift = -diagonal[n:] * model.multipliers
        linear = np.concatenate([model.gradient, shift + offset if limits is None else shift])
        quadratic = Quadratic(model.backend, n, linear, diagonal, limits, True, self._tolerance)
        found = solve_quadratic(quadratic, start, self._sides)
        if found is None:
            return None
        self._quadratic = quadratic
        return _assess(model, damping, *found)

    def correction(self, model: Model, step: Step, trial: Values) -> Array | None:
        """The step again, allowing for what its trial showed to be missing from the model."""
        point, scale, n = model.point, model.scale, model.n
        missed = (trial.rows - point.rows) / scale.rows - step.row_change
        if model.problem.guarded is not None:
            missed *= 1 + GUARD_OVERSHOOT * model.problem.guarded
        bias = np.zeros(n)
        fit = point.residual_jacobian
        if fit is not None and trial.cost < np.inf and T.get("geo", 1):
            assert trial.residuals is not None
            bend = trial.residuals - point.residuals - fit @ (trial.x - point.x)
            bias = (fit.T @ bend) * scale.variables / scale.objective
        error = np.concatenate([bias, missed])
        if (
            not 1e-3 * step.length < largest(error) < np.inf
            and not largest(missed) > model.infeasibility + 1e-14
        ):
            return None
        if not largest(error) < np.inf:
            return None
        shifted = replace(self._quadratic, linear=self._quadratic.linear + error)
        found = solve_quadratic(shifted, np.concatenate([step.move, step.multipliers]), step.sides)
        if found is None:
            return None
        move = found[0][:n]
        return (
            move
            if norm(move - step.move) <= T.get("corr", LONGEST_CORRECTION) * norm(step.move)
            else None
        )


def normal_step(
    model: Model, gamma: float, limits: tuple[Array, Array] | None, tolerance: float
) -> Array | None:
    """The n that minimises ½‖C + J n‖² + ½γ‖n‖², within the limits."""
    diagonal = _diagonal(model, 1.0, max(gamma, HARD))
    linear = np.zeros(diagonal.size)
    if limits is None:
        linear[model.n :] = model.violation
    quadratic = Quadratic(model.backend, model.n, linear, diagonal, limits, False, tolerance)
    found = solve_quadratic(quadratic, np.zeros(diagonal.size), None)
    return None if found is None else found[0][: model.n]


def _diagonal(model: Model, gamma: float, softness: float) -> Array:
    diagonal = np.full(model.n + model.violation.size, -softness)
    diagonal[: model.n] = gamma
    if model.problem.guarded is not None:
        diagonal[model.n :][model.problem.guarded] = -HARD
    return diagonal


def _assess(model: Model, damping: Damping, stacked: Array, sides: Array | None) -> Step | None:
    """What the model predicts of a solution (s, y); None if it climbs along the constraints."""
    n, backend = model.n, model.backend
    move, multipliers = stacked[:n], stacked[n:]
    length = largest(move)
    if not length < np.inf:
        return None
    product = backend.multiply(np.concatenate([move, np.zeros(multipliers.size)]))
    curvature, row_change = float(move.dot(product[:n])), product[n:]
    square = float(move.dot(move))
    if curvature + damping.tangential * square < 0 and norm(row_change) ** 2 < 1e-2 * square:
        return None
    left = model.violation_after(row_change)
    removed = model.violation - left
    decrease = -float(model.gradient.dot(move)) - 0.5 * curvature
    lagrangian = decrease + float(multipliers.dot(removed))
    old = decrease + float(model.multipliers.dot(removed))
    mode = T.get("switch", 0)
    return Step(
        move=move,
        length=length,
        multipliers=multipliers,
        damping=damping,
        row_change=row_change,
        violation=left,
        curvature=curvature,
        predicted_violation=max(0.5 * float(removed.dot(model.violation + left)), 0.0),
        predicted_tangential=[
            min(old, lagrangian),
            lagrangian,
            min(decrease, lagrangian),
            min(max(decrease, old), lagrangian),
        ][mode],
        predicted_lagrangian=lagrangian,
        reduced_gradient=model.unblocked(model.gradient + backend.transpose_times(multipliers)),
        sides=sides,
    )
