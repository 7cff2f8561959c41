"""One small Hessian for each row of a Jacobian.

A row is curved only in the variables whose derivative changes, so its Hessian B is a block over
those (partitioned updates, after Griewank and Toint, 1982). With r = Δ(row) − B s, the update

    B += (r vᵀ + v rᵀ) / vᵀs − rᵀs v vᵀ / (vᵀs)²

gives B s = Δ(row), on all rows at once. After a step v = s, which is Powell's least change. The
blocks are weighed by the present residuals and multipliers, so they do not go stale with them.

Steps that repeat a direction teach no other, and leave the blocks of convex rows indefinite. So
where the constraints' blocks miss much, they are measured by short random moves. There v = r, the
rank-one update, which is exact after as many moves as B has rank.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..._derivatives.protocol import Accuracy
from ..._derivatives.stencils import within
from ..._linalg.matrices import EPS, Array, Matrix, RowBlocks, RowGroup, group_rows, norm
from ..standard_form import Point, Problem
from .differenced import STALE
from .secants import Memory

#: Rows with more changing entries than this get no block: it would cost their square.
LONGEST_ROW = 12
#: The relative error of an entry, when it is given and when it is a difference.
GIVEN_ERROR, DIFFERENCE_ERROR = 1e-14, 1e-7
#: A row learns little from a step that is less than this many times that error.
SIGNAL = 100.0
#: The relative error of a forward difference is √ε. A rank-one update divides it by the cosine of
#: r and s, so this cosine leaves as many digits as it takes.
LEAST_COSINE = EPS**0.25


class RowHessians:
    """The blocks of one Jacobian."""

    def __init__(self, differenced: bool) -> None:
        self._error = DIFFERENCE_ERROR if differenced else GIVEN_ERROR
        self._changing = np.empty(0, dtype=bool)
        self._groups: list[RowGroup] = []
        self._blocks: list[Array] = []
        self._long = np.empty(0, dtype=int)
        self._useful = False

    @property
    def widest(self) -> int:
        return max((len(group.columns) for group in self._groups), default=0)

    def update(
        self, old: Matrix, new: Matrix, s: Array, weights: Array, size: Array
    ) -> tuple[Array, Array, Array]:
        """Learn from a step. Return the blocks' share of q, their miss, and the rest of q."""
        seen = missed = rest = np.zeros(s.size)
        # A pattern only ever grows, so the same count means the same places.
        if old is not new and old.nnz == new.nnz:
            change = new.data - old.data
            seen, missed = self._learn(change, s, self.cover(new, change), weights, size)
            self._useful = norm(missed * size) < norm(seen * size)
            if self._long.size:
                turned = sp.csr_array((change, new.indices, new.indptr), shape=new.shape)
                rest = turned[self._long].T @ weights[self._long]
        return seen, missed, rest

    def _learn(
        self, change: Array, s: Array, sound: Array, weights: Array, size: Array
    ) -> tuple[Array, Array]:
        direction = s / size**2
        seen, missed = np.zeros(s.size), np.zeros(s.size)
        for group, blocks in zip(self._groups, self._blocks, strict=True):
            local, along = s.take(group.columns), direction.take(group.columns)
            turn = change.take(group.entries)
            miss = turn - group.multiply(blocks, local)
            group.scatter(turn, weights[group.rows], seen)
            group.scatter(miss, weights[group.rows], missed)
            along *= sound[group.rows] / (_dot(local, along) + (SIGNAL * self._error) ** 2)
            miss -= 0.5 * _dot(miss, local) * along
            for block, a, b in zip(blocks, group.first, group.second, strict=True):
                block += miss[a] * along[b] + miss[b] * along[a]
        return seen, missed

    def forget(self) -> None:
        for blocks in self._blocks:
            blocks.fill(0.0)

    def measure(self, change: Array, s: Array, size: Array) -> bool:
        """Learn from a short move. False if the blocks predicted it, and so are complete."""
        self._useful, learned = True, False
        for group, blocks in zip(self._groups, self._blocks, strict=True):
            local, units = s.take(group.columns), size.take(group.columns)
            turn = change.take(group.entries)
            miss = turn - group.multiply(blocks, local)
            inner, square = _dot(miss, local), _square(miss * units)
            wrong = square > LEAST_COSINE**2 * _square(turn * units)
            safe = wrong & (inner**2 > LEAST_COSINE**2 * square * _square(local / units))
            along, learned = miss / np.where(safe, inner, np.inf), learned or wrong.any()
            for block, a, b in zip(blocks, group.first, group.second, strict=True):
                block += miss[a] * along[b]
        return learned

    def cover(self, matrix: sp.csr_array, change: Array) -> Array:
        """Lay out the blocks anew if much of a change is outside them. Mask the rows inside."""
        if self._changing.size != change.size:
            self._changing = np.zeros(change.size, dtype=bool)
            self._groups, self._blocks, self._long = [], [], self._long[:0]
        fresh = (np.abs(change) > self._error * np.abs(matrix.data)) & ~self._changing
        sound = np.ones(matrix.shape[0], dtype=bool)
        if norm(change[fresh]) > STALE * norm(change):
            self._lay_out(matrix, self._changing | fresh)
        else:
            sound[np.searchsorted(matrix.indptr, np.flatnonzero(fresh), "right") - 1] = False
        return sound

    def _lay_out(self, matrix: sp.csr_array, changing: Array) -> None:
        self._changing = changing
        self._groups, self._long = group_rows(matrix, changing, LONGEST_ROW)
        self._blocks = [np.zeros((group.first.size, group.rows.size)) for group in self._groups]

    def terms(self, weights: Array) -> list[RowBlocks]:
        # Zeros keep the pattern, and so the ordering, while the blocks are not in use.
        pairs = zip(self._groups, self._blocks, strict=True)
        return [RowBlocks(g, blocks, weights[g.rows] * self._useful) for g, blocks in pairs]

    def memory(self, name: str) -> Memory:
        if not self._blocks:
            return {}
        blocks = np.concatenate([each.ravel() for each in self._blocks])
        return {f"{name}_entries": self._changing, f"{name}_blocks": blocks}

    def recall(self, memory: Memory, name: str, matrix: sp.csr_array) -> None:
        if memory.get(f"{name}_entries", np.empty(0)).size != matrix.nnz or not matrix.nnz:
            return
        self._lay_out(matrix, memory[f"{name}_entries"].copy())
        ends = np.cumsum([each.size for each in self._blocks])
        if ends.size and ends[-1] == memory[f"{name}_blocks"].size:
            for each, flat in zip(
                self._blocks, np.split(memory[f"{name}_blocks"], ends), strict=False
            ):
                each[:] = flat.reshape(each.shape)
            self._useful = True


class ConstraintHessians:
    """The constraints' blocks, which are learned from steps and measured where that is worth it."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.blocks = problem, RowHessians(problem.differenced)
        self._steps = self._next_measurement = 0
        self._random = np.random.default_rng(0)

    def lay_out(self, point: Point) -> None:
        """Find the blocks before any step does. A central difference's move shows second order."""
        lengths = EPS ** (1 / 3) * np.maximum(abs(point.x), 1.0)
        if (probe := self._probe(point, lengths)) is not None:
            self.blocks.cover(_compressed(point.jacobian), probe[0])

    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> Array:
        """Learn from a step, and return the long rows' share of q."""
        s, weights = new.x - old.x, multipliers * self._problem.rows_to_learn
        jacobians = _compressed(old.jacobian), _compressed(new.jacobian)
        seen, missed, rest = self.blocks.update(*jacobians, s, weights, size)
        self._steps += 1
        # The share of sᵀ∇²L s that the model misses is the rate at which the run converges.
        curvature = s.dot(new.gradient - old.gradient + seen + rest)
        if self._steps >= self._next_measurement and abs(s.dot(missed)) > STALE * abs(curvature):
            self._next_measurement = 2 * self._steps + self.blocks.widest
            self._measure(new, EPS**0.5 * np.maximum(size, abs(new.x)))
        return rest

    def _measure(self, point: Point, lengths: Array) -> None:
        for moves in range(self.blocks.widest):
            if (probe := self._probe(point, lengths)) is None:
                return
            if not moves:
                self.blocks.forget()
            if not self.blocks.measure(*probe, lengths):
                return

    def _probe(self, point: Point, lengths: Array) -> tuple[Array, Array] | None:
        """The change of the Jacobian's entries over a random move, and that move."""
        problem = self._problem
        # Differences of differences would be too rough.
        if problem.differenced or not problem.affordable():
            return None
        move = lengths * self._random.normal(size=lengths.size)
        values = problem.evaluate(within(point.x, move, problem.lower, problem.upper))
        near = values.cost < np.inf and problem.differentiate(values, lengths, Accuracy.FORWARD)
        if not near:
            return None
        here, there = _compressed(point.jacobian).data, _compressed(near.jacobian).data
        return (there - here, values.x - point.x) if here.size == there.size else None

    def terms(self, multipliers: Array) -> list[RowBlocks]:
        return self.blocks.terms(multipliers * self._problem.rows_to_learn)


def _compressed(jacobian: Matrix) -> sp.csr_array:
    """An array keeps its zeros, so that its pattern is the same at every point."""
    if not isinstance(jacobian, np.ndarray):
        return jacobian
    m, n = jacobian.shape
    parts = jacobian.ravel(), np.tile(np.arange(n), m), n * np.arange(m + 1)
    return sp.csr_array(parts, shape=(m, n))


def _dot(one: Array, other: Array) -> Array:
    """Of each row's pair of vectors."""
    return np.einsum("ij,ij->j", one, other)


def _square(vectors: Array) -> Array:
    return _dot(vectors, vectors)
