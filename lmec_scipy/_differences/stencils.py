"""The difference formulas, for steps that are given, inside the bounds.

A second-order difference is the parabola through three points: central where there is room, and
one-sided elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .sparsity import ColouredLayout, DenseLayout, Evaluate

COMPLEX_STEP = 1e-20  # nothing cancels, so any step this small is exact


class Site(NamedTuple):
    """A point, its values, and the sizes of its variables."""

    x: np.ndarray
    value: np.ndarray
    size: np.ndarray
    short_length: np.ndarray | None  # measured lengths of curvature, if any is far below its size

    @property
    def length(self) -> np.ndarray:
        """How far each variable must move to change its slopes by as much as they are."""
        return self.size if self.short_length is None else np.minimum(self.size, self.short_length)

    def distance(self, other: np.ndarray) -> float:
        return float(np.max(abs(self.x - other) / self.length))


class Estimate(NamedTuple):
    """First and second derivatives for each entry; the rest is for each column."""

    slope: np.ndarray
    bend: np.ndarray  # zero in forward columns
    step: np.ndarray
    gain: np.ndarray  # error of the slope for unit noise
    second: np.ndarray  # which columns are of second order


class Stencils:
    """Probes a function. The `layout` is replaced when a pattern is found, or widens."""

    def __init__(
        self,
        evaluate: Evaluate,
        lower: np.ndarray,
        upper: np.ndarray,
        layout: DenseLayout | ColouredLayout,
    ) -> None:
        self.evaluate, self.lower, self.upper, self.layout = evaluate, lower, upper, layout
        self.every = np.ones(lower.size, dtype=bool)
        self.rng = np.random.default_rng(0)

    def direction(self, site: Site, length: np.ndarray) -> np.ndarray:
        """A generic step of about this length, away from zero."""
        return np.copysign(length * self.rng.uniform(0.5, 1.0, length.size), site.x)

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return within(x, step, self.lower, self.upper)

    def merge(self, old: Estimate, new: Estimate, columns: np.ndarray) -> Estimate:
        """`old`, with these columns from `new`."""
        entries = self.layout.spread(columns)
        masks = entries, entries, columns, columns, columns
        return Estimate(*map(np.where, masks, new, old))

    def complex_step(self, site: Site) -> Estimate:
        x, step = site.x, COMPLEX_STEP * site.size
        change = self.layout.changes(self.evaluate, x, site.value, x + 1j * step, self.every)
        slope = change.imag / self.layout.spread(step)
        return Estimate(slope, np.zeros(slope.shape), step, np.zeros(x.size), ~self.every)

    def parabolas(self, site: Site, step: np.ndarray, columns: np.ndarray) -> Estimate:
        """Difference the chosen columns to second order."""
        return self.difference(site, step, self.every, columns)

    def difference(
        self, site: Site, step: np.ndarray, second: np.ndarray, columns: np.ndarray
    ) -> Estimate:
        """Difference the chosen columns; a side that is not finite is closed like a bound."""
        x, layout = site.x, self.layout
        estimate, side = self._attempt(site, step, second, columns, self.lower, self.upper)
        if side is None:
            return estimate
        lower, upper = np.where(side < 0, x, self.lower), np.where(side > 0, x, self.upper)
        again = (side != 0) & (lower < upper)
        if again.any():
            lower, upper = np.where(again, lower, self.lower), np.where(again, upper, self.upper)
            retry = self._attempt(site, step, second, again, lower, upper)[0]
            estimate = self.merge(estimate, retry, again)
        good = layout.spread(layout.column_sums(~np.isfinite(estimate.slope)) == 0)
        return estimate._replace(
            slope=np.where(good, estimate.slope, np.nan), bend=np.where(good, estimate.bend, 0.0)
        )

    def _attempt(
        self,
        site: Site,
        step: np.ndarray,
        second: np.ndarray,
        columns: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> tuple[Estimate, np.ndarray | None]:
        """The estimate and, if any probe is not finite, the side on which each column failed."""
        x, value, size, _ = site
        layout, spread = self.layout, self.layout.spread
        outward = np.copysign(step, x)
        near = within(x, outward, lower, upper)
        both = second & columns
        if curved := both.any():
            # A step longer than the variable stays on its side of zero, where logarithms end.
            central = (x - step >= lower) & (x + step <= upper) & (step < size)
            far = x - outward
            if not central.all():
                far = np.where(central, far, within(x, 2 * outward, lower, upper))
                near = np.where(both & ~central, x + (far - x) / 2, near)
            both &= (near != x) & (near != far)  # a box may hold only two numbers
            near = np.where(near == x, far, near)
            far_change = layout.changes(self.evaluate, x, value, far, both)
        change = layout.changes(self.evaluate, x, value, near, columns)

        a = near - x
        taken = abs(a)
        slope, bend, gain = change / spread(a), np.zeros(change.shape), 2**0.5 / taken
        if curved:  # the parabola through the offsets 0, a and b
            b = far - x
            bend = np.where(spread(both), 2 * (far_change / spread(b) - slope) / spread(b - a), 0)
            slope = slope - bend * spread(a / 2)
            gain = np.where(both, np.where(central, 0.5**0.5, 6.5**0.5) / taken, gain)
        estimate = Estimate(slope, bend, taken, gain, both)
        if np.isfinite(slope).all():
            return estimate, None
        side = np.sign(a) * (layout.column_sums(~np.isfinite(change)) > 0)
        if curved:
            side = np.where(layout.column_sums(~np.isfinite(far_change)) > 0, np.sign(b), side)
        return estimate, side


def within(x: np.ndarray, step: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`x + step`, turned round, and shortened if need be, where that would leave the bounds."""
    wanted = x + step
    ahead = np.minimum(np.maximum(wanted, lower), upper)
    if (fits := ahead == wanted).all():
        return ahead
    behind = np.minimum(np.maximum(x - step, lower), upper)
    return np.where(fits | (abs(ahead - x) >= abs(behind - x)), ahead, behind)
