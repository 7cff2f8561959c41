"""Plain forward differences for a Jacobian that is worth having only if it is sparse.

It serves a model, and never a verdict, so its steps are not refined. A search for its pattern takes
a hundred calls or more, so a few likely patterns are tried first. One more call, along a random
direction, shows whether a pattern holds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from .._linalg.matrices import EPS, ROUNDINGS, Array, Matrix, norm
from .pattern_watch import PatternWatch
from .sparsity import ColouredLayout, DenseLayout
from .stencils import Stencil, generic_step

#: A matrix that takes more calls than this is not worth them.
MOST_COLOURS = 50
#: A pattern holds if it misses less than this share of the change along a random direction.
#: That is far above a difference's error, and far below the miss at which a Hessian is stale.
MISS = 1e-3


class SparseDifferences:
    def __init__(self, fun: Callable[[Array], Array], lower: Array, upper: Array) -> None:
        self._evaluate, self._bounds = partial(map, fun), (lower, upper)
        self._layout: ColouredLayout | None = None
        #: The entries that a guess found. They are coloured only if they are needed again.
        self._found: Matrix | None = None
        self._rng = np.random.default_rng(0)

    def jacobian(
        self, x: Array, value: Array, typical: Array, guesses: Iterable[Matrix], search: bool
    ) -> Matrix | None:
        """On the last pattern, the first of the `guesses` that holds, or else by a `search`."""
        stencil = Stencil(self._evaluate, DenseLayout(), x, value, *self._bounds)
        step = EPS**0.5 * np.maximum(typical, abs(x))
        probe = stencil.moved(generic_step(self._rng, x, step))
        change = next(iter(self._evaluate([probe]))) - value

        def on(layout: ColouredLayout) -> Matrix | None:
            every = np.ones(x.size, dtype=bool)
            if layout.cost(every) > MOST_COLOURS:
                return None
            slope = stencil._replace(layout=layout).difference(step, ~every, every).slope
            matrix = layout.matrix(slope)
            miss = (change - matrix @ (probe - x)) * typical
            allowed = MISS * norm(change * typical) + ROUNDINGS * norm(value * typical)
            return matrix if norm(miss) <= allowed else None

        if self._found is not None:
            self._layout, self._found = ColouredLayout(self._found), None
        if self._layout is not None and (matrix := on(self._layout)) is not None:
            return matrix
        for guess in guesses:
            if (matrix := on(ColouredLayout(guess))) is not None:
                matrix.eliminate_zeros()
                self._found = matrix
                return matrix
        found = PatternWatch(self._rng).detect(stencil, typical) if search else None
        self._layout = found if isinstance(found, ColouredLayout) else None
        return self._layout and on(self._layout)
