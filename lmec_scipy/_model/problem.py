"""The problem as ``least_squares`` poses it: with SciPy's count of evaluations, and a loss.

The user's own residuals are evaluated and differenced. The loss is applied afterwards, by the
chain rule, so its bends never meet a difference step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import Array, Matrix
from .._problem.problem import UserProblem
from .._solver.standard_form import Point, Values
from .losses import Deviance, Loss, Softened, SparingPriors


class FitProblem(UserProblem):
    """Plain least squares, within `max_nfev` evaluations."""

    def __init__(self, *parts: Any, max_nfev: float, **named: Any) -> None:
        self._max_nfev = max_nfev
        super().__init__(*parts, **named)

    @property
    def nfev(self) -> int:
        """The evaluations that were not for finite differences."""
        return self.objective.function.evaluations

    def affordable(self, accuracy: Accuracy = Accuracy.FORWARD) -> bool:
        return self.nfev < self._max_nfev and super().affordable(accuracy)


@dataclass(slots=True)
class RobustValues(Values):
    raw: Values
    softened: Softened


@dataclass(slots=True, kw_only=True)
class RobustPoint(Point):
    raw: Point
    softened: Softened


class RobustProblem(FitProblem):
    """Shows the solver the softened residuals. Each of its points keeps the raw one."""

    def __init__(self, *parts: Any, loss: Loss | Deviance | SparingPriors, **named: Any) -> None:
        super().__init__(*parts, **named)
        self.loss = loss
        start = self._robust_point(self.start, self._robust_values(self.start))
        if start is None and isinstance(getattr(loss, "loss", loss), Deviance):
            raise ValueError(
                "With `loss='poisson'`, the model at `p0` must not be negative, nor zero where "
                "there are counts. Start with a background above zero."
            )
        if start is None:
            raise ValueError("`loss` or its slope is not finite for the residuals at `x0`.")
        self.start = start

    def evaluate(self, x: Array) -> Values:
        raw = super().evaluate(x)
        return self._robust_values(raw) if raw.cost < np.inf else raw

    def differentiate(self, values: Values, typical: Array, accuracy: Accuracy) -> Point | None:
        assert isinstance(values, RobustValues | RobustPoint)
        raw = super().differentiate(values.raw, typical, accuracy)
        return None if raw is None else self._robust_point(raw, values)

    def gradient_error(self, point: Point, multipliers: Array) -> Array | float:
        return super().gradient_error(with_influence(point), multipliers)

    def noise(self, values: Values) -> tuple[float, Array | float]:
        return super().noise(with_influence(values))

    def _robust_values(self, raw: Values) -> RobustValues:
        assert raw.residuals is not None
        softened = self.loss(raw.residuals)
        cost = 0.5 * softened.residuals.dot(softened.residuals)
        cost = cost if cost < np.inf else np.inf
        return RobustValues(raw.x, cost, softened.residuals, raw.rows, raw.violation, raw, softened)

    def _robust_point(self, raw: Point, values: RobustValues | RobustPoint) -> RobustPoint | None:
        softened = values.softened
        assert raw.residual_jacobian is not None
        if not (values.cost < np.inf and np.isfinite(softened.slope).all()):
            return None
        return RobustPoint(
            x=raw.x,
            cost=values.cost,
            residuals=softened.residuals,
            rows=raw.rows,
            violation=raw.violation,
            gradient=raw.residual_jacobian.T @ softened.influence,
            residual_jacobian=scale_rows(raw.residual_jacobian, softened.slope),
            jacobian=raw.jacobian,
            accuracy=raw.accuracy,
            raw=raw,
            softened=softened,
        )


def with_influence(values: Any) -> Any:
    """With the residuals replaced by the weights that the raw Jacobian has in the gradient."""
    if isinstance(values, RobustValues | RobustPoint):
        return replace(values, residuals=values.softened.influence)
    return values


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """A sparse matrix keeps its pattern, even where a factor is zero."""
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    if isinstance(matrix, LinearOperator):
        return aslinearoperator(sp.diags(factors)) @ matrix
    matrix = sp.csr_array(matrix)
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
