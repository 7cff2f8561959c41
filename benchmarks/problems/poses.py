"""A planar pose graph: where a robot was, from its odometry and the places that it saw again.

A pose is a position p and a heading r, both complex, with |r| = 1 as the constraint. A measurement
(d, q) of pose j from pose i has the residuals p_j − p_i − r_i d and r_j − r_i q, each over its
noise. They are linear, so all the curvature is in the constraints.
"""

from __future__ import annotations

import math

import numpy as np

from .assembly import assemble
from .problem import Problem
from .sizes import check_size

#: The noise of a measured shift, in steps, and of a measured turn, in radians.
SHIFT_NOISE, TURN_NOISE = 0.05, 0.005
#: The share of poses from which the robot recognises the lane before.
RECOGNISED = 0.3


def poses(n: int, seed: int = 0) -> Problem:
    """Map a square field that a robot mows lane by lane. The start is its odometry alone.

    The unknowns are the real and imaginary parts of p and r, pose by pose. A prior holds the first.

    Examples
    --------
    >>> problem = poses(3000)
    >>> problem.constraint_jac(problem.x0).shape
    (750, 3000)
    """
    check_size(n)
    count, rng = n // 4, np.random.default_rng(seed)
    size, index, side = 4 * count, np.arange(count), math.isqrt(count)
    lane, along = np.divmod(index, side)
    position = np.where(lane % 2, side - 1 - along, along) + 1j * lane
    heading = np.append(np.diff(position), position[-1] - position[-2])

    closing = index[(lane > 0) & (along > 0) & (rng.random(count) < RECOGNISED)]
    i = np.concatenate([index[:-1], closing - 2 * along[closing] - 1])
    j = np.concatenate([index[1:], closing])
    shift = (position[j] - position[i]) / heading[i]
    shift += rng.normal(0, SHIFT_NOISE, (i.size, 2)) @ [1, 1j]
    turn = heading[j] / heading[i] * np.exp(1j * rng.normal(0, TURN_NOISE, i.size))

    # Complex rows and columns: a shift and a turn for each measurement, and p and r for each pose.
    shifts, turns, prior = 2 * np.arange(i.size), 2 * np.arange(i.size) + 1, np.arange(2)
    blocks = [
        (shifts, 2 * j, 1 / SHIFT_NOISE),
        (shifts, 2 * i, -1 / SHIFT_NOISE),
        (shifts, 2 * i + 1, -shift / SHIFT_NOISE),
        (turns, 2 * j + 1, 1 / TURN_NOISE),
        (turns, 2 * i + 1, -turn / TURN_NOISE),
        (2 * i.size + prior, prior, 1 / TURN_NOISE),
    ]
    shape = 4 * i.size + 4, size
    observation = assemble(shape, *(part for block in blocks for part in _real_blocks(*block)))
    truth, target = _unknowns(position, heading), np.zeros(shape[0])
    target[-4:] = truth[:4] / TURN_NOISE

    reckoned_heading = heading[0] * np.cumprod(np.append(1, turn[: count - 1]))
    reckoned = np.cumsum(np.append(position[0], reckoned_heading[:-1] * shift[: count - 1]))
    rows, columns = index[:, None], 4 * index[:, None] + [2, 3]
    return Problem(
        f"poses-{size}",
        _unknowns(reckoned, reckoned_heading),
        residuals=lambda x: observation @ x - target,
        residual_jac=lambda x: observation,
        constraints=lambda x: np.sum(x[columns] ** 2, axis=1) - 1,
        constraint_jac=lambda x: assemble((count, size), (rows, columns, 2 * x[columns])),
        constraint_hess=lambda x, y: assemble((size, size), (columns, columns, 2 * y[:, None])),
        truth=truth,
    )


def _unknowns(position: np.ndarray, heading: np.ndarray) -> np.ndarray:
    return np.column_stack([position.real, position.imag, heading.real, heading.imag]).ravel()


def _real_blocks(rows: np.ndarray, columns: np.ndarray, factors: np.ndarray | float) -> list:
    """Complex entries of a matrix, as they act on real and imaginary parts."""
    rows, columns = 2 * rows, 2 * columns
    blocks = [(rows, columns, np.real(factors)), (rows + 1, columns + 1, np.real(factors))]
    if np.iscomplexobj(factors):
        blocks += [(rows, columns + 1, -np.imag(factors)), (rows + 1, columns, np.imag(factors))]
    return blocks
