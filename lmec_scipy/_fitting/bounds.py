"""Bounds as the fitting functions take them: (lb, ub), where ``minimize`` has a pair for each."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._linalg.matrices import Array
from .._problem.variables import limits_of

NOT_PAIRS = (
    "Here `bounds` is (lb, ub): all the lower bounds, then all the upper ones, with -inf or inf "
    "for none. It is not the list of (low, high) pairs that `minimize` takes."
)


def parse_bounds(bounds: Any, size: int, start: Array | None, name: str) -> tuple[Array, Array]:
    """The lower and upper bounds. `start`, called `name`, must be within those that fix nothing."""
    unmistakable = isinstance(bounds, Bounds)
    if bounds is None:
        bounds = -np.inf, np.inf
    elif unmistakable:
        bounds = bounds.lb, bounds.ub
    sides = [np.asarray(side, dtype=object) for side in bounds] if np.iterable(bounds) else []
    if len(sides) != 2 or any(entry is None for side in sides for entry in side.flat):
        raise ValueError(f"`bounds` must be two sets of numbers, or a Bounds object. {NOT_PAIRS}")
    # For two variables the forms look alike, and only one that makes no sense tells them apart.
    like_pairs = size == 2 and all(side.shape == (2,) and side[0] < side[1] for side in sides)
    like_pairs = like_pairs and not unmistakable
    hint = f" {NOT_PAIRS}" if like_pairs else ""
    try:
        lower, upper = limits_of(bounds[0], bounds[1], size, "`bounds`")
    except ValueError as error:
        raise ValueError(f"{error}{hint}") from None
    if like_pairs and (lower == upper).all():
        raise ValueError(f"`bounds` fixes both variables; pass a Bounds object to mean that.{hint}")
    if start is not None:
        outside = ((start < lower) | (start > upper)) & ((lower < upper) | like_pairs)
        if outside.any():
            i = int(np.argmax(outside))
            raise ValueError(
                f"Initial guess is outside of provided bounds: {name}[{i}] is {start[i]}, and "
                f"must be in [{lower[i]}, {upper[i]}].{hint}"
            )
    return lower, upper
