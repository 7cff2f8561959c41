"""Matrices that learn S s ≈ q from pairs (s, q).

Symmetric rank-one updates suit the indefinite S of residuals; damped BFGS keeps the whole Hessian
of a scalar objective convex. Each comes as a full matrix and in limited memory. They are stored in
the user's units, and `size` gives the scaled units in which they are measured.
"""

from __future__ import annotations

from collections import deque
from typing import Protocol, TypeAlias

import numpy as np
from scipy.linalg import lapack

from ..._linalg.matrices import Array, LowRank, Matrix, norm

#: A rank-one update is skipped when its denominator is this small beside its factors.
SR1_ANGLE = 1e-6
#: The squared cosine that shows a vector to be a multiple of another.
SPHERE = 1 - 1e-8
#: Vectors whose cosine is above this count as parallel.
PARALLEL = 0.95
#: A diagonal must predict q this much better than a multiple of the identity, to replace it.
SEPARABLE = 0.5
#: One step shrinks a BFGS matrix by at most this factor.
MOST_SHRINK = 0.5
#: The first matrix is this share of the curvature that the first step met: that step runs down the
#: gradient, and so sees the stiffest directions.
FIRST_SHARE = 0.1
#: Beyond this cosine of the step and the miss, a rank-one update is safe enough to replace BFGS.
SAFE_ANGLE = 0.01
#: A matrix that predicts a change this many times too large shrinks to that, by at most this
#: factor. So it follows a logarithm, whose curvature falls by orders as x leaves zero.
STALE, MOST_STALE_SHRINK = 10.0, 1e-3
#: Over a shorter step the weights of S have settled, and a miss says nothing of its overall size.
SETTLED = 1e-2
#: Pairs kept in limited memory, on problems of a few hundred variables and on larger ones.
LONG_MEMORY, SHORT_MEMORY = 20, 6
#: Powell's damping: an update keeps at least this share of the curvature along s.
LEAST_KEPT = 0.2


#: What was learned, as plain arrays, for a later run. Whatever does not fit there is ignored.
Memory: TypeAlias = dict[str, Array]


class Secant(Protocol):
    """A matrix that learns from pairs (s, q)."""

    def update(self, s: Array, q: Array, size: Array) -> None: ...

    def terms(self) -> list[Matrix]: ...

    def memory(self) -> Memory: ...

    def recall(self, memory: Memory, n: int) -> None: ...


class DenseSR1:
    def __init__(self, n: int) -> None:
        self._matrix = np.zeros((n, n))
        self._useful = False

    def update(self, s: Array, q: Array, size: Array) -> None:
        product = self._matrix.dot(s)
        self._useful = _predicts(product, q, size)
        seen, expected = abs(s.dot(q)), abs(s.dot(product))
        if seen < expected and norm(s / size) > SETTLED:
            # S falls with the residuals and the multipliers, faster than updates could follow.
            self._matrix *= seen / expected
            product *= seen / expected
        miss = q - product
        along, square = s.dot(miss), s.dot(s)
        if along * along > SPHERE * square * miss.dot(miss):
            # A miss that is a multiple of the step, as on a sphere, holds in every direction.
            self._matrix.ravel()[:: s.size + 1] += along / square
        elif abs(along) > SR1_ANGLE * norm(s / size) * norm(miss * size):
            self._matrix += miss[:, None] * (miss / along)

    def terms(self) -> list[Matrix]:
        return [self._matrix] if self._useful else []

    def memory(self) -> Memory:
        return {"sr1": self._matrix} if self._matrix.any() else {}

    def recall(self, memory: Memory, n: int) -> None:
        if _holds(memory, "sr1", (n, n)):
            self._matrix, self._useful = memory["sr1"].copy(), True


class DenseBFGS:
    def __init__(self) -> None:
        self._matrix: Array | None = None

    def update(self, s: Array, q: Array, size: Array) -> None:
        if self._matrix is None:
            first = _mean_curvature(s, q, size)
            if not first:
                return
            self._matrix = np.diag(FIRST_SHARE * first / size**2)
        product = self._matrix.dot(s)
        expected, seen = s.dot(product), s.dot(q)
        if not expected > 0:
            self._matrix = None
            return
        miss, along = q - product, seen - expected
        if seen > 0 and abs(along) > SAFE_ANGLE * norm(s / size) * norm(miss * size):
            # The rank-one update learns faster, where it leaves the matrix positive definite.
            updated = self._matrix + miss[:, None] * (miss / along)
            if along > 0 or not lapack.dpotrf(updated)[1]:
                self._matrix = updated
                return
        if seen < expected:
            # BFGS is slow to unlearn curvature that is too large.
            stale = max(STALE * norm(q * size) / norm(product * size), MOST_STALE_SHRINK)
            shrink = min(max(seen / expected, MOST_SHRINK), stale)
            self._matrix *= shrink
            product, expected = shrink * product, shrink * expected
        q = _damped(q, product, seen, expected)
        self._matrix += q[:, None] * (q / s.dot(q)) - product[:, None] * (product / expected)

    def terms(self) -> list[Matrix]:
        return [] if self._matrix is None else [self._matrix]

    def memory(self) -> Memory:
        return {} if self._matrix is None else {"bfgs": self._matrix}

    def recall(self, memory: Memory, n: int) -> None:
        if _holds(memory, "bfgs", (n, n)):
            self._matrix = memory["bfgs"].copy()


class LimitedSR1:
    """Rank-one updates, kept as a multiple of the scaled identity plus its largest eigenvectors."""

    def __init__(self, n: int, rank: int) -> None:
        self._term = LowRank(np.zeros(n), np.zeros((min(rank, n), n)), np.ones(min(rank, n)))
        self._useful = self._wanted = False

    def update(self, s: Array, q: Array, size: Array) -> None:
        if not (self._wanted or q.any()):
            return
        term, product = self._term, self._term @ s
        self._useful = _predicts(product, q, size)
        self._wanted |= self._useful
        diagonal, vectors, signs, miss = term.diagonal, term.vectors, term.signs, q - product
        units = max(size, np.ones(s.size), key=lambda units: abs(_cosine(s, miss, units)))
        if len(vectors) < s.size and abs(_cosine(s, miss, units)) > PARALLEL:
            # A miss that follows the step, as on a sphere, holds in every direction.
            more = s @ miss / norm(s / units) ** 2 / units**2
            diagonal, miss = diagonal + more, miss - more * s
        if abs(_cosine(s, miss, size)) > SR1_ANGLE:
            vectors = np.vstack([vectors, miss / abs(s @ miss) ** 0.5])
            signs = np.append(signs, np.sign(s @ miss))
            vectors, signs = _largest_part(vectors, signs, size, len(term.signs))
        self._term = LowRank(diagonal, vectors, signs)

    def terms(self) -> list[Matrix]:
        # Zeros keep a sparse pattern, and so its ordering, while the term is not in use.
        return [self._term * float(self._useful)] if self._wanted else []

    def memory(self) -> Memory:
        term = self._term
        parts = {"diagonal": term.diagonal, "vectors": term.vectors, "signs": term.signs}
        return parts if self._wanted else {}

    def recall(self, memory: Memory, n: int) -> None:
        if _holds(memory, "vectors", self._term.vectors.shape):
            self._term = LowRank(memory["diagonal"], memory["vectors"], memory["signs"])
            self._useful = self._wanted = True


def _largest_part(vectors: Array, signs: Array, size: Array, rank: int) -> tuple[Array, Array]:
    """The best approximation of this rank to Σ sign·u uᵀ, in scaled units."""
    basis, triangle = np.linalg.qr((vectors * size).T)
    values, axes = np.linalg.eigh((triangle * signs) @ triangle.T)
    kept = np.argsort(-np.abs(values))[:rank]
    values, axes = values[kept], axes[:, kept]
    return (axes * np.abs(values) ** 0.5).T @ basis.T / size, np.where(values < 0, -1.0, 1.0)


class LimitedBFGS:
    """A multiple of the scaled identity, updated by the last few pairs."""

    def __init__(self, memory: int) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)
        self._signs = np.tile([1.0, -1.0], memory)
        self._terms: list[Matrix] = []

    def update(self, s: Array, q: Array, size: Array) -> None:
        if not (self._terms or q.any()):
            return
        self._pairs.append((s, q))
        self._size = size
        # Unused vectors stay as zeros, so that a sparse pattern never changes.
        vectors = np.zeros((self._signs.size, size.size))
        # qᵀq / sᵀq leans to the stiff side, which is the safe one where nothing is remembered.
        first = _mean_curvature(s, q, size) / max(_cosine(s, q, size), LEAST_KEPT)
        term = LowRank(self._diagonal(first / size**2, size), vectors, self._signs, convex=True)
        for k, (s, q) in enumerate(self._pairs):
            product = term @ s
            expected = s.dot(product)
            if expected > 0:
                q = _damped(q, product, s.dot(q), expected)
                vectors[2 * k], vectors[2 * k + 1] = q / (s @ q) ** 0.5, product / expected**0.5
        self._terms = [term]

    def _diagonal(self, uniform: Array, size: Array) -> Array:
        """Each variable's own curvature, if the step before shows that they barely interact."""
        if len(self._pairs) < 2:
            return uniform
        (earlier_s, earlier_q), (s, q) = self._pairs[-2], self._pairs[-1]

        def fitted(product: Array, square: Array) -> Array:
            return np.where(product > 0, product / np.where(square > 0, square, 1.0), uniform)

        guess = fitted(earlier_s * earlier_q, earlier_s**2)
        if norm((q - guess * s) * size) > SEPARABLE * norm((q - uniform * s) * size):
            return uniform
        return fitted(s * q + earlier_s * earlier_q, s**2 + earlier_s**2)

    def terms(self) -> list[Matrix]:
        return self._terms

    def memory(self) -> Memory:
        return {"pairs": np.array(self._pairs), "size": self._size} if self._pairs else {}

    def recall(self, memory: Memory, n: int) -> None:
        if _holds(memory, "size", (n,)):
            for s, q in memory["pairs"]:
                self.update(s, q, memory["size"])


def _holds(memory: Memory, name: str, shape: tuple[int, ...]) -> bool:
    return name in memory and memory[name].shape == shape


def _predicts(product: Array, q: Array, size: Array) -> bool:
    """Whether S s is nearer to q than zero is. Only then is S used."""
    return bool((product * size * size).dot(product - 2 * q) < 0)


def _cosine(s: Array, q: Array, size: Array) -> float:
    return s.dot(q) / (norm(s / size) * norm(q * size) or np.inf)


def _mean_curvature(s: Array, q: Array, size: Array) -> float:
    return norm(q * size) / norm(s / size)


def _damped(q: Array, product: Array, seen: float, expected: float) -> Array:
    """q, moved towards S s as far as it takes to keep S positive definite."""
    if seen >= LEAST_KEPT * expected:
        return q
    share = (1 - LEAST_KEPT) * expected / (expected - seen)
    return share * q + (1 - share) * product
