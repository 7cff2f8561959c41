"""From a point in doubt, search along the undamped step, the curvature's axes and each variable."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._linalg.matrices import Array, largest
from ..acceptance import RHO_1
from ..evidence import Evidence
from ..model import SMALL, Step
from .face import FIRST_LENGTH, GROWTH, RANDOM_DIRECTIONS, RUNG, RUNGS, Face
from .kinks import follow_kinks
from .plateaus import leave_plateau

#: The most passes over the directions.
SWEEPS = 5


def search_lines(face: Face, evidence: Evidence, unaided: bool) -> None:
    """`unaided` says that the steps made nothing of the last way down: a sign of kinks too."""
    directions = [face.projected(each) for each in _directions(face)]
    sloped, gain = face.model.problem.differenced or not evidence.nearly_stationary, np.inf
    for _ in range(SWEEPS):
        base = face.lowest
        kinked = [_line(face, direction, sloped) for direction in directions]
        before, gain = gain, base.cost - face.lowest.cost
        if any(kinked) or not 0 < gain < before:
            break
    if (unaided or any(kinked)) and face.model.n <= SMALL:
        follow_kinks(face)


def contradicts_derivatives(face: Face, step: Step) -> bool:
    """Whether a long way down is steeply uphill by derivatives that the user gave."""
    model, move = face.model, face.lowest.x - face.model.point.x
    rise = step.reduced_gradient.dot(move / model.scale.variables) * model.scale.objective
    steep = GROWTH * rise > model.point.cost - face.lowest.cost
    return bool(steep and face.moved > RUNG * FIRST_LENGTH and not model.problem.differenced)


def _directions(face: Face) -> Iterator[Array]:
    model, n = face.model, face.model.n
    if n > SMALL:
        yield face.slope * face.units * face.free
        yield from np.random.default_rng(0).normal(size=(RANDOM_DIRECTIONS, n)) * face.free
        return
    # A narrow valley runs along an axis of the curvature, and across the variables.
    span = np.array([face.projected(axis) for axis in np.eye(n)[face.free]]).reshape(-1, n)
    _, sizes, basis = np.linalg.svd(span, full_matrices=False)
    if len(basis := basis[sizes > FIRST_LENGTH]) > 1:
        moves, rows = basis * face.units, np.zeros(face.held_rows.size)
        images = [model.backend.multiply(np.concatenate([move, rows]))[:n] for move in moves]
        yield from np.linalg.eigh(moves @ np.transpose(images))[1].T @ basis
    yield from np.eye(n)


def backtrack(face: Face, step: Step) -> bool:
    """Shorten a step until it goes down, and say whether that bore its prediction out."""
    direction = step.move / face.units
    predicted = step.predicted_lagrangian * face.model.scale.objective
    share = min(1.0, face.room(direction), RUNG / (largest(direction) or 1.0))
    for _ in range(2 * RUNGS):
        if not face.found and share * predicted > face.worthwhile:
            if face.rise_along(direction, share) < -RHO_1 * share * predicted and face.found:
                return True
            share /= GROWTH**2
    return False


def _line(face: Face, direction: Array, sloped: bool) -> bool:
    """Seek a length at which the values show a parabola, and try its vertex. True if they show a V.

    Where there may be a slope, one parabola is not believed without a shorter one.
    """
    if not FIRST_LENGTH < largest(direction) < np.inf and face.model.n <= SMALL:
        return False
    direction, length, base = direction / largest(direction), FIRST_LENGTH, face.lowest
    room, earlier, kinked = (face.room(direction), face.room(-direction)), np.inf, False
    for _ in range(RUNGS):
        rises = []
        for side, most in zip((1, -1), room, strict=True):
            if most >= length and face.lowest is base:
                rises.append(face.rise_along(direction, side * length))
        if face.lowest is not base:
            break
        if rises and max(rises) <= face.worthwhile and length == FIRST_LENGTH:
            leave_plateau(face, direction)
            break
        if len(rises) == 2 and 0 < sum(rises) < np.inf:
            vertex = (rises[1] - rises[0]) / (2 * sum(rises))
            # Over a shorter length a parabola's rise falls by RUNG², and a V's by RUNG.
            kinked |= RUNG**1.5 * sum(rises) > earlier
            if 0.5 * sum(rises) * vertex**2 <= face.worthwhile and (earlier < np.inf or not sloped):
                break
            earlier = sum(rises)
            face.rise_along(direction, np.clip(vertex * length, -room[1] / 2, room[0] / 2), False)
        length /= RUNG
    return kinked
