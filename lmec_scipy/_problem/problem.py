"""The user's objective, constraints and bounds, joined into the solver's standard form."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._derivatives.differences import Accuracy, Differences
from .._derivatives.sparse_only import SparseDifferences
from .._linalg.matrices import Array, Matrix, Norms
from .._solver.standard_form import Point, Values
from .calls import ProductCount
from .constraints import Constraint
from .formats import Format, check_dense_size, choose_backend
from .functions import Function, LinearFunction
from .objective import Objective, checked_hessian, first_sizes
from .variables import Variables, limits_of

#: How far, relative to its size, a start is moved off a bound on which it is undefined.
NUDGE = 1e-2
#: What Python's own arithmetic raises outside a domain; ``math.log(0)`` raises the second.
UNDEFINED = ArithmeticError, ValueError


class UserProblem:
    """Implements `standard_form.Problem`. Building it evaluates and checks the `start`."""

    def __init__(
        self,
        objective: Objective,
        constraints: list[Constraint],
        variables: Variables,
        linear_solver: str = "auto",
        maxfev: float = np.inf,
    ) -> None:
        self.objective, self.constraints, self.variables = objective, constraints, variables
        self.lower, self.upper = variables.lower, variables.upper
        self.backend, self._maxfev = linear_solver, maxfev
        self.products = ProductCount()
        self._gradient_differences: SparseDifferences | None = None
        self.hessian_given = objective.hessian_given
        self._any_hessian = self.hessian_given or any(each.hess for each in constraints)
        self.differenced = objective.function.differenced or any(
            constraint.function.differenced for constraint in constraints
        )
        if linear_solver == "dense":
            check_dense_size(self.lower.size)
        x = variables.start
        try:
            self.start = self._begin(x)
        except (_NotFinite, ArithmeticError) as error:
            # Logarithms and roots often end exactly on a bound.
            inside = self._moved_inside(x, NUDGE * first_sizes(x))
            try:
                if np.array_equal(inside, x):
                    raise
                self.start = self._begin(inside)
            except _NotFinite:
                raise ValueError(
                    f"{error} is not finite at `x0`. Start where every function is defined."
                ) from None

    def _begin(self, x: Array) -> Point:
        # As in SLSQP, the objective comes first, unless a row must say that it may be called.
        wary = any(not each.checked and np.any(each.keep_feasible) for each in self.constraints)
        output = None if wary else self.objective.function.values(x)
        blocks = [constraint.function.values(x) for constraint in self.constraints]
        self._lay_out_rows(blocks)
        rows = np.concatenate([np.empty(0), *blocks])
        if not _finite(rows):
            for constraint, block in zip(self.constraints, blocks, strict=True):
                _require_finite(block, f"The value of {constraint.function.name}")
        violation = self._violation(rows)
        if self.keep_feasible is not None and violation[self.keep_feasible].any():
            raise ValueError(
                "`x0` is infeasible for an inequality that has `keep_feasible=True`. "
                "Start inside it, or set `keep_feasible=False`."
            )
        if self.backend == "dense":
            check_dense_size(x.size + rows.size)
        output = self.objective.function.values(x) if output is None else output
        if not output.size:
            raise ValueError("`fun` returned no values; it must return a number, or residuals.")
        if self.keep_feasible is not None:
            self.objective.function.keep_probes(self._inside, output.size)
        functions = [self.objective.function, *(each.function for each in self.constraints)]
        self.noisy = self.differenced or any(function.coarse for function in functions)
        self.squares = self.objective.declared_squares or output.size > 1
        values = self._values(x, output, rows, violation)
        _require_finite(np.array(values.cost), "The value of `fun`")

        jacobians = self._jacobians(values, first_sizes(x), Accuracy.FORWARD)
        self._hessian_at: tuple[Array, Matrix] | None = None
        self._formatted_at: tuple[Array, Matrix | None] | None = None
        if self.backend == "auto":
            hessians = [self._objective_hessian(x)] if self.hessian_given else []
            self.backend = choose_backend(jacobians, hessians, rows.size)
        self._formats: dict[Any, Format] = {}
        self._last_x = self._defined_at = x
        point = self._point(values, jacobians, Accuracy.FORWARD)
        if point is None:
            for (function, _), jacobian in zip(self._outputs(values), jacobians, strict=True):
                _require_finite(jacobian, f"The Jacobian of {function.name}")
            raise _NotFinite("A product with a Jacobian")
        return point

    def _lay_out_rows(self, blocks: list[Array]) -> None:
        total = sum(block.size for block in blocks)
        self.row_lower, self.row_upper = np.empty(total), np.empty(total)
        self.rows_to_learn, keep_feasible = np.zeros(total, dtype=bool), np.zeros(total, dtype=bool)
        self._ones, self.linear_rows = np.ones(total), np.zeros(total, dtype=bool)
        self.slices: list[slice] = []
        for constraint, block in zip(self.constraints, blocks, strict=True):
            first = self.slices[-1].stop if self.slices else 0
            rows, name = slice(first, first + block.size), constraint.function.name
            self.slices.append(rows)
            limits = constraint.lower, constraint.upper
            if not constraint.checked:
                limits = limits_of(*limits, block.size, name)
            self.row_lower[rows], self.row_upper[rows] = limits
            if not constraint.checked and np.size(constraint.keep_feasible) not in (1, block.size):
                raise ValueError(f"`keep_feasible` of {name} must have 1 or {block.size} entries.")
            keep_feasible[rows] = constraint.keep_feasible
            self.linear_rows[rows] = linear = isinstance(constraint.function, LinearFunction)
            self.rows_to_learn[rows] = constraint.hess is None and not linear
        self.limits = (
            np.concatenate([self.lower, self.row_lower]),
            np.concatenate([self.upper, self.row_upper]),
        )
        inequality = self.row_lower < self.row_upper
        keep_feasible &= inequality
        self.keep_feasible = keep_feasible if keep_feasible.any() else None
        bounded = self.variables.bounds_given and np.isfinite([self.lower, self.upper]).any()
        self.limited = bool(bounded or inequality.any())

    def evaluate(self, x: Array) -> Values:
        self._last_x = x
        try:
            output = None if self.keep_feasible is not None else self.objective.function.values(x)
            blocks = [constraint.function.values(x) for constraint in self.constraints]
            rows = blocks[0] if len(blocks) == 1 else np.concatenate([np.empty(0), *blocks])
            violation = self._violation(rows)
            outside = self.keep_feasible is not None and violation[self.keep_feasible].any()
            if outside or not violation.dot(violation) < np.inf:
                return Values(x, np.inf, None, rows, violation)
            output = self.objective.function.values(x) if output is None else output
        except UNDEFINED:
            if not self._lands(x):
                raise
            return Values(x, np.inf, None, np.nan * self._ones, np.nan * self._ones)
        return self._values(x, output, rows, violation)

    def leave_at(self, x: Array) -> None:
        """Make x the point of the last call: a model with state gives its answers from there."""
        if self._last_x is not x:
            self.evaluate(x)

    def _lands(self, x: Array) -> bool:
        """Whether x is on a new bound. SciPy's fitters stay inside, so models may fail there."""
        return bool((((x == self.lower) | (x == self.upper)) & (x != self._defined_at)).any())

    def _inside(self, x: Array) -> bool:
        """Whether x is within the bounds and the inequalities that have `keep_feasible`."""
        assert self.keep_feasible is not None
        if (x < self.lower).any() or (x > self.upper).any():
            return False
        rows = np.zeros(self.keep_feasible.size)
        for constraint, place in zip(self.constraints, self.slices, strict=True):
            if self.keep_feasible[place].any():
                rows[place] = constraint.function.values(x)
        return not self._violation(rows)[self.keep_feasible].any()

    def _violation(self, rows: Array) -> Array:
        return rows - np.minimum(np.maximum(rows, self.row_lower), self.row_upper)

    def _values(self, x: Array, output: Array, rows: Array, violation: Array) -> Values:
        cost = 0.5 * output.dot(output) if self.squares else output[0]
        cost = cost if abs(cost) < np.inf else np.inf
        return Values(x, cost, output if self.squares else None, rows, violation)

    def differentiate(self, values: Values, typical: Array, accuracy: Accuracy) -> Point | None:
        if not self.objective.function.differenced:
            self.leave_at(values.x)
        try:
            point = self._point(values, self._jacobians(values, typical, accuracy), accuracy)
        except UNDEFINED:
            if not self._lands(values.x):
                raise
            return None
        if point is not None:
            self._defined_at = values.x
        return point

    def _moved_inside(self, x: Array, distance: Array) -> Array:
        distance = np.minimum(distance, NUDGE * (self.upper - self.lower))
        return x + distance * (x == self.lower) - distance * (x == self.upper)

    def _outputs(self, values: Values) -> list[tuple[Function | LinearFunction, Array]]:
        """Each function with its values, the objective first."""
        output = np.array([values.cost]) if values.residuals is None else values.residuals
        pairs = zip(self.constraints, self.slices, strict=True)
        return [(self.objective.function, output)] + [
            (c.function, values.rows[s]) for c, s in pairs
        ]

    def _jacobians(self, values: Values, typical: Array, accuracy: Accuracy) -> list[Matrix]:
        pairs = self._outputs(values)
        return [
            self.products.watch(f.jacobian(values.x, output, typical, accuracy))
            for f, output in pairs
        ]

    def _point(self, values: Values, jacobians: list[Matrix], accuracy: Accuracy) -> Point | None:
        fit, jacobian = None, self._formatted("constraints", jacobians[1:])
        if values.residuals is None:
            first = jacobians[0]
            gradient = first[0] if isinstance(first, np.ndarray) else first.T @ np.ones(1)
        else:
            fit = self._formatted("residuals", jacobians[:1])
            gradient = fit.T @ values.residuals
        # Any entry that is not finite shows in these sums.
        sums = jacobian.T @ self._ones
        if not gradient.dot(gradient) + sums.dot(sums) < np.inf:
            return None
        # A Hessian that the user gives is the whole of it, Gauss-Newton's part included.
        fit = None if self.hessian_given else fit
        parts = values.x, values.cost, values.residuals, values.rows, values.violation
        return Point(*parts, gradient, fit, jacobian, accuracy)

    def _formatted(self, key: Any, blocks: list[Matrix]) -> Matrix:
        if key not in self._formats:
            self._formats[key] = Format(self.backend, self.lower.size)
        return self._formats[key](blocks)

    def hessians(self, point: Point, multipliers: Array) -> list[Matrix]:
        if not self._any_hessian:
            return []
        terms = [self.objective_hessian(point.x)]
        for constraint, rows in zip(self.constraints, self.slices, strict=True):
            if constraint.hess is not None:
                name = f"The Hessian of {constraint.function.name}"
                given = constraint.hess(point.x, multipliers[rows].copy())
                given = self.variables.free_block(checked_hessian(given, self.variables.size, name))
                terms.append(self._formatted_hessian(name, given))
        return [term for term in terms if term is not None]

    def objective_hessian(self, x: Array) -> Matrix | None:
        if not self.hessian_given:
            return None
        if self._formatted_at is None or self._formatted_at[0] is not x:
            self._formatted_at = x, self._formatted_hessian("objective", self._objective_hessian(x))
        return self._formatted_at[1]

    def _formatted_hessian(self, name: str, term: Matrix) -> Matrix | None:
        if isinstance(term, LinearOperator):
            return term
        term = self._formatted(name, [term])
        return term if np.isfinite(term.data if sp.issparse(term) else term).all() else None

    def differenced_hessian(
        self, point: Point, typical: Array, guesses: Iterable[Matrix], search: bool
    ) -> Matrix | None:
        function = self.objective.function
        if function.differenced or self.keep_feasible is not None or self._maxfev < np.inf:
            return None

        def gradient(x: Array) -> Array:
            self._last_x = x
            # A model with state runs in the objective, and its gradient reads that run.
            row = function.jacobian(x, function.values(x), typical, Accuracy.FORWARD)
            return row[0] if isinstance(row, np.ndarray) else row.T @ np.ones(1)

        if self._gradient_differences is None:
            self._gradient_differences = SparseDifferences(gradient, self.lower, self.upper)
        return self._gradient_differences.jacobian(
            point.x, point.gradient, typical, guesses, search
        )

    def _objective_hessian(self, x: Array) -> Matrix:
        if self._hessian_at is None or self._hessian_at[0] is not x:
            self._hessian_at = x, self.variables.free_block(self.objective.hessian(x))
        return self._hessian_at[1]

    def _differenced(self, point: Point, multipliers: Array) -> list[tuple[Differences, Array]]:
        """Each function's differences, with the weights of its values in the Lagrangian."""
        weights = [np.ones(1) if point.residuals is None else point.residuals]
        weights += [multipliers[rows] for rows in self.slices]
        pairs = zip(self._outputs(point), weights, strict=True)
        return [
            (f.differences, weight) for (f, _), weight in pairs if f.differences and weight.any()
        ]

    def smooth_lengths(self, typical: Array) -> Array:
        if (differences := self.objective.function.differences) is None:
            return typical
        return np.maximum(typical * differences.shares, np.minimum(typical, 1.0))

    def second_derivatives(self, point: Point, multipliers: Array) -> Array:
        total = np.zeros(point.x.size)
        if self.differenced:
            for differences, weights in self._differenced(point, multipliers):
                total += differences.second_derivatives(weights)
        if self.hessian_given:
            hessian = self._objective_hessian(point.x)
            if isinstance(hessian, LinearOperator):
                return total + Norms(hessian).of_columns()
            total += hessian.diagonal()
        return total

    def gradient_error(self, point: Point, multipliers: Array) -> Array | float:
        if not self.differenced:
            return 0.0
        pairs = self._differenced(point, multipliers)
        return sum(Norms(each.errors()).of_columns(weights) for each, weights in pairs)

    def noise(self, values: Values) -> tuple[float, Array | float]:
        if not self.noisy:
            return 0.0, 0.0
        (objective, output), *constraints = self._outputs(values)
        cost = objective.noise(output) * (output if self.squares else np.ones(1))
        rows = np.zeros(values.rows.size)
        for (function, block), place in zip(constraints, self.slices, strict=True):
            rows[place] = function.noise(block)
        return 4 * np.sqrt(cost.dot(cost)), 4 * rows

    def affordable(self, accuracy: Accuracy = Accuracy.FORWARD) -> bool:
        function = self.objective.function
        if self._maxfev == np.inf:
            return True
        cost = (
            function.differences.cost(max(accuracy, Accuracy.CENTRAL))
            if function.differences
            else 0
        )
        return function.nfev + 1 + cost <= self._maxfev


class _NotFinite(Exception):
    """Its argument names what was not."""


def _finite(matrix: Matrix) -> bool:
    if isinstance(matrix, LinearOperator):
        return True
    return bool(np.isfinite(sp.csr_array(matrix).data if sp.issparse(matrix) else matrix).all())


def _require_finite(matrix: Matrix, name: str) -> None:
    if not _finite(matrix):
        raise _NotFinite(name)
