"""The paper's inequalities on the parts of one step, each with what rounding may add to it.

The reference shares no code with the back ends. Where it may build J, an SVD gives W. Otherwise
it has products alone: the norms are bounded by power iteration, and a projection w is held to
‖J w‖ / ‖J‖, which its error is never below.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .. import conditions
from .._linalg.matrices import EPS, Array, Matrix, norm, to_dense
from .._solver.model import Damping, Model, Parts
from ..conditions import ConditionError, Sides

#: Variables plus constraints, up to which an SVD at each iterate is cheap.
SVD_SIZE = 400
#: Roundings that a product or a stable solve may gather for each unknown.
ROUNDINGS = 10
#: A projection's residual is within min(1e-4, 1/γ²), and so within 0.01/γ. The error is at most
#: that times the conditioning. The ξ are ten times more, since MINRES only estimates row norms.
XI_0 = XI_2 = 10.0
XI_1 = 0.1
#: The factorised back ends refine a solution to this relative error.
REFINED = 1e-13
#: From a random start, this many power iterations miss half the norm with a chance below
#: √size / 4¹⁹ (Kuczyński and Woźniakowski's bound).
POWER_ITERATIONS = 20


class Check(NamedTuple):
    name: str
    sides: Sides
    allowance: float

    @property
    def margin(self) -> float:
        """The room to spare, as a share of the larger side. The allowance counts as room."""
        left, right = self.sides.left, self.sides.right + self.allowance
        size = max(abs(left), abs(right))
        return float((right - left) / size) if 0 < size < np.inf else 1.0


def enforce(checks: Iterable[Check], iteration: int | None = None) -> None:
    for name, sides, allowance in checks:
        if not sides.holds(allowance):
            raise ConditionError(name, sides, allowance, iteration)


def rounding(model: Model) -> float:
    """The relative error of a product or of a stable solve."""
    residuals = model.point.residuals
    terms = model.n + model.violation.size + (0 if residuals is None else residuals.size)
    return ROUNDINGS * EPS * terms


class Reference:
    """The scaled Jacobians at one point, their norms, and W if `svd`."""

    def __init__(self, model: Model, svd: bool) -> None:
        point, scale = model.point, model.scale
        self.violation, self.rounding = model.violation, rounding(model)
        fit = np.zeros((0, model.n)) if point.residual_jacobian is None else point.residual_jacobian
        self.fit = scaled(fit, scale.objective**0.5, scale.variables)
        self.jacobian = scaled(point.jacobian, scale.rows, scale.variables)
        self.fit_norm = norm_bound(self.fit)
        self._row_space: Array | None = None
        #: The paper's κ₁, how much a projection's error can exceed its residual, and its error
        #: at best. Products do not show the conditioning, so half the digits are asked for.
        self.kappa1, self.conditioning, self.floor = 0.0, 1.0, EPS**0.5
        if svd and self.violation.size:
            self._decompose(to_dense(self.jacobian))
        else:
            self.norm = norm_bound(self.jacobian)

    def _decompose(self, jacobian: Array) -> None:
        _, values, right = np.linalg.svd(jacobian, full_matrices=False)
        self.norm, cut = float(values[0]), max(jacobian.shape) * EPS
        if values.size == len(jacobian):
            self.kappa1 = 0.5 * values[-1] ** 2
        lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
        balanced = np.linalg.svd(jacobian / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
        values, balanced = values[values > cut * values[0]], balanced[balanced > cut * balanced[0]]
        self._row_space = right[: values.size]
        if values.size != balanced.size:
            # The rank depends on the rows' units, so no one W is the right one.
            self.floor = np.inf
        elif values.size:
            self.conditioning = max(1.0, 1 / balanced[-1])
            # Rounding J moves W by cond(J), and the augmented system's condition is its square.
            self.floor = self.rounding * (values[0] / values[-1])
            self.floor += (self.rounding + REFINED) * (balanced[0] / balanced[-1]) ** 2

    def nearest(self, vector: Array, projected: Array) -> Array:
        """W times the vector; without an SVD, a point no farther than that from `projected`."""
        if self._row_space is not None:
            return vector - (self._row_space @ vector) @ self._row_space
        if not self.norm:
            return vector
        leak = self.jacobian @ projected
        slope = self.jacobian.T @ leak
        return projected - slope * (norm(leak) / self.norm / (norm(slope) or 1.0))

    def projection_floor(self, vector: Array) -> float:
        return self.floor * norm(vector) if vector.any() else 0.0


def part_checks(reference: Reference, parts: Parts, damping: Damping) -> Iterator[Check]:
    yield from _normal_checks(reference, parts.normal, damping.normal)
    yield from _projection_checks(reference, parts, damping.tangential)
    yield from _tangential_checks(reference, parts, damping.tangential)


def _normal_checks(reference: Reference, normal: Array, gamma: float) -> Iterator[Check]:
    size, unit = reference.norm, reference.rounding
    given = reference.jacobian, reference.violation, normal, gamma
    # JᵀC is rounded at the size of its terms.
    terms = size * norm(reference.violation)
    slope = norm(reference.jacobian.T @ reference.violation)
    error = unit * (terms + (size**2 + gamma) * norm(normal))
    allowance = error * (norm(normal) + (slope + error) / (size**2 + gamma))
    yield Check("normal_decrease", conditions.normal_decrease(*given, size), allowance)
    printed = conditions.normal_decrease_full_rank(*given, reference.kappa1, size)
    yield Check("normal_decrease_full_rank", printed, allowance)
    yield Check("normal_length", conditions.normal_length(*given), error / gamma)
    allowance = error * (1 + size**2 / gamma) + unit**0.5 * slope
    yield Check("normal_alignment", conditions.normal_alignment(*given, size), allowance)


def _projection_checks(reference: Reference, parts: Parts, gamma: float) -> Iterator[Check]:
    gradients = parts.gradient, parts.reduced_gradient
    for condition, xi, (vector, projected) in (
        (conditions.projected_normal, XI_0, (parts.normal, parts.projected_normal)),
        (conditions.projected_gradient, XI_1, gradients),
        (conditions.projected_gradient_relative, XI_1, gradients),
        (conditions.projected_tangential, XI_2, (parts.inexact_tangential, parts.tangential)),
    ):
        exact = reference.nearest(vector, projected)
        sides = condition(projected, exact, gamma, xi * reference.conditioning)
        yield Check(condition.__name__, sides, reference.projection_floor(vector))


def _tangential_checks(reference: Reference, parts: Parts, gamma: float) -> Iterator[Check]:
    size, unit = reference.fit_norm, reference.rounding
    reduced, step = parts.reduced_gradient, parts.inexact_tangential
    error = unit * (norm(reduced) + (size**2 + gamma) * norm(step))
    allowance = error * (norm(step) + norm(reduced) / (size**2 + gamma))
    decrease = conditions.tangential_decrease(reference.fit, reduced, step, gamma, norm=size)
    yield Check("tangential_decrease", decrease, allowance)
    length = conditions.tangential_length(reduced, step, gamma)
    yield Check("tangential_length", length, error / gamma)
    # t̃ cannot answer the part of ĝ outside the null space. And steps whose model values agree to
    # rounding differ by its root.
    outside = norm(reduced - reference.nearest(reduced, reduced))
    alignment = conditions.tangential_alignment(reference.fit, reduced, step, gamma, size)
    yield Check("tangential_alignment", alignment, error + outside + unit**0.5 * norm(reduced))


def scaled(matrix: Matrix, rows: Array | float, columns: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * columns / np.reshape(rows, (-1, 1))
    transpose = matrix.T
    return LinearOperator(
        matrix.shape,
        matvec=lambda v: matrix @ (columns * v) / rows,
        rmatvec=lambda v: columns * (transpose @ (v / rows)),
        dtype=float,
    )


def norm_bound(matrix: Matrix) -> float:
    """The 2-norm of a small array; of anything else, between that and twice that."""
    if not min(matrix.shape):
        return 0.0
    if isinstance(matrix, np.ndarray) and min(matrix.shape) <= SVD_SIZE:
        return float(np.linalg.norm(matrix, 2))
    vector = np.random.default_rng(0).standard_normal(matrix.shape[1])
    for _ in range(POWER_ITERATIONS):
        image = matrix @ (vector / (norm(vector) or 1.0))
        vector = matrix.T @ (image / (norm(image) or 1.0))
    return 2 * norm(vector)
