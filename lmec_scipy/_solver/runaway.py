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
#: Terms that cancel at this many times the data have used up the digits of most measurements.
DWARFING = 1e3


class Level(NamedTuple):
    """A point from which growth is measured: where the cost levelled off, or the first."""

    x: Array
    typical: Array
    violation: Array
    #: The norms of J_F's columns, and that of F.
    columns: Array | None
    residual: float


def level_at(point: Point, typical: Array) -> Level:
    fit = point.residual_jacobian
    columns = None if fit is None else Norms(fit).of_columns()
    return Level(point.x, typical, point.violation, columns, abs(2 * point.cost) ** 0.5)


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
    return level or level_at(old, model.typical)


def diverging(level: Level, point: Point) -> Array | None:
    """A mask of the parameters of a fit that take part in a divergence, if there is one."""
    if level.columns is None or LEVEL * largest(point.x / level.typical) <= 1:
        return None
    # A linear fit always has a minimum, however far away.
    if not _changed(level.columns, Norms(point.residual_jacobian).of_columns()).any():
        return None
    return _changed(np.abs(level.x), np.abs(point.x))


def mirrored(level: Level, x: Array, taking_part: Array) -> Array:
    """With those parameters' signs turned, and their sizes halfway back in the logarithm."""
    return np.where(taking_part, -np.sign(x) * np.sqrt(np.abs(level.x * x)), x)


def terms_cancel(level: Level, point: Point) -> bool:
    """Whether parameters have grown until their terms dwarf the data, and so cancel."""
    terms = Norms(point.residual_jacobian).of_columns() * np.abs(point.x)
    data = largest(level.columns * level.typical) + level.residual
    grown = (terms > DWARFING * data) & (LEVEL * abs(point.x) > level.typical)
    return int(grown.sum()) > 1


def _changed(before: Array, after: Array) -> Array:
    return np.minimum(before, after) < LEVEL**0.5 * np.maximum(before, after)
