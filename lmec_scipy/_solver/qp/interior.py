"""Mehrotra's predictor-corrector method for the subproblem in `quadratic`.

Each finite side of each inequality has a gap p > 0 and a multiplier z > 0, and their products are
driven to zero together. Eliminating both adds Σ = z / p to a variable's damping and 1 / Σ to a
row's δ, so each iteration is one system of the usual pattern.

It starts from the run's multipliers, with a barrier parameter as small as their error allows. It
ends once pᵀz, which bounds what is left to gain, is a small share of what the step gains.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import EPS, Array, largest, norm
from .quadratic import Quadratic, Solution

ITERATIONS = 60
#: The share of the way to a boundary that a step may go.
TO_BOUNDARY = 0.995
#: A predictor this short, outside the limits, shows a barrier parameter too small for the
#: multipliers that they need. It then grows by this factor. Both are empirical: 0.1 and 10 serve
#: about as well on CUTEst's sparse problems.
BLOCKED, BARRIER_GROWTH = 0.05, 30.0
#: The share of the model's decrease that a step may forgo, and the size of a gap that is rounding.
FORGONE, SMALLEST_GAP = 0.03, 1e-13
#: The first residuals must fall to this share of the step.
RESIDUAL = 1e-3
#: Beyond this many scaled units, a limit cannot matter to a step.
FAR = 1e12
#: The residuals allowed to the predictor and the corrector: with factors, and with products alone.
DIRECT, ITERATIVE = (1e-8, 1e-8), (1e-2, 1e-4)
#: The first proximal term, in scaled units, and IPOPT's factors by which it grows and falls.
FIRST_PROXIMAL, PROXIMAL_GROWTH, PROXIMAL_FALL = 1e-6, 8.0, 3.0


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
    systems = _Convexified(quadratic, np.concatenate([inequality[:n], np.ones(size - n, bool)]))

    stacked, tolerances = start.copy(), ITERATIVE if backend.inexact else DIRECT
    stacked[:n] = np.where(inequality[:n], 0.0, lower[:n])
    residual = quadratic.residual(stacked)
    gap, dual, error = _first_pairs(quadratic, stacked, residual, index, sign, limit)
    # What the steps have left of the first residuals, and what proximal terms have added.
    added, first_broken, falls = 0.0, np.nan, dual > gap
    for _ in range(ITERATIONS):
        inside = False
        mean, move = gap @ dual / gap.size, stacked[:n]
        values, reach = np.concatenate([move, residual[n:]]), largest(move)
        if error <= RESIDUAL * reach + SMALLEST_GAP or np.isnan(first_broken):
            broken = norm(values - np.minimum(np.maximum(values, lower), upper))
            first_broken = broken if np.isnan(first_broken) else first_broken
            allowed = (EPS**0.5 + min(first_broken, RESIDUAL)) * min(reach, 1.0) + SMALLEST_GAP
            # At the solution sᵀ(H + γI) s and the multipliers' work on s add up to this.
            gain = abs(move @ (quadratic.linear[:n] - residual[:n])) + abs(dual @ (sign * limit))
            enough = max((FORGONE * gain - added * norm(move)) / gap.size, SMALLEST_GAP**2)
            inside = bool(reach and broken <= allowed)
            if inside and mean <= enough:
                break
        excess = sign * (values[index] - limit) + gap
        stiffness = np.bincount(index, dual / gap, size)
        give = ranged / np.maximum(stiffness[n:], 1 / FAR**2)
        if not systems.factor(np.concatenate([stiffness[:n], -give]), reach):
            return None
        aim: Array | float = 0.0
        for corrector in (False, True):
            jty = np.bincount(index, sign * (aim + dual * excess) / gap, size)
            rows = np.where(ranged, give * (jty[n:] - stacked[n:]), residual[n:] - target)
            rhs = np.concatenate([residual[:n] + jty[:n], rows])
            change = -backend.solve(rhs, tolerances[corrector], refine=corrector)
            row_change = give * (stacked[n:] + change[n:] - jty[n:])
            gap_change = -excess - sign * np.concatenate([change[:n], row_change])[index]
            dual_change = (aim - dual * gap_change) / gap - dual
            rates = gap_change / gap, dual_change / dual
            length, dual_length = (1 / max(-rate.min() / TO_BOUNDARY, 1.0) for rate in rates)
            reached = gap + length * gap_change, dual + dual_length * dual_change
            if not corrector:
                centring = min(reached[0] @ reached[1] / gap.size / mean, 1.0) ** 3
                if min(length, dual_length) < BLOCKED and not inside:
                    centring = BARRIER_GROWTH
                aim = centring * mean - min(length, dual_length) * gap_change * dual_change
        if not length + dual_length < np.inf:
            return None
        stacked[:n] += length * change[:n]
        stacked[n:] += dual_length * change[n:]
        # A limit holds if its gap falls faster than its multiplier (Tapia's indicator).
        (gap, dual), falls = reached, rates[0] < rates[1]
        error *= 1 - min(length, dual_length)
        added = (1 - length) * added + systems.proximal * length * norm(change[:n])
        residual = quadratic.residual(stacked)
    return Solution(stacked, np.sign(np.bincount(index, sign * falls, size)) + ~inequality)


class _Convexified:
    """Where the barrier is still too weak to make a system convex, a proximal term does."""

    def __init__(self, quadratic: Quadratic, unknown: Array) -> None:
        self._quadratic, self._unknown = quadratic, unknown
        self.proximal = self._most = 0.0

    def factor(self, barrier: Array, reach: float) -> bool:
        quadratic, n = self._quadratic, self._quadratic.n
        self.proximal *= (self.proximal > FIRST_PROXIMAL * self._most) / PROXIMAL_FALL
        while True:
            diagonal = quadratic.diagonal + barrier
            diagonal[:n] += self.proximal
            if quadratic.backend.factor(diagonal, self._unknown, quadratic.curved):
                return True
            if reach >= quadratic.nonconvex_reach or self.proximal > FAR:
                return False
            grown = PROXIMAL_GROWTH * diagonal[:n].min()
            self.proximal = max(grown, FIRST_PROXIMAL, self._most / PROXIMAL_GROWTH**2)
            self._most = max(self._most, self.proximal)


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
    push = min(max(error, SMALLEST_GAP), 1.0)
    gap = np.maximum(sign * (limit - values[index]), push)
    return gap, np.maximum(sign * multipliers[index], size * push**2 / gap), max(error, push)
