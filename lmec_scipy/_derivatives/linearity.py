"""Whether the last differences still hold at a new point, as those of a linear function do.

A slope that was differenced with a step h, from values with noise N, is off by up to 2 N / h. So it
predicts the change over a move s to within 2 N (1 + Σ |s_j| / h_j). The first move tests that at no
cost, and most functions fail there. A function may be straight along that line alone, so at each
point one call tests a random direction, with steps as short as a new Jacobian's.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._linalg.matrices import EPS, Array
from .intervals import MARGIN
from .stencils import Estimate, Stencil


class Linearity:
    def __init__(self, count: int) -> None:
        self._count = count
        #: False for good once a move has shown a curve, or there is another doubt.
        self.possible = True
        self._held = False

    @cached_property
    def _direction(self) -> Array:
        return np.random.default_rng(0).uniform(0.5, 1.0, self._count)

    def holds(
        self, old: Stencil, new: Stencil, estimate: Estimate, noise: Array, step: Array
    ) -> bool:
        """`noise` is that of the values at `new`, and `step` what its differences would take."""
        jacobian = old.layout.matrix(estimate.slope)
        if not self._held:
            move, change = new.x - old.x, new.value - old.value
            allowed = MARGIN * (1 + abs(move).dot(1 / estimate.step)) * (noise + EPS * abs(change))
            self.possible = _within(change - jacobian.dot(move), allowed)
        if self.possible:
            near = new.moved(np.copysign(step * self._direction, new.x))
            (value,) = new.evaluate([near])
            # The errors of the columns are independent, so they add up as their squares do.
            allowed = 2 * (1 + self._count**0.5) * noise
            self._held = _within(value - new.value - jacobian.dot(near - new.x), allowed)
        return self._held


def _within(miss: Array, allowed: Array) -> bool:
    return bool(np.count_nonzero(abs(miss) <= allowed) == miss.size)
