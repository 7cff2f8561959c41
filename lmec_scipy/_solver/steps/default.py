"""The default's steps, with bounds and inequalities.

The *joint* step gives both parts of the paper's step from one system,

    [[H + γI, Jᵀ], [J, -δI]] (s, Δy) = -(∇L, C),

where δ carries the normal step's damping. It is not exactly tangential, so it is taken only if it
removes a good share of the linearised violation. Otherwise the *composite* step is: n minimises
½‖C + J n‖² + ½γ‖n‖² within the bounds, and s minimises the model among the steps that change the
violated rows as n does. No step is proposed that falls short of a Cauchy decrease: see `safeguard`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import Array, largest, norm
from ..damping import SLIGHT, inertia_corrected, shortened
from ..model import LEAST_DELTA, Damping, Model, Step
from ..standard_form import Point
from . import safeguard
from .safeguard import solves_loosely
from .subproblems import LOOSEST, assess, model_step, normal_step

#: The factor on the least δ when it holds a step back, and the least that it may become.
DELTA_CUT, DEEPEST_DELTA = 1e-2, 1e-23
#: Multipliers beyond this show inconsistent rows, which no δ can reconcile.
INCONSISTENT = 1e11
#: A step that leaves this share of the violation, at the least damping, is held back.
HELD_BACK = 0.1
#: The first dampings where factors must last: they cannot follow them down from large ones.
LASTING_TANGENTIAL, LASTING_NORMAL = 1e-2, 1e-8
#: The same where the Hessian is given, so that a quadratic programme takes one step.
NEWTON = 1e-8
#: A joint step may leave this share of the violation. It then has more than κ₁ of all of ½‖C‖².
JOINT_REMAINDER = 0.8
#: Beyond this normal damping a joint step cannot pass, and is not tried.
JOINT_DAMPING = 1.0
#: The violation at which the objective counts again, after a restart that set it aside.
RESTORED = 1e-4
#: Changes of the damping in search of a convex subproblem and a short enough step.
ATTEMPTS = 60
#: A step's iterative solve has a relative residual of this many times the rate at which the steps
#: shrink, or of the second if that is more.
FORCING, TIGHTEST = 0.3, 1e-4
#: The residual asked for once a loose solve has left too much violation, or a step has failed.
STRICT = 1e-6
#: And once even that has left too much: it is below the least leak.
STRICTEST = 1e-10


class DefaultSteps:
    def __init__(self) -> None:
        self._sides: Array | None = None
        self._point: Point | None = None
        self._tolerance, self._least_delta, self._inconsistent = LOOSEST, LEAST_DELTA, False
        self._restoring, self._last_length, self._last_correction = False, 0.0, 0.0

    def restart(self) -> None:
        """Forget the active limits, and take normal steps alone until feasible."""
        self._sides, self._restoring = None, True

    def propose(self, model: Model, damping: Damping) -> Step | None:
        self._restoring = self._restoring and model.infeasibility > RESTORED
        if self._point is None:
            damping = _first_damping(model, damping)
        if damping.tangential < SLIGHT and damping.tangential < (least := model.least_damping()):
            damping = replace(damping, tangential=least)
        if model.point is self._point:
            self._tolerance = STRICT
        self._point, model.least_delta = model.point, self._least_delta
        make = self._normal_only if self._restoring else self._joint_or_composite
        corrected = self._last_correction
        for _ in range(ATTEMPTS):
            step = make(model, damping)
            if step is None:
                if model.least_delta < LEAST_DELTA:
                    # The rows are redundant after all.
                    self._least_delta = model.least_delta = LEAST_DELTA
                elif not model.drop_curvature():
                    damping = inertia_corrected(damping, self._last_correction)
                    corrected = damping.tangential
                continue
            if model.least_delta < LEAST_DELTA and largest(step.multipliers) > INCONSISTENT:
                self._least_delta = model.least_delta = LEAST_DELTA
                self._inconsistent = True
                continue
            self._sides = step.sides
            if not self._inconsistent and _held_back(model, step):
                self._least_delta = max(DELTA_CUT * self._least_delta, DEEPEST_DELTA)
            if step.length <= damping.longest:
                # A solve need be only a little more exact than the iteration that it serves.
                rate = step.length / self._last_length if self._last_length else 1.0
                self._tolerance = min(LOOSEST, max(TIGHTEST, FORCING * rate))
                self._last_length, self._last_correction = step.length, corrected
                return step
            damping = shortened(model, step, max(0.5 * damping.longest / step.length, 1e-3))
        return None

    def _normal_only(self, model: Model, damping: Damping) -> Step | None:
        normal = self._normal(model, damping)
        if normal is None:
            return None
        step = assess(model, damping, np.concatenate([normal, 0.0 * model.multipliers]), None)
        step.restoring, step.normal_share, step.predicted_tangential = True, 1.0, 0.0
        return step if step.length < np.inf else None

    def _normal(self, model: Model, damping: Damping) -> Array | None:
        """The normal step, or the Cauchy point if it falls short of that."""
        normal = normal_step(model, damping.normal, model.limits, self._tolerance)
        if normal is None:
            return None
        left = norm(model.violation_after(model.backend.jacobian_times(normal)))
        better = safeguard.better_normal_step(
            model, damping.normal, left - safeguard.REGULARISATION
        )
        return normal if better is None else better

    def _joint_or_composite(self, model: Model, damping: Damping) -> Step | None:
        """None asks for a more convex model, whose step is nearer the Cauchy point."""
        if damping.normal < JOINT_DAMPING:
            delta = max(damping.normal / (1 + damping.tangential), model.least_delta)
            if model.infeasibility < LEAST_DELTA:
                delta = model.least_delta  # There is no normal step to damp.
            target = model.limits or -model.violation
            step = model_step(model, damping, delta, target, self._sides, self._tolerance)
            if step is None:
                return None
            tighten = solves_loosely(model) and self._tolerance > STRICT
            if norm(step.violation) <= _joint_allowance(model, step):
                removed = norm(model.violation - step.violation)
                step.normal_share = removed / (norm(step.move) or 1.0)
                step.composite = False
                if _lowers_lagrangian(model, step, may_project=not tighten):
                    return step
                if not tighten:
                    return None
            if tighten:
                self._tolerance = STRICT
                return self._joint_or_composite(model, damping)
        for self._tolerance in (STRICT, STRICTEST) if solves_loosely(model) else (STRICT,):
            if (step := self._composite(model, damping)) is None:
                return None
            if safeguard.lowers_violation(model, step):
                return step if _lowers_lagrangian(model, step, may_project=True) else None
        return self._normal_only(model, damping) if model.infeasibility > RESTORED else None

    def _composite(self, model: Model, damping: Damping) -> Step | None:
        n, limits = model.n, model.limits
        normal = self._normal(model, damping) if model.infeasibility else np.zeros(n)
        if normal is None:
            return None
        change = model.backend.jacobian_times(normal)
        left = model.violation_after(change)
        if limits is not None:
            # Move each limit that n still breaks to where n ends.
            lower, upper = limits[0].copy(), limits[1].copy()
            equality = lower[n:] == upper[n:]
            lower[n:] = np.where(equality | (left < 0), change, lower[n:])
            upper[n:] = np.where(equality | (left > 0), change, upper[n:])
            limits = lower, upper
        step = model_step(
            model, damping, model.least_delta, limits or change, self._sides, self._tolerance
        )
        if step is not None:
            step.normal_share = norm(normal) / (norm(step.move) or 1.0)
            removed = 0.5 * (model.violation - left).dot(model.violation + left)
            step.predicted_violation = max(removed - 0.5 * damping.normal * normal.dot(normal), 0.0)
        return step


def _first_damping(model: Model, damping: Damping) -> Damping:
    tangential, normal = damping.tangential, damping.normal
    if model.backend.reuses_factors:
        normal = min(normal, LASTING_NORMAL)
        if model.point.residual_jacobian is not None:
            # Near a solution, a γ of the error's square does not slow the steps.
            error = max(largest(model.unblocked(model.gradient)), model.infeasibility)
            tangential = min(tangential, LASTING_TANGENTIAL, max(error**2, NEWTON))
    if model.problem.hessian_given:
        tangential, normal = min(tangential, NEWTON), min(normal, NEWTON)
    # A parameter that many rows share may have to move as far as all their violations together.
    return Damping(
        tangential, normal, max(damping.longest, model.infeasibility), model.problem.hessian_given
    )


def _held_back(model: Model, step: Step) -> bool:
    """Whether δ, even at its least, keeps a step from removing a violation that it could.

    So it is when the rows are nearly dependent, as high differences on a fine grid are.
    """
    if step.damping.normal > model.least_delta or model.infeasibility < 10 * LEAST_DELTA:
        return False
    return bool(norm(step.violation) > HELD_BACK * model.infeasibility)


def _joint_allowance(model: Model, step: Step) -> float:
    """The linearised violation that a joint step may leave."""
    leak = safeguard.leak_rate(model, step) * step.length
    return JOINT_REMAINDER * model.infeasibility + leak + LEAST_DELTA


def _lowers_lagrangian(model: Model, step: Step, may_project: bool) -> bool:
    if safeguard.lowers_lagrangian(model, step):
        return True
    # Where factors are costly, a Gauss-Newton step is cheaper than the proof.
    if model.backend.reuses_factors and model.point.residual_jacobian is not None:
        may_project = False
    return safeguard.lowers_lagrangian_on_face(model, step, may_project)
