"""Another try at a step that did badly, for one more evaluation and usually no factorisation.

The trial shows what the linearisation missed of each function. Adding that to the subproblem
bends the step back onto the constraints, and along a valley of the residuals.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._linalg.matrices import ROUNDINGS, Array, largest, norm
from ..model import Model, Step
from ..qp.solve import solve_quadratic
from ..standard_form import Values

#: A correction longer than this share of the step shows that neither is small.
LONGEST_CORRECTION = 0.5
#: The way back to the constraints may be far longer than the step, since a variable that enters
#: them linearly, such as a running cost, takes up any miss. This only keeps it from being wild.
LONGEST_RETURN = 100.0
#: The share of its error by which a correction aims inside a `keep_feasible` inequality.
KEEP_FEASIBLE_OVERSHOOT = 0.1


def corrected_move(model: Model, step: Step, trial: Values, violated: bool) -> Array | None:
    """None if it is not worth trying. `violated` says that the trial failed on its violation."""
    quadratic, n = step.quadratic, model.n
    if quadratic is None:
        return None
    error = _model_error(model, trial)
    if error is None:
        return None
    quadratic = replace(quadratic, linear=quadratic.linear + error)
    found = solve_quadratic(quadratic, np.concatenate([step.move, step.multipliers]), step.sides)
    if found is None:
        return None
    move = found[0][:n]
    if violated:
        return move if 0 < largest(move - step.move) <= max(step.length, LONGEST_RETURN) else None
    if not is_short(move, step):
        return None
    if trial.residuals is None or model.point.residual_jacobian is None:
        return move
    # The residuals' own model must expect the correction to win back what the trial lost.
    point, change = model.point, model.point.x + move * model.scale.variables - trial.x
    expected = 0.5 * norm(trial.residuals + model.point.residual_jacobian @ change) ** 2
    return move if expected < point.cost or step.multipliers.any() else None


def is_short(move: Array, step: Step) -> bool:
    return bool(0 < norm(move - step.move) <= LONGEST_CORRECTION * norm(step.move))


def _model_error(model: Model, trial: Values) -> Array | None:
    """What the trial's second-order terms add to (g, C); None if unknown or negligible."""
    point, scale, keep_feasible = model.point, model.scale, model.problem.keep_feasible
    missed = (trial.rows - point.rows - point.jacobian @ (trial.x - point.x)) / scale.rows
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
