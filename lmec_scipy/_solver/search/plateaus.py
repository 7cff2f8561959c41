"""Seek the edge of a flat stretch, along one variable or a joint move. It may lead down."""

from __future__ import annotations

import numpy as np

from ..._linalg.matrices import ROUNDINGS, Array, Norms, largest, to_dense
from ..model import SMALL
from .face import FIRST_LENGTH, GROWTH, RANDOM_DIRECTIONS, RUNG, RUNGS, Face

#: Noise beyond this share of the cost is loud, if it exceeds the tolerance too.
LOUD = 1e-2


def probe_plateaus(face: Face) -> None:
    point, n, hidden = face.model.point, face.model.n, face.hidden
    if hidden.any():
        chosen = np.flatnonzero(hidden & (Norms(point.jacobian).of_columns() == 0))
        for j in chosen if chosen.size <= SMALL else chosen[:RANDOM_DIRECTIONS]:
            if not face.found:
                leave_plateau(face, np.eye(1, n, j)[0])
    if n <= SMALL and point.residual_jacobian is not None and not face.found:
        _joint_move(face, face.free & ~hidden & (point.x != 0))


def leave_plateau(face: Face, direction: Array) -> None:
    base, leading = face.lowest, np.abs(direction).argmax()
    noise = face.noise + face.rounding(base)
    for line in direction, -direction:
        # Models change on a logarithmic scale towards a bound, or towards zero.
        to_zero = -base.x[leading] / (line[leading] * face.sizes[leading])
        end = min(face.room(line), to_zero if to_zero > FIRST_LENGTH else np.inf)
        shares = GROWTH ** -np.arange(1.0, 2 * RUNGS, 2)
        lengths = [
            RUNG * FIRST_LENGTH * min(end, 1.0),
            *(end * (1 - shares) if end < GROWTH else (1.0, min(GROWTH**2, end / 2))),
        ]
        flat, edge, last = 0.0, np.inf, 0.0
        for _ in range(3 * RUNGS if end > 0 else 0):
            if edge == np.inf and not lengths:
                break
            length = lengths.pop(0) if edge == np.inf else (flat + edge) / 2
            rise = face.rise_along(line, length, follow=False)
            if face.lowest is not base:
                return
            if edge == np.inf and not lengths and rise < min(2 * last, -noise):
                return _gentle_slope(face, line, length, rise)
            last = rise
            flat, edge = (length, edge) if rise <= face.worthwhile else (flat, length)
            if edge <= RUNG * FIRST_LENGTH:
                break  # It is a gentle bowl.
        # Loud noise that hides so long a stretch may hide a valley too.
        if flat > 0 and face.noise > max(LOUD * abs(base.cost), face.worthwhile - face.noise):
            face.cut_short = True


def _gentle_slope(face: Face, direction: Array, length: float, rise: float) -> None:
    """Follow a slope that is too gentle to count: the variable's unit may be far too small."""
    base = face.lowest
    while face.lowest is base and RUNG * length < face.room(direction):
        length, before = RUNG * length, rise
        if not (rise := face.rise_along(direction, length)) < 2 * before:
            return


def _joint_move(face: Face, chosen: Array) -> None:
    """Scale the variables by powers of one factor, chosen so that no function feels it at first.

    That keeps a product such as rate × midpoint, which is all that a saturated model still shows.
    """
    point = face.model.point
    if (powers := _null_direction(face, chosen)) is None:
        return
    for side in powers, -powers:
        flat, edge = 0.0, np.inf
        for _ in range(2 * RUNGS):
            count = flat + 1 if edge == np.inf else (flat + edge) / 2
            trial, rise = face.visit(point.x * RUNG ** (count * side), point)
            if rise < 0 and face.offer(trial):
                return
            level = rise <= face.worthwhile + face.rounding(trial)
            flat, edge = (count, edge) if level else (flat, count)
            if not 0 < flat < RUNGS:
                break


def _null_direction(face: Face, chosen: Array) -> Array | None:
    """Relative changes of the chosen variables that neither the residuals nor a held row feel."""
    point = face.model.point
    if np.count_nonzero(chosen) < 2:
        return None
    fit = to_dense(point.residual_jacobian)
    gram = (fit.T @ fit)[np.ix_(chosen, chosen)]
    lengths = np.sqrt(gram.diagonal())
    if not (lengths > 0).all():
        return None
    gram /= np.outer(lengths, lengths)
    if face.held_rows.any():
        rows = to_dense(point.jacobian)[np.ix_(face.held_rows, chosen)] / lengths
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + ROUNDINGS
        gram += rows.T @ rows
    values, axes = np.linalg.eigh(gram)
    if not (null := axes[:, values <= ROUNDINGS * values.size * values[-1]]).size:
        return None
    powers = np.zeros(chosen.size)
    powers[chosen] = null @ np.random.default_rng(0).normal(size=null.shape[1])
    powers[chosen] /= lengths * point.x[chosen]
    return powers / largest(powers)
