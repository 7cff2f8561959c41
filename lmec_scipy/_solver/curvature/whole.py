"""Learning the curvature that Gauss-Newton drops, from the change of the Jacobians over a step s.

For residuals, S = Σ F_i ∇²F_i + Σ y_i ∇²c_i satisfies S s ≈ q = ΔJ_Fᵀ F + ΔJᵀ y. For a scalar
objective S stands for the whole Hessian, and q = Δg + ΔJᵀ y. Hessians that the user gives are left
out of q.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..._linalg.matrices import Array, Matrix, norm
from ..standard_form import Point, Problem
from .blocks import LONGEST_ROW, ConstraintHessians
from .differenced import PATIENCE, STALE
from .secants import DenseBFGS, DenseSR1, Memory, Secant


class Curvature(Protocol):
    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None: ...

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]: ...

    def memory(self) -> Memory: ...

    def recall(self, memory: Memory, point: Point) -> None: ...


class NoCurvature:
    """The paper's Gauss-Newton model."""

    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None:
        pass

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]:
        return []

    def memory(self) -> Memory:
        return {}

    def recall(self, memory: Memory, point: Point) -> None:
        pass


class WholeCurvature:
    """One secant matrix for all that the user does not give.

    It takes about a step for each variable to learn. So if a run has proved slow, and its
    curvature is mostly that of constraints in a few variables each, those get blocks of their own.
    """

    def __init__(self, problem: Problem, secant: Secant) -> None:
        self._problem, self._secant, self._steps = problem, secant, 0
        self._constraints: ConstraintHessians | None = None

    def update(self, old: Point, new: Point, multipliers: Array, size: Array) -> None:
        problem, self._steps = self._problem, self._steps + 1
        q = np.zeros(size.size) if problem.hessian_given else objective_turn(old, new)
        if self._constraints is None and new.jacobian is not old.jacobian:
            weights = multipliers * problem.rows_to_learn
            turn = new.jacobian.T.dot(weights) - old.jacobian.T.dot(weights)
            slow = self._steps == PATIENCE and norm(q * size) < STALE * norm(turn * size)
            if slow and _has_short_rows(old, new, problem.rows_to_learn):
                self._constraints = ConstraintHessians(problem)
                convex = isinstance(self._secant, DenseBFGS)
                self._secant = DenseBFGS() if convex else DenseSR1(size.size)
            else:
                q += turn
        if self._constraints is not None:
            q += self._constraints.update(old, new, multipliers, size)
        self._secant.update(new.x - old.x, q, size)

    def terms(self, point: Point, multipliers: Array) -> list[Matrix]:
        terms = self._problem.hessians(point, multipliers) + self._secant.terms()
        if self._constraints is not None:
            terms += [each.toarray(point.x.size) for each in self._constraints.terms(multipliers)]
        return terms

    def memory(self) -> Memory:
        return self._secant.memory()

    def recall(self, memory: Memory, point: Point) -> None:
        self._secant.recall(memory, point.x.size)


def _has_short_rows(old: Point, new: Point, rows: Array) -> bool:
    if not isinstance(new.jacobian, np.ndarray) or not isinstance(old.jacobian, np.ndarray):
        return False
    longest = np.count_nonzero((new.jacobian != old.jacobian)[rows], axis=1).max(initial=0)
    return bool(0 < longest <= LONGEST_ROW < new.x.size)


def objective_turn(old: Point, new: Point) -> Array:
    """The objective's share of q."""
    if old.residual_jacobian is None:
        return new.gradient - old.gradient
    return new.gradient - old.residual_jacobian.T.dot(new.residuals)
