"""Curvature for sparse problems: a block for each row of each Jacobian, and a scalar objective's
sparse Hessian. Whatever has neither shares one secant matrix.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import Array, Matrix
from ..standard_form import Point, Problem
from .blocks import ConstraintHessians, RowHessians
from .differenced import DifferencedHessian
from .secants import SHORT_MEMORY, LimitedSR1, Memory, Secant
from .whole import objective_turn


class RowCurvature:
    def __init__(self, problem: Problem, rest: Secant) -> None:
        self._problem, self._rest, self._objective = problem, rest, DifferencedHessian(problem)
        self._constraints = ConstraintHessians(problem)
        self._residuals = RowHessians(problem.differenced)

    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None:
        s, q = new.x - old.x, np.zeros(size.size)
        if self._problem.rows_to_learn.any():
            q += self._constraints.update(old, new, multipliers, size)
        if new.residual_jacobian is not None and new.residuals is not None:
            fits = old.residual_jacobian, new.residual_jacobian
            q += self._residuals.update(*fits, s, new.residuals, size)[2]
        elif not self._problem.hessian_given:
            had = self._objective.matrix is not None
            self._objective.update(old, new, size)
            if self._objective.matrix is None:
                q += objective_turn(old, new)
            elif not had:
                self._rest = LimitedSR1(size.size, SHORT_MEMORY)  # What is left need not be convex.
        self._rest.update(s, q, size)

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]:
        terms = self._problem.hessians(point, multipliers)
        if self._objective.matrix is not None:
            terms.append(self._objective.matrix)
        terms += self._constraints.terms(multipliers)
        if point.residual_jacobian is not None and point.residuals is not None:
            terms += self._residuals.terms(point.residuals)
        return terms + self._rest.terms()

    def memory(self) -> Memory:
        rows = self._constraints.blocks.memory("constraint") | self._residuals.memory("residual")
        return rows | self._rest.memory()

    def recall(self, memory: Memory, point: Point) -> None:
        self._constraints.blocks.recall(memory, "constraint", point.jacobian)
        if self._problem.rows_to_learn.any() and not self._constraints.blocks.widest:
            self._constraints.lay_out(point)  # Then the pattern is ordered only once.
        if point.residual_jacobian is not None:
            self._residuals.recall(memory, "residual", point.residual_jacobian)
        self._rest.recall(memory, point.x.size)
