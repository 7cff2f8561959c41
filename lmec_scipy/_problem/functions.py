"""A user's function, checked and counted, with the provider of its derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._derivatives.differences import SCHEMES, Differences
from .._derivatives.given import Given, Linear
from .._derivatives.protocol import Accuracy, Budget, Provider
from .._derivatives.sparsity import DETECT_FROM
from .._linalg.matrices import EPS, Array, Matrix
from .calls import Call, Stopped, VectorCall, checked_matrix
from .variables import Variables


@dataclass(frozen=True)
class Differencing:
    """How to differentiate a function that comes without its Jacobian."""

    scheme: str | None = None
    relative_step: Any = None
    absolute_step: Any = None
    sparsity: Any = None
    workers: Callable[..., Any] = map
    #: The option of that name: "jax", or None for differences.
    derivatives: str | None = None


class Function:
    """A function of the free variables. `jac` is a callable, a difference scheme, or None."""

    def __init__(
        self,
        name: str,
        fun: Any,
        jac: Any,
        args: tuple[Any, ...],
        variables: Variables,
        differencing: Differencing,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"{name} must be a callable, not {type(fun).__name__}.")
        if not (callable(jac) or jac is None or (isinstance(jac, str) and jac in SCHEMES)):
            raise ValueError(f"The `jac` of {name} must be a callable, None or one of {SCHEMES}.")
        self.name, self._variables, self._differencing = name, variables, differencing
        self._traced = None
        if differencing.derivatives == "jax":
            from .._derivatives.jax_tracing import Traced, in_double

            # "2-point" is SciPy's default, so only the other schemes are a choice of the user's.
            if jac in (None, "2-point"):
                start = variables.expand(variables.start)
                place = "the constraint, constraints[0]" if name == "the constraint" else name
                self._traced = Traced(partial(_with_arguments, fun, args), start, place)
                fun, args = self._traced.values, ()
            else:
                fun = partial(in_double, fun)
                jac = partial(in_double, jac) if callable(jac) else jac
        self._values = VectorCall(fun, args, variables, name)
        self._jac = Call(jac, args, variables) if callable(jac) else None
        self._scheme = jac if jac in SCHEMES[1:] else differencing.scheme
        self._inside: Callable[[Array], bool] | None = None
        self.differenced = self._jac is None and self._traced is None
        stepped = differencing.relative_step is not None or differencing.absolute_step is not None
        usual = self._scheme in (None, "2-point") and differencing.sparsity is None and not stepped
        #: Whether the Jacobian is exact, or starts as forward differences with no option set.
        self.plain = usual or not self.differenced
        self.budget = Budget()
        #: The calls that were not for differences, and the Jacobians.
        self.evaluations = self.njev = 0

    @property
    def nfev(self) -> int:
        return self.budget.spent

    @property
    def coarse(self) -> bool:
        """Whether the values come in less than float64."""
        return self._values.precision > EPS

    @property
    def noisy(self) -> bool:
        """Whether `noise` is more than zero."""
        return self._values.precision > EPS or isinstance(self.derivatives.noise, np.ndarray)

    @cached_property
    def derivatives(self) -> Provider:
        """Not to be asked for before the first values, which show the size and the precision."""
        if self._jac is not None:
            return Given(self._given_jacobian, self._variables.free_columns)
        if self._traced is not None:
            from .._derivatives.jax_provider import JaxDerivatives

            return JaxDerivatives(self._traced, self._variables, self._sparsity())
        return self._differences()

    def keep_probes(self, inside: Callable[[Array], bool]) -> None:
        """Difference from points that are `inside`. To be called before the first Jacobian."""
        self._inside = inside

    def values(self, x: Array) -> Array:
        self.budget.spend(1)
        self.evaluations += 1
        return self._values(x)

    def probes(self, points: Array) -> Array:
        """The values for one Jacobian by differences: a row for each row of `points`."""
        self.budget.spend(len(points))
        self.njev += 1
        if (workers := self._differencing.workers) is map:
            return self._values.table(points)
        try:
            return np.array(list(workers(self._values.probe, list(points))))
        except Stopped as stopped:
            raise stopped.args[0] from None

    def jacobian(self, x: Array, values: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        self.njev += accuracy is not Accuracy.KEPT or not self.differenced
        try:
            return self.derivatives.jacobian(x, values, typical, accuracy)
        except Stopped as stopped:
            raise stopped.args[0] from None

    def whole_jacobian(self, x: Array) -> Matrix | None:
        """Over all the variables; None if the columns of fixed ones cannot be had."""
        whole = self.derivatives.whole_jacobian(x)
        self.njev += whole is not None
        return whole

    def noise(self, values: Array) -> Array | float:
        """The noise of each value, beyond float64's rounding."""
        measured, precision = self.derivatives.noise, self._values.precision
        return measured if precision == EPS else measured + precision * np.abs(values)

    def _given_jacobian(self, x: Array) -> Matrix:
        assert self._jac is not None and self._values.size is not None
        shape = self._values.size, self._variables.size
        return checked_matrix(self._jac(x), shape, f"The Jacobian of {self.name}")

    def _sparsity(self) -> Matrix | None:
        """The pattern that the user gave, over all the variables."""
        given, rows = self._differencing.sparsity, self._values.size
        if given is None or not (rows and self._variables.start.size):
            return None
        given = given if sp.issparse(given) else np.atleast_2d(given)
        name = f"The sparsity pattern of {self.name}"
        return checked_matrix(given, (rows, self._variables.size), name)

    def _differences(self) -> Differences:
        variables, how, sparsity = self._variables, self._differencing, self._sparsity()
        return Differences(
            self._values.probe,
            variables.lower,
            variables.upper,
            scheme=self._scheme,
            relative_step=variables.restrict(how.relative_step, "The relative difference step"),
            absolute_step=variables.restrict(how.absolute_step, "`eps`"),
            sparsity=None if sparsity is None else variables.free_columns(sparsity),
            workers=how.workers,
            budget=self.budget,
            table=self._values.table,
            inside=self._inside,
            precision=self._values.precision,
            detect=variables.start.size >= DETECT_FROM,
        )


def _with_arguments(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


class LinearFunction:
    """A x, with the interface of a `Function`."""

    differenced, coarse, noisy, plain = False, False, False, True

    def __init__(self, name: str, matrix: Any, variables: Variables) -> None:
        self.name, self._variables = name, variables
        matrix = checked_matrix(matrix, (matrix.shape[0], variables.size), f"The matrix of {name}")
        self._matrix = sp.csr_array(matrix) if sp.issparse(matrix) else matrix
        self.derivatives: Provider = Linear(self._matrix, variables.free_columns(self._matrix))
        self.jacobian = self.derivatives.jacobian
        self.whole_jacobian = self.derivatives.whole_jacobian

    def values(self, x: Array) -> Array:
        return self._matrix @ self._variables.expand(x)

    def noise(self, values: Array) -> float:
        return 0.0
