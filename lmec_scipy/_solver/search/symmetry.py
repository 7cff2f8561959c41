"""Look for negative curvature in the directions that a symmetric start never tried."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from ..._linalg.matrices import Array, largest
from ..model import SMALL, Step
from ..steps.safeguard import knows_inertia
from ..tolerances import DEFAULT_TOLERANCE
from .face import FIRST_LENGTH, RANDOM_DIRECTIONS, RUNG, Face

#: Variables this close count as equal: forward differences break a tie by about the root of it.
TIE = 1e-6


def probe_symmetry(face: Face, step: Step, start: Array, few: bool) -> None:
    """With `few`, a few random directions stand for all."""
    basis = [] if _proved_convex(face, step) else _asymmetric_basis(face, start, few)
    form, length = np.zeros((len(basis),) * 2), RUNG * FIRST_LENGTH
    for i, direction in enumerate(basis):
        form[i, i] = _second_derivative(face, direction, length)
    for i, j in combinations(range(min(len(basis), RANDOM_DIRECTIONS + 1)), 2):
        both = _second_derivative(face, basis[i] + basis[j], length)
        form[i, j] = form[j, i] = (both - form[i, i] - form[j, j]) / 2
    if basis and not face.found:
        curvatures, axes = np.linalg.eigh(np.nan_to_num(form, posinf=0.0))
        if curvatures[0] * length**2 < -2 * face.worthwhile:
            _second_derivative(face, axes[:, 0] @ basis, length)


def _proved_convex(face: Face, step: Step) -> bool:
    """On a large problem, factors of the true Hessian say more than a few random directions."""
    model, problem = face.model, face.model.problem
    if model.n <= SMALL or not problem.hessian_given or problem.rows_to_learn.any():
        return False
    firm = step.sides is None or not step.sides[~face.held].any()
    return firm and step.damping.tangential < DEFAULT_TOLERANCE and knows_inertia(model)


def _second_derivative(face: Face, direction: Array, length: float) -> float:
    """Along a direction of no slope, on the side with room. A fall is followed at once."""
    if face.found:
        return 0.0
    ahead, behind = face.room(direction), face.room(-direction)
    length = min(length, ahead) if ahead >= min(length, behind) else -min(length, behind)
    return 2 * face.rise_along(direction, length) / length**2 if length else np.nan


def _asymmetric_basis(face: Face, start: Array, few: bool) -> list[Array]:
    """Directions that move a variable which never moved, or part two that never parted."""
    x, size, free = face.model.point.x, face.sizes, np.flatnonzero(face.free)
    # Among many variables, chance brings some pair that close.
    tie = max(TIE * min(SMALL / x.size, 1.0) ** 2, TIE**2)
    still = free[(np.abs(x - start) <= tie * size)[free]]
    order = free[np.lexsort((np.abs(x[free]), np.abs(start[free])))]
    tied = np.abs(np.diff(np.abs(x[order]))) <= tie * size[order[1:]]
    tied &= np.diff(np.abs(start[order])) == 0
    first, second = order[:-1][tied], order[1:][tied]
    if not (count := still.size + first.size):
        return []
    # Each direction costs a solve, so a very large problem affords fewer.
    if count <= np.clip(0 if few else SMALL**3 // x.size, RANDOM_DIRECTIONS, SMALL):
        weights = np.eye(count)
    else:
        weights = np.random.default_rng(0).normal(size=(RANDOM_DIRECTIONS, count))
    basis: list[Array] = []
    for row in weights:
        direction, parting = np.zeros(x.size), row[still.size :]
        direction[still] = row[: still.size]
        direction[first] += parting * np.sign(x[first])
        direction[second] -= parting * np.sign(x[second])
        length, direction = largest(direction), face.projected(direction)
        for earlier in basis:
            direction -= earlier * (earlier.dot(direction) / earlier.dot(earlier))
        if largest(direction) > FIRST_LENGTH * length:
            basis.append(direction / largest(direction))
    return basis
