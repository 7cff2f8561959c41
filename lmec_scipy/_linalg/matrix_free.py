"""The matrix-free back end: products with the Jacobians, and vectors, and nothing else.

The default's systems take one level of MINRES, preconditioned by diag(P, (J P Jᵀ + δ)⁻¹) with P
near the inverse of H's diagonal. The paper's subproblems take its two: conjugate gradients, with
MINRES on the augmented system as the projector.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .krylov import SHORT, Product, conjugate_gradients, minres
from .matrices import Array, LowRank, Matrix, Norms, may_be_indefinite, norm
from .protocol import Derivatives, Scale, ScaledProducts, check_time

#: The paper's budget for one run of conjugate gradients, and its tolerances.
CG_ITERATIONS = 1000
CG_RELATIVE, CG_LOOSEST = 1e-8, 1e-4
MINRES_ITERATIONS = 5000
#: On a short system products are so cheap that an accurate solve saves time.
TIGHT = 1e-11
#: The weight of JᵀJ's diagonal in P⁻¹, relative to the usual curvature.
HOLD = 0.1


class MatrixFreeBackend(ScaledProducts):
    reuses_factors = False

    def __init__(
        self, preconditioner: Callable[[Array], Matrix] | None = None, deadline: float = np.inf
    ) -> None:
        self._deadline = deadline
        self._make_preconditioner = preconditioner
        self.tangential_iterations = CG_ITERATIONS

    def load(self, derivatives: Derivatives, scale: Scale) -> None:
        self.derivatives, self.scale = derivatives, scale
        self._n, self._m = scale.variables.size, scale.rows.size
        self.inexact = self._n + self._m > SHORT
        self._preconditioner: Matrix | None = None
        self._curvatures: Array | None = None
        self._columns: Array | None = None
        self._projector: Product | None = None

    def factor(self, diagonal: Array, keep: Array | None = None, curved: bool = True) -> bool:
        check_time(self._deadline)
        self._diagonal, self._curved = diagonal, curved
        self._mask = np.ones(diagonal.size) if keep is None else keep.astype(float)
        primal = diagonal[: self._n] + (self._hessian_diagonal() if curved else 0.0)
        # A variable with little curvature is held by its constraints, as by a penalty.
        if self._columns is None:
            rows = Norms(self.derivatives.jacobian).of_columns(1 / self.scale.rows)
            self._columns = (rows * self.scale.variables) ** 2
        primal = primal + HOLD * np.median(primal) * self._columns
        self._precondition = self._block_inverse(self._mask / np.abs(diagonal), primal, diagonal)
        return True

    def solve(self, rhs: Array, tolerance: float, refine: bool = True) -> Array:
        def multiply(v: Array) -> Array:
            check_time(self._deadline)
            return self._mask * (self.multiply(v, self._curved) + self._diagonal * v)

        if not self.inexact:
            tolerance = TIGHT
        rhs = np.where(self._mask > 0, rhs, 0.0)
        indefinite = self._curved and any(map(may_be_indefinite, self.derivatives.curvature))
        rows = self._mask[self._n :].sum() if indefinite else np.inf
        return minres(multiply, rhs, self._precondition, tolerance, self._budget(), rows)

    def normal_step(self, violation: Array, gamma: float) -> Array:
        def multiply(v: Array) -> Array:
            return self.transpose_times(self.jacobian_times(v)) + gamma * v

        rhs = -self.transpose_times(violation)
        return conjugate_gradients(multiply, rhs, _cg_target(rhs), CG_ITERATIONS)

    def project(self, vector: Array, tolerance: float) -> tuple[Array, Array]:
        n = self._n

        def multiply(v: Array) -> Array:
            check_time(self._deadline)
            product = self.multiply(v, curved=False)
            product[:n] += v[:n]
            return product

        if self._projector is None:
            everything = np.ones(n + self._m)
            self._projector = self._block_inverse(everything, everything[:n], 0.0 * everything)
        rhs = np.concatenate([vector, np.zeros(self._m)])
        solution = minres(multiply, rhs, self._projector, tolerance, self._budget())
        return solution[:n], -solution[n:]

    def tangential_step(self, reduced_gradient: Array, gamma: float) -> Array:
        return conjugate_gradients(
            lambda v: self.hessian_times(v) + gamma * v,
            -reduced_gradient,
            _cg_target(reduced_gradient),
            min(self.tangential_iterations, 2 * self._n),
            project=lambda v: self.project(v, CG_RELATIVE)[0],
        )

    def _budget(self) -> int:
        return min(MINRES_ITERATIONS, 50 + 20 * (self._n + self._m))

    def _hessian_diagonal(self) -> Array:
        if self._curvatures is None:
            fit, total = self.derivatives.residual_jacobian, np.zeros(self._n)
            if fit is not None:
                total += Norms(fit).of_columns(np.ones(fit.shape[0])) ** 2
            for term in self.derivatives.curvature:
                total += (
                    np.abs(term.diagonal + term.signs @ term.vectors**2)
                    if isinstance(term, LowRank)
                    else Norms(term).of_rows(self.scale.variables) / self.scale.variables
                )
            self._curvatures = total * self.scale.stacked[: self._n] ** 2
        return self._curvatures

    def _block_inverse(self, mask: Array, primal: Array, diagonal: Array) -> Product:
        """The block-diagonal preconditioner, zero outside the mask."""
        n, scale = self._n, self.scale
        kept = mask > 0
        top = kept[:n] / primal
        rows = Norms(self.derivatives.jacobian).of_rows(scale.variables * np.sqrt(top)) / scale.rows
        schur = rows**2 - diagonal[n:]
        bottom = kept[n:] / np.where(schur > 0, schur, 1.0)
        if self._make_preconditioner is None or not kept[n:].any():
            weights = np.concatenate([top, bottom])
            return lambda v: weights * v
        if self._preconditioner is None:
            self._preconditioner = self._make_preconditioner(self.derivatives.x)
        given = self._preconditioner
        # The user's operator inverts J Jᵀ in their units. Match its diagonal to that of J P Jᵀ.
        plain = Norms(self.derivatives.jacobian).of_rows(np.ones(n))
        ratio = (plain**2 * bottom / scale.rows**2)[kept[n:]]
        sides = kept[n:] * scale.rows * np.median(ratio) ** 0.5
        return lambda v: np.concatenate([top * v[:n], sides * (given @ (sides * v[n:]))])


def _cg_target(rhs: Array) -> float:
    return min(CG_LOOSEST, CG_RELATIVE * norm(rhs))
