"""The sparse back end: one pattern, ordered once, refilled and factorised without pivoting.

The factors need only be near the matrix, since GMRES mends the rest. That covers the floor on
the diagonal which keeps them stable, Hessians given as products, and, where fill is heavy, the
learned curvature and factors left from an earlier point.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .assembled import Assembled
from .assembly import GaussNewtonParts, Part, Pattern, curvature_parts, rows_part, same_key
from .factorization import HEAVY_WIDTH, HEAVY_WORK, envelope_width, factorization_for
from .krylov import gmres, refined_solution
from .matrices import Array, Matrix, Norms, RowBlocks, largest, may_be_indefinite, norm
from .protocol import Derivatives, Scale, ScaledProducts, check_time

#: A pivot of this size costs the factors all but four of their digits.
SMALLEST_PIVOT = 1e-12
#: The floors once rounding has cancelled a pivot. Eliminating a pivot γ adds 1 / γ to a pivot δ,
#: which survives only if γδ exceeds ε times the number of such terms.
SAFE_PIVOTS = 1e-7, 1e-5
#: The most that the floor on the rows' pivots becomes, and the least factor by which it moves.
LARGEST_FLOOR, DRIFT = 1e-6, 10.0
#: A diagonal this large takes its unknown out of the system and leaves the pattern alone.
HELD = 1e40
#: The relative error to which fresh factors are refined, unless solves are costly.
ACCURACY = 1e-9
#: Iterations of GMRES. More would cost as much as a heavy factorisation.
REFINEMENTS = 30


class SparseBackend(ScaledProducts):
    inexact = False

    def __init__(self, deadline: float = np.inf) -> None:
        self._deadline = deadline
        self._pattern: Pattern | None = None
        self._gauss_newton: GaussNewtonParts | None = None
        self._heavy = False
        self._factors: Any = None
        #: The mask and the `curved` of the system that the factors are of.
        self._factored: tuple[Array, bool] | None = None
        #: The `curved` for which the matrix is filled at this point, if any.
        self._filled: bool | None = None
        self._system: tuple[Array, Array, bool] | None = None
        self._twin: SparseBackend | None = None
        #: Where factors are costly, this one takes the systems without H. Its factors have less
        #: fill, and leave ours for the next step.
        self._uncurved: SparseBackend | None = None
        #: That one, while it has the prepared system.
        self._delegate: SparseBackend | None = None
        self._row_floor = SMALLEST_PIVOT

    @property
    def reuses_factors(self) -> bool:
        return self._heavy

    def load(self, derivatives: Derivatives, scale: Scale) -> None:
        self.derivatives, self.scale = derivatives, scale
        self._n, self._size = scale.variables.size, scale.stacked.size
        if self._pattern is None:
            pattern = self._lay_out(with_blocks=False)
            self._width, self._first_sizes = envelope_width(pattern), scale.variables
            self._heavy = self._width > HEAVY_WIDTH and pattern.size * self._width**2 > HEAVY_WORK
        self._lay_out(with_blocks=not self._heavy)
        self._units = scale.stacked
        if self._added.size:
            self._units = np.concatenate([scale.stacked, np.ones(self._added.size)])
        self._twin_size: float | None = None
        self._filled = self._system = None

    def _lay_out(self, with_blocks: bool) -> Pattern:
        """Collect the parts, and give them a pattern. An ordering lasts while the places do."""
        self._parts, old = self._collect_parts(with_blocks), self._pattern
        size = self._size + self._added.size
        if old is None or not old.fits(self._parts, size):
            self._pattern = new = Pattern(self._parts, size)
            self._matrix = Assembled(new)
            if old is None or not same_key((old.indptr, old.indices), (new.indptr, new.indices)):
                self._factors = self._factored = None
        assert self._pattern is not None
        return self._pattern

    def _collect_parts(self, with_blocks: bool) -> list[Part]:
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
            elif isinstance(term, RowBlocks) and not with_blocks:
                self._aside += [term] if term.weights.any() else []
            else:
                self._may_be_indefinite |= may_be_indefinite(term)
                more, diagonal = curvature_parts(term, self._size + added.size)
                parts, added = parts + more, np.concatenate([added, diagonal])
        self._added = added
        return parts

    def factor(self, diagonal: Array, keep: Array | None = None, curved: bool = True) -> bool:
        assert self._pattern is not None
        check_time(self._deadline)
        apart = self._heavy and not curved and len(self._parts) > 1
        self._delegate = self._without_hessian() if apart else None
        if self._delegate is not None:
            return self._delegate.factor(diagonal, keep, curved)
        mask = np.ones(self._pattern.size, dtype=bool)
        if keep is not None:
            mask[: self._size] = keep
        system = np.concatenate([diagonal, self._added]), mask, curved
        if self._system is not None and same_key(self._system, system):
            return self._factored is not None
        self._system, self._fresh = system, False
        if curved != self._filled:
            self._matrix.fill(self._parts if curved else self._parts[:1], self._units)
            self._filled = curved
        # Old factors can follow a change of the damping, but not of a barrier.
        lasting = self._heavy and all(map(_uniform, np.split(diagonal, [self._n])))
        if lasting and self._factored is not None and same_key(self._factored, system[1:]):
            return True
        return self._refactor()

    def _without_hessian(self) -> SparseBackend:
        x, jacobian, other = self.derivatives.x, self.derivatives.jacobian, self._uncurved
        if not (other and other.derivatives.jacobian is jacobian and other.scale is self.scale):
            other = self._uncurved = other or SparseBackend(self._deadline)
            other.load(Derivatives(x, jacobian, None), self.scale)
        return other

    def _refactor(self) -> bool:
        """False if the matrix is not convex. If it must be, no pivot is read until a solve asks."""
        assert self._system is not None
        diagonal, _, curved = self._system
        self._factorise(SMALLEST_PIVOT)
        if not (curved and self._may_be_indefinite) or self._is_dominant():
            return True
        negatives = np.count_nonzero(np.signbit(diagonal))
        if not (self._regular() and self._factors.negative_pivots() == negatives):
            self._factored = None
        return self._factored is not None

    def _is_dominant(self) -> bool:
        """Whether Gershgorin's circles show the damped H to be convex, which saves the inertia."""
        assert self._system is not None
        (diagonal, mask, _), n = self._system, self._n
        if np.count_nonzero(self._added > 0):  # A term of low rank is subtracted.
            return False
        return not np.count_nonzero(mask[:n] & ~(diagonal[:n] > self._matrix.shortfall(n)))

    def _regular(self) -> bool:
        """Whether the factors are, if need be after they are made again with a safer floor."""
        for floor in SAFE_PIVOTS:
            if self._factors.is_regular():
                return True
            self._factorise(floor)
        return self._factors.is_regular()

    def _factorise(self, floor: float) -> None:
        assert self._pattern is not None and self._system is not None
        diagonal, mask, curved = self._system
        self._factored_floor = max(floor, self._row_floor)
        pivots = np.maximum(np.abs(diagonal), floor)
        rows = pivots[self._n : self._size]
        np.maximum(rows, self._row_floor, out=rows)
        pivots[~mask] = HELD
        np.copysign(pivots, diagonal, out=pivots)
        if curved and self._aside:
            pivots[: self._n] += self._size_of_products()
        data, places = self._matrix.data, self._pattern.diagonal
        data[places] = self._matrix.diagonal + pivots
        self._factors = self._factors or factorization_for(self._pattern, self._width)
        self._factors.refactor(data)
        data[places] = self._matrix.diagonal
        self._factored, self._fresh = (mask, curved), True
        if self.reuses_factors:
            self._factored_units = self._balanced_units()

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
        if self._delegate is not None:
            return self._delegate.solve(rhs, tolerance, refine)
        assert self._system is not None
        mask = self._system[1]
        rhs = np.where(mask, np.concatenate([rhs, np.zeros(self._added.size)]), 0.0)
        if self._fresh and not (refine or self._aside):
            return (mask * self._factors.solve(rhs))[: self._size]
        floor, (solution, reached) = self._row_floor, self._refined(rhs, tolerance)
        if not reached and (not self._fresh or self._row_floor != floor):
            solution = self._refined(rhs, tolerance)[0] if self._refactor() else np.nan * rhs
        return solution[: self._size]

    def multiply(self, stacked: Array, curved: bool = True) -> Array:
        if curved != self._filled or self._aside or self._added.size:
            return super().multiply(stacked, curved)
        return self._matrix.times(stacked)

    def _refined(self, rhs: Array, tolerance: float) -> tuple[Array, bool]:
        assert self._pattern is not None and self._system is not None
        diagonal, mask, curved = self._system
        sides = mask * 1.0
        if not self._fresh:
            sides *= self._factored_units / self._balanced_units()
        units, aside = self._units[: self._n], self._aside if curved else []

        def multiply(v: Array) -> Array:
            product = self._matrix.times(v) + diagonal * v
            for term in aside:
                product[: self._n] += units * (term @ (units * v[: self._n]))
            return mask * product

        def precondition(v: Array) -> Array:
            return sides * self._factors.solve(sides * v)

        def near_identity(v: Array) -> Array:
            return precondition(multiply(v))

        first, direct = precondition(rhs), self._fresh and not aside
        if direct:
            residual, exact = rhs - multiply(first), min(tolerance, ACCURACY)
            if norm(residual) <= exact * norm(rhs):
                return first, True
            tolerance = tolerance if self._heavy else exact
        # Preconditioned on the left, GMRES's residual is near the error itself. That presumes
        # regular factors.
        if not self._factors.is_regular():
            return self._refined(rhs, tolerance) if self._regular() else (np.nan * rhs, False)
        if not direct:
            hasty = not self._fresh
            return gmres(near_identity, first, tolerance * norm(first), REFINEMENTS, hasty)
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
        best = min(max(best, SMALLEST_PIVOT), LARGEST_FLOOR)
        if not floor / DRIFT < best < DRIFT * floor:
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
