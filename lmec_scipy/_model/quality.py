"""Whether a fit ended well, judged from its last point without another call of the model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._linalg.matrices import EPS, Array, Norms
from .data import Data
from .guesses import predictors_of
from .solve import Solution

#: Squares below this share of the data's are rounding, even in single precision.
EXACT = 1e-12
#: Neighbouring residuals of noise alone have a correlation of 0 ± 1/√m. A curve that misses the
#: data gives ρ, where χ² is 1/(1 - ρ) times that of the noise. The limit is this many deviations,
#: kept to where χ² is from 1.25 to 2 times too large.
DEVIATIONS, CORRELATIONS = 3.5, (0.2, 0.5)
#: A model has found nothing if each parameter lowers a constant's χ² by less than this many σ².
#: Fitting noise gains 1 on average, and a few times that if there are many minima to choose from.
CHANCE = 5.0
#: Unit columns are dependent below this eigenvalue of JᵀJ: differences err by √ε in J, at best.
DEPENDENT = 1e6 * EPS


def ended_well(solution: Solution, sets: Sequence[Data]) -> bool:
    """Converged, with parameters that the data determine and residuals that look like noise."""
    if not solution.success:
        return False
    ends = np.cumsum([data.y.size for data in sets])
    plain = solution.plain_linearisation  # The kernel's answer, which has full rank.
    residuals = plain[0] if plain else solution.description.noise.misfits(solution.residuals)
    residuals = residuals[: ends[-1]]
    squares = residuals @ residuals
    if squares <= negligible(sets):
        return True
    parts = list(zip(sets, np.split(residuals, ends[:-1]), strict=True))
    correlation = sum(max(_neighbour_products(*part)) for part in parts) / squares
    if correlation > np.clip(DEVIATIONS / residuals.size**0.5, *CORRELATIONS):
        return False
    gain, beyond = sum(map(_squares_of_constant, sets)) - squares, solution.x.size - len(sets)
    if beyond > 0 and gain < min(CHANCE * beyond / residuals.size, 1.0) * squares:
        return False
    return bool(plain) or not _singular(solution)


def negligible(sets: Sequence[Data]) -> float:
    """A sum of squared residuals that is as good as zero."""
    return EXACT * sum(float((y := data.weighted(data.y)) @ y) for data in sets)


def _neighbour_products(data: Data, residuals: Array) -> Iterator[float]:
    """Σ rᵢ rᵢ₊₁, with the observations in their own order and in that of each predictor."""
    values = residuals if data.is_vector else np.nan_to_num(data.shaped(residuals)).ravel()
    orders = [row.argsort(None, "stable") for row in predictors_of(data) if row.shape == data.shape]
    for ordered in values, *(values[order] for order in orders):
        yield np.vdot(ordered[1:], ordered[:-1]).real


def _squares_of_constant(data: Data) -> float:
    y, ones = data.weighted(data.y), data.weighted(np.ones(data.y.size))
    rest = y - ones * (ones @ y / (ones @ ones or 1.0))
    return float(rest @ rest)


def _singular(solution: Solution) -> bool:
    """Constraints may settle what the data leave open. A sparse fit shows only empty columns."""
    point = solution.outcome.iterate.point
    jacobian = point.residual_jacobian
    if jacobian is None or point.rows.size or not point.x.size:
        return False
    lengths = Norms(jacobian).of_columns(np.ones(jacobian.shape[0]))
    if not (lengths.all() and isinstance(jacobian, np.ndarray)):
        return not lengths.all()
    unit = jacobian / lengths
    return bool(np.linalg.eigvalsh(unit.T @ unit)[0] < DEPENDENT)
