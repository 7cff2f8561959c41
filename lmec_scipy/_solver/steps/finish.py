"""The last touches to a solution: one more step, and every inequality on its feasible side."""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import ROUNDINGS
from ..model import LEAST_DELTA, Model, Step
from ..standard_form import Values
from .subproblems import ACCURATE, normal_step

#: How far inside to aim, in scaled units: a few roundings first, then more for noisier functions.
MARGINS = 1e-14, 1e-12, 1e-10, 1e-8


def last_step(model: Model, step: Step) -> Values | None:
    """The end of the step from a solution, for the digits that it adds; None if it is worse."""
    point, last = model.point, model.problem.evaluate(model.destination(step.move))
    multipliers = model.in_user_units(step.multipliers)
    rise = last.cost - point.cost + multipliers.dot(last.violation - point.violation)
    noise = ROUNDINGS * abs(point.cost) + model.problem.noise(point)[0]
    return last if rise <= noise else None


def inside_inequalities(model: Model) -> Values | None:
    """A point next to the model's that breaks no inequality; None if none is needed or found."""
    problem, n = model.problem, model.n
    if model.limits is None:
        return None
    inequality = problem.row_lower < problem.row_upper
    if not model.violation[inequality].any():
        return None
    for margin in MARGINS:
        lower, upper = model.limits[0].copy(), model.limits[1].copy()
        inward = np.minimum(margin, (upper[n:] - lower[n:]) / 3)
        lower[n:] += inward
        upper[n:] -= inward
        # Variables on a bound stay on it.
        pinned = np.flatnonzero((lower[:n] == 0) | (upper[:n] == 0))
        lower[pinned] = upper[pinned] = 0.0
        move = normal_step(model, LEAST_DELTA, (lower, upper), ACCURATE)
        if move is None or not problem.affordable():
            return None
        x = model.destination(move)
        values = problem.evaluate(x)
        if values.cost < np.inf and not values.violation[inequality].any():
            return values
    return None
