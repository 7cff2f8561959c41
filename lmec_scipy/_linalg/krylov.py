"""Krylov methods that stop on the residual asked for. SciPy's stop on other measures."""

from __future__ import annotations

from collections.abc import Callable
from math import hypot

import numpy as np

from .matrices import EPS, Array, norm

Product = Callable[[Array], Array]

#: Rounding lets MINRES's own residual drift from the true one; a restart closes the gap.
RESTARTS = 4
#: Vectors up to this long are kept orthogonal, so that MINRES ends within their length.
SHORT = 200
#: The relative residual that rounding leaves in a product with a matrix of norm near 1.
ROUNDED = 16 * EPS
#: Iterations of GMRES that show its rate. It spends the first few on outlying eigenvalues.
FIRST_RATE = 5


def conjugate_gradients(
    multiply: Product, rhs: Array, target: float, limit: int, project: Product | None = None
) -> Array:
    """Minimise ½ xᵀA x − bᵀx from zero, in the range of `project` where that is given.

    The first iterate is the Cauchy point and every later one is lower, so any stop is safe.
    """
    x, residual, direction = np.zeros(rhs.size), rhs, rhs
    square = rhs @ rhs
    for _ in range(limit):
        product = multiply(direction)
        curvature = direction @ product
        if curvature <= 0.0:
            break
        length = square / curvature
        x = x + length * direction
        residual = residual - length * product
        if project is not None:
            residual = project(residual)
        previous, square = square, residual @ residual
        if square <= target**2:
            break
        direction = residual + square / previous * direction
    return x


def minres(
    multiply: Product,
    rhs: Array,
    precondition: Product,
    tolerance: float,
    limit: int,
    negatives: float = np.inf,
) -> Array:
    """Solve a symmetric system to a relative true residual, in the preconditioner's norm.

    The answer is NaN if the matrix is seen to have more than `negatives` negative eigenvalues.
    """
    x, residual = np.zeros(rhs.size), rhs
    weighted = precondition(residual)
    size = max(float(residual @ weighted), 0.0) ** 0.5
    target, best, least = tolerance * size, x, size
    for restarts in range(RESTARTS):
        if size <= target or limit <= 0:
            break
        change, used = _minres_cycle(
            multiply, residual, weighted, precondition, target, limit, negatives
        )
        if change is None:
            return np.full(rhs.size, np.nan)
        limit, x = limit - used, x + change
        residual = rhs - multiply(x)
        weighted = precondition(residual)
        previous, size = size, max(float(residual @ weighted), 0.0) ** 0.5
        if size < least:
            best, least = x, size
        # A long move along a weak direction leaves rounding in the stiff ones, and that may exceed
        # the first residual. The next cycle removes it.
        if not size < (0.5 * previous if restarts else np.inf):
            break
    return best


def _minres_cycle(
    multiply: Product,
    v: Array,
    z: Array,
    precondition: Product,
    target: float,
    limit: int,
    negatives: float,
) -> tuple[Array | None, int]:
    """Paige and Saunders's recurrence: Lanczos on v, with z = M v, and a rolling QR by Givens."""
    x, older_v, direction, older_direction = (np.zeros(v.size) for _ in range(4))
    beta = remaining = float(v @ z) ** 0.5
    cosine = older_cosine = 1.0
    sine = older_sine = scale = 0.0
    # Once the residual is this small, rounding makes Lanczos find its eigenvalues a second time.
    lanczos_pivot, trusted = 1.0, EPS**0.25 * beta
    if v.size <= SHORT:
        limit = min(limit, v.size)
        basis, weighted = np.empty((2, limit, v.size))
    for used in range(1, limit + 1):
        v, z = v / beta, z / beta
        product = multiply(z)
        alpha = float(product @ z)
        next_v = product - alpha * v - beta * older_v
        if v.size <= SHORT:
            basis[used - 1], weighted[used - 1] = v, z
            next_v -= (weighted[:used] @ next_v) @ basis[:used]
        next_z = precondition(next_v)
        next_beta = max(float(next_v @ next_z), 0.0) ** 0.5
        # The two earlier rotations act on the new column (beta, alpha, next_beta).
        coupling = beta if used > 1 else 0.0
        # The Lanczos matrix has no more negative pivots than the matrix has negative eigenvalues.
        lanczos_pivot = alpha - coupling * coupling / lanczos_pivot or EPS
        negatives -= lanczos_pivot < 0 and abs(remaining) > trusted
        if negatives < 0:
            return None, used
        far = older_sine * coupling
        near = sine * alpha + older_cosine * cosine * coupling
        corner = cosine * alpha - older_cosine * sine * coupling
        pivot = hypot(corner, next_beta)
        scale = max(scale, abs(alpha), next_beta)
        if pivot <= EPS * scale:
            break
        older_cosine, older_sine, cosine, sine = cosine, sine, corner / pivot, next_beta / pivot
        older_direction, direction = (
            direction,
            (z - near * direction - far * older_direction) / pivot,
        )
        x += cosine * remaining * direction
        remaining *= -sine
        if abs(remaining) <= target or next_beta <= EPS * scale:
            break
        older_v, v, z, beta = v, next_v, next_z, next_beta
    return x, used


def gmres(
    multiply: Product, rhs: Array, target: float, limit: int, hasty: bool = False
) -> tuple[Array, bool]:
    """Solve a system near the identity to an absolute residual; also say if that was reached.

    If `hasty`, it gives up once its rate so far would not reach that within the limit.
    """
    size = norm(rhs)
    if not target < size < np.inf:
        return np.zeros(rhs.size), size <= target < np.inf
    basis, hessenberg = np.empty((limit + 1, rhs.size)), np.zeros((limit + 1, limit))
    basis[0], left = rhs / size, np.eye(1, limit + 1)[0]
    for k in range(1, limit + 1):
        vector, column = multiply(basis[k - 1]), hessenberg[: k + 1, k - 1]
        for _ in range(2):  # Gram-Schmidt keeps the basis orthogonal if it is done twice.
            shares = basis[:k].dot(vector)
            vector = vector - shares.dot(basis[:k])
            column[:k] += shares
        column[k] = norm(vector)
        if not column[k] < np.inf:
            return np.zeros(rhs.size), False
        # The residual is along the one vector that is orthogonal to the Hessenberg's columns.
        left[k] = -left[:k].dot(column[:k]) / (column[k] or EPS**2)
        fall = norm(left)
        reached = size <= target * fall
        slow = hasty and k >= FIRST_RATE and target < size * fall ** (-limit / k)
        if reached or slow or column[k] <= EPS * norm(column):
            break
        basis[k] = vector / column[k]
    weights = np.linalg.lstsq(hessenberg[: k + 1, :k], size * np.eye(1, k + 1)[0], rcond=None)[0]
    return weights.dot(basis[:k]), reached


def refined_solution(multiply: Product, nearly_solve: Product, rhs: Array, limit: int) -> Array:
    """Solve a system of norm near 1 until its true residual is rounding. It may be singular.

    GMRES is preconditioned on the right: on the left it would chase the rounding that a nearly
    singular preconditioner magnifies.
    """
    x = nearly_solve(rhs)
    residual = rhs - multiply(x)
    for _ in range(RESTARTS):
        target = ROUNDED * (norm(rhs) + norm(x))
        if not norm(residual) > target:
            break
        change, _ = gmres(lambda v: multiply(nearly_solve(v)), residual, target, limit)
        better = x + nearly_solve(change)
        left = rhs - multiply(better)
        if not norm(left) < 0.5 * norm(residual):
            break
        x, residual = better, left
    return x
