"""Whether the last differences still hold at a new point, as those of a linear function do.

A slope that was differenced with a step h, from values with noise N, is off by up to 2 N / h. So it
predicts the change over a move s to within 2 N (1 + Σ |s_j| / h_j). The way from the last point is
a test that costs nothing. A function may be straight along that line alone, so one call then tests
a random direction, with steps as short as a new Jacobian's.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._linalg.matrices import EPS, Array
from .intervals import MARGIN
from .stencils import Estimate, Stencil, generic_step


class Linearity:
    def __init__(self) -> None:
        #: False once a move has shown a curve, so that most functions are tested only once.
        self.possible = True

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def holds(
        self, old: Stencil, new: Stencil, estimate: Estimate, noise: Array, step: Array
    ) -> bool:
        """`noise` is that of the values at `new`, and `step` what its differences would take."""
        jacobian, move = old.layout.matrix(estimate.slope), new.x - old.x
        change, steps = new.value - old.value, 1 + abs(move).dot(1 / estimate.step)
        allowed = MARGIN * steps * (noise + EPS * abs(change))
        self.possible = _within(change - jacobian.dot(move), allowed)
        if not self.possible:
            return False
        near = new.moved(generic_step(self._rng, new.x, step))
        (value,) = new.evaluate([near])
        # The errors of the columns are independent, so they add up as their squares do.
        miss = value - new.value - jacobian.dot(near - new.x)
        return _within(miss, 2 * noise * (1 + step.size**0.5))


def _within(miss: Array, allowed: Array) -> bool:
    return np.count_nonzero(abs(miss) <= allowed) == miss.size
