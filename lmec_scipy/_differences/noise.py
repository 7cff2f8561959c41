"""Measure the noise of a function from a short table of values along one line.

Over a short enough line a smooth function is a polynomial of low degree, so its high differences
are noise (Moré and Wild's idea). The points are unevenly spaced, since on an even grid the errors
of a rounded straight line can repeat and cancel.
"""

from __future__ import annotations

import numpy as np

from .sparsity import Evaluate
from .stencils import within

POSITIONS = np.arange(1, 10) + np.sin(np.arange(1, 10) ** 2) / 3
RESCALE = 100.0  # change of spacing after a table that was too short or too long
TRIES = 3
FLUKE = 30.0  # chance does not make a reading smaller than the truth by more than this
COARSE = 1e4  # a row that spans fewer noise levels than this is visibly rounded
SMOOTH = 30.0  # noise does not fall by this factor when the degree rises by two
CURVED = 0.1  # share of the values that may show curvature before the table is shortened


def measure_noise(
    evaluate: Evaluate, x: np.ndarray, spacing: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray | float:
    """The standard deviation of the noise of each value near `x`; 0 where none shows."""
    noise: np.ndarray | float = 0.0
    pending: np.ndarray | bool = True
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
        scatter, spread = np.where(curved, quintic, cubic), np.ptp(table, axis=0)
        noise = np.where(pending, scatter, noise)
        # A flat row is constant, or else rounded: likely so if most rows are flat or coarse.
        if not spread.all() and np.mean(spread <= COARSE * scatter) > 0.5:
            pending = spread == 0
            spacing = spacing * RESCALE
        elif np.mean(curved & pending) > CURVED:
            spacing = spacing / RESCALE
        else:
            break
    # So short a table reads far too low in a few rows out of many: lift those towards the rest.
    usual = np.median(noise)
    return np.where(noise > usual / FLUKE, np.maximum(noise, usual / 2), noise)


def _scatter(table: np.ndarray, degree: int) -> np.ndarray:
    """The standard deviation of each column about its best polynomial."""
    basis = np.linalg.qr(np.vander(POSITIONS - POSITIONS.mean(), increasing=True))[0]
    rest = basis[:, degree + 1 :].T @ table
    return np.hypot.reduce(rest, axis=0) / np.sqrt(len(rest))
