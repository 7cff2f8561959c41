"""The one rule for a difference step, after Shi, Xie, Xuan and Nocedal (2022).

With noise N in the values, a step h leaves an error of about

    forward:  2 N / h + h f'' / 2,        central:  N / h + h² f''' / 6.

A central difference shows f'' but not f''', which is taken as f'' / L. The length L is how far the
variable must move for f'' to change the slope, or the value, by as much as it is. The best central
step is then (3 N L / f'')^(1/3). All of these are norms over the rows that a column touches.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .stencils import Estimate, Stencil

TINY = float(np.finfo(float).tiny)
#: A difference is told from noise, or from another difference, at this many expected errors.
MARGIN = 10.0


class Columns(NamedTuple):
    """What an estimate shows of each column."""

    step: Array
    slope: Array
    #: Zero where the second difference is within the noise.
    second: Array
    noise: Array
    length: Array

    @property
    def signal(self) -> Array:
        """The change that the step made, in noise levels."""
        return (self.slope + self.second * self.step) * self.step / self.noise

    @property
    def best_step(self) -> Array:
        """Infinite where no second difference shows. It always leaves one that does."""
        balanced = np.cbrt(3 * self.noise * self.length / self.second)
        return np.maximum(balanced, np.sqrt(2 * MARGIN * self.noise / self.second))


def columns_of(stencil: Stencil, estimate: Estimate, noise: Array, size: Array) -> Columns:
    layout, step = stencil.layout, estimate.step
    slope, touched = layout.column_norms(estimate.slope), estimate.slope != 0
    if estimate.second is None:
        level = layout.column_norms(touched, noise) + TINY
        return Columns(step, slope, np.zeros(step.size), level, size)
    touched |= estimate.second != 0
    level = layout.column_norms(touched, noise) + TINY
    second = layout.column_norms(estimate.second)
    second = np.where(second * step**2 > MARGIN * level, second, 0.0)
    value = layout.column_norms(touched, stencil.value)
    length = np.fmin(np.maximum(slope / second, np.sqrt(value / second)), size)
    return Columns(step, slope, second, level, np.maximum(length, step))


def agree(stencil: Stencil, short: Estimate, long: Estimate, noise: Array) -> Array:
    """The columns in which a longer step gives the same slopes, to the shorter one's error."""
    layout, gap = stencil.layout, long.slope - short.slope
    error = MARGIN * layout.column_norms(gap != 0, noise) / short.step
    return layout.column_norms(gap) <= error
