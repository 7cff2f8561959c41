"""Follow kinks by BFGS with a weak Wolfe line search (Lewis and Overton, 2013).

The search asks only that the slope has risen, so it steps over a kink and never lands on one. BFGS
takes the kink for a very large curvature, and its steps turn to run along it.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from ..._derivatives.protocol import Accuracy
from ..._linalg.matrices import EPS, Array, largest
from ..standard_form import Values
from ..tolerances import ACCEPTABLE
from .face import FIRST_LENGTH, GROWTH, Face

#: Lewis and Overton's shares of the first slope in the two Wolfe conditions, and their bisections.
ARMIJO, WOLFE, BISECTIONS = 1e-4, 0.5, 30
#: Iterations for each variable. The error falls by a digit in about two for each kink.
ITERATIONS = 100
#: The relative step of a forward difference.
STEP = EPS**0.5


class _Iterate(NamedTuple):
    values: Values
    #: The Lagrangian's, along the face.
    gradient: Array


def follow_kinks(face: Face) -> None:
    """A difference across a kink ends a run early, so one that finds nothing proves little."""
    random, before = np.random.default_rng(0), face.lowest
    _descend(face, random.normal(size=face.model.n))
    if face.model.problem.differenced and face.lowest is before and not face.cut_short:
        _descend(face, random.normal(size=face.model.n))


def _descend(face: Face, offset: Array) -> None:
    """It starts just off the lowest point, since a gradient on a kink belongs to neither side."""
    n, direction = face.model.n, face.projected(offset * face.free)
    direction /= largest(direction) or 1.0
    move = min(FIRST_LENGTH, face.room(direction) / 2) * direction * face.sizes
    values, rise = face.visit(face.lowest.x + move, face.lowest)
    if rise == np.inf or (here := _differentiated(face, values)) is None:
        return
    # A first step as long as that move would land on the kink again.
    inverse = np.eye(n) * GROWTH * FIRST_LENGTH / (largest(here.gradient) or 1.0)
    falls = deque([np.inf], maxlen=2 * n + 2)
    for _ in range(ITERATIONS * n):
        found = _line_search(face, here, -inverse @ here.gradient)
        if found is None:
            break
        s, q = (found.values.x - here.values.x) / face.sizes, found.gradient - here.gradient
        falls.append(-here.gradient @ s)
        here = found
        if ACCEPTABLE * sum(falls) <= face.worthwhile or not s @ q > 0:
            break
        turn = np.eye(n) - np.outer(s, q) / (s @ q)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ q)
    else:
        face.cut_short = True
    face.offer(here.values)


def _line_search(face: Face, here: _Iterate, direction: Array) -> _Iterate | None:
    """A point that meets both conditions, or the first at the edge of the room."""
    slope, room = here.gradient @ direction, face.room(direction, here.values)
    short, long, length = 0.0, np.inf, min(1.0, room)
    for _ in range(BISECTIONS if slope < 0 < room else 0):
        values, rise = face.visit(here.values.x + length * direction * face.sizes, here.values)
        trial = _differentiated(face, values) if rise < ARMIJO * length * slope else None
        if trial is None:
            long = length
        elif trial.gradient @ direction < WOLFE * slope and length < room:
            short = length
        else:
            return trial
        length = min(2 * short, room) if long == np.inf else (short + long) / 2
    return None


def _differentiated(face: Face, values: Values) -> _Iterate | None:
    problem, gradient = face.model.problem, np.zeros(face.model.n)
    if problem.differenced:
        # The run's own differences take a kink for noise, and lengthen their steps across it.
        steps = np.where(values.x + STEP * face.sizes <= problem.upper, STEP, -STEP)
        for j in np.flatnonzero(face.free):
            x = values.x.copy()
            x[j] += steps[j] * face.sizes[j]
            gradient[j] = face.visit(x, values)[1] / steps[j]
    elif (point := problem.differentiate(values, face.sizes, Accuracy.FORWARD)) is None:
        return None
    else:
        gradient = (point.gradient + point.jacobian.T @ face.multipliers) * face.sizes
    finite = np.isfinite(gradient).all()
    return _Iterate(values, face.projected(gradient * face.free)) if finite else None
