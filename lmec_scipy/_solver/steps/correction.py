"""A second try at a rejected step, for one more evaluation and usually no factorisation.

The trial shows what the linearisation missed of each function. Adding that to the subproblem
bends the step back onto the constraints, and along a valley of the residuals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import ROUNDINGS, Array, largest, norm
from ..model import Model, Step
from ..qp.active_set import solve_quadratic
from ..standard_form import Values

#: A correction longer than this share of the step shows that neither is small.
LONGEST_CORRECTION = 0.5
#: The share of its error by which a correction aims inside a `keep_feasible` inequality.
KEEP_FEASIBLE_OVERSHOOT = 0.1
#: The share of the way to a bound that a step goes, where a function is undefined on it.
FRACTION_TO_BOUNDARY = 0.95


def corrected_move(model: Model, step: Step, trial: Values) -> Array | None:
    """None if there is no correction worth trying, as for the paper's steps."""
    quadratic, n = step.quadratic, model.n
    if quadratic is None:
        return None
    error = _model_error(model, step, trial)
    if error is not None:
        quadratic = replace(quadratic, linear=quadratic.linear + error)
    elif trial.cost == np.inf and quadratic.limits and _reaches_a_bound(model, step):
        fraction = np.where(np.arange(quadratic.linear.size) < n, FRACTION_TO_BOUNDARY, 1.0)
        lower, upper = quadratic.limits
        quadratic = replace(quadratic, limits=(fraction * lower, fraction * upper))
    else:
        return None
    found = solve_quadratic(quadratic, np.concatenate([step.move, step.multipliers]), step.sides)
    if found is None:
        return None
    move = found[0][:n]
    return move if 0 < norm(move - step.move) <= LONGEST_CORRECTION * norm(step.move) else None


def _reaches_a_bound(model: Model, step: Step) -> bool:
    return step.sides is not None and bool((step.sides[: model.n] * step.move).any())


def _model_error(model: Model, step: Step, trial: Values) -> Array | None:
    """What the trial's second-order terms add to (g, C); None if unknown or negligible."""
    point, scale, keep_feasible = model.point, model.scale, model.problem.keep_feasible
    missed = (trial.rows - point.rows) / scale.rows - step.row_change
    bias, fit = np.zeros(model.n), point.residual_jacobian
    if keep_feasible is not None and trial.violation[keep_feasible].any():
        missed += (
            keep_feasible * KEEP_FEASIBLE_OVERSHOOT * np.abs(missed) * np.sign(trial.violation)
        )
    elif trial.cost == np.inf:
        return None
    elif fit is not None:
        assert trial.residuals is not None
        bend = trial.residuals - point.residuals - fit @ (trial.x - point.x)
        bias = (fit.T @ bend) * scale.variables / scale.objective
    error = np.concatenate([bias, missed])
    return error if ROUNDINGS < largest(error) < np.inf else None
