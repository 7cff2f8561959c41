"""Curvature for sparse problems: one small Hessian for each row of each Jacobian.

A row bends only in the variables whose derivative changes, so its Hessian B is a block over those.
Powell's symmetric update, the least change that gives B s = Δ(row), runs on all rows at once. The
blocks are weighed by the present residuals and multipliers, so they do not go stale with them.
A slow run also differences them, whenever its number of steps has doubled.
Long rows and a scalar objective share one limited-memory matrix.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..._derivatives.colouring import colour_columns
from ..._derivatives.differences import Accuracy
from ..._derivatives.stencils import within
from ..._linalg.matrices import EPS, Array, Matrix, RowBlocks, RowGroup, group_rows, norm
from ..standard_form import Point, Problem
from .differenced import PATIENCE, DifferencedHessian
from .secants import SHORT_MEMORY, LimitedSR1, Memory, Secant
from .whole import objective_turn

#: Rows with more changing entries than this get no block: it would cost their square.
LONGEST_ROW = 12
#: The relative error of an entry, when it is given and when it is a difference.
GIVEN_ERROR, DIFFERENCE_ERROR = 1e-14, 1e-7
#: A row learns little from a step that is less than this many times that error.
SIGNAL = 100.0
#: The blocks are laid out anew when this share of a change falls outside them.
UNCOVERED = 0.1


class RowHessians:
    """The blocks of one Jacobian."""

    def __init__(self, error: float) -> None:
        self._error = error
        self._changing = np.empty(0, dtype=bool)
        self._groups: list[RowGroup] = []
        self._blocks: list[Array] = []
        self._long = np.empty(0, dtype=int)
        self._useful = self._wanted = False

    def update(
        self, old: Matrix, new: Matrix, s: Array, weights: Array, size: Array
    ) -> Array | float:
        """Learn from a step, and return the long rows' share of q."""
        # A pattern only ever grows, so the same count means the same places.
        if old is new or old.nnz != new.nnz:
            return 0.0
        change = new.data - old.data
        sound = self._cover(new, change)
        seen, missed = self._learn(change, s, sound, weights, size)
        self._useful = missed < seen
        self._wanted |= self._useful
        if not self._long.size:
            return 0.0
        turned = sp.csr_array((change, new.indices, new.indptr), shape=new.shape)
        return turned[self._long].T @ weights[self._long]

    def _learn(
        self, change: Array, s: Array, sound: Array, weights: Array, size: Array
    ) -> tuple[float, float]:
        """The sizes of the weighted change, and of the part that the blocks did not predict."""
        direction = s / size**2
        seen, missed = np.zeros(s.size), np.zeros(s.size)
        for group, blocks in zip(self._groups, self._blocks, strict=True):
            local, along = s[group.columns], direction[group.columns]
            turn = change[group.entries]
            miss = turn - group.multiply(blocks, local)
            group.scatter(turn, weights[group.rows], seen)
            group.scatter(miss, weights[group.rows], missed)
            square = np.einsum("ij,ij->j", local, along)
            along *= sound[group.rows] / (square + (SIGNAL * self._error) ** 2)
            miss -= 0.5 * np.einsum("ij,ij->j", miss, local) * along
            for block, a, b in zip(blocks, group.first, group.second, strict=True):
                block += miss[a] * along[b] + miss[b] * along[a]
        return norm(seen * size), norm(missed * size)

    def colours(self, matrix: sp.csr_array) -> list[Array]:
        """Masks of variables, none with two of one block. A move in each gives all the blocks."""
        if self._changing.size != matrix.nnz:
            return []
        pattern = sp.csr_array(
            (self._changing, matrix.indices, matrix.indptr), matrix.shape, copy=True
        )
        pattern.eliminate_zeros()
        pattern = pattern[np.diff(pattern.indptr) <= LONGEST_ROW]
        if not pattern.nnz:
            return []
        colours = colour_columns(pattern)
        return [colours == each for each in range(colours.max() + 1)]

    def measure(self, old: Matrix, new: Matrix, s: Array, size: Array) -> None:
        """Learn from a short move of one colour. The update makes those columns exact."""
        if old.nnz == new.nnz:
            every = np.ones(new.shape[0])
            self._learn(new.data - old.data, s, every, every, size)
            self._useful = self._wanted = True

    def _cover(self, matrix: sp.csr_array, change: Array) -> Array:
        """Lay out the blocks if need be, and return the mask of the rows that they cover."""
        if self._changing.size != change.size:
            self._changing = np.zeros(change.size, dtype=bool)
            self._groups, self._blocks, self._long = [], [], self._long[:0]
        fresh = (np.abs(change) > self._error * np.abs(matrix.data)) & ~self._changing
        sound = np.ones(matrix.shape[0], dtype=bool)
        if norm(change[fresh]) > UNCOVERED * norm(change):
            self._lay_out(matrix, self._changing | fresh)
        else:
            sound[np.searchsorted(matrix.indptr, np.flatnonzero(fresh), "right") - 1] = False
        return sound

    def _lay_out(self, matrix: sp.csr_array, changing: Array) -> None:
        self._changing = changing
        self._groups, self._long = group_rows(matrix, changing, LONGEST_ROW)
        self._blocks = [np.zeros((group.first.size, group.rows.size)) for group in self._groups]

    def terms(self, weights: Array) -> list[Matrix]:
        if not self._wanted:
            return []
        # Zeros keep the pattern, and so the ordering, while the blocks are not in use.
        weights = weights * self._useful
        pairs = zip(self._groups, self._blocks, strict=True)
        return [RowBlocks(group, blocks, weights[group.rows]) for group, blocks in pairs]

    def memory(self, name: str) -> Memory:
        if not (self._wanted and self._blocks):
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
            self._useful = self._wanted = True


class RowCurvature:
    def __init__(self, problem: Problem, rest: Secant) -> None:
        self._problem, self._rest, self._objective = problem, rest, DifferencedHessian(problem)
        self._steps, self._next_measurement = 0, PATIENCE
        error = DIFFERENCE_ERROR if problem.differenced else GIVEN_ERROR
        self._constraints, self._residuals = RowHessians(error), RowHessians(error)

    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None:
        s, q = new.x - old.x, np.zeros(size.size)
        if self._problem.rows_to_learn.any():
            weights = multipliers * self._problem.rows_to_learn
            q += self._constraints.update(old.jacobian, new.jacobian, s, weights, size)
        if new.residual_jacobian is not None and new.residuals is not None:
            fits = old.residual_jacobian, new.residual_jacobian
            q += self._residuals.update(*fits, s, new.residuals, size)
        elif not self._problem.hessian_given:
            had = self._objective.matrix is not None
            self._objective.update(old, new, size)
            if self._objective.matrix is None:
                q += objective_turn(old, new)
            elif not had:
                self._rest = LimitedSR1(size.size, SHORT_MEMORY)  # What is left need not be convex.
        self._rest.update(s, q, size)
        self._steps += 1
        # Differences of differences would be too rough.
        if self._steps == self._next_measurement and not self._problem.differenced:
            self._next_measurement = 2 * self._steps
            self._measure_rows(new, size)

    def _measure_rows(self, point: Point, size: Array) -> None:
        """Difference the constraints' Jacobian: steps that repeat a direction teach no other."""
        problem, colours = self._problem, self._constraints.colours(point.jacobian)
        step = EPS**0.5 * np.maximum(size, abs(point.x))
        moved = within(point.x, step, problem.lower, problem.upper)
        for colour in colours if len(colours) <= self._steps else []:
            x = np.where(colour, moved, point.x)
            if not problem.affordable() or not (values := problem.evaluate(x)).cost < np.inf:
                return
            if (near := problem.differentiate(values, size, Accuracy.FORWARD)) is not None:
                self._constraints.measure(point.jacobian, near.jacobian, x - point.x, size)

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]:
        terms = self._problem.hessians(point, multipliers)
        if self._objective.matrix is not None:
            terms.append(self._objective.matrix)
        terms += self._constraints.terms(multipliers * self._problem.rows_to_learn)
        if point.residual_jacobian is not None and point.residuals is not None:
            terms += self._residuals.terms(point.residuals)
        return terms + self._rest.terms()

    def memory(self) -> Memory:
        rows = self._constraints.memory("constraint") | self._residuals.memory("residual")
        return rows | self._rest.memory()

    def recall(self, memory: Memory, point: Point) -> None:
        self._constraints.recall(memory, "constraint", point.jacobian)
        if point.residual_jacobian is not None:
            self._residuals.recall(memory, "residual", point.residual_jacobian)
        self._rest.recall(memory, point.x.size)
