"""Mehrotra's predictor-corrector method for the subproblem in `quadratic`.

Each finite side of each inequality has a gap p > 0 and a dual z > 0, and their products are
driven to zero together. Eliminating both adds Σ = z / p to a variable's damping and 1 / Σ to a
row's δ, so each iteration is one system of the usual pattern.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import Array, largest
from .quadratic import Quadratic

ITERATIONS = 60
#: The share of the way to a boundary that a step may go.
TO_BOUNDARY = 0.995
#: The mean of p z at which to stop, relative to the step squared, and at the least.
GAP, SMALLEST_GAP = 1e-12, 1e-26
#: Beyond this many scaled units, a limit cannot matter to a step.
FAR = 1e12
#: The residual allowed to an iterative solve: these systems are too ill-conditioned for more.
TOLERANCE = 1e-8


def interior_point(quadratic: Quadratic, start: Array) -> tuple[Array, Array] | None:
    """(s, y), and the side on which each limit seems to hold; None if not convex."""
    assert quadratic.limits is not None
    n, backend, (lower, upper) = quadratic.n, quadratic.backend, quadratic.limits
    size, inequality = lower.size, lower < upper
    above = np.flatnonzero(inequality & (upper < FAR))
    below = np.flatnonzero(inequality & (lower > -FAR))
    index = np.concatenate([above, below])
    sign = np.concatenate([np.ones(above.size), -np.ones(below.size)])
    limit = np.concatenate([upper[above], lower[below]])
    if not index.size:
        return None
    ranged, target = inequality[n:], np.where(inequality[n:], 0.0, lower[n:])

    unknown = np.concatenate([inequality[:n], np.ones(size - n, dtype=bool)])

    def gathered(values: Array) -> Array:
        return np.bincount(index, values, size)

    stacked = start.copy()
    stacked[:n] = np.where(inequality[:n], 0.0, lower[:n])
    stacked[n:] = np.where(ranged, 0.0, start[n:])
    gap = np.maximum(sign * limit, 1.0)
    dual = max(1.0, largest(quadratic.linear[:n])) / gap
    remaining = 1.0  # The share of the first residuals that the steps have yet to remove.
    for _ in range(ITERATIONS):
        mean = gap @ dual / gap.size
        if remaining < 1e-12 and mean <= max(
            GAP * min(largest(stacked[:n]), 1.0) ** 2, SMALLEST_GAP
        ):
            break
        residual = quadratic.residual(stacked)
        excess = sign * (np.concatenate([stacked[:n], residual[n:]])[index] - limit) + gap
        stiffness = gathered(dual / gap)
        give = ranged / np.maximum(stiffness[n:], 1 / FAR**2)
        diagonal = quadratic.diagonal + np.concatenate([stiffness[:n], -give])
        if not backend.factor(diagonal, unknown, quadratic.curved):
            if mean > GAP**0.5:
                return None
            break
        aim = np.zeros(gap.size)
        for corrector in (False, True):
            jty = gathered(sign * (aim + dual * excess) / gap)
            rows = np.where(ranged, give * (jty[n:] - stacked[n:]), residual[n:] - target)
            change = -backend.solve(np.concatenate([residual[:n] + jty[:n], rows]), TOLERANCE)
            row_change = give * (stacked[n:] + change[n:] - jty[n:])
            gap_change = -excess - sign * np.concatenate([change[:n], row_change])[index]
            dual_change = (aim - dual * gap_change) / gap - dual
            worst = max(-(gap_change / gap).min(), -(dual_change / dual).min())
            length = 1 / max(1.0, worst / TO_BOUNDARY)
            if not corrector:
                reached = (gap + length * gap_change) @ (dual + length * dual_change) / gap.size
                aim = mean * (reached / mean) ** 3 - length * gap_change * dual_change
        if not np.isfinite(worst):
            return None
        stacked += length * change
        gap, dual = gap + length * gap_change, dual + length * dual_change
        remaining *= 1 - length
    return stacked, np.sign(gathered(sign * (dual > gap))) + ~inequality
