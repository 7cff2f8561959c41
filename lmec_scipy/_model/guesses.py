"""Starts on the data's own scales, for a model that came with none.

A parameter is most often a place on the x axis, a length along it or the inverse of one, a value
of y, or a pure number. Points are drawn from those kinds. The parameters that enter linearly need
no guess: each point gets their least-squares values (Golub and Pereyra, 1973). The best points are
then improved, by drawing one or two parameters again at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from .._linalg.matrices import ROUNDINGS, Array, norm
from .._run.spread import OTHER_SIGN, SEED, starts_for
from .data import Data
from .description import Description
from .predictors import numbers_in

#: The points that are drawn, and the best of those that become starts.
POINTS, STARTS = 100, 8
#: The new draws for each parameter of a start that is not linear, and the most for all of them.
REDRAWS, MOST_REDRAWS = 25, 150
#: Chance cannot find more parameters than these together, and only the first predictors are read.
MOST_PARAMETERS, MOST_PREDICTORS = 20, 5
#: Linearity is tested at this many points, since on a plateau every parameter seems linear.
WITNESSES = 6
#: A second difference is rounding below this share of the first. Single precision passes.
STRAIGHT = 1e-5


def guesses(description: Description, data: Data, spend: Callable[[], bool]) -> Iterator[Array]:
    """Starts for a fit of one data set, the most promising first. Each is made when asked for.

    `spend` is asked before each call of the model.
    """
    rng, parameters = np.random.default_rng(SEED), description.parameters
    free = np.flatnonzero(parameters.lower < parameters.upper)
    if not (0 < free.size <= MOST_PARAMETERS and data.y @ data.y < np.inf):
        return
    draws = _draws(description, data, POINTS + STARTS * MOST_REDRAWS, rng)
    screen = _Screen(description, free, draws[:POINTS], spend)
    others = np.setdiff1d(free, screen.linear)
    if not others.size:
        draws = draws[screen.defined[:1]]
    ranked = sorted(map(screen.projected, draws[:POINTS]), key=lambda pair: pair[0])
    spare, turns = iter(draws[POINTS:]), np.tile(range(others.size), REDRAWS)[:MOST_REDRAWS]
    for cost, point in ranked[:STARTS]:
        if cost == np.inf:
            return
        for first, draw in zip(turns, spare, strict=False):
            # A place and its width often stand side by side, and neither helps without the other.
            trial, changed = point.copy(), others[first : first + rng.integers(1, 3)]
            trial[changed] = draw[changed]
            if (found := screen.projected(trial))[0] < cost:
                cost, point = found
        yield point


def predictors_of(data: Data) -> list[Array]:
    """Each predictor that is numbers, and varies. One that has y's shape is laid out as y is."""
    parts = data.x if isinstance(data.x, tuple) else (data.x,)
    rows: list[Array] = []
    for entries in map(numbers_in, parts):
        if entries is None or not (entries.ndim and entries.size):
            continue
        entries = np.abs(entries) if entries.dtype.kind == "c" else entries
        if entries.shape[-len(data.shape) :] == data.shape:
            rows += list(entries.reshape(-1, *data.shape))
        else:
            rows.append(entries)
    ranges = (np.fmax.reduce(row, None) - np.fmin.reduce(row, None) for row in rows)
    varying = (row for row, span in zip(rows, ranges, strict=True) if 0 < span < np.inf)
    return list(islice(varying, MOST_PREDICTORS))


def _draws(description: Description, data: Data, count: int, rng: np.random.Generator) -> Array:
    """A row for each point. What falls outside the bounds is drawn within them instead."""
    parameters = description.parameters
    lower, upper, shape = parameters.lower, parameters.upper, (count, parameters.start.size)

    def decades(low: float, high: float) -> Array:
        signs = np.where(rng.random(shape) < OTHER_SIGN, -1.0, 1.0)
        return signs * 10 ** rng.uniform(low, high, shape)

    assert parameters.defaults is not None
    numbers = starts_for(count + 1, parameters.defaults, lower, upper)[1:]
    height = np.abs(data.y).max()
    kinds = [numbers, numbers, rng.choice(data.y, shape), height * decades(-1, 1)]
    of_x = [_of_x(row, data, decades, rng) for row in predictors_of(data)]
    if of_x:
        kinds += list(_one_of(np.array(of_x), rng, shape))
    draws = _one_of(np.array(kinds), rng, shape)
    return np.where((lower < draws) & (draws < upper), draws, numbers)


def _of_x(x: Array, data: Data, decades: Any, rng: np.random.Generator) -> list[Array]:
    values, wide = x[np.isfinite(x)], decades(-2, 0.3)
    span, shape = np.ptp(values), wide.shape
    places = features = rng.choice(values, shape)
    if x.shape == data.shape:  # A peak or a dip is where y is far from its median.
        y = np.abs(data.shaped(data.y) - np.median(data.y)) * np.isfinite(x)
        if (chances := np.nan_to_num(y).ravel() ** 2).any():
            features = rng.choice(x.ravel(), shape, p=chances / chances.sum())
    # A rate or a frequency, up to what the spacing of the points resolves.
    rates = decades(-0.3, np.log10(np.pi * np.unique(values).size)) / span
    sizes = np.abs(rng.choice(values[values != 0], shape)) * decades(-0.5, 1.5)
    lengths = span * wide
    return [places, features, lengths, np.abs(lengths), rates, np.abs(rates), sizes, 1 / sizes]


def _one_of(choices: Array, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """For each entry of the last two axes, a random one along the first."""
    picks = rng.integers(len(choices), size=shape)
    return np.take_along_axis(choices, np.broadcast_to(picks, choices[:1].shape), 0)[0]


class _Screen:
    """The cost at a point, once the `linear` parameters have their best values for it."""

    def __init__(
        self, description: Description, free: Array, points: Array, spend: Callable[[], bool]
    ) -> None:
        self._function, self._loss, self._spend = description.residuals, description.loss, spend
        self._misfits = description.noise.misfits
        self._lower, self._upper = description.parameters.lower, description.parameters.upper
        usable = (k for k, point in enumerate(points) if self._residuals(point) is not None)
        #: The first few of the points at which the model is defined.
        self.defined = list(islice(usable, WITNESSES))
        self.linear: list[int] = []
        for index in free:
            if self._is_linear(index, points[self.defined]):
                self.linear.append(index)

    def projected(self, point: Array) -> tuple[float, Array]:
        residuals = self._residuals(point)
        if residuals is None:
            return np.inf, point
        best, steps = (self._cost(residuals), point), self._steps(point)
        moved = [self._residuals(point + step) for step in np.diag(steps)[self.linear]]
        if not moved or any(each is None for each in moved):
            return best
        columns = np.array(moved).T - residuals[:, None]
        lengths = np.maximum(np.abs(columns).max(axis=0), np.finfo(float).tiny)
        solved = point.copy()
        shares = np.linalg.lstsq(columns / lengths, -self._misfits(residuals), rcond=STRAIGHT)[0]
        solved[self.linear] += shares / lengths * steps[self.linear]
        # On a bound at zero, a height would hide the other parameters from the solver.
        solved = np.where((self._lower < solved) & (solved < self._upper), solved, point)
        cost = self._cost(self._residuals(solved))
        return (cost, solved) if cost < best[0] else best

    def _is_linear(self, index: int, points: Array) -> bool:
        """Whether it moves the residuals in a straight line: alone, and with those found so far."""
        changed = False
        for point, other in zip(points, np.roll(points, 1, axis=0), strict=True):
            for indices in [[index], [*self.linear, index]][: 1 + bool(self.linear)]:
                step = np.zeros(point.size)
                step[indices] = (other - point)[indices]
                first, middle, last = (self._residuals(point + t * step) for t in (0, 0.5, 1))
                if first is None or middle is None or last is None:
                    return False
                change, bend = norm(last - first), norm(first - 2 * middle + last)
                if not bend <= STRAIGHT * change + ROUNDINGS * norm(first):
                    return False
                changed |= change > 0 and len(indices) == 1
        return changed

    def _steps(self, point: Array) -> Array:
        """Each parameter's own size, towards its farther bound and at most half of the way."""
        above, below = self._upper - point, point - self._lower
        sizes = np.minimum(np.where(point == 0, 1.0, np.abs(point)), np.maximum(above, below) / 2)
        return np.where(above >= below, sizes, -sizes)

    def _residuals(self, point: Array) -> Array | None:
        """None where the model is undefined. It may fail in any way at a point that is ours."""
        if not self._spend():
            return None
        try:
            residuals = np.asarray(self._function(np.clip(point, self._lower, self._upper)), float)
        except Exception:
            return None
        return residuals if residuals @ residuals < np.inf else None

    def _cost(self, residuals: Array | None) -> float:
        if residuals is None:
            return np.inf
        residuals = residuals if self._loss is None else self._loss(residuals).residuals
        return float(cost) if (cost := residuals @ residuals) < np.inf else np.inf
