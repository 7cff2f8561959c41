"""The user's objective, constraints and bounds, joined into the solver's standard form."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._derivatives.protocol import Accuracy, Provider
from .._derivatives.sparse_only import SparseDifferences
from .._linalg.matrices import Array, Matrix, Norms, largest
from .._solver.standard_form import Point, Values
from .calls import ProductCount
from .constraints import Constraint
from .formats import Format, check_dense_size, choose_backend
from .functions import Function, LinearFunction
from .hessians import Hessians
from .objective import Objective, first_sizes
from .rows import Rows
from .variables import Variables

#: How far, relative to its size, a start is moved off a bound on which it is undefined.
NUDGE = 1e-2
#: What Python's own arithmetic raises outside a domain; ``math.log(0)`` raises the second.
UNDEFINED = ArithmeticError, ValueError
#: The noise of a value is taken as this many standard deviations.
DEVIATIONS = 4.0


class Known(NamedTuple):
    """What the functions have already returned at x: the objective, then each constraint."""

    x: Array
    #: Either list may stop short, and a Jacobian that was not taken may be None.
    values: Sequence[Array] = ()
    jacobians: Sequence[Matrix | None] = ()
    #: The steps of the Jacobians that are forward differences.
    steps: Array | None = None


class UndefinedStart(ValueError):
    """A function or its Jacobian is not finite at the start."""


class UserProblem:
    """Implements `standard_form.Problem`. Building it evaluates and checks the `start`.

    With `known`, the start is that point, and no call is repeated.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: list[Constraint],
        variables: Variables,
        linear_solver: str = "auto",
        maxfev: float = np.inf,
        known: Known | None = None,
    ) -> None:
        self.objective, self.constraints, self.variables = objective, constraints, variables
        self.lower, self.upper = variables.lower, variables.upper
        self.backend, self._maxfev = linear_solver, maxfev
        self.products = ProductCount()
        #: The objective, then each constraint.
        self.functions: list[Function | LinearFunction] = [objective.function]
        self.functions += [constraint.function for constraint in constraints]
        self._gradient_differences: SparseDifferences | None = None
        if linear_solver == "dense":
            check_dense_size(self.lower.size)
        known = known or Known(variables.start)
        x = known.x
        try:
            self.start = self._begin(known)
        except (_NotFinite, ArithmeticError) as error:
            # Logarithms and roots often end exactly on a bound.
            nudge = NUDGE * np.minimum(first_sizes(x), self.upper - self.lower)
            inside = x + nudge * (x == self.lower) - nudge * (x == self.upper)
            try:
                if np.array_equal(inside, x):
                    raise
                self.start = self._begin(Known(inside))
            except _NotFinite:
                raise UndefinedStart(
                    f"{error} is not finite at `x0`. Start where every function is defined."
                ) from None

    def _begin(self, known: Known) -> Point:
        budget = self.objective.function.budget
        budget.restrict(np.inf)  # The start is always evaluated.
        x, values = known.x, self._first_values(known)
        budget.restrict(self._maxfev)
        self._defined_at = x
        self._last_x = None if known.jacobians else x
        jacobians = []
        for function, output, matrix in zip_longest(
            self.functions, self._outputs(values), known.jacobians
        ):
            if matrix is None:
                matrix = function.jacobian(x, output, first_sizes(x), Accuracy.FORWARD)
            elif known.steps is not None:
                function.derivatives.adopt(x, output, matrix, known.steps)
            jacobians.append(self.products.watch(matrix))
        self._describe_derivatives()
        if self.backend == "auto":
            hessians = [self._hessians.raw(x)] if self.hessian_given else []
            self.backend = choose_backend(jacobians, hessians, values.rows.size)
        self._formats = Format(self.backend, x.size), Format(self.backend, x.size)
        point = self._point(values, jacobians, Accuracy.FORWARD)
        if point is None:
            for function, jacobian in zip(self.functions, jacobians, strict=True):
                _require_finite(jacobian, f"The Jacobian of {function.name}")
            raise _NotFinite("A product with a Jacobian")
        return point

    def _first_values(self, known: Known) -> Values:
        function, x = self.objective.function, known.x
        output, blocks = known.values[0] if known.values else None, list(known.values[1:])
        # As in SLSQP, the objective comes first, unless a row must say that it may be called.
        wary = any(not each.checked and np.any(each.keep_feasible) for each in self.constraints)
        output = function.values(x) if output is None and not wary else output
        blocks += [each.function.values(x) for each in self.constraints[len(blocks) :]]
        self._describe_limits(Rows(self.constraints, blocks))
        for constraint, block in zip(self.constraints, blocks, strict=True):
            _require_finite(block, f"The value of {constraint.function.name}")
        rows = np.concatenate([np.empty(0), *blocks])
        violation = self._rows.violation(rows)
        if self._rows.breaks_keep_feasible(violation):
            raise ValueError(
                "`x0` is infeasible for an inequality that has `keep_feasible=True`. "
                "Start inside it, or set `keep_feasible=False`."
            )
        if self.backend == "dense":
            check_dense_size(x.size + rows.size)
        output = function.values(x) if output is None else output
        if not output.size:
            raise ValueError("`fun` returned no values; it must return a number, or residuals.")
        if self.keep_feasible is not None:
            function.keep_probes(self._inside)
        self.squares = self.objective.declared_squares or output.size > 1
        values = self._values(x, output, rows, violation)
        if values.cost == np.inf:
            _require_finite(output, "The value of `fun`")
            raise UndefinedStart(
                f"The residuals at `x0` reach {largest(output):.0e}, so the sum of their squares "
                "overflows. Start nearer the solution, or use larger units."
            )
        return values

    def _describe_limits(self, rows: Rows) -> None:
        self._rows, self.slices, self._ones = rows, rows.slices, np.ones(rows.size)
        self.row_lower, self.row_upper = rows.lower, rows.upper
        self.keep_feasible = rows.keep_feasible
        self.limits = (
            np.concatenate([self.lower, rows.lower]),
            np.concatenate([self.upper, rows.upper]),
        )
        self.bounded = self.variables.bounded and bool(np.isfinite([self.lower, self.upper]).any())
        self.limited = self.bounded or bool(np.count_nonzero(rows.inequality))

    def _describe_derivatives(self) -> None:
        providers = [function.derivatives for function in self.functions]
        self.differenced = not all(each.exact for each in providers)
        self._hessians = Hessians(self.objective, self.constraints, self.variables, self.squares)
        self.hessian_given = self._hessians.of_objective
        self.linear_rows = self._rows.mask([each.constant for each in providers[1:]])
        self.rows_to_learn = ~(self.linear_rows | self._rows.mask(self._hessians.of_constraints))

    def evaluate(self, x: Array) -> Values:
        function, self._last_x = self.objective.function, x
        try:
            output = None if self.keep_feasible is not None else function.values(x)
            rows = violation = self._ones  # It is empty without constraints.
            if self.constraints:
                blocks = [constraint.function.values(x) for constraint in self.constraints]
                rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
                violation = self._rows.violation(rows)
                outside = self._rows.breaks_keep_feasible(violation)
                if outside or not violation.dot(violation) < np.inf:
                    return Values(x, np.inf, None, rows, violation)
            output = function.values(x) if output is None else output
        except UNDEFINED:
            if not self._lands(x):
                raise
            return Values(x, np.inf, None, np.nan * self._ones, np.nan * self._ones)
        return self._values(x, output, rows, violation)

    def leave_at(self, x: Array) -> None:
        """Make x the point of the last call: a given Jacobian may read that call's state."""
        if self._last_x is not x and self.objective.function.derivatives.exact:
            self.evaluate(x)

    def _lands(self, x: Array) -> bool:
        """Whether x is on a new bound. SciPy's fitters stay inside, so models may fail there."""
        return bool((((x == self.lower) | (x == self.upper)) & (x != self._defined_at)).any())

    def _inside(self, x: Array) -> bool:
        return not ((x < self.lower) | (x > self.upper)).any() and self._rows.keeps_feasible(x)

    def _values(self, x: Array, output: Array, rows: Array, violation: Array) -> Values:
        cost = 0.5 * output.dot(output) if self.squares else output[0]
        cost = cost if abs(cost) < np.inf else np.inf
        return Values(x, cost, output if self.squares else None, rows, violation)

    def differentiate(self, values: Values, typical: Array, accuracy: Accuracy) -> Point | None:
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

    def _outputs(self, values: Values) -> list[Array]:
        output = np.array([values.cost]) if values.residuals is None else values.residuals
        return [output, *map(values.rows.__getitem__, self.slices)]

    def _jacobians(self, values: Values, typical: Array, accuracy: Accuracy) -> list[Matrix]:
        return [
            self.products.watch(function.jacobian(values.x, output, typical, accuracy))
            for function, output in zip(self.functions, self._outputs(values), strict=True)
        ]

    def _point(self, values: Values, jacobians: list[Matrix], accuracy: Accuracy) -> Point | None:
        fit, jacobian = None, self._formats[1](jacobians[1:])
        if values.residuals is None:
            gradient = _gradient(jacobians[0])
        else:
            fit = self._formats[0](jacobians[:1])
            gradient = fit.T.dot(values.residuals)
        # Any entry that is not finite shows in these sums.
        if not largest(gradient) + largest(_sums(jacobian, self._ones)) < np.inf:
            return None
        # A Hessian that the user gives is the whole of it, Gauss-Newton's part included.
        fit = None if self.hessian_given else fit
        parts = values.x, values.cost, values.residuals, values.rows, values.violation
        return Point(*parts, gradient, fit, jacobian, accuracy)

    def hessians(self, point: Point, multipliers: Array) -> list[Matrix]:
        return self._hessians.terms(point.x, multipliers, self.slices, self.backend)

    def objective_hessian(self, x: Array) -> Matrix | None:
        return self._hessians.objective(x, self.backend)

    def differenced_hessian(
        self, point: Point, typical: Array, guesses: Iterable[Matrix], search: bool
    ) -> Matrix | None:
        function = self.objective.function
        if not function.derivatives.exact or self.keep_feasible is not None:
            return None

        def gradient(x: Array) -> Array:
            self._last_x = x
            # A model with state runs in the objective, and its gradient reads that run.
            return _gradient(function.jacobian(x, function.values(x), typical, Accuracy.FORWARD))

        if self._gradient_differences is None:
            self._gradient_differences = SparseDifferences(gradient, self.lower, self.upper)
        return self._gradient_differences.jacobian(
            point.x, point.gradient, typical, guesses, search
        )

    def _weighted(self, point: Point, multipliers: Array) -> list[tuple[Provider, Array]]:
        """Each provider that counts in the Lagrangian, with the weights of its values there."""
        weights = [np.ones(1) if point.residuals is None else point.residuals]
        weights += [multipliers[rows] for rows in self.slices]
        pairs = zip(self.functions, weights, strict=True)
        return [
            (function.derivatives, weight) for function, weight in pairs if np.count_nonzero(weight)
        ]

    def smooth_lengths(self, typical: Array) -> Array:
        if not self.differenced:
            return typical
        share = self.objective.function.derivatives.smooth_share
        return np.maximum(typical * share, np.minimum(typical, 1.0))

    def second_derivatives(self, point: Point, multipliers: Array) -> Array:
        total = np.zeros(point.x.size)
        for provider, weights in self._weighted(point, multipliers):
            total += provider.second_derivatives(weights)
        return total + self._hessians.diagonal(point.x) if self.hessian_given else total

    def gradient_error(self, point: Point, multipliers: Array) -> Array | float:
        total: Array | float = 0.0
        for provider, weights in self._weighted(point, multipliers):
            if (errors := provider.errors()) is not None:
                total = total + Norms(errors).of_columns(weights)
        return total

    @property
    def noisy(self) -> bool:
        return any([function.noisy for function in self.functions])

    def noise(self, values: Values) -> tuple[float, Array | float]:
        if not self.noisy:
            return 0.0, 0.0
        output, *blocks = self._outputs(values)
        cost = self.objective.function.noise(output) * (output if self.squares else np.ones(1))
        rows = np.zeros(values.rows.size)
        for function, block, place in zip(self.functions[1:], blocks, self.slices, strict=True):
            rows[place] = function.noise(block)
        return DEVIATIONS * np.sqrt(cost.dot(cost)), DEVIATIONS * rows

    def affordable(self, accuracy: Accuracy = Accuracy.FORWARD) -> bool:
        if self._maxfev == np.inf:
            return True
        function = self.objective.function
        cost = function.derivatives.cost(max(accuracy, Accuracy.CENTRAL))
        return function.nfev + 1 + cost <= self._maxfev


class _NotFinite(Exception):
    """Its argument names what was not."""


def _sums(jacobian: Matrix, ones: Array) -> Array:
    """Numbers in which every entry takes part. A sparse matrix is slow to transpose."""
    return jacobian.data if type(jacobian) is sp.csr_array else jacobian.T.dot(ones)


def _gradient(row: Matrix) -> Array:
    return row[0] if isinstance(row, np.ndarray) else row.T @ np.ones(1)


def _require_finite(matrix: Matrix, name: str) -> None:
    if isinstance(matrix, LinearOperator):
        return
    if not np.isfinite(
        matrix if isinstance(matrix, np.ndarray) else sp.csr_array(matrix).data
    ).all():
        raise _NotFinite(name)
