"""Learning the curvature that Gauss-Newton drops, from the change of the Jacobians over a step s.

For residuals, S = Σ F_i ∇²F_i + Σ y_i ∇²c_i satisfies S s ≈ q = ΔJ_Fᵀ F + ΔJᵀ y. It may be
indefinite, and is learned by symmetric rank-one updates. For a scalar objective S stands for the
whole Hessian, q = Δg + ΔJᵀ y, and damped BFGS keeps it convex. Hessians that the user gives are
left out of q. Everything is stored in the user's units, and measured in scaled ones.
"""

from __future__ import annotations

from collections import deque
from typing import Protocol

import numpy as np

from .._linalg.matrices import Array, LowRank, Matrix, norm
from .standard_form import Point, Problem
from .tune import T

#: A rank-one update is skipped when its denominator is this small beside its factors.
SR1_ANGLE = 1e-6
#: Powell's damping: an update keeps at least this share of the curvature along s.
LEAST_KEPT = 0.2


class Secant(Protocol):
    """A matrix that learns from pairs (s, q)."""

    def update(self, s: Array, q: Array, size: Array) -> None: ...

    def terms(self) -> list[Matrix]: ...


class Curvature(Protocol):
    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None: ...

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]: ...


class NoCurvature:
    """The paper's Gauss-Newton model."""

    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None:
        pass

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]:
        return []


class WholeCurvature:
    """One secant matrix for all that the user does not give."""

    def __init__(self, problem: Problem, secant: Secant) -> None:
        self._problem, self._secant = problem, secant

    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None:
        q = np.zeros(size.size) if self._problem.hessian_given else objective_turn(old, new)
        if new.jacobian is not old.jacobian:
            weights = multipliers * self._problem.rows_to_learn
            q += new.jacobian.T @ weights - old.jacobian.T @ weights
        self._secant.update(new.x - old.x, q, size)

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]:
        return self._problem.hessians(point, multipliers) + self._secant.terms()


def objective_turn(old: Point, new: Point) -> Array:
    """The objective's share of q."""
    if old.residual_jacobian is None:
        return new.gradient - old.gradient
    return new.gradient - old.residual_jacobian.T @ new.residuals


class DenseSR1:
    def __init__(self, n: int) -> None:
        self._matrix = np.zeros((n, n))
        self._useful = False

    def update(self, s: Array, q: Array, size: Array) -> None:
        product = self._matrix.dot(s)
        # S is used only while it predicts q better than zero does.
        self._useful = norm((q - product) * size) < T.get("use", 1.0) * norm(q * size)
        seen, expected = abs(s.dot(q)), abs(s.dot(product))
        if seen < expected and T.get("shrink", 1):
            # S falls with the residuals and multipliers, faster than updates could follow.
            self._matrix *= seen / expected
            product *= seen / expected
        miss = q - product
        denominator = s.dot(miss)
        if abs(denominator) > T.get("angle", SR1_ANGLE) * norm(s / size) * norm(miss * size):
            self._matrix += miss[:, None] * (miss / denominator)

    def terms(self) -> list[Matrix]:
        return [self._matrix] if self._useful else []


class DenseBFGS:
    def __init__(self) -> None:
        self._matrix: Array | None = None

    def update(self, s: Array, q: Array, size: Array) -> None:
        if self._matrix is None:
            first = _mean_curvature(s, q, size)
            if not first:
                return
            self._matrix = np.diag(first / size**2)
        product = self._matrix.dot(s)
        expected, seen = s.dot(product), s.dot(q)
        if not expected > 0:
            self._matrix = None
            return
        if seen < expected and T.get("self", 1):
            # BFGS is slow to unlearn curvature that is too large.
            shrink = max(max(seen, 0.0) / expected, T.get("selfmin", 0.5))
            self._matrix *= shrink
            product, expected = shrink * product, shrink * expected
        q = _damped(q, product, seen, expected)
        self._matrix += q[:, None] * (q / s.dot(q)) - product[:, None] * (product / expected)

    def terms(self) -> list[Matrix]:
        return [] if self._matrix is None else [self._matrix]


class LimitedMemory:
    """A multiple of the scaled identity, updated by the last few pairs: by BFGS if `convex`."""

    def __init__(self, memory: int, convex: bool) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)
        self._memory, self._convex = memory, convex
        self._term: LowRank | None = None

    def update(self, s: Array, q: Array, size: Array) -> None:
        if self._term is None and not q.any():
            return
        self._pairs.append((s, q))
        self._term = self._by_bfgs(size) if self._convex else self._by_sr1(size)

    def terms(self) -> list[Matrix]:
        return [] if self._term is None else [self._term]

    def _by_bfgs(self, size: Array) -> LowRank:
        first = _mean_curvature(*self._pairs[-1], size)
        # Unused vectors stay as zeros, so that a sparse pattern never changes.
        vectors = np.zeros((2 * self._memory, size.size))
        term = LowRank(first / size**2, vectors, np.tile([1.0, -1.0], self._memory))
        for k, (s, q) in enumerate(self._pairs):
            product = term @ s
            expected = s @ product
            if expected > 0:
                q = _damped(q, product, s @ q, expected)
                vectors[2 * k], vectors[2 * k + 1] = q / (s @ q) ** 0.5, product / expected**0.5
        return term

    def _by_sr1(self, size: Array) -> LowRank:
        s, q = self._pairs[-1]
        # A multiple of the identity is right only where q follows s, as on a sphere.
        follows = abs(s @ q) > T.get("follow", 0.9) * norm(s / size) * norm(q * size)
        first = s @ q / norm(s / size) ** 2 if follows else 0.0
        vectors, signs = np.zeros((self._memory, size.size)), np.ones(self._memory)
        term = LowRank(first / size**2, vectors, signs)
        # Newest first: stale pairs then mend only what the fresh ones leave open.
        for k, (s, q) in enumerate(reversed(self._pairs) if T.get("newest", 1) else self._pairs):
            miss = q - term @ s
            denominator = s @ miss
            if abs(denominator) > T.get("langle", 1e-2) * norm(s / size) * norm(miss * size):
                vectors[k], signs[k] = miss / abs(denominator) ** 0.5, np.sign(denominator)
        return term


def _mean_curvature(s: Array, q: Array, size: Array) -> float:
    return norm(q * size) / norm(s / size)


def _damped(q: Array, product: Array, seen: float, expected: float) -> Array:
    """q, moved towards S s as far as it takes to keep S positive definite."""
    if seen >= LEAST_KEPT * expected:
        return q
    share = (1 - LEAST_KEPT) * expected / (expected - seen)
    return share * q + (1 - share) * product
