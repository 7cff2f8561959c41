"""The sparse back end: one pattern, ordered once, refilled and factorised without pivoting.

The factors need only be near the matrix, since GMRES mends the rest. That covers the floor on
the diagonal which keeps them stable, Hessians given as products, and, where fill is heavy, the
learned curvature and factors left from an earlier point.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .assembly import GaussNewtonParts, Part, Pattern, curvature_parts, rows_part, same_key
from .factorization import HEAVY_WIDTH, HEAVY_WORK, envelope_width, factorization_for
from .krylov import gmres, refined_solution
from .matrices import Array, LowRank, Matrix, Norms, RowBlocks, largest, norm
from .protocol import Derivatives, Scale, ScaledProducts, check_time

#: A pivot of this size costs the factors all but four of their digits.
SMALLEST_PIVOT = 1e-12
#: The floor once rounding has broken a factorisation. With it on both blocks, half the digits stay.
SAFE_PIVOT = 1e-8
#: The most that the floor on the rows' pivots becomes, and the least factor by which it moves.
LARGEST_FLOOR, DRIFT = 1e-6, 10.0
#: A diagonal this large takes its unknown out of the system and leaves the pattern alone.
HELD = 1e40
#: The relative error to which fresh factors are refined.
ACCURACY = 1e-9
#: Iterations of GMRES. More would cost as much as a heavy factorisation.
REFINEMENTS = 30


class SparseBackend(ScaledProducts):
    inexact = False

    def __init__(self, deadline: float = np.inf) -> None:
        self._deadline = deadline
        self._pattern: Pattern | None = None
        self._gauss_newton: GaussNewtonParts | None = None
        self._heavy: bool | None = None
        self._factors: Any = None
        self._data: dict[bool, Array] = {}
        self._diagonals: dict[bool, Array] = {}
        self._system: tuple[Array, Array, bool] | None = None
        self._scaled_for: Scale | None = None
        self._twin: SparseBackend | None = None
        self._row_floor = SMALLEST_PIVOT

    @property
    def reuses_factors(self) -> bool:
        return bool(self._heavy)

    def load(self, derivatives: Derivatives, scale: Scale) -> None:
        self.derivatives, self.scale = derivatives, scale
        self._n, self._size = scale.variables.size, scale.stacked.size
        self._parts = self._collect_parts()
        size = self._size + self._added.size
        if self._pattern is None or not self._pattern.fits(self._parts, size):
            self._pattern = self._factors = None  # Free the old ones first.
            self._data, self._system = {}, None
            self._pattern = Pattern(self._parts, size)
            if self._heavy is None:
                self._width, self._first_sizes = envelope_width(self._pattern), scale.variables
                self._heavy = self._width > HEAVY_WIDTH and size * self._width**2 > HEAVY_WORK
            self._factors = factorization_for(self._pattern, self._width)
            self._views: dict[bool, tuple[Matrix, Matrix]] = {}
            self._factored: tuple[Array, bool] | None = None
            self._scaled_for = None
        if scale is not self._scaled_for:
            self._units = np.concatenate([scale.stacked, np.ones(self._added.size)])
            self._scaled_for, self._entry_scale = scale, self._pattern.outer(self._units)
        self._twin_size: float | None = None
        self._data, self._system = {}, None

    def _collect_parts(self) -> list[Part]:
        """J first, then H. What cannot be factorised, or should not, is set aside."""
        fit = self.derivatives.residual_jacobian
        parts, added = [rows_part(self.derivatives.jacobian, self._n)], np.empty(0)
        if fit is not None:
            key = fit.indptr, fit.indices
            if self._gauss_newton is None or not same_key(self._gauss_newton.key, key):
                self._gauss_newton = GaussNewtonParts(fit)
            parts += self._gauss_newton.parts(fit, self._size)
            added = self._gauss_newton.diagonal
        self._aside: list[Matrix] = []
        self._may_be_indefinite = False
        for term in self.derivatives.curvature:
            if isinstance(term, LinearOperator):
                self._aside.append(term)
            elif self._heavy and isinstance(term, RowBlocks):
                self._aside += [term] if term.weights.any() else []
            else:
                self._may_be_indefinite |= not (isinstance(term, LowRank) and term.convex)
                more, diagonal = curvature_parts(term, self._size + added.size)
                parts, added = parts + more, np.concatenate([added, diagonal])
        self._added = added
        return parts

    def factor(self, diagonal: Array, keep: Array | None = None, curved: bool = True) -> bool:
        assert self._pattern is not None
        check_time(self._deadline)
        mask = np.ones(self._pattern.size, dtype=bool)
        if keep is not None:
            mask[: self._size] = keep
        system = np.concatenate([diagonal, self._added]), mask, curved
        if self._system is not None and same_key(self._system, system):
            return True
        self._system, self._fresh = system, False
        if curved not in self._data:
            self._fill(curved)
        # Old factors can follow a change of the damping, but not of a barrier.
        lasting = self._heavy and all(map(_uniform, np.split(diagonal, [self._n])))
        if lasting and self._factored is not None and same_key(self._factored, system[1:]):
            return True
        if not self._refactor():
            self._system = None
        return self._system is not None

    def _refactor(self) -> bool:
        """False if the matrix is not convex. Redundant rows can cancel a pivot of one that is."""
        assert self._system is not None
        convex = not (self._system[2] and self._may_be_indefinite)
        negatives = np.count_nonzero(np.signbit(self._system[0]))
        for floor in SMALLEST_PIVOT, SAFE_PIVOT:
            if regular := self._factorise(floor):
                if self._factors.negative_pivots() == negatives:
                    return True
                if not convex:
                    return False
        return regular and convex

    def _factorise(self, floor: float) -> bool:
        assert self._pattern is not None and self._system is not None
        diagonal, mask, curved = self._system
        pivots = np.copysign(np.maximum(np.abs(diagonal), floor), diagonal)
        rows = slice(self._n, self._size)
        pivots[rows], self._factored_floor = (
            np.minimum(pivots[rows], -self._row_floor),
            max(floor, self._row_floor),
        )
        pivots[~mask] = np.copysign(HELD, diagonal[~mask])
        if curved:
            pivots[: self._n] += self._size_of_products()
        data, places = self._data[curved], self._pattern.diagonal
        plain = self._diagonals[curved]
        data[places] = plain + pivots
        self._factored, self._fresh = None, True
        regular = self._factors.refactor(data)
        data[places] = plain
        if not regular:
            return False
        self._factored = mask, curved
        if self.reuses_factors:
            self._factored_units = self._balanced_units()
        return True

    def _balanced_units(self) -> Array:
        """The units of K, times the size of each row of J.

        Much of a Jacobian's change is in the size of its rows, and old factors can follow that.
        """
        rows = Norms(self.derivatives.jacobian).of_rows(self._first_sizes)
        units = self._units.copy()
        units[self._n : self._size] *= np.where(rows > 0, rows, 1.0)
        return units

    def _size_of_products(self) -> Array | float:
        """A diagonal to stand in the factors for Hessians that come as products."""
        size = self.scale.variables
        operators = [term for term in self._aside if isinstance(term, LinearOperator)]
        return sum(size * Norms(term).of_rows(size) for term in operators) / self.scale.objective

    def solve(self, rhs: Array, tolerance: float, refine: bool = True) -> Array:
        assert self._system is not None
        mask = self._system[1]
        rhs = np.where(mask, np.concatenate([rhs, np.zeros(self._added.size)]), 0.0)
        if self._fresh and not (refine or self._aside):
            return (mask * self._factors.solve(rhs))[: self._size]
        floor, (solution, reached) = self._row_floor, self._refined(rhs, tolerance)
        if not reached and (not self._fresh or self._row_floor != floor):
            if not self._refactor():
                self._system = None
                return np.full(self._size, np.nan)
            solution, _ = self._refined(rhs, tolerance)
        return solution[: self._size]

    def multiply(self, stacked: Array, curved: bool = True) -> Array:
        if curved not in self._data or self._aside or self._added.size:
            return super().multiply(stacked, curved)
        return self._assembled_times(stacked, curved)

    def _assembled_times(self, vector: Array, curved: bool) -> Array:
        upper, lower = self._views[curved]
        product = upper @ vector
        product += lower @ vector
        product -= self._diagonals[curved] * vector
        return product

    def _fill(self, curved: bool) -> None:
        assert self._pattern is not None
        data = self._data[curved] = self._pattern.fill(
            self._parts if curved else self._parts[:1], curved
        )
        data *= self._entry_scale
        self._diagonals[curved] = data[self._pattern.diagonal]
        if curved not in self._views:  # The data stay in one buffer.
            self._views[curved] = (matrix := self._pattern.matrix(data)), matrix.T

    def _refined(self, rhs: Array, tolerance: float) -> tuple[Array, bool]:
        assert self._pattern is not None and self._system is not None
        diagonal, mask, curved = self._system
        sides = mask * 1.0
        if not self._fresh:
            sides *= self._factored_units / self._balanced_units()
        units, aside = self._units[: self._n], self._aside if curved else []

        def multiply(v: Array) -> Array:
            product = self._assembled_times(v, curved) + diagonal * v
            for term in aside:
                product[: self._n] += units * (term @ (units * v[: self._n]))
            return mask * product

        def precondition(v: Array) -> Array:
            return sides * self._factors.solve(sides * v)

        def near_identity(v: Array) -> Array:
            return precondition(multiply(v))

        # Preconditioned on the left, GMRES's residual is near the error itself.
        first = precondition(rhs)
        if aside or not self._fresh:
            return gmres(near_identity, first, tolerance * norm(first), REFINEMENTS)
        residual, tolerance = rhs - multiply(first), min(tolerance, ACCURACY)
        if norm(residual) <= tolerance * norm(rhs):
            return first, True
        error = precondition(residual)
        if norm(error) <= tolerance**0.5 * norm(first):
            return first + error, True  # One correction squares the relative error.
        self._choose_row_floor(first, error)
        change, reached = gmres(near_identity, error, tolerance * norm(first), REFINEMENTS)
        return first + change, reached

    def _choose_row_floor(self, solution: Array, error: Array) -> None:
        """Balance the two parts of a solve's error, for the next factorisation.

        Without pivoting, rounding leaves one in proportion to 1 / floor. The floor itself leaves
        one in proportion to it, which is small unless the rows are nearly dependent.
        """
        assert self._system is not None
        (diagonal, mask, _), rows = self._system, slice(self._n, self._size)
        floor, delta = self._row_floor, -diagonal[rows]
        if floor != self._factored_floor or not (floored := mask[rows] & (delta <= floor)).any():
            return
        force = np.zeros(solution.size)
        force[rows] = floored * solution[rows]
        per_unit = self._factors.solve(force)
        rounding = norm(error + (floor - delta[floored].max()) * per_unit)
        best = (floor * rounding / (norm(per_unit) or np.inf)) ** 0.5
        if (
            not floor / DRIFT
            < (best := min(max(best, SMALLEST_PIVOT), LARGEST_FLOOR))
            < DRIFT * floor
        ):
            self._row_floor = best if best == best else SMALLEST_PIVOT

    def normal_step(self, violation: Array, gamma: float) -> Array:
        rhs = np.concatenate([np.zeros(self._n), -violation])
        return self._exactly(rhs, 1.0, gamma, curved=False)[: self._n]

    def project(self, vector: Array, tolerance: float) -> tuple[Array, Array]:
        rhs = np.concatenate([vector, np.zeros(self._size - self._n)])
        solution = self._exactly(rhs, 1.0, 0.0, curved=False)
        return solution[: self._n], -solution[self._n :]

    def tangential_step(self, reduced_gradient: Array, gamma: float) -> Array:
        rhs = np.concatenate([-reduced_gradient, np.zeros(self._size - self._n)])
        return self._exactly(rhs, gamma, 0.0, curved=True)[: self._n]

    def _exactly(self, rhs: Array, primal: float, dual: float, curved: bool) -> Array:
        """Solve [[H + primal, Jᵀ], [J, -dual]] for the paper's steps, which come unscaled.

        The floor on the pivots presumes entries near 1, so a twin solves the system in units
        that make them so.
        """
        n, scale, fit = self._n, self.scale, self.derivatives.residual_jacobian
        size = primal
        if curved and fit is not None:
            columns = Norms(fit).of_columns(np.ones(fit.shape[0])) * scale.stacked[:n]
            size += largest(columns) ** 2
        rows = Norms(self.derivatives.jacobian).of_rows(scale.variables) / scale.rows
        rows[rows == 0] = 1.0
        twin = self._twin = self._twin or SparseBackend()
        if self._twin_size != size:
            self._twin_size = size
            balanced = Scale(scale.variables, scale.rows * rows, scale.objective * size)
            twin.load(self.derivatives, balanced)
        diagonal = np.concatenate([np.full(n, primal / size), -dual * size / rows**2])
        floored = np.copysign(np.maximum(np.abs(diagonal), SMALLEST_PIVOT), diagonal)
        if not twin.factor(floored, curved=curved):
            return np.full(self._size, np.nan)
        solution = refined_solution(
            lambda v: twin.multiply(v, curved) + diagonal * v,
            lambda v: twin.solve(v, ACCURACY),
            np.concatenate([rhs[:n] / size, rhs[n:] / rows]),
            REFINEMENTS,
        )
        solution[n:] *= size / rows
        return solution


def _uniform(values: Array) -> bool:
    return bool((values == values[:1]).all())
