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

from .._linalg.matrices import ROUNDINGS, Array, largest, norm
from .damping import shortened, stiffened
from .model import Damping, Model, Step
from .quadratic import Quadratic, solve_quadratic
from .standard_form import Point, Values

#: The δ of a row that is meant exactly. It keeps redundant rows from making the system singular.
HARD = 1e-13
#: The first δ where factors must last: they cannot follow it down from a large one.
LASTING = 1e-8
#: A joint step may leave this share of the violation, or this much for each unit of its length.
JOINT_REMAINDER, JOINT_LEAK = 0.8, 1e-6
#: Beyond this normal damping a joint step cannot pass, and is not tried.
JOINT_DAMPING = 1.0
#: A step with ‖J s‖² below this share of ‖s‖² runs along the constraints.
TANGENTIAL = 1e-2
#: The violation at which the objective counts again, after a restart that set it aside.
RESTORED = 1e-4
#: The share of the way to a bound that a step goes, where a function is undefined on it.
SHY = 0.95
#: Changes of the damping in search of a convex subproblem and a short enough step.
ATTEMPTS = 60
#: A second-order correction longer than this share of the step shows that neither is small.
LONGEST_CORRECTION = 0.5
#: The share of its error by which a correction aims inside a guarded inequality.
GUARD_OVERSHOOT = 0.1
#: The range of the relative residual that is asked of an iterative solve.
LOOSEST, TIGHTEST = 2e-2, 1e-4
#: The residual asked for once a loose solve has left too much violation, or a step has failed.
STRICT = 1e-6
#: Within that range, its ratio to the rate at which the steps shrink.
FORCING = 0.3


class DefaultSteps:
    def __init__(self) -> None:
        self._sides: Array | None = None
        self._point: Point | None = None
        self._tolerance = LOOSEST
        self._restoring, self._last_length = False, 0.0

    def restart(self) -> None:
        """Forget the active limits, and take normal steps alone until feasible."""
        self._sides, self._restoring = None, True

    def propose(self, model: Model, damping: Damping) -> Step | None:
        self._restoring = self._restoring and model.infeasibility > RESTORED
        if self._point is None:
            damping = _first_damping(model, damping)
        if model.point is self._point:
            self._tolerance = STRICT
        self._point = model.point
        make = self._normal_only if self._restoring else self._joint_or_composite
        for _ in range(ATTEMPTS):
            step = make(model, damping)
            if step is None:
                if not model.drop_curvature():
                    damping = stiffened(damping)
                continue
            self._sides = step.sides
            if step.length <= damping.longest:
                # A solve need be only a little more exact than the iteration that it serves.
                rate = step.length / self._last_length if self._last_length else 1.0
                self._tolerance = min(LOOSEST, max(TIGHTEST, FORCING * rate))
                self._last_length = step.length
                return step
            damping = shortened(model, step, max(0.5 * damping.longest / step.length, 1e-3))
        return None

    def _normal_only(self, model: Model, damping: Damping) -> Step | None:
        normal = normal_step(model, damping.normal, model.limits, self._tolerance)
        if normal is None:
            return None
        step = _assess(model, damping, np.concatenate([normal, 0.0 * model.multipliers]), None)
        step.restoring, step.normal_share, step.predicted_tangential = True, 1.0, 0.0
        return step if step.length < np.inf else None

    def _joint_or_composite(self, model: Model, damping: Damping) -> Step | None:
        if damping.normal < JOINT_DAMPING:
            softness = max(damping.normal / (1 + damping.tangential), HARD)
            step = self._solve(model, damping, softness, model.limits, model.violation)
            if step is None:
                return None
            if norm(step.violation) <= joint_allowance(model, step):
                step.normal_share = norm(model.violation - step.violation) / (
                    norm(step.move) or 1.0
                )
                step.composite = False
                return step
            if model.backend.inexact and self._tolerance > STRICT:
                self._tolerance = STRICT
                return self._joint_or_composite(model, damping)
        self._tolerance = STRICT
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
            step.normal_share = norm(normal) / (norm(step.move) or 1.0)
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
        step = _assess(model, damping, *found)
        square = step.move.dot(step.move)
        # A back end that cannot tell the inertia may have found a saddle.
        climbs = step.curvature + damping.tangential * square < 0
        if not step.length < np.inf or (
            climbs and norm(step.row_change) ** 2 < TANGENTIAL * square
        ):
            return None
        return step

    def correction(self, model: Model, step: Step, trial: Values) -> Array | None:
        """The step again, allowing for what its trial showed to be missing from the model."""
        if step.restoring:
            return None
        quadratic, n = self._quadratic, model.n
        error = _model_error(model, step, trial)
        if error is not None:
            quadratic = replace(quadratic, linear=quadratic.linear + error)
        elif trial.cost == np.inf and quadratic.limits and _reaches_a_bound(model, step):
            shy = np.where(np.arange(quadratic.linear.size) < n, SHY, 1.0)
            quadratic = replace(
                quadratic, limits=(shy * quadratic.limits[0], shy * quadratic.limits[1])
            )
        else:
            return None
        found = solve_quadratic(
            quadratic, np.concatenate([step.move, step.multipliers]), step.sides
        )
        if found is None:
            return None
        move = found[0][:n]
        return move if 0 < norm(move - step.move) <= LONGEST_CORRECTION * norm(step.move) else None


def _first_damping(model: Model, damping: Damping) -> Damping:
    normal = min(damping.normal, LASTING) if model.backend.reuses_factors else damping.normal
    # A parameter that many rows share may have to move as far as all their violations together.
    return Damping(damping.tangential, normal, max(damping.longest, model.infeasibility))


def joint_allowance(model: Model, step: Step) -> float:
    """The linearised violation that a joint step may leave."""
    leak = LOOSEST if model.backend.inexact else JOINT_LEAK
    return JOINT_REMAINDER * model.infeasibility + leak * step.length + HARD


def _reaches_a_bound(model: Model, step: Step) -> bool:
    return step.sides is not None and bool((step.sides[: model.n] * step.move).any())


def _model_error(model: Model, step: Step, trial: Values) -> Array | None:
    """What the trial's second-order terms add to (g, C); None if unknown or negligible."""
    point, scale, guarded = model.point, model.scale, model.problem.guarded
    missed = (trial.rows - point.rows) / scale.rows - step.row_change
    bias, fit = np.zeros(model.n), point.residual_jacobian
    if guarded is not None and trial.violation[guarded].any():
        missed += guarded * GUARD_OVERSHOOT * np.abs(missed) * np.sign(trial.violation)
    elif trial.cost == np.inf:
        return None
    elif fit is not None:
        assert trial.residuals is not None
        bend = trial.residuals - point.residuals - fit @ (trial.x - point.x)
        bias = (fit.T @ bend) * scale.variables / scale.objective
    error = np.concatenate([bias, missed])
    return error if ROUNDINGS < largest(error) < np.inf else None


def projected_gradient(model: Model) -> Step | None:
    """The steepest step that keeps the linearised rows and bounds, with the best multipliers."""
    n, limits = model.n, model.limits
    if limits is not None:
        equality = limits[0] == limits[1]
        lower, upper = np.minimum(limits[0], 0.0), np.maximum(limits[1], 0.0)
        limits = np.where(equality, 0.0, lower), np.where(equality, 0.0, upper)
    diagonal = _diagonal(model, 1.0, HARD)
    linear = np.concatenate([model.gradient, HARD * model.multipliers])
    quadratic = Quadratic(model.backend, n, linear, diagonal, limits, False, TIGHTEST**2)
    found = solve_quadratic(quadratic, np.concatenate([np.zeros(n), model.multipliers]), None)
    return found and _assess(model, Damping(1.0, HARD), *found)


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
    diagonal = np.empty(model.scale.stacked.size)
    diagonal[: model.n], diagonal[model.n :] = gamma, -softness
    if model.problem.guarded is not None:
        diagonal[model.n :][model.problem.guarded] = -HARD
    return diagonal


def _assess(model: Model, damping: Damping, stacked: Array, sides: Array | None) -> Step:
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
