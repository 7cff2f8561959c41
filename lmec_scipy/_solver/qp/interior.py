"""Mehrotra's predictor-corrector method for the subproblem in `quadratic`.

Each finite side of each inequality has a gap p > 0 and a multiplier z > 0, and their products are
driven to zero together. Eliminating both adds Σ = z / p to a variable's damping and 1 / Σ to a
row's δ, so each iteration is one system of the usual pattern.

It starts from the run's multipliers, with a barrier parameter as small as their error allows. It
ends once pᵀz, which bounds what is left to gain, is a small share of what the step gains.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import Array, largest
from .quadratic import Quadratic, Solution

ITERATIONS = 60
#: The share of the way to a boundary that a step may go.
TO_BOUNDARY = 0.995
#: The share of the model's decrease that a step may forgo, and the mean of p z that is rounding.
FORGONE, SMALLEST_GAP = 0.03, 1e-26
#: The first residuals must fall to this share of the step.
FEASIBLE = 1e-6
#: Beyond this many scaled units, a limit cannot matter to a step.
FAR = 1e12
#: The residual allowed to an iterative solve: these systems are too ill-conditioned for more.
TOLERANCE = 1e-8


def interior_point(quadratic: Quadratic, start: Array) -> Solution | None:
    """(s, y) inside the limits, and the side on which each seems to hold; None if not convex."""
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
    residual = quadratic.residual(stacked)
    gap, dual, error = _first_pairs(quadratic, stacked, residual, index, sign, limit)
    # The share of the first residuals that the steps have yet to remove.
    remaining, gradient = 1.0, quadratic.linear[:n]
    falls = dual > gap
    for _ in range(ITERATIONS):
        mean, move = gap @ dual / gap.size, stacked[:n]
        if remaining * error <= FEASIBLE * largest(move) + SMALLEST_GAP**0.5:
            # At the solution sᵀ(H + γI) s and the multipliers' work on s add up to this.
            gain = abs(move @ (gradient - residual[:n])) + np.abs(dual @ (sign * limit))
            if mean <= max(FORGONE * gain / gap.size, SMALLEST_GAP):
                break
        excess = sign * (np.concatenate([move, residual[n:]])[index] - limit) + gap
        stiffness = gathered(dual / gap)
        give = ranged / np.maximum(stiffness[n:], 1 / FAR**2)
        diagonal = quadratic.diagonal + np.concatenate([stiffness[:n], -give])
        if not backend.factor(diagonal, unknown, quadratic.curved):
            if remaining > FEASIBLE:
                return None
            break
        aim: Array | float = 0.0
        for corrector in (False, True):
            jty = gathered(sign * (aim + dual * excess) / gap)
            rows = np.where(ranged, give * (jty[n:] - stacked[n:]), residual[n:] - target)
            rhs = np.concatenate([residual[:n] + jty[:n], rows])
            change = -backend.solve(rhs, TOLERANCE, refine=corrector)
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
        # A limit holds if its gap falls faster than its multiplier (Tapia's indicator).
        falls = gap_change / gap < dual_change / dual
        gap, dual = gap + length * gap_change, dual + length * dual_change
        remaining *= 1 - length
        residual = quadratic.residual(stacked)
    return Solution(stacked, np.sign(gathered(sign * falls)) + ~inequality)


def _first_pairs(
    quadratic: Quadratic, stacked: Array, residual: Array, index: Array, sign: Array, limit: Array
) -> tuple[Array, Array, float]:
    """The gaps and multipliers at s = 0, pushed off zero by how far that is from a solution."""
    assert quadratic.limits is not None
    n, (lower, upper) = quadratic.n, quadratic.limits
    values = np.concatenate([stacked[:n], residual[n:]])
    multipliers = np.concatenate([-residual[:n], stacked[n:]])
    size = largest(quadratic.linear[:n]) + largest(multipliers[:n]) or 1.0
    error = largest(np.clip(values + multipliers / size, lower, upper) - values)
    push = min(max(error, SMALLEST_GAP**0.5), 1.0)
    gap = np.maximum(sign * (limit - values[index]), push)
    return gap, np.maximum(sign * multipliers[index], size * push**2 / gap), max(error, push)
