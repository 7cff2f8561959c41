"""The points that the option `starts` stands for."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._problem.arrays import real_array

SEED = 0
#: Positive bounds this many times apart ask for an order of magnitude: the spread is logarithmic.
WIDE = 100.0
#: A range this many times a variable's size has a large number in place of infinity.
ENDLESS = 1e10
#: Without two bounds, a start is within this factor of the given one, whose sign it may change.
FACTOR, OTHER_SIGN = 10.0, 1 / 3


def starts_for(given: Any, start: Array, lower: Array, upper: Array) -> Array:
    """A row for each start. A number of them begins with `start` itself."""
    if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= 1:
        return np.vstack([start, _spread(int(given) - 1, start, lower, upper)])
    points = real_array(given, "`starts`") if np.iterable(given) else np.empty(0)
    points = points[:, None] if points.ndim == start.size == 1 else points
    if not points.size or points.shape[1:] != start.shape:
        found = f"shape {points.shape}" if points.size else repr(given)
        raise ValueError(
            f"`starts` must be a whole number from 1, or an array with a row of {start.size} for "
            f"each start, not {found}."
        )
    points = np.where(lower < upper, points, lower)
    if not (inside := np.isfinite(points) & (lower <= points) & (points <= upper)).all():
        k, i = np.argwhere(~inside)[0]
        raise ValueError(
            f"`starts[{k}][{i}]` is {points[k, i]}; it must be finite, and within the bounds "
            f"[{lower[i]}, {upper[i]}]."
        )
    return points


def _spread(count: int, start: Array, lower: Array, upper: Array) -> Array:
    """A Latin hypercube (McKay, Beckman and Conover, 1979) over the bounds, or around `start`."""
    rng, shape = np.random.default_rng(SEED), (count, start.size)
    shares = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / max(count, 1)
    size, sign = np.where(start == 0, 1.0, np.abs(start)), np.where(start < 0, -1.0, 1.0)
    flipped = rng.random(shape) < np.where(start == 0, 0.5, OTHER_SIGN)
    # Squaring keeps half of the points within a factor of two.
    exponents = (2 * shares - 1) * np.abs(2 * shares - 1)
    with np.errstate(all="ignore"):  # Each formula is kept only where it applies.
        around = np.where(flipped, -sign, sign) * size * FACTOR**exponents
        around = np.where(around < lower, 2 * lower - around, around)
        around = np.where(around > upper, 2 * upper - around, around)
        wide = (lower > 0) & (upper >= WIDE * lower) & (upper < np.inf)
        points = np.where(upper - lower < ENDLESS * size, lower + shares * (upper - lower), around)
        points = np.where(wide, lower * (upper / lower) ** shares, points)
    return np.clip(points, lower, upper)
