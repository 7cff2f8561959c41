"""A user's function and its Jacobian, checked, shielded, and seen over the free variables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._derivatives.differences import SCHEMES, Accuracy, Differences
from .._linalg.matrices import EPS, Array, Matrix
from .calls import Call, Stopped, VectorCall, checked_matrix
from .variables import Variables

#: From this many variables on, looking for a pattern costs less than one dense Jacobian.
DETECT_FROM = 200


@dataclass(frozen=True)
class Differencing:
    """How to difference a function that comes without its Jacobian."""

    scheme: str | None = None
    relative_step: Any = None
    absolute_step: Any = None
    sparsity: Any = None
    workers: Callable[..., Any] = map


class Fence:
    """A map that keeps difference probes `inside` a region wherever they can be turned round.

    Such a probe gets NaN, which sends the difference to the other side of the `centre`. Where
    that side is outside too, as at a corner, there is no other way to the slope: the probe stays.
    """

    def __init__(
        self, inside: Callable[[Array], bool], rows: int, workers: Callable[..., Any]
    ) -> None:
        self._inside, self._rows, self._workers = inside, rows, workers
        self.centre, self.refused = np.empty(0), 0

    def __call__(self, fun: Callable[[Array], Array], points: list[Array]) -> list[Array]:
        allowed = [
            self._inside(x.real) or not self._inside(2 * self.centre - x.real) for x in points
        ]
        self.refused += allowed.count(False)
        values = iter(self._workers(fun, list(compress(points, allowed))))
        return [next(values) if each else np.full(self._rows, np.nan) for each in allowed]


class Function:
    """`jac` is a callable, the name of a difference scheme, or None."""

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
        self._values = VectorCall(Call(fun, args, variables), name)
        self._jac = Call(jac, args, variables) if callable(jac) else None
        self._scheme = jac if jac in SCHEMES[1:] else differencing.scheme
        self.differenced = self._jac is None
        self.differences: Differences | None = None
        self._calls = self.njev = 0
        self._fence: Fence | None = None

    def keep_probes(self, inside: Callable[[Array], bool], rows: int) -> None:
        """Difference from points that are `inside`. To be called before the first Jacobian."""
        self._fence = self._fence or Fence(inside, rows, self._differencing.workers)

    @property
    def nfev(self) -> int:
        return self._calls + (self.differences.nfev if self.differences else 0)

    @property
    def coarse(self) -> bool:
        """Whether the values come in less than float64."""
        return self._values.precision > EPS

    def values(self, x: Array) -> Array:
        self._calls += 1
        return self._values(x)

    def jacobian(self, x: Array, values: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        if self._jac is not None:
            return self._variables.free_columns(self.given_jacobian(x))
        self.njev += accuracy is not Accuracy.KEPT
        if not (values.size and x.size):
            return np.empty((values.size, x.size))
        if self.differences is None:
            self.differences = self._differences(values.size)
        if self._fence is not None:
            self._fence.centre, self._fence.refused = x, 0
        try:
            outcome = self.differences.jacobian(x, values, typical, accuracy)
        except Stopped as stopped:
            raise stopped.args[0] from None
        if self._fence is not None:
            self.differences.nfev -= self._fence.refused
        return outcome

    def given_jacobian(self, x: Array) -> Matrix:
        """The user's Jacobian, over all the variables."""
        assert self._jac is not None and self._values.size is not None
        self.njev += 1
        shape = self._values.size, self._variables.size
        return checked_matrix(self._jac(x), shape, f"The Jacobian of {self.name}")

    def noise(self, values: Array) -> Array | float:
        """The noise of each value, beyond float64's rounding."""
        measured = self.differences.noise if self.differences else 0.0
        precision = self._values.precision
        return measured if precision == EPS else measured + precision * np.abs(values)

    def _differences(self, rows: int) -> Differences:
        variables, how, sparsity = self._variables, self._differencing, self._differencing.sparsity
        if sparsity is not None:
            sparsity = sparsity if sp.issparse(sparsity) else np.atleast_2d(sparsity)
            name = f"The sparsity pattern of {self.name}"
            sparsity = variables.free_columns(
                checked_matrix(sparsity, (rows, variables.size), name)
            )
        return Differences(
            self._values.probe,
            variables.lower,
            variables.upper,
            scheme=self._scheme,
            relative_step=variables.restrict(how.relative_step, "The relative difference step"),
            absolute_step=variables.restrict(how.absolute_step, "`eps`"),
            sparsity=sparsity,
            workers=self._fence or how.workers,
            precision=self._values.precision,
            detect=variables.start.size >= DETECT_FROM,
        )


class LinearFunction:
    """A x, with the interface of a `Function`."""

    differenced, coarse, differences = False, False, None

    def __init__(self, name: str, matrix: Any, variables: Variables) -> None:
        self.name, self._variables = name, variables
        matrix = checked_matrix(matrix, (matrix.shape[0], variables.size), f"The matrix of {name}")
        self._matrix = sp.csr_array(matrix) if sp.issparse(matrix) else matrix
        self._jacobian = variables.free_columns(self._matrix)

    def values(self, x: Array) -> Array:
        return self._matrix @ self._variables.expand(x)

    def jacobian(self, x: Array, values: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        return self._jacobian

    def given_jacobian(self, x: Array) -> Matrix:
        return self._matrix

    def noise(self, values: Array) -> float:
        return 0.0
