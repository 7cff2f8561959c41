"""What the tolerances come to at a point, in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.matrices import EPS, ROUNDINGS, Array, Norms, largest
from .model import Model
from .runaway import LEVEL, Level
from .standard_form import Values

#: Every tolerance's default: the root of rounding, as in SciPy.
DEFAULT_TOLERANCE = 1e-8
#: The factor on a tolerance where the steps have stalled, as in IPOPT's acceptable level. It is
#: also the factor by which a learned Hessian's prediction is mistrusted.
ACCEPTABLE = 100.0
#: A quarter of a standard deviation, as a share of the four that `Problem.noise` gives.
NOISE_SHARE = 1 / 16


@dataclass(frozen=True)
class Tolerances:
    gtol: float
    ctol: float
    xtol: float
    ftol: float

    @property
    def loose(self) -> bool:
        return self.ftol > DEFAULT_TOLERANCE


class Goal(NamedTuple):
    """Falls of the cost, each of which includes the `rounding`."""

    #: What is worth having, the less that is asked of a step, and the more that passes in doubt.
    worthwhile: float = 0.0
    wanted: float = 0.0
    acceptable: float = 0.0
    rounding: float = 0.0


def goal_of_squares(model: Model, second: Array, tolerances: Tolerances) -> Goal:
    """`second` is the diagonal of J_FᵀJ_F."""
    point = model.point
    rounding = (4 * EPS) ** 2 * second.dot(point.x**2) + 4 * EPS * point.cost
    rounding += unconfirmable(model)
    fall = max(tolerances.ftol, tolerances.gtol**2) * point.cost
    acceptable = fall if tolerances.loose else ACCEPTABLE * fall
    return Goal(fall + rounding, fall + rounding, acceptable + rounding, rounding)


def unconfirmable(model: Model) -> float:
    """A fall of a fit's cost that no evaluation could confirm."""
    fit = model.problem.noisy and model.point.residual_jacobian is not None
    return NOISE_SHARE * model.problem.noise(model.point)[0] if fit else 0.0


def goal_of_scalar(model: Model, second: Array, tolerances: Tolerances, length: float) -> Goal:
    """`second` is the diagonal of the Hessian as far as it is known, and `length` the step's."""
    point, ftol, size = model.point, tolerances.ftol, objective_size(model, second)
    rounding = 4 * EPS * (abs(point.cost) + np.abs(point.gradient * point.x).sum())
    # A cost within the rounding of its terms has vanished, and gives no scale of its own.
    vanished = ACCEPTABLE * EPS * second.dot(np.minimum(model.typical, 1.0) ** 2)
    if abs(point.cost) <= vanished:
        rounding += min(vanished, ftol**1.5)
    if not tolerances.loose:
        falls = ftol * size, ftol * size / ACCEPTABLE, ftol * size * ACCEPTABLE
        return Goal(falls[0] + rounding, falls[1] + rounding, falls[2] + rounding, rounding)
    # A loose `ftol` is absolute, as in SLSQP. A long step shows that the units are merely small.
    fall = ftol if length <= ftol**0.5 else ftol * min(size, 1.0)
    fall = max(fall, DEFAULT_TOLERANCE * size) + rounding
    return Goal(fall, fall, fall, rounding)


def objective_size(model: Model, second: Array) -> float:
    """|f|, as far as its derivatives account for it: a constant term must loosen nothing."""
    size = model.typical
    return min(abs(model.point.cost), (np.abs(model.point.gradient) + second * size).dot(size))


def have_vanished(model: Model, second: Array, tolerances: Tolerances, each: bool) -> bool:
    """Whether the residuals are negligible beside all their terms, and `each` beside its own."""
    point, size = model.point, np.minimum(model.typical, 1.0)
    share = min(max(tolerances.ftol, tolerances.gtol**2), DEFAULT_TOLERANCE)
    negligible = share / ACCEPTABLE * min(second.dot(size**2), 1.0) ** 0.5
    if point.cost > negligible**2:
        return False
    if not each or point.residuals is None:
        return True
    own = Norms(point.residual_jacobian).of_rows(model.typical)
    return bool((np.abs(point.residuals) <= share * ACCEPTABLE * own).all())


def feasible(model: Model, values: Values, ctol: float, level: Level | None = None) -> bool:
    """Each row is met to `ctol`, in the user's units and beside its own size, or to its noise.

    A growth of x since the cost reached its `level` has gained nothing, and excuses no rounding.
    """
    if not np.count_nonzero(values.violation):
        return True
    excess, point = np.abs(values.violation), model.point
    if largest(excess / model.scale.rows) > ctol**0.25:
        return False
    norms, size = Norms(point.jacobian), model.typical
    x = point.x if level is None else np.minimum(np.abs(point.x), level.typical / LEVEL)
    noise = ROUNDINGS * (norms.of_rows(x) + np.abs(point.rows)) + model.problem.noise(point)[1]
    return bool((excess <= ctol * np.minimum(norms.of_rows(size), 1.0) + noise).all())
