"""A smoothing problem in which most of the inequalities are active."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .assembly import assemble
from .problem import Problem
from .sizes import check_size

#: The noise of a position fix, in steps at top speed, and the turn of a step, in radians.
NOISE, TURNING = 0.7, 0.3
#: The vehicle goes at top speed for this share of the time, and otherwise at half of it.
AT_TOP_SPEED = 0.9


def track(n: int, seed: int = 0) -> Problem:
    """Find the planar track nearest to noisy position fixes that keeps to a vehicle's top speed.

    Each step obeys ‖p_{k+1} − p_k‖² ≤ 1, and over half end on that limit. The problem is convex,
    so every solver must find the same track. The start is the fixes.

    Examples
    --------
    >>> track(3000).inequalities
    1499
    """
    check_size(n)
    count, rng = n // 2, np.random.default_rng(seed)
    size = 2 * count
    course = np.cumsum(rng.normal(0, TURNING, count))
    speed = np.where(rng.random(count) < AT_TOP_SPEED, 1.0, 0.5)
    path = np.cumsum(speed[:, None] * np.column_stack([np.cos(course), np.sin(course)]), axis=0)
    data = rng.normal(path.ravel(), NOISE)
    identity = sparse.csr_array(sparse.identity(size))
    rows = np.arange(count - 1)[:, None]
    before, after = 2 * rows + [0, 1], 2 * rows + [2, 3]

    def constraint_jac(x: np.ndarray) -> sparse.csr_array:
        slope = 2 * (x[after] - x[before])
        return assemble((count - 1, size), (rows, before, -slope), (rows, after, slope))

    def constraint_hess(x: np.ndarray, multipliers: np.ndarray) -> sparse.csr_array:
        weight = 2 * multipliers[:, None]
        return assemble(
            (size, size),
            (before, before, weight),
            (after, after, weight),
            (before, after, -weight),
            (after, before, -weight),
        )

    return Problem(
        f"track-{size}",
        data.copy(),
        residuals=lambda x: x - data,
        residual_jac=lambda x: identity,
        constraints=lambda x: np.sum((x[after] - x[before]) ** 2, axis=1) - 1,
        constraint_jac=constraint_jac,
        constraint_hess=constraint_hess,
        inequalities=count - 1,
        truth=path.ravel(),
    )
