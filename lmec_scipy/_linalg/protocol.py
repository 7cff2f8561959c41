"""What the method asks of linear algebra.

All of it is in scaled units: steps are divided by ``Scale.variables``, constraints by
``Scale.rows`` and the objective by ``Scale.objective``. There, J is the constraint Jacobian and
H = J_FᵀJ_F + S is the model's Hessian without its damping. The default method works on

    K = [[H, Jᵀ], [J, 0]],

with vectors that stack a step on its multipliers. The paper's three subproblems come as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from time import monotonic
from typing import Protocol

import numpy as np

from .matrices import Array, Matrix


class OutOfTime(Exception):
    """One step can take many factorisations and products, so they look at the clock."""


def check_time(deadline: float) -> None:
    if monotonic() > deadline:
        raise OutOfTime


class Scale:
    """The sizes, in the user's units, that the method treats as 1."""

    def __init__(self, variables: Array, rows: Array, objective: float) -> None:
        self.variables, self.rows, self.objective = variables, rows, objective
        self.multipliers = objective / rows
        root = objective**0.5
        #: t such that diag(t) K diag(t) is the scaled K, for K in the user's units.
        self.stacked = np.concatenate([variables / root, root / rows])

    @cached_property
    def sizes(self) -> Array:
        return np.concatenate([self.variables, self.rows])


@dataclass
class Derivatives:
    """The matrices at one point, in the user's units. S is the sum of `curvature`."""

    x: Array
    jacobian: Matrix
    residual_jacobian: Matrix | None
    curvature: Sequence[Matrix] = ()

    # Transposing a sparse matrix costs more than a product with it.
    @cached_property
    def jacobian_transpose(self) -> Matrix:
        return self.jacobian.T

    @cached_property
    def _fit_transpose(self) -> Matrix:
        return None if self.residual_jacobian is None else self.residual_jacobian.T

    def hessian_times(self, v: Array) -> Array:
        fit = self.residual_jacobian
        product = np.zeros(v.size) if fit is None else self._fit_transpose @ (fit @ v)
        for term in self.curvature:
            product = product + term @ v
        return product


class Backend(Protocol):
    """Solves the subproblems at one point at a time, and keeps what the next point can reuse.

    A `tolerance` bounds a relative residual. Direct methods do better than they are asked.
    """

    #: Whether `solve` stops at its tolerance, and so leaves errors that matter.
    inexact: bool

    @property
    def reuses_factors(self) -> bool:
        """Whether a factorisation costs so much that one should serve many points."""

    def load(self, derivatives: Derivatives, scale: Scale) -> None:
        """Move to a new point."""

    def multiply(self, stacked: Array, curved: bool = True) -> Array:
        """K times a vector; with H = 0 unless `curved`."""

    def jacobian_times(self, step: Array) -> Array:
        """J times a step."""

    def transpose_times(self, multipliers: Array) -> Array:
        """Jᵀ times a vector."""

    def factor(self, diagonal: Array, keep: Array | None = None, curved: bool = True) -> bool:
        """Prepare to solve with K + diag(diagonal), on the rows and columns in the mask `keep`.

        The diagonal is positive for variables and negative for constraints. False means that
        the quadratic which the system minimises was found not to be convex.
        """

    def solve(self, rhs: Array, tolerance: float, refine: bool = True) -> Array:
        """Solve the prepared system. Entries outside `keep` are ignored, and come back zero.

        Unless `refine`, fresh factors are trusted as they are.
        """

    def normal_step(self, violation: Array, gamma: float) -> Array:
        """The n that minimises ½‖C + J n‖² + ½γ‖n‖²."""

    def project(self, vector: Array, tolerance: float) -> tuple[Array, Array]:
        """W̃(v), the part of v in the null space of J, and y with v + Jᵀy = W̃(v)."""

    def tangential_step(self, reduced_gradient: Array, gamma: float) -> Array:
        """The t̃ that minimises ĝᵀt + ½ tᵀ(H + γI) t on the null space of J."""


class ScaledProducts:
    """A back end's products, for those that leave the user's matrices as they are."""

    derivatives: Derivatives
    scale: Scale

    def jacobian_times(self, step: Array) -> Array:
        return self.derivatives.jacobian @ (self.scale.variables * step) / self.scale.rows

    def transpose_times(self, multipliers: Array) -> Array:
        return self.scale.variables * (
            self.derivatives.jacobian_transpose @ (multipliers / self.scale.rows)
        )

    def hessian_times(self, step: Array) -> Array:
        size = self.scale.variables
        return size * self.derivatives.hessian_times(size * step) / self.scale.objective

    def multiply(self, stacked: Array, curved: bool = True) -> Array:
        n = self.scale.variables.size
        step, top = stacked[:n], self.transpose_times(stacked[n:])
        if not step.any():
            return np.concatenate([top, np.zeros(stacked.size - n)])
        if curved:
            top += self.hessian_times(step)
        return np.concatenate([top, self.jacobian_times(step)])
