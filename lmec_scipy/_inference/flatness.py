"""A test of the cost itself along a direction that the Jacobian barely determines.

An integrator's tolerance can let a model feel a redundant combination of parameters near one point,
and nowhere else. The Jacobian there is right, yet its error bars rule out values that fit as well.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._linalg.matrices import EPS, Array, Norms
from .covariance_dense import MARGIN
from .jacobians import FEW_COLUMNS

#: The cost is tried this many standard errors away, where χ²/σ² should have risen by the square.
REACH = 5.0
#: The direction is flat if it rises by less than this, which it should reach half way.
LEAST_RISE = (REACH / 2) ** 2


def hidden_error(
    fit: Array,
    error: Array,
    x: Array,
    cost: Callable[[Array], float],
    least: float,
    path: Sequence[tuple[Array, float]],
) -> Array:
    """The errors of the columns, raised to hide the weakest direction if the cost is flat along it.

    `cost` is infinite where it cannot be had, and is `least` at x. It is tried only if the
    direction is far weaker than any other, and its error bar is not small beside the values. The
    `path` has the run's iterates with their costs, which may show the same for nothing.
    """
    rows, size = fit.shape
    columns = Norms(fit).of_columns()
    if not (1 < size < min(rows, FEW_COLUMNS) and columns.all() and least > 0):
        return error
    squares, directions = np.linalg.eigh(fit.T @ fit / columns / columns[:, None])
    # The square of a fainter singular value is lost in rounding. Its error bar rules nothing out.
    if not squares[0] > MARGIN * size * EPS:
        return error
    variance = 2 * least / (rows - size)
    move = REACH * (variance / squares[0]) ** 0.5 * directions[:, 0]
    hidden = np.maximum(error, squares[0] ** 0.5 * columns)
    as_good = [each - x for each, seen in path if 2 * (seen - least) < LEAST_RISE * variance]
    if any(abs((columns * each) @ move) > 2 * move @ move for each in as_good):
        return hidden
    weak = squares[0] < min(MARGIN**-4, squares[1] / MARGIN**2)
    if not weak or move @ move < (columns * x) @ (columns * x):
        return error
    rises = [2 * (cost(x + sign * move / columns) - least) / variance for sign in (1, -1)]
    flat = max((abs(rise) for rise in rises if rise < np.inf), default=np.inf) < LEAST_RISE
    return hidden if flat else error
