"""Parameters that diverge while the cost levels off.

Such a run follows a curved valley to infinity, as a exp(-k t) + c does towards a straight line. In
the reciprocals of those parameters the valley goes on, so it comes back with their signs turned.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array, Norms, largest
from .model import Model
from .standard_form import Point

#: The cost is level while each step changes it by less than this share. A parameter diverges
#: when it grows by the reciprocal meanwhile, and takes part when it changes by the root of that.
LEVEL = 1e-2


class Level(NamedTuple):
    """Where the cost levelled off."""

    violation: Array
    x: Array
    typical: Array
    #: The norms of J_F's columns.
    columns: Array | None


class Divergence(NamedTuple):
    """The reason for a failure: a mask of the parameters that take part."""

    variables: Array


def level_after(level: Level | None, model: Model, new: Point, first_cost: float) -> Level | None:
    """After a move from the model's point. None if that was progress."""
    old, cost = model.point, abs(new.cost)
    if old.residual_jacobian is None:  # A constant term must not make a change look small.
        cost = min(cost, abs(first_cost - new.cost))
    if abs(new.cost - old.cost) > LEVEL * cost:
        return None
    violation = (level or old).violation
    if violation.size and model.size_of(new.violation) < model.size_of(violation) / 2:
        return None
    if level is not None:
        return level
    columns = None if old.residual_jacobian is None else Norms(old.residual_jacobian).of_columns()
    return Level(old.violation, old.x, model.typical, columns)


def diverging(level: Level, point: Point) -> Array | None:
    """A mask of the parameters of a fit that take part in a divergence, if there is one."""
    if level.columns is None or LEVEL * largest(point.x / level.typical) <= 1:
        return None
    # A linear fit always has a minimum, however far away.
    if not _changed(level.columns, Norms(point.residual_jacobian).of_columns()).any():
        return None
    taking_part = _changed(np.abs(level.x), np.abs(point.x))
    return taking_part if np.count_nonzero(taking_part) > 1 else None


def mirrored(level: Level, x: Array, taking_part: Array) -> Array:
    """With those parameters' signs turned, and their sizes halfway back in the logarithm."""
    return np.where(taking_part, -np.sign(x) * np.sqrt(np.abs(level.x * x)), x)


def terms_cancel(level: Level, point: Point) -> bool:
    """Whether the residuals' terms have diverged too, so that no finite limit explains them."""
    terms = largest(level.columns * level.typical)
    return bool(LEVEL * largest(Norms(point.residual_jacobian).of_columns() * point.x) > terms)


def _changed(before: Array, after: Array) -> Array:
    return np.minimum(before, after) < LEVEL**0.5 * np.maximum(before, after)
