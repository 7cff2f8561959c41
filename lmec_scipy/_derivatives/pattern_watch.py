"""Detect the pattern of a Jacobian, and widen it when an entry appears that it lacks."""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import EPS, Array
from .intervals import MARGIN
from .sparsity import REACH, ColouredLayout, DenseLayout, Layout, find_pattern
from .stencils import Estimate, Stencil, generic_step, within

#: With fewer values a dense Jacobian is no burden.
FEW_ROWS = 5
#: The relative step of a central difference, and the error of a slope that is no cause for alarm.
STEP = EPS ** (1 / 3)


class PatternWatch:
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        #: Misses that no new entry explained.
        self._excused: Array | float = 0.0

    def detect(self, stencil: Stencil, size: Array) -> Layout:
        """Search at a generic point, where no entry is zero by chance."""
        x, bounds = stencil.x, (stencil.lower, stencil.upper)
        reaches = REACH * np.maximum(size, 1.0), STEP * size
        for reach in reaches if stencil.value.size >= FEW_ROWS else ():
            reach = np.minimum(reach, stencil.upper / 4 - stencil.lower / 4)
            base = stencil.moved(generic_step(self._rng, x, reach))
            to = within(base, generic_step(self._rng, x, reach), *bounds)
            at_base, at_end = stencil.evaluate([base, to])
            if np.isfinite(at_base).all() and np.isfinite(at_end).all():
                pattern = find_pattern(stencil.evaluate, base, at_base, to, self._rng)
                return DenseLayout() if pattern is None else ColouredLayout(pattern)
        return DenseLayout()

    def widened(
        self, stencil: Stencil, estimate: Estimate, noise: Array, size: Array
    ) -> Layout | None:
        """Check a Jacobian in two evaluations, and return a wider layout if it needs one."""
        if not isinstance(stencil.layout, ColouredLayout):
            return None
        miss = self._miss(stencil, estimate, noise, size)
        if not miss.any():
            return None
        known = stencil.layout.pattern
        for sign in 1, -1:
            to = stencil.moved(sign * generic_step(self._rng, stencil.x, REACH * size))
            found = find_pattern(stencil.evaluate, stencil.x, stencil.value, to, self._rng)
            if found is None:
                return DenseLayout()
            if (wider := known + found).nnz > known.nnz:
                return ColouredLayout(wider)
        self._excused = self._excused + MARGIN * miss
        return None

    def _miss(self, stencil: Stencil, estimate: Estimate, noise: Array, size: Array) -> Array:
        """By how much each row's slope along a line misses the Jacobian's; zero if expected."""
        x, layout = stencil.x, stencil.layout
        line = stencil.moved(generic_step(self._rng, x, 2 * STEP * size)) - x
        near, far = (each - stencil.value for each in stencil.evaluate([x + line / 2, x + line]))
        miss = abs(4 * near - far - layout.matrix(estimate.slope) @ line)
        error = (
            layout.spread_rows(noise)
            / layout.spread(np.maximum(estimate.step, STEP**2 * size))
            * (estimate.slope != 0)
        )
        error += STEP * abs(estimate.slope)
        allowed = MARGIN * (layout.matrix(error) @ abs(line) + noise) + abs(far - 2 * near)
        return np.where((miss > allowed + self._excused) & (miss < np.inf), miss, 0.0)
