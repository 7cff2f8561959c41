"""The form that every benchmark problem takes: min ½‖F(x)‖² under constraints and bounds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .projection import projected_gradient_norm


@dataclass(frozen=True, eq=False)
class Problem:
    """A least-squares problem with C(x) = 0, or C(x) ≤ 0 in its last rows.

    Attributes
    ----------
    name : str
        The label in tables and figures.
    x0 : ndarray
        The start.
    residuals, constraints : callable
        ``x -> F(x)`` and ``x -> C(x)``.
    residual_jac, constraint_jac : callable
        Their Jacobians: arrays, sparse arrays or ``LinearOperator`` objects.
    optimum : float, optional
        ½‖F‖² at the solution, where it is known.
    bounds : scipy.optimize.Bounds, optional
        Bounds on x.
    preconditioner : callable, optional
        ``x -> LinearOperator`` near (J Jᵀ)⁻¹, where J is the constraint Jacobian.
    truth : ndarray, optional
        The feasible point from which the data were simulated. Noise moves the solution off it.
    constraint_hess : callable, optional
        ``(x, y) -> Σ yᵢ ∇²Cᵢ(x)``, a sparse array of fixed pattern. Only problems with linear
        residuals have it, so that with J_FᵀJ_F it makes the exact Hessian of the Lagrangian.
    inequalities : int, optional
        How many of the last rows are inequalities. The Jacobian must then be sparse.

    Examples
    --------
    >>> from benchmarks.problems.small import SMALL
    >>> problem, x = SMALL["tp249"], np.array([1.0, 0.0, 2.0])
    >>> problem.cost(x), problem.violation(x), round(problem.projected_gradient(x), 9)
    (2.5, 0.0, 2.0)
    """

    name: str
    x0: np.ndarray
    residuals: Callable[[np.ndarray], np.ndarray]
    residual_jac: Callable[[np.ndarray], Any]
    constraints: Callable[[np.ndarray], np.ndarray]
    constraint_jac: Callable[[np.ndarray], Any]
    optimum: float | None = None
    bounds: Bounds | None = None
    preconditioner: Callable[[np.ndarray], LinearOperator] | None = None
    truth: np.ndarray | None = None
    constraint_hess: Callable[[np.ndarray, np.ndarray], Any] | None = None
    inequalities: int = 0

    def cost(self, x: np.ndarray) -> float:
        """Return ½‖F(x)‖²."""
        residuals = self.residuals(x)
        return 0.5 * float(residuals @ residuals)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient of the cost."""
        return self.residual_jac(x).T @ self.residuals(x)

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each variable's lower and upper bound."""
        sides = (-np.inf, np.inf) if self.bounds is None else (self.bounds.lb, self.bounds.ub)
        return np.full(self.x0.size, sides[0], float), np.full(self.x0.size, sides[1], float)

    def lower_limits(self, rows: int) -> np.ndarray:
        """Return the lower limit of each of C's rows. The upper ones are zero."""
        return np.where(np.arange(rows) < rows - self.inequalities, 0.0, -np.inf)

    def violation(self, x: np.ndarray) -> float:
        """Return the 2-norm of the excess over the constraints and the bounds, taken together."""
        rows = self.constraints(x)
        excess = (
            rows - np.clip(rows, self.lower_limits(rows.size), 0),
            x - np.clip(x, *self.limits()),
        )
        return float(np.linalg.norm(np.concatenate(excess)))

    def projected_gradient(self, x: np.ndarray) -> float:
        """Return the 2-norm of the gradient projected on the null space of J.

        A component that pushes against a bound counts only as far as x can move, and an
        inequality is an equality with a bounded slack. The measure shares no code with the solver,
        and an inexact projection can only overstate it.
        """
        lower, upper = self.limits()
        gradient, jacobian = self.gradient(x), self.constraint_jac(x)
        below, above = x - lower, upper - x
        if count := self.inequalities:
            rows = jacobian.shape[0]
            jacobian = sparse.hstack([jacobian, sparse.eye(rows, count, count - rows)], "csr")
            gradient = np.append(gradient, np.zeros(count))
            below = np.append(below, np.maximum(-self.constraints(x)[-count:], 0))
            above = np.append(above, np.full(count, np.inf))
        preconditioner = self.preconditioner(x) if self.preconditioner else None
        return projected_gradient_norm(gradient, jacobian, below, above, preconditioner)

    def as_operators(
        self, products: Counter[str] | None = None, before: Callable[[], None] = lambda: None
    ) -> Problem:
        """Return a copy whose Jacobians are ``LinearOperator`` objects.

        Parameters
        ----------
        products : collections.Counter, optional
            Counts each product with a Jacobian or its transpose, under ``"residual"`` or
            ``"constraint"``. Judge an answer on the original, whose products are not counted.
        before : callable, optional
            Called before each product. It may raise, to end a run in the middle of an iteration.

        Examples
        --------
        >>> from benchmarks.problems.small import SMALL
        >>> products = Counter()
        >>> problem = SMALL["hs42"].as_operators(products)
        >>> problem.gradient(problem.x0)
        array([ 0., -1., -2., -3.])
        >>> products.total()
        1
        """
        tally: Counter[str] = Counter() if products is None else products

        def count(key: str) -> None:
            before()
            tally[key] += 1

        return replace(
            self,
            residual_jac=lambda x: _counted(self.residual_jac(x), count, "residual"),
            constraint_jac=lambda x: _counted(self.constraint_jac(x), count, "constraint"),
        )


def _counted(jacobian: Any, count: Callable[[str], None], key: str) -> LinearOperator:
    operator = aslinearoperator(jacobian)

    def matvec(vector: np.ndarray) -> np.ndarray:
        count(key)
        return operator.matvec(vector)

    def rmatvec(vector: np.ndarray) -> np.ndarray:
        count(key)
        return operator.rmatvec(vector)

    return LinearOperator(operator.shape, matvec=matvec, rmatvec=rmatvec, dtype=float)
