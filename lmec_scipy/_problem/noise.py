"""Measure the noise of a function from a short table of values along one line.

Over a short enough line a smooth function is a polynomial of low degree, so its high differences
are noise (Moré and Wild's idea). The points are unevenly spaced, since on an even grid the errors
of a rounded straight line can repeat and cancel.
"""

from __future__ import annotations

import numpy as np

from .sparsity import Evaluate

POSITIONS = np.array([1.0, 1.83, 3.14, 3.91, 5.27, 6.05, 7.39, 8.12, 9.47])
RESCALE = 100.0  # change of spacing after a table that was too short or too long
TRIES = 3
SMOOTH = 30.0  # noise does not fall by this factor when the degree rises by two


def measure_noise(
    evaluate: Evaluate, x: np.ndarray, spacing: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray | float:
    """The standard deviation of the noise of each value near `x`; 0 where none shows."""
    noise: np.ndarray | float = 0.0
    for _ in range(TRIES):
        span = POSITIONS[-1] * spacing
        line = within(x, span, lower, upper) - x
        points = (np.clip(x + t / POSITIONS[-1] * line, lower, upper) for t in POSITIONS)
        table = np.array(list(evaluate(points)))
        if not np.isfinite(table).all():
            spacing = -spacing
            continue
        table -= table[0]
        cubic, quintic = _scatter(table, 3), _scatter(table, 5)
        curved = cubic > SMOOTH * quintic
        noise = np.where(curved, quintic, cubic)
        if np.mean(table.any(axis=0)) < 0.5:
            spacing = spacing * RESCALE
        elif np.mean(curved) > 0.5:
            spacing = spacing / RESCALE
        else:
            break
    return noise


def within(x: np.ndarray, step: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`x + step`, turned round, and shortened if need be, where that would leave the bounds."""
    ahead = np.minimum(np.maximum(x + step, lower), upper)
    behind = np.minimum(np.maximum(x - step, lower), upper)
    return np.where((ahead == x + step) | (abs(ahead - x) >= abs(behind - x)), ahead, behind)


def _scatter(table: np.ndarray, degree: int) -> np.ndarray:
    """The standard deviation of each column about its best polynomial."""
    basis = np.linalg.qr(np.vander(POSITIONS - POSITIONS.mean(), increasing=True))[0]
    rest = basis[:, degree + 1 :].T @ table
    return np.hypot.reduce(rest, axis=0) / np.sqrt(len(rest))
