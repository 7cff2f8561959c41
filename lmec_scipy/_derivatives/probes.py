"""The calls that differences make: counted, spread over the workers, and kept inside a region."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .protocol import Budget

#: Points handed to the workers at once.
BATCH = 64


class Probes(NamedTuple):
    """`inside`, if there is one, says where `fun` should be called."""

    fun: Callable[[Array], Array]
    budget: Budget
    workers: Callable[..., Any] = map
    inside: Callable[[Array], bool] | None = None

    def around(self, x: Array, value: Array, points: Iterable[Array]) -> Iterator[Array]:
        """The values at points near x, where `fun` is `value`."""
        if self.workers is map and self.inside is None:
            for point in points:
                self.budget.spend(1)
                yield self.fun(point)
            return
        points = iter(points)
        while batch := list(islice(points, BATCH)):
            allowed = [self._allowed(x, point.real) for point in batch]
            self.budget.spend(sum(allowed))
            values = iter(self.workers(self.fun, list(compress(batch, allowed))))
            yield from (next(values) if each else np.nan * value for each in allowed)

    def _allowed(self, x: Array, point: Array) -> bool:
        """A point outside gets NaN, which sends the difference to the other side of x.

        Where that side is outside too, as at a corner, there is no other way to the slope.
        """
        return self.inside is None or self.inside(point) or not self.inside(2 * x - point)
