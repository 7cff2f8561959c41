"""``check_conditions=True``: what is verified at each trial of a run.

Nothing here evaluates the user's functions or touches the run's factors, so the iterates stay
as they are. A default step has no n and t̃ to look at. Under equalities alone, the paper's step
from the same iterate and damping is computed on a second back end, and checked in its place.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .. import conditions
from .._linalg.matrices import Array, norm
from .._linalg.matrix_free import MatrixFreeBackend
from .._linalg.protocol import Backend, Derivatives
from .._solver import acceptance
from .._solver.acceptance import Decision
from .._solver.model import LEAST_DELTA, Model, Step
from .._solver.steps import default as steps
from .._solver.steps.paper import composite_parts
from ..conditions import Sides
from .step_checks import SVD_SIZE, Check, Reference, enforce, part_checks, rounding

#: Each iteration of projected CG costs a run of MINRES, and any number meets the conditions.
BRIEF_ITERATIONS = 2


class Inspector:
    """Called with each trial; raises `ConditionError`. `spare` is a back end of the run's kind."""

    def __init__(self, spare: Backend) -> None:
        self._matrix_free = isinstance(spare, MatrixFreeBackend)
        if isinstance(spare, MatrixFreeBackend):
            spare.tangential_iterations = BRIEF_ITERATIONS
        self._spare = spare
        self._model: Model | None = None
        self._x: Array | None = None
        self._iteration = -1

    def __call__(self, model: Model, step: Step, decision: Decision) -> None:
        if model.point.x is not self._x:
            self._x, self._iteration = model.point.x, self._iteration + 1
        enforce(self._checks(model, step, decision), self._iteration)

    def _checks(self, model: Model, step: Step, decision: Decision) -> Iterator[Check]:
        yield from acceptance_checks(model, step, decision)
        parts, point = step.parts, model.point
        if parts is None:
            yield from default_step_checks(model, step)
            if model.limits is not None:
                return
        if model is not self._model:
            small = model.n + model.violation.size <= SVD_SIZE
            self._model, self._reference = model, Reference(model, small and not self._matrix_free)
            if parts is None:
                # The paper's model is Gauss-Newton's, without the learned curvature.
                derivatives = Derivatives(point.x, point.jacobian, point.residual_jacobian)
                self._spare.load(derivatives, model.scale)
        if parts is None:
            parts = composite_parts(self._spare, model.gradient, model.violation, step.damping)[0]
        yield from part_checks(self._reference, parts, step.damping)


def acceptance_checks(model: Model, step: Step, decision: Decision) -> Iterator[Check]:
    """The invariants of R and of acceptance."""
    if np.isnan(decision.level) and not decision.accepted:
        return  # The functions are undefined at the trial point.
    level, violation = decision.level, model.violation
    error = rounding(model) * level
    yield Check("level_floor", conditions.level_floor(level, violation), error)
    if step.parts is not None:
        ceiling = conditions.level_ceiling(level, violation, step.reduced_gradient)
        yield Check("level_ceiling", ceiling, error)
    if not decision.accepted:
        return
    tests = [("violation", decision.relaxed_violation, step.predicted_violation)]
    if acceptance.about_objective(step):
        relaxed = np.nan if decision.relaxed_lagrangian is None else decision.relaxed_lagrangian
        tests.append(("Lagrangian", relaxed, step.predicted_lagrangian))
    for name, relaxed, predicted in tests:
        sides = conditions.relaxed_decrease(relaxed, predicted, acceptance.RHO_1)
        yield Check(f"relaxed_decrease of the {name}", sides, 0.0)


def default_step_checks(model: Model, step: Step) -> Iterator[Check]:
    """What holds for the default's own steps, from products taken afresh."""
    n, move, unit = model.n, step.move, rounding(model)
    product = model.backend.multiply(np.concatenate([move, np.zeros(step.multipliers.size)]))
    if model.limits is not None:
        excess = np.maximum(model.limits[0][:n] - move, move - model.limits[1][:n]).max()
        yield Check("within_bounds", Sides(excess, 0.0), unit * step.length)
    if not step.composite:
        allowed = steps.joint_allowance(model, step)
        left = norm(model.violation_after(product[n:]))
        yield Check("joint_share", Sides(left, allowed), LEAST_DELTA + unit * allowed)
    if step.restoring:
        return  # It ignores the objective.
    # With B = H + γI, the step is stationary but for bounds that s = 0 meets: sᵀ(∇L + B s) <= 0.
    # So the Lagrangian's model falls by ½ sᵀB s or more.
    bent = product[:n] + step.damping.tangential * move
    jty = model.backend.transpose_times(step.multipliers)
    earlier = model.backend.transpose_times(model.multipliers)
    decrease = -move @ (model.gradient + jty + 0.5 * bent)
    terms = sum(map(norm, (model.gradient, jty, earlier, bent, model.violation)))
    error = steps.LOOSEST * terms * norm(move)
    yield Check("model_decrease", Sides(0.5 * move.dot(bent), float(decrease)), error)
