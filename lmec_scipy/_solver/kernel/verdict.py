"""The plain case of the verdict, which is the only one that the kernel may claim.

A point is a solution if it is feasible, and the undamped Gauss-Newton step on the active
constraints predicts less than the tolerance. That is believed only if nothing is in doubt:

Rank         No direction along the active constraints is faint.
Differences  Their error, magnified by the conditioning, could not hide a worthwhile decrease.
Symmetry     No variable is where it started, and no two that started equal still are. Steps never
             leave a plane of symmetry, and may find a saddle there.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._linalg.matrices import EPS, ROUNDINGS, Array
from ..evidence import DEFAULT_TOLERANCE, Tolerances
from .algebra import Algebra
from .control import Trial
from .model import Model
from .step import Step, best_step

#: The normal equations keep half the digits of a step up to this diagonal entry of their inverse.
MOST_CONDITIONING = 1e7
#: Residuals below this share of their terms have vanished.
VANISHED = 1e-10
#: A move counts as none below this share of the variable's size, which is what forward differences
#: leave of a symmetry; or if it changes the cost by less than this share, a hundred tolerances.
TIE, UNRESOLVED = 1e-6, 100 * DEFAULT_TOLERANCE
#: Steps that do not shrink even at this rate are made of rounding.
SLOWEST = 0.9


class Goal(NamedTuple):
    """The tolerances, as the kernel uses them."""

    #: A decrease is worthwhile beyond this share of the cost, plus this share of the squared terms.
    decrease: float
    vanished: float
    #: The relative error of x to aim at.
    error: float
    ctol: float
    differenced: bool


def goal_of(tolerances: Tolerances, differenced: bool) -> Goal:
    decrease = max(tolerances.ftol, tolerances.gtol**2)
    vanished = max(VANISHED * min(decrease / DEFAULT_TOLERANCE, 1.0), ROUNDINGS)
    error = max(tolerances.xtol, tolerances.ftol, EPS)
    if differenced or error > DEFAULT_TOLERANCE:  # Digits are dear, or not wanted.
        error **= 0.75
    return Goal(max(decrease, ROUNDINGS), vanished**2, error, tolerances.ctol, differenced)


class Origin(NamedTuple):
    """The start of a run."""

    x: Array
    cost: Any
    sizes: Array
    #: The end of the first step. It tells a symmetry from an answer that is near x by chance.
    tried: Array


class Verdict(NamedTuple):
    solved: Any
    in_doubt: Any
    #: The undamped step, which adds the last digits, and its length beside the variables' sizes.
    step: Step
    length: Any
    covariance: Array
    #: The scaled change of the cost over that step which the differences' error would explain.
    error: Any


def worthwhile(goal: Goal, model: Model) -> Any:
    """The least decrease that counts, in scaled units."""
    return (goal.decrease * model.point.cost + goal.vanished * model.terms) / model.unit


def judge(
    algebra: Algebra, goal: Goal, origin: Origin, model: Model, room: Any, sides: Any, last: Any
) -> Verdict:
    """`room` is the way to the bounds, and `last` what the last step predicted."""
    point, step = model.point, best_step(algebra, model, 0.0, room, sides)
    stationary = step.predicted <= worthwhile(goal, model)
    covariance, sound = model.unscaled(step.inverse), step.conditioning <= MOST_CONDITIONING
    variances, error = algebra.diagonal(covariance), 0.0
    if goal.differenced:
        # The squared relative error of a slope. Rounding leaves √ε terms / size in a column. And a
        # step of √ε terms is too long if the residuals bend within what they were at the start.
        rounding = algebra.dot(variances, point.sizes**-2)
        error = EPS * model.terms * (rounding + 0.5 / origin.cost)
        sound &= error <= min(goal.decrease, DEFAULT_TOLERANCE)
    vanished = point.cost <= goal.vanished * model.terms
    sound &= vanished | ~_symmetric(algebra, origin, model, covariance)

    # If the steps shrink at a rate r, this one leaves r / (1 − r) times its length to go.
    length = algebra.largest(abs(step.move * model.scale / point.sizes))
    rate = (abs(step.predicted) * model.unit / last) ** 0.5
    rate = algebra.where(last < np.inf, algebra.minimum(rate, SLOWEST), 0.5)
    solved = stationary & sound & (length * rate <= goal.error * (1 - rate))
    in_doubt = stationary & ~sound | ~(step.conditioning < np.inf)
    return Verdict(solved, in_doubt, step, length, covariance, error * point.cost / model.unit)


def confirmed(
    algebra: Algebra, goal: Goal, model: Model, verdict: Verdict, trial: Trial, violation: Any
) -> Any:
    """Whether the last step bears the verdict out. At a saddle it gains twice its prediction."""
    most = 2 * (verdict.step.predicted + trial.rounding) + verdict.error
    borne_out = (-verdict.error <= trial.fall) & (trial.fall <= most)
    if violation is None:
        return borne_out
    return borne_out & _feasible(algebra, goal, model, violation)


def _feasible(algebra: Algebra, goal: Goal, model: Model, violation: Array) -> Any:
    """Each row is met to `ctol`, in the user's units and beside its own terms, or to rounding."""
    terms = algebra.times(abs(model.point.jacobian), model.point.sizes)
    allowed = goal.ctol * np.minimum(terms, 1.0) + ROUNDINGS * terms
    return algebra.largest(abs(violation) - allowed) <= 0


def _symmetric(algebra: Algebra, origin: Origin, model: Model, covariance: Array) -> Any:
    """Whether a variable never moved, or two never parted, though the constraints let them."""
    point, variances, first = model.point, algebra.diagonal(covariance), abs(origin.x)
    close = TIE * point.sizes + np.sqrt(abs(variances) * (UNRESOLVED * point.cost))
    tied = np.True_
    for x in point.x, origin.tried:
        now, moved = abs(x), algebra.identity * abs(x - origin.x)
        tied = tied & (abs(now - now[:, None]) + abs(first - first[:, None]) + moved <= close)
        if not np.count_nonzero(tied):
            return np.False_
    # The variance of each difference, or on the diagonal of each variable.
    freedom = variances + (variances[:, None] - 2 * abs(covariance)) * (1 - algebra.identity)
    least = TIE * model.scale**2 / model.unit
    tied &= (freedom > np.maximum(least, least[:, None])) & (variances * variances[:, None] > 0)
    return tied.any(axis=(0, 1))
