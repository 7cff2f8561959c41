"""The inequalities that the method's convergence rests on, each as a function.

Every function returns `Sides`, and its inequality is ``left <= right``. The symbols are those of
the paper: C and J are the constraints and their Jacobian, J_F is the residuals' Jacobian, γ the
damping, n the normal step, W the projector on the null space of J and W̃ its approximation,
g the model's gradient at n, ĝ = W̃(g), t̃ the inexact tangential step and t its projection.

A Jacobian is an array. Where its 2-norm, or an upper bound on it, is given as `norm`, anything
that has ``@`` and ``.T`` will do. Nothing here allows for rounding: see `Sides.holds`.

Examples
--------
The exact normal step for C(x) = x₁ + x₂ − 2 at the origin, and one that goes the wrong way:

>>> jacobian, violation, step = np.array([[1.0, 1.0]]), np.array([-2.0]), np.array([0.5, 0.5])
>>> normal_decrease(jacobian, violation, step, gamma=2.0).holds(1e-15)
True
>>> normal_decrease(jacobian, violation, -step, gamma=2.0).holds(1e-15)
False
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "ConditionError",
    "Sides",
    "Tally",
    "level_ceiling",
    "level_floor",
    "normal_alignment",
    "normal_decrease",
    "normal_decrease_full_rank",
    "normal_length",
    "prediction_error",
    "projected_gradient",
    "projected_gradient_relative",
    "projected_normal",
    "projected_tangential",
    "relaxed_decrease",
    "tangential_alignment",
    "tangential_decrease",
    "tangential_length",
]


class Sides(NamedTuple):
    """The two sides of the inequality ``left <= right``."""

    left: float
    right: float

    def holds(self, allowance: float = 0.0) -> bool:
        """Whether ``left <= right + allowance``. A side that is NaN fails.

        Examples
        --------
        >>> Sides(0.1 + 0.2, 0.3).holds(), Sides(0.1 + 0.2, 0.3).holds(1e-16)
        (False, True)
        """
        return bool(self.left <= self.right + allowance)


class Tally(NamedTuple):
    """What a run showed of one condition: a value of ``result.conditions``.

    Attributes
    ----------
    count : int
        How often it was checked.
    margin : float
        The least of ``right + allowance - left``, as a share of the larger side. Zero is a tie.

    Examples
    --------
    >>> Tally(12, 0.5).margin
    0.5
    """

    count: int  # type: ignore[assignment]
    margin: float


class ConditionError(AssertionError):
    """An inequality is broken by more than rounding explains.

    Attributes
    ----------
    condition : str
        Its name: in most cases, that of a function in this module.
    sides : Sides
        The left side, which should have been the smaller, and the right.
    allowance : float
        What was forgiven.
    iteration : int or None
        The number of steps that the run had taken; None outside a run.
    """

    def __init__(
        self, condition: str, sides: Sides, allowance: float, iteration: int | None = None
    ) -> None:
        super().__init__(condition, sides, allowance, iteration)
        self.condition, self.sides = condition, sides
        self.allowance, self.iteration = allowance, iteration

    def __str__(self) -> str:
        where = "" if self.iteration is None else f" at iteration {self.iteration}"
        return (
            f"The condition `{self.condition}` is broken{where}: {self.sides.left:.10g} should be "
            f"at most {self.sides.right:.10g}, to within {self.allowance:.2g}."
        )


def normal_decrease(
    jacobian: Any, violation: ArrayLike, normal: ArrayLike, gamma: float, norm: float | None = None
) -> Sides:
    """½‖JᵀC‖² / (‖J‖² + γ) <= m(0) − m(n), for m(n) = ½‖C + J n‖² + ½γ‖n‖².

    This is the decrease of the Cauchy point. Unlike the paper's form, it holds at any rank.

    Examples
    --------
    >>> normal_decrease(np.diag([1.0, 0.0]), [2.0, 7.0], [-1.0, 0.0], gamma=1.0)
    Sides(left=1.0, right=1.0)
    """
    slope = jacobian.T @ _vector(violation)
    least = 0.5 * (slope @ slope) / (_norm_squared(jacobian, norm) + gamma)
    return Sides(float(least), _decrease(jacobian, slope, normal, gamma))


def normal_decrease_full_rank(
    jacobian: Any,
    violation: ArrayLike,
    normal: ArrayLike,
    gamma: float,
    kappa1: float,
    norm: float | None = None,
) -> Sides:
    """κ₁‖C‖² / (‖J‖² + γ) <= m(0) − m(n), the form that the paper prints.

    If J has full row rank, the Cauchy point meets it with κ₁ = σ_min(J)² / 2.

    Examples
    --------
    >>> normal_decrease_full_rank(np.eye(1), [2.0], [-1.0], gamma=1.0, kappa1=0.5)
    Sides(left=1.0, right=1.0)
    """
    values = _vector(violation)
    least = kappa1 * (values @ values) / (_norm_squared(jacobian, norm) + gamma)
    return Sides(float(least), _decrease(jacobian, jacobian.T @ values, normal, gamma))


def tangential_decrease(
    residual_jacobian: Any,
    reduced_gradient: ArrayLike,
    tangential: ArrayLike,
    gamma: float,
    kappa2: float = 0.5,
    norm: float | None = None,
) -> Sides:
    """κ₂‖ĝ‖² / (‖J_F‖² + γ) <= −ĝᵀt̃ − ½‖J_F t̃‖² − ½γ‖t̃‖². The Cauchy point has κ₂ = ½.

    Examples
    --------
    >>> tangential_decrease(np.diag([1.0, 0.0]), [0.0, 2.0], [0.0, -2.0], gamma=1.0)
    Sides(left=1.0, right=2.0)
    """
    slope = _vector(reduced_gradient)
    least = kappa2 * (slope @ slope) / (_norm_squared(residual_jacobian, norm) + gamma)
    return Sides(float(least), _decrease(residual_jacobian, slope, tangential, gamma))


def projected_normal(approximate: ArrayLike, exact: ArrayLike, gamma: float, xi0: float) -> Sides:
    """‖W̃(n) − W n‖ <= ξ₀ / γ².

    Examples
    --------
    >>> projected_normal([0.0, 0.125], [0.0, 0.0], gamma=2.0, xi0=1.0)
    Sides(left=0.125, right=0.25)
    """
    return Sides(_distance(approximate, exact), float(xi0 / gamma / gamma))


def projected_gradient(approximate: ArrayLike, exact: ArrayLike, gamma: float, xi1: float) -> Sides:
    """‖W̃(g) − W g‖ <= ξ₁ / γ.

    Examples
    --------
    >>> projected_gradient([1.0, 0.125], [1.0, 0.0], gamma=2.0, xi1=1.0)
    Sides(left=0.125, right=0.5)
    """
    return Sides(_distance(approximate, exact), float(xi1 / gamma))


def projected_gradient_relative(
    approximate: ArrayLike, exact: ArrayLike, gamma: float, xi1: float
) -> Sides:
    """‖W̃(g) − W g‖ <= ξ₁ min(‖W̃(g)‖, 1 / γ), which still asks something when γ is small.

    Examples
    --------
    >>> projected_gradient_relative([3.0, 4.0], [3.0, 0.0], gamma=1e-9, xi1=0.5)
    Sides(left=4.0, right=2.5)
    """
    return Sides(_distance(approximate, exact), float(xi1 * min(_length(approximate), 1 / gamma)))


def projected_tangential(
    approximate: ArrayLike, exact: ArrayLike, gamma: float, xi2: float
) -> Sides:
    """‖t − W t̃‖ <= ξ₂ / γ².

    Examples
    --------
    >>> projected_tangential([1.0, 0.125], [1.0, 0.0], gamma=2.0, xi2=1.0)
    Sides(left=0.125, right=0.25)
    """
    return Sides(_distance(approximate, exact), float(xi2 / gamma / gamma))


def normal_length(jacobian: Any, violation: ArrayLike, normal: ArrayLike, gamma: float) -> Sides:
    """‖n‖ <= ‖JᵀC‖ / γ.

    Examples
    --------
    >>> normal_length(np.eye(1), [2.0], [-1.0], gamma=1.0)
    Sides(left=1.0, right=2.0)
    """
    return tangential_length(jacobian.T @ _vector(violation), normal, gamma)


def normal_alignment(
    jacobian: Any, violation: ArrayLike, normal: ArrayLike, gamma: float, norm: float | None = None
) -> Sides:
    """‖γ n + JᵀC‖ <= ‖J‖² ‖JᵀC‖ / γ: as γ grows, n turns into steepest descent.

    Examples
    --------
    >>> normal_alignment(np.eye(1), [2.0], [-1.0], gamma=1.0)
    Sides(left=1.0, right=2.0)
    """
    return tangential_alignment(jacobian, jacobian.T @ _vector(violation), normal, gamma, norm)


def tangential_length(reduced_gradient: ArrayLike, tangential: ArrayLike, gamma: float) -> Sides:
    """‖t̃‖ <= ‖ĝ‖ / γ.

    Examples
    --------
    >>> tangential_length([2.0], [-1.0], gamma=1.0)
    Sides(left=1.0, right=2.0)
    """
    return Sides(_length(tangential), float(_length(reduced_gradient) / gamma))


def tangential_alignment(
    residual_jacobian: Any,
    reduced_gradient: ArrayLike,
    tangential: ArrayLike,
    gamma: float,
    norm: float | None = None,
) -> Sides:
    """‖γ t̃ + ĝ‖ <= ‖J_F‖² ‖ĝ‖ / γ: as γ grows, t̃ turns into steepest descent.

    Examples
    --------
    >>> tangential_alignment(np.eye(1), [2.0], [-1.0], gamma=1.0)
    Sides(left=1.0, right=2.0)
    """
    most = _norm_squared(residual_jacobian, norm) * _length(reduced_gradient) / gamma
    return Sides(_distance(-gamma * _vector(tangential), reduced_gradient), float(most))


def prediction_error(actual: float, predicted: float, gamma: float, bound: float) -> Sides:
    """abs(ared − 2 pred) <= b / γ², for the violation (b₁) as for the Lagrangian (b₂).

    Examples
    --------
    >>> prediction_error(actual=0.75, predicted=0.5, gamma=2.0, bound=2.0)
    Sides(left=0.25, right=0.5)
    """
    return Sides(float(abs(actual - 2 * predicted)), float(bound / gamma / gamma))


def relaxed_decrease(relaxed: float, predicted: float, rho1: float = 0.01) -> Sides:
    """ρ₁ pred <= rared, which an accepted step meets.

    Examples
    --------
    >>> relaxed_decrease(relaxed=0.5, predicted=2.0)
    Sides(left=0.02, right=0.5)
    """
    return Sides(float(rho1 * predicted), float(relaxed))


def level_floor(level: float, violation: ArrayLike) -> Sides:
    """‖C‖² <= R: the relaxed level never asks for more than a monotone rule would.

    Examples
    --------
    >>> level_floor(30.0, [3.0, 4.0])
    Sides(left=25.0, right=30.0)
    """
    return Sides(_length(violation) ** 2, float(level))


def level_ceiling(
    level: float, violation: ArrayLike, reduced_gradient: ArrayLike, a: float = np.inf
) -> Sides:
    """R <= max(‖C‖², min(a_k², ‖ĝ‖²)): the relaxation ends as a_k or ĝ falls to zero.

    Examples
    --------
    >>> level_ceiling(4.0, [0.1], [3.0], a=2.0)
    Sides(left=4.0, right=4.0)
    """
    return Sides(float(level), max(_length(violation), min(a, _length(reduced_gradient))) ** 2)


def _vector(values: ArrayLike) -> NDArray[np.float64]:
    vector = np.asarray(values, dtype=float)
    if vector.ndim != 1:
        raise ValueError(f"Steps, gradients and violations must be 1-D, not shaped {vector.shape}.")
    return vector


def _length(values: ArrayLike) -> float:
    return float(np.linalg.norm(_vector(values)))


def _distance(one: ArrayLike, other: ArrayLike) -> float:
    one, other = _vector(one), _vector(other)
    if one.size != other.size:
        raise ValueError(f"The vectors must have one length, not {one.size} and {other.size}.")
    return _length(one - other)


def _norm_squared(jacobian: Any, norm: float | None) -> float:
    if norm is not None:
        return norm * norm
    if not isinstance(jacobian, np.ndarray):
        raise TypeError("Give `norm`, the Jacobian's 2-norm or more, unless it is a NumPy array.")
    return float(np.linalg.norm(jacobian, 2)) ** 2 if jacobian.size else 0.0


def _decrease(matrix: Any, slope: NDArray[np.float64], step: ArrayLike, gamma: float) -> float:
    """The fall of a damped least-squares model, without subtracting its two values."""
    step = _vector(step)
    image = matrix @ step
    return float(-(slope @ step) - 0.5 * (image @ image + gamma * (step @ step)))
