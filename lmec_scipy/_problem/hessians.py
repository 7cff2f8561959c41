"""The terms of the Lagrangian's Hessian that are known, in the form that the back end takes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._derivatives.protocol import Hessian
from .._linalg.matrices import Array, Matrix, Norms
from .constraints import Constraint
from .formats import Format
from .objective import Objective, checked_hessian
from .variables import Variables


class Hessians:
    """Those that the user gives and, for a scalar objective, those that the providers have.

    Residuals have Gauss-Newton's curvature, beside which the rest is cheaper to learn.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: list[Constraint],
        variables: Variables,
        squares: bool,
    ) -> None:
        self._variables = variables
        self._objective: Callable[[Array], Matrix] | None = None
        if objective.hessian_given:
            self._objective = objective.hessian
        elif not squares and (provided := objective.function.derivatives.hessian):
            self._objective = lambda x: provided(x, np.ones(1))
        #: Whether the objective's is known, and each constraint's.
        self.of_objective = self._objective is not None
        self._constraints: list[tuple[str, Hessian | None]] = [
            (
                f"The Hessian of {each.function.name}",
                each.hess or (None if squares else each.function.derivatives.hessian),
            )
            for each in constraints
        ]
        self.of_constraints = [hessian is not None for _, hessian in self._constraints]
        self._formats: dict[str, Format] = {}
        self._raw: tuple[Array, Matrix] | None = None
        self._formatted: tuple[Array, Matrix | None] | None = None

    def raw(self, x: Array) -> Matrix:
        """The objective's, as it came."""
        assert self._objective is not None
        if self._raw is None or self._raw[0] is not x:
            self._raw = x, self._variables.free_block(self._objective(x))
        return self._raw[1]

    def diagonal(self, x: Array) -> Array:
        """The objective's; for an operator, an upper estimate."""
        raw = self.raw(x)
        return Norms(raw).of_columns() if isinstance(raw, LinearOperator) else raw.diagonal()

    def objective(self, x: Array, backend: str) -> Matrix | None:
        if self._objective is None:
            return None
        if self._formatted is None or self._formatted[0] is not x:
            self._formatted = x, self._finite("objective", self.raw(x), backend)
        return self._formatted[1]

    def terms(
        self, x: Array, multipliers: Array, slices: list[slice], backend: str
    ) -> list[Matrix]:
        terms, variables = [self.objective(x, backend)], self._variables
        for (name, hessian), rows in zip(self._constraints, slices, strict=True):
            if hessian is not None:
                whole = checked_hessian(hessian(x, multipliers[rows].copy()), variables.size, name)
                terms.append(self._finite(name, variables.free_block(whole), backend))
        return [term for term in terms if term is not None]

    def _finite(self, name: str, term: Matrix, backend: str) -> Matrix | None:
        if isinstance(term, LinearOperator):
            return term
        if name not in self._formats:
            self._formats[name] = Format(backend, term.shape[1])
        term = self._formats[name]([term])
        return term if np.isfinite(term.data if sp.issparse(term) else term).all() else None
