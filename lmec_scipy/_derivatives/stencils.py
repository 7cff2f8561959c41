"""The difference formulas, for steps that are given, inside the bounds.

A second-order difference is the parabola through three points: central where there is room, and
one-sided elsewhere.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.matrices import Array
from .sparsity import Evaluate, Layout


class Estimate(NamedTuple):
    """First and second derivatives for each entry, and the step of each column."""

    slope: Array
    #: Zero in forward columns; None if all are.
    second: Array | None
    step: Array
    #: Which columns are of second order.
    central: Array


class Stencil(NamedTuple):
    """A function around one point."""

    evaluate: Evaluate
    layout: Layout
    x: Array
    value: Array
    lower: Array
    upper: Array

    def moved(self, step: Array) -> Array:
        return within(self.x, step, self.lower, self.upper)

    def complex_step(self, step: Array) -> Estimate:
        every = np.ones(step.size, dtype=bool)
        change = self.layout.changes(self.evaluate, self.x, self.value, self.x + 1j * step, every)
        return Estimate(change.imag / self.layout.spread(step), None, step, every)

    def difference(self, step: Array, central: Array, columns: Array) -> Estimate:
        """Difference the chosen columns; a side that is not finite is closed like a bound."""
        estimate, side = self._attempt(step, central & columns, columns)
        if side is None:
            return estimate
        lower, upper = (
            np.where(side < 0, self.x, self.lower),
            np.where(side > 0, self.x, self.upper),
        )
        if (again := (side != 0) & (lower < upper)).any():
            lower, upper = np.where(again, lower, self.lower), np.where(again, upper, self.upper)
            retry, _ = self._replace(lower=lower, upper=upper)._attempt(
                step, central & again, again
            )
            estimate = self.merge(estimate, retry, again)
        undefined = self.layout.spread(self.layout.column_sums(~np.isfinite(estimate.slope)) > 0)
        return estimate._replace(slope=np.where(undefined, np.nan, estimate.slope))

    def merge(self, old: Estimate, new: Estimate, columns: Array) -> Estimate:
        """`old`, whose entries are overwritten, with these columns from `new`."""
        entries, second = self.layout.spread(columns), old.second
        np.copyto(old.slope, new.slope, where=entries)
        if new.second is not None:
            second = np.zeros_like(old.slope) if second is None else second
            np.copyto(second, new.second, where=entries)
        step, central = (np.where(columns, a, b) for a, b in zip(new[2:], old[2:], strict=True))
        return Estimate(old.slope, second, step, central)

    def _attempt(
        self, step: Array, central: Array, columns: Array
    ) -> tuple[Estimate, Array | None]:
        """The estimate and, if any probe is not finite, the side on which each column failed."""
        x, layout = self.x, self.layout
        outward = np.copysign(step, x)
        near, second = self.moved(outward), None
        if np.count_nonzero(central):
            # A step longer than the variable stays on its side of zero, where logarithms end.
            both = (x - step > self.lower) & (x + step < self.upper) & ((step < abs(x)) | (x == 0))
            far = np.where(both, x - outward, self.moved(2 * outward))
            half = x + (far - x) / 2
            central = central & (both | ((half != x) & (half != far)))  # A box may be that narrow.
            near = np.where(central & ~both, half, near)
            second = layout.changes(self.evaluate, x, self.value, far, central)
        slope, a = layout.changes(self.evaluate, x, self.value, near, columns), near - x
        # A sum shows any entry that is not finite.
        if second is None and abs(np.add.reduce(slope, None)) < np.inf:
            slope /= layout.spread(a)
            return Estimate(slope, None, abs(a), central), None
        failed = np.sign(a) * ~np.isfinite(layout.column_sums(slope))
        slope /= layout.spread(a)
        if second is not None:  # The parabola through the offsets 0, a and b.
            b = np.where(central, far - x, 2 * a)
            failed = np.where(np.isfinite(layout.column_sums(second)), failed, np.sign(b))
            second /= layout.spread(b)
            second -= slope
            second *= layout.spread(2 * central / (b - a))
            slope -= second * layout.spread(a / 2)
        return Estimate(slope, second, abs(a), central), failed if failed.any() else None


def within(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """`x + step`, turned round, and shortened if need be, to stay short of the bounds."""
    wanted = x + step
    fits = (lower < wanted) & (wanted < upper)
    if np.count_nonzero(fits) == x.size:
        return wanted
    roomier = np.where(upper - x >= x - lower, upper, lower)
    halfway = x / 2 + roomier / 2
    turned = x + np.copysign(step, roomier - x)
    turned = np.where((lower < turned) & (turned < upper), turned, halfway)
    return np.where(fits, wanted, np.where(turned == x, roomier, turned))


def generic_step(rng: np.random.Generator, x: Array, length: Array) -> Array:
    """A random step of about this length, away from zero."""
    return np.copysign(length * rng.uniform(0.5, 1.0, length.size), x)
