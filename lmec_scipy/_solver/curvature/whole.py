"""Learning the curvature that Gauss-Newton drops, from the change of the Jacobians over a step s.

For residuals, S = Σ F_i ∇²F_i + Σ y_i ∇²c_i satisfies S s ≈ q = ΔJ_Fᵀ F + ΔJᵀ y. For a scalar
objective S stands for the whole Hessian, and q = Δg + ΔJᵀ y. Hessians that the user gives are left
out of q.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..._linalg.matrices import Array, Matrix
from ..standard_form import Point, Problem
from .secants import Memory, Secant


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

    def memory(self) -> Memory:
        return self._secant.memory()

    def recall(self, memory: Memory, point: Point) -> None:
        self._secant.recall(memory, point.x.size)


def objective_turn(old: Point, new: Point) -> Array:
    """The objective's share of q."""
    if old.residual_jacobian is None:
        return new.gradient - old.gradient
    return new.gradient - old.residual_jacobian.T @ new.residuals
