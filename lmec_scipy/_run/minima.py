"""Where several runs ended: the best of the ends, and the distinct minima among them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from .._linalg.matrices import Array
from .options import DEFAULT_TOLERANCE

#: Costs count as equal within this share. It is the root of the default tolerance, which leaves
#: room for a run that ends on differences or on a flat minimum.
SAME_COST = DEFAULT_TOLERANCE**0.5
#: Two ends of equal cost are one minimum if each variable agrees to this share of its scale.
SAME_PLACE = 1e-3


class End(NamedTuple):
    start: Array
    x: Array
    cost: float
    converged: bool
    violation: float = 0.0
    #: Whether the callback asked to stop.
    stopped: bool = False


def best_of(ends: Sequence[End], ctol: float) -> End:
    """The lowest minimum, unless a run that failed got clearly lower, and so disproved it."""
    feasible = [end for end in ends if end.converged or end.violation <= ctol]
    if not feasible:
        return min(ends, key=lambda end: end.violation)
    lowest = min(feasible, key=lambda end: end.cost)
    least = min((end for end in ends if end.converged), key=lambda end: end.cost, default=lowest)
    return least if _as_low(least.cost, lowest.cost) else lowest


def distinct(ends: Sequence[End], spread: Array) -> list[OptimizeResult]:
    """The minima, best first. `spread` is how far apart each variable's starts were."""
    minima: list[OptimizeResult] = []
    for end in sorted((end for end in ends if end.converged), key=lambda end: end.cost):
        # A variable's scale is its size, or 1 near zero, but no more than the range searched.
        size = np.maximum(np.abs(end.x), 1.0)
        tolerance = SAME_PLACE * np.where(spread > 0, np.minimum(size, spread), size)
        for known in reversed(minima):
            if _as_low(end.cost, known.cost) and (np.abs(end.x - known.x) <= tolerance).all():
                known["count"] += 1
                break
        else:
            minima.append(OptimizeResult(x=end.x.copy(), cost=end.cost, count=1))
    return minima


def _as_low(cost: float, lower: float) -> bool:
    return cost - lower <= SAME_COST * abs(lower) + DEFAULT_TOLERANCE
