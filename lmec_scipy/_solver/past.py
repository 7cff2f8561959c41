"""All that the verdict knows of a run's past."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .runaway import Level
from .standard_form import Point

#: A miss is a jump only over a step this short. Smooth models level off too, as past a peak.
LONGEST_JUMP = 1e-2


class Rejections(NamedTuple):
    """What the rejected steps from a point have shown."""

    number: int = 0
    #: By how much the last one missed its prediction, and its length.
    miss: float = 0.0
    length: float = 0.0
    #: A miss that shorter steps did not lessen: the cost jumps by this much nearby.
    jump: float = 0.0

    def nearby(self, moved: float) -> Rejections:
        """What still holds after a move: all but their number, within the last step's length."""
        return self._replace(number=0) if moved < self.length else Rejections()

    def after(self, miss: float, length: float) -> Rejections:
        """A smooth function's miss falls with the step's square, and a kink's with the step."""
        short = length < min(self.length, LONGEST_JUMP)
        level = short and self.miss * (length / self.length) ** 0.5 < miss < np.inf
        return Rejections(self.number + 1, miss, length, miss if level else self.jump)


class Past(NamedTuple):
    #: An earlier point, which shows the curvature of a scalar objective.
    secant: Point | None = None
    rejections: Rejections = Rejections()
    #: Where the cost levelled off, if it has.
    level: Level | None = None
