"""The default's inequalities on one step of the kernel, from its move and its multipliers alone."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import conditions
from .._linalg.matrices import ROUNDINGS, Array, norm
from .._solver.acceptance import RHO_1
from .._solver.kernel.control import Trial
from .._solver.kernel.model import Model
from .._solver.kernel.step import DELTA, NORMAL_SHARE, SLACK, Step
from .._solver.steps.safeguard import KAPPA_1, KAPPA_2
from ..conditions import Sides
from .step_checks import Check


def kernel_checks(model: Model, step: Step, box: Any, trial: Trial | None) -> Iterator[Check]:
    """Those of a step within the `box`; or with its `trial`, those of its acceptance."""
    return _step_checks(model, step, box) if trial is None else _trial_checks(model, step, trial)


def _step_checks(model: Model, step: Step, box: Any) -> Iterator[Check]:
    move, gamma, rows, gradient = step.move, step.gamma, model.jacobian, model.gradient
    curvature = np.linalg.norm(model.hessian, 2) + gamma
    # The error of a solve with an explicit inverse.
    error = ROUNDINGS * move.size * step.conditioning * (norm(gradient) + curvature * norm(move))
    if box is not None:
        outside = norm(move - np.clip(move, *box))
        yield Check("within_bounds", Sides(outside, 0.0), SLACK * move.size)
    if rows is not None:
        before, left = norm(model.violation), norm(model.violation + rows @ move)
        error += ROUNDINGS * step.conditioning * before + 2 * DELTA * norm(step.multipliers)
        if before:
            size = np.linalg.norm(rows, 2) ** 2
            least = _cauchy_decrease(model.violation @ rows, size * (1 + NORMAL_SHARE * gamma), box)
            sides = Sides(KAPPA_1 * least, 0.5 * (before**2 - left**2))
            yield Check("normal_decrease", sides, error * (before + error))
        yield Check("tangential_leak", Sides(left, before), error)
        gradient = gradient + step.multipliers @ rows
    decrease = -move @ (gradient + 0.5 * (model.hessian @ move + gamma * move))
    sides = Sides(KAPPA_2 * _cauchy_decrease(gradient, curvature, box), float(decrease))
    yield Check("tangential_decrease", sides, error * (norm(move) + error))


def _trial_checks(model: Model, step: Step, trial: Trial) -> Iterator[Check]:
    violation = np.zeros(1) if model.violation is None else model.violation
    yield Check(
        "level_floor", conditions.level_floor(trial.level, violation), ROUNDINGS * trial.level
    )
    for name, relaxed, predicted in (
        ("violation", trial.relaxed_violation, trial.predicted_violation),
        ("Lagrangian", trial.fall, step.predicted),
    ):
        sides = conditions.relaxed_decrease(relaxed, predicted, RHO_1)
        yield Check(f"relaxed_decrease of the {name}", sides, 0.0)


def _cauchy_decrease(slope: Array, curvature: float, box: Any) -> float:
    """The most that -gᵀd - ½L‖d‖² can be, for a move d within the box."""
    point = -slope / curvature if box is None else np.clip(-slope / curvature, *box)
    return float(-slope @ point - 0.5 * curvature * (point @ point))
