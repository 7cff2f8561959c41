"""Plain forward differences for a Jacobian that is worth having only if it is sparse.

It serves a model, and never a verdict, so its steps are not refined and its pattern not watched.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .._linalg.matrices import EPS, Array, Matrix
from .pattern_watch import PatternWatch
from .sparsity import ColouredLayout, DenseLayout, Layout
from .stencils import Stencil

#: A matrix that takes more calls than this is not worth them.
MOST_COLOURS = 50


class SparseDifferences:
    def __init__(self, fun: Callable[[Array], Array], lower: Array, upper: Array) -> None:
        self._evaluate, self._bounds = partial(map, fun), (lower, upper)
        self._layout: Layout | None = None

    def jacobian(self, x: Array, value: Array, typical: Array) -> Matrix | None:
        stencil = Stencil(self._evaluate, DenseLayout(), x, value, *self._bounds)
        if self._layout is None:
            self._layout = PatternWatch(np.random.default_rng(0)).detect(stencil, typical)
        layout, every = self._layout, np.ones(x.size, dtype=bool)
        if not isinstance(layout, ColouredLayout) or layout.cost(every) > MOST_COLOURS:
            return None
        step = EPS**0.5 * np.maximum(typical, abs(x))
        slope = stencil._replace(layout=layout).difference(step, ~every, every).slope
        return layout.matrix(slope) if np.isfinite(slope).all() else None
