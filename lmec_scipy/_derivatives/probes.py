"""The calls that differences make: counted, spread over the workers, and kept inside a region."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import compress, islice
from typing import Any, NamedTuple

import numpy as np

from .._linalg.matrices import GROUP_SIZE, Array
from .protocol import Budget

#: Points handed to the workers at once.
BATCH = 64


class Probes(NamedTuple):
    fun: Callable[[Array], Array]
    budget: Budget
    #: `fun` for each row of an array, with less overhead.
    table: Callable[[Array], Array] | None = None
    #: A map.
    workers: Callable[..., Any] = map
    #: Whether `fun` should be called at a point.
    inside: Callable[[Array], bool] | None = None

    def around(self, x: Array, value: Array, points: Iterable[Array]) -> Iterable[Array]:
        """The values at points near x, where `fun` is `value`."""
        if self.workers is not map or self.inside is not None:
            return self._in_batches(x, value, iter(points))
        if self.table and type(points) is np.ndarray and value.size <= GROUP_SIZE:
            self.budget.spend(points.shape[0])
            return self.table(points)
        return self._one_by_one(points)

    def _one_by_one(self, points: Iterable[Array]) -> Iterator[Array]:
        for point in points:
            self.budget.spend(1)
            yield self.fun(point)

    def _in_batches(self, x: Array, value: Array, points: Iterator[Array]) -> Iterator[Array]:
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
