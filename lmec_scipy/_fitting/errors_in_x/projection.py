"""The nearest point of a curve to each observation, found for all of them at once.

An observation q moves to q + σu. With h the conditions that define the curve, each point solves

    minimise ½‖u‖² + ½e²    subject to    h(q + σu) + √w e = 0.

For y = f(x), h is f - y and w the variance of y. For an implicit relation w is 0. With A = ∂h/∂u,
and bI for the Lagrangian's Hessian in u, Newton's step s and the multipliers λ are

    (A Aᵀ + b w I) λ = b h - A u,    s = -(u + Aᵀλ) / b,

and b is learned from the change of A along the last step. At the solution, with L Lᵀ = A Aᵀ + wI,
the norm of r = L⁻¹(h - A u) is the distance, and the gradient of ½‖r‖² in the parameters is
(L⁻¹ ∂h/∂p)ᵀ r: the moves need no derivative.

Newton's method cannot settle a point whose foot is at a corner of y = f(x), or at the edge of its
domain. A compass search, which needs no slopes, finishes those.

Points lie along the last axis: u has shape (k, m), h (c, m) and A (c, k, m).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._linalg.matrices import EPS, Array

#: Secant steps converge in under ten; this many also serve points far from a poor start.
MOST_STEPS = 50
#: A rejected step shrinks by this factor, at most this many times.
SHRINK, MOST_SHRINKS = 0.25, 25
#: The share of the predicted reduction that a step must reach.
ARMIJO = 1e-4
#: The least b. Past a centre of curvature it is negative, and the line search takes over.
LEAST_CURVATURE = 0.05
#: The weight of ‖L⁻¹h‖² in the augmented Lagrangian: enough that ‖h‖ cannot grow by much.
PENALTY = 10.0
#: The roundings of a coordinate below which a move is noise.
ROUNDINGS = 16
#: The roundings to expect in a distance, which is a small difference of larger values.
NOISE = 100
#: A point with no slope, such as a circle's centre, is moved by this share of the data's spread.
PERTURBATION = 1e-3
#: This many points show the typical distance.
SAMPLED = 100
#: A slope that turns by this angle, in standard deviations, within one difference is at a corner.
CORNER = 0.1
#: Rounds of the compass search. About 50 take its moves from a standard deviation to rounding.
MOST_POLLS = 200


@dataclass(frozen=True)
class Feet:
    """The adjusted points, the residuals r, the factors L, and which points reached the curve."""

    points: Array
    residuals: Array
    factor: Array
    reached: Array
    #: The feet at a corner or an edge, which move with it: L says nothing of their residuals.
    cornered: Array


class Projection:
    """`variance` is w, or None for a relation.

    The conditions work with numbers of this relative `rounding`. `precision` is their noise, as a
    share of their change across the data, and is no less.
    """

    def __init__(
        self, points: Array, sigma: Array, variance: Array | None, rounding: float, precision: float
    ) -> None:
        self._points, self._sigma, self._explicit = points, sigma, variance is not None
        self._variance = 0.0 if variance is None else variance
        # A step this short, beside the distance, changes its square by no more than its noise.
        self._tolerance = (NOISE * precision) ** 0.5
        sizes, spread = np.abs(points), np.ptp(points, axis=1, keepdims=True)
        self._spread = np.where(spread > 0, spread, np.maximum(sizes, sigma))
        lengths = np.minimum(self._spread, np.maximum(sizes, sigma))
        # The step that balances truncation over that length against the noise, as a move of q.
        noise = np.maximum(precision * lengths, rounding * sizes)
        self._intervals = np.cbrt(noise * lengths**2)
        self._units = np.where(sigma > 0, sigma, np.inf)
        self._rounding = ROUNDINGS * _norm(noise / self._units)

    def __call__(self, conditions: Callable[[Array], Array]) -> Feet:
        """Each search starts at the observation, so that the answer depends on no earlier one.

        `conditions` gets a fresh array each time, which it may overwrite.
        """
        u = np.zeros(self._points.shape)
        h = conditions(self._moved(u))
        if self._explicit and not np.isfinite(h).all():
            u, h = self._into_domain(conditions, h)
        slopes, turns = self._slopes(conditions, u, h)
        if not self._explicit and (flat := ~slopes.any(axis=(0, 1))).any():
            u = flat * PERTURBATION * self._spread / self._units
            h = conditions(self._moved(u))
            slopes, turns = self._slopes(conditions, u, h)
        count = self._rounding.size
        curvature, last, radius = np.ones(count), np.full(count, np.inf), np.full(count, np.inf)
        done, stuck = np.zeros(count, bool), np.zeros(count, bool)
        sample = slice(None, None, 1 + count // SAMPLED)
        for _ in range(MOST_STEPS):
            step, multipliers, factor, length = self._newton(u, h, slopes, curvature)
            distance = np.sqrt(_squared(u + step) + self._variance * multipliers[0] ** 2)
            scale = distance + np.nan_to_num(np.median(distance[sample]))
            # Below this, the merit's change is lost in its rounding, and a step is taken on trust.
            short = self._tolerance**0.5 * scale + self._rounding
            done |= length <= self._tolerance * scale + self._rounding
            done |= (length <= short) & (length >= last)
            # The fit feels only the sum of the errors, so a few slow points need not hold it up.
            if length @ length <= self._tolerance**2 * (scale @ scale):
                done |= length <= short
            stuck |= ~np.isfinite(length)
            if (done | stuck).all():
                break
            # A point that is done goes on with the rest, which costs nothing and gains digits.
            last, cut = length.copy(), length > radius
            step[:, cut] *= radius[cut] / length[cut]
            length[cut] = radius[cut]
            step[:, stuck], length[stuck] = 0.0, 0.0
            merit = self._merit(multipliers, factor)
            share, h = self._search(conditions, merit, u, h, step, length, short)
            stuck |= share == 0
            # A step that had to be cut bounds the next, which saves cutting that one as often.
            cut |= share < 1
            radius[:], radius[cut] = np.inf, share[cut] * length[cut] / SHRINK
            step *= share
            u += step
            before, (slopes, turns) = slopes, self._slopes(conditions, u, h)
            if self._explicit:  # Whichever is nearer zero: far from the curve either may be wild.
                exact = h / self._variance
                np.copyto(multipliers, exact, where=np.abs(exact) < np.abs(multipliers))
            learned = 1 + _dot(multipliers, _times(slopes - before, step)) / _squared(step)
            sound = np.isfinite(learned) & ~done
            np.maximum(learned, LEAST_CURVATURE, out=curvature, where=sound)
        return self._feet(conditions, u, h, slopes, turns, done)

    def cornered(self, conditions: Callable[[Array], Array], feet: Feet) -> Array:
        """The residuals of the cornered points, for a curve near the one that gave these `feet`."""
        u = (feet.points - self._points) / self._units
        return self._compass(conditions, u, feet.cornered)[1][0, feet.cornered]

    def _into_domain(self, conditions: Callable[[Array], Array], h: Array) -> tuple[Array, Array]:
        """An x that its error took outside the domain starts on the way to the others' middle."""
        u, inside = np.zeros(self._points.shape), np.isfinite(h[0])
        way = self._points[:, inside].mean(axis=1, keepdims=True) if inside.any() else self._points
        for share in SHRINK ** np.arange(4.0, -1, -1):
            if not np.isfinite(h).all():
                u = np.where(np.isfinite(h), u, share * (way - self._points) / self._units)
                h = conditions(self._moved(u))
        return u, h

    def _compass(
        self, conditions: Callable[[Array], Array], u: Array, which: Array
    ) -> tuple[Array, Array]:
        """Move those points along each axis while that helps, by ever less. Gives u and r."""
        h = conditions(self._moved(u))
        least = np.nan_to_num(_squared(u) + h[0] ** 2 / self._variance, nan=np.inf)
        reach, axes = 1.0 * which, np.eye(len(u))[self._sigma.any(axis=1), :, None]
        for _ in range(MOST_POLLS):
            if not (reach > np.maximum(self._rounding / ROUNDINGS, EPS)).any():
                break
            before = least
            for axis in *axes, *-axes:
                trial = u + reach * axis
                values = conditions(self._moved(trial))
                merit = _squared(trial) + values[0] ** 2 / self._variance
                u, h = np.where(merit < least, trial, u), np.where(merit < least, values, h)
                least = np.fmin(merit, least)
            reach = np.where(least < before, reach, SHRINK * reach)
        return u, np.copysign(np.sqrt(least), h)

    def _moved(self, u: Array) -> Array:
        return self._points + self._sigma * u

    def _slopes(
        self, conditions: Callable[[Array], Array], u: Array, h: Array
    ) -> tuple[Array, Array]:
        """A, and how much the first condition's slope turns within the central differences.

        No point sees another, so two calls serve a coordinate of all.
        """
        centre, slopes, turns = self._moved(u), np.zeros((len(h), *u.shape)), np.zeros(u.shape[1])
        for j in np.flatnonzero(self._sigma.any(axis=1)):
            ahead, behind = centre.copy(), centre.copy()
            ahead[j] += self._intervals[j]
            behind[j] -= self._intervals[j]
            width, above, below = ahead[j] - behind[j], conditions(ahead), conditions(behind)
            slope = (above - below) / width
            if not np.isfinite(slope).all():  # The edge of the domain: use the side that is in it.
                one_sided = np.where(np.isfinite(above), above - h, h - below) * 2 / width
                slope = np.where(np.isfinite(slope), slope, one_sided)
                slope[:, self._sigma[j] == 0] = 0.0
            slopes[:, j] = slope * self._sigma[j]
            turn = np.abs(above[0] + below[0] - 2 * h[0]) * 2 * self._sigma[j] / width
            turns += np.where(self._sigma[j] > 0, turn, 0.0)
        return slopes, turns

    def _newton(
        self, u: Array, h: Array, slopes: Array, curvature: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The step, the multipliers, their factor, and the step's length in the Hessian's norm."""
        factor = _cholesky(slopes, curvature * self._variance)
        multipliers = _backward(factor, forward(factor, curvature * h - _times(slopes, u)))
        step = -(u + np.einsum("ckm,cm->km", slopes, multipliers)) / curvature
        squared = curvature * _squared(step)
        if self._explicit:
            squared += _times(slopes, step)[0] ** 2 / self._variance
        return step, multipliers, factor, np.sqrt(squared)

    def _merit(self, multipliers: Array, factor: Array) -> Callable[[Array, Array], Array]:
        """Twice the objective with e eliminated; for a relation, twice an augmented Lagrangian."""

        def merit(u: Array, h: Array) -> Array:
            if self._explicit:
                return _squared(u) + h[0] ** 2 / self._variance
            gap = forward(factor, h)
            return _squared(u) + 2 * _dot(multipliers, h) + PENALTY * _squared(gap)

        return merit

    def _search(
        self,
        conditions: Callable[[Array], Array],
        merit: Callable[[Array, Array], Array],
        u: Array,
        h: Array,
        step: Array,
        length: Array,
        short: Array,
    ) -> tuple[Array, Array]:
        """Backtrack each point alone, to a share of its step that is zero if none will do."""
        share, trial = np.ones(length.size), conditions(self._moved(u + step))
        trusted, failed = length <= short, np.zeros(length.size, bool)
        if trusted.all() and np.isfinite(trial).all():
            return share, trial
        before = merit(u, h)
        for tries in range(1, MOST_SHRINKS + 1):
            after = merit(u + share * step, trial)
            good = (after <= before - ARMIJO * share * length**2) | (trusted & np.isfinite(after))
            rejected = ~(good | failed) & np.isfinite(before)
            if not rejected.any():
                break
            failed |= rejected & ((share * length <= short) | (tries == MOST_SHRINKS))
            share = np.where(failed, 0.0, np.where(rejected, SHRINK * share, share))
            trial = conditions(self._moved(u + share * step))
        return share, trial

    def _feet(
        self,
        conditions: Callable[[Array], Array],
        u: Array,
        h: Array,
        slopes: Array,
        turns: Array,
        done: Array,
    ) -> Feet:
        factor = _cholesky(slopes, self._variance)
        residuals = forward(factor, h - _times(slopes, u))
        reached, cornered = done | self._explicit, np.zeros(done.size, bool)
        if self._explicit:
            cornered = ~(done & (turns <= CORNER * factor[0, 0]))
            if cornered.any() and np.isfinite(h).all():
                u, found = self._compass(conditions, u, cornered)
                residuals = np.where(cornered, found, residuals)
        elif not done.all():
            # At a kink, or short of the curve, the linear model would understate the distance.
            gap = forward(factor, h)
            distance = np.sqrt(_squared(u) + _squared(gap))
            stretch = distance / np.maximum(_norm(residuals), EPS * distance)
            residuals = np.where(done | (distance == 0), residuals, residuals * stretch)
            reached = done | (_norm(gap) <= self._tolerance**0.5 * distance + self._rounding)
        return Feet(self._moved(u), residuals, factor, reached, cornered)


def forward(factor: Array, values: Array) -> Array:
    """L⁻¹ times each point's values, which may have more axes between the first and the last."""
    solved = np.empty(values.shape)
    for i, row in enumerate(factor):
        rest = values[i]
        for j in range(i):
            rest = rest - row[j] * solved[j]
        np.divide(rest, row[i], out=solved[i])
    return solved


def _backward(factor: Array, values: Array) -> Array:
    """L⁻ᵀ likewise: turned end to end, Lᵀ is lower triangular too."""
    return forward(factor.swapaxes(0, 1)[::-1, ::-1], values[::-1])[::-1]


def _cholesky(slopes: Array, shift: Array | float) -> Array:
    """Each point's L with L Lᵀ = A Aᵀ + shift I. LAPACK would take a call for every point."""
    factor = np.zeros((len(slopes), len(slopes), slopes.shape[-1]))
    for i in range(len(slopes)):
        for j in range(i + 1):
            entry = _dot(slopes[i], slopes[j])
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(entry + shift) if i == j else entry / factor[j, j]
    return factor


def _times(slopes: Array, vectors: Array) -> Array:
    return np.einsum("ckm,km->cm", slopes, vectors)


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("km,km->m", first, second)


def _squared(vectors: Array) -> Array:
    return _dot(vectors, vectors)


def _norm(vectors: Array) -> Array:
    return np.sqrt(_squared(vectors))
