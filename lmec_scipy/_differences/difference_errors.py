"""How far off a difference is likely to be.

With noise s in the values, a step h leaves an error of about

    forward:       s / h + h |f''| / 2
    second order:  s / h + h² |f'''| / 6

The first term is the rounding and the second the truncation. Each is guessed from the Jacobian
itself, until s or f''' has been measured.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .noise import measure_noise
from .stencils import Estimate, Site, Stencils
from .step_rule import LONGEST, WIDER, StepRule

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
MARGIN = 10.0  # estimates disagree when they differ by this many expected errors
LOST = 1e3  # a change of fewer noise levels than this gives too few digits
RUNG = 30.0  # factor by which a step that was lost grows, or shrinks back
INSET = 1e-2  # noise is measured this many lengths off a bound, since roots and logs end there
SHARPEST = 100.0  # a guessed length of curvature is at least the variable's size over this


class ThirdDerivatives(NamedTuple):
    """f''' / 6 for each entry, as measured at `x`."""

    x: np.ndarray
    value: np.ndarray
    error: np.ndarray


class ErrorModel:
    def __init__(self, stencils: Stencils, rule: StepRule) -> None:
        self._stencils, self._rule = stencils, rule
        self.noise: np.ndarray | float = 0.0
        self.third: ThirdDerivatives | None = None
        self._measured_among: np.ndarray | None = None  # magnitudes when the noise was measured

    def measure(self, site: Site, estimate: Estimate) -> bool:
        """Measure the noise, and say whether there is far more than rounding explains."""
        stencils, lower, upper = self._stencils, self._stencils.lower, self._stencils.upper
        # The whole table spans about one step, so that curvature does not pass for noise.
        spacing = np.maximum(self._rule.usual(site), estimate.step / WIDER)
        line = stencils.direction(site, spacing)
        inset = np.minimum(INSET * site.length, upper / 4 - lower / 4)
        start = site.x + inset * (site.x == lower) - inset * (site.x == upper)
        self.noise = measure_noise(stencils.evaluate, start, line, lower, upper)
        self._measured_among = self._magnitude(site, estimate) + TINY
        return np.sum(self.noise) > LOST * self._rule.precision * self._measured_among.sum()

    def forget(self) -> bool:
        """Drop the measurements, and say whether the noise was among them."""
        measured = self._measured_among is not None
        self.noise, self.third, self._measured_among = 0.0, None, None
        return measured

    def third_near(self, site: Site, distance: float = LONGEST) -> ThirdDerivatives | None:
        """The measured third derivatives, if they still hold here."""
        return self.third if self.third and site.distance(self.third.x) < distance else None

    def _magnitude(self, site: Site, estimate: Estimate) -> np.ndarray:
        """The size of the terms of each value, which may cancel in it."""
        slopes = self._stencils.layout.matrix(np.fmax(abs(estimate.slope), 0))
        return abs(site.value) + slopes @ abs(site.x)

    def rounding_level(self, site: Site, estimate: Estimate) -> np.ndarray:
        """The noise of each value that rounding alone explains."""
        return self._rule.precision / 4 * self._magnitude(site, estimate) + TINY

    def noise_level(self, site: Site, estimate: Estimate) -> np.ndarray:
        level, among = self.rounding_level(site, estimate), self._measured_among
        if among is None:
            return level
        # Noise measured among much larger values must not excuse errors here.
        fade = np.minimum(MARGIN * self._magnitude(site, estimate) + TINY, among) / among
        return np.maximum(level, self.noise * fade)

    def signal(self, site: Site, estimate: Estimate) -> np.ndarray:
        """The change that each column's step made, in noise levels."""
        layout = self._stencils.layout
        level = layout.spread_rows(self.noise_level(site, estimate))
        return layout.column_peaks(self._steepest(estimate) / level) * estimate.step

    def _steepest(self, estimate: Estimate) -> np.ndarray:
        """At a stationary point the probes have larger slopes than the point itself."""
        step = self._stencils.layout.spread(estimate.step)
        return abs(estimate.slope) + abs(estimate.bend) * step

    def touched(self, estimate: Estimate) -> np.ndarray:
        """Entries that feel the noise: those that changed, or all of a column if none did."""
        layout = self._stencils.layout
        changed = (estimate.slope != 0) | (estimate.bend != 0)
        return changed | layout.spread(layout.column_sums(changed) == 0)

    def rounding(self, site: Site, estimate: Estimate) -> np.ndarray:
        """The error that noise leaves in each entry."""
        layout = self._stencils.layout
        level = layout.spread_rows(self.noise_level(site, estimate))
        probes = layout.spread(self._rule.precision / 4 * (abs(site.x) + estimate.step))
        return np.maximum(level, self._steepest(estimate) * probes) * layout.spread(estimate.gain)

    def truncation(
        self, site: Site, estimate: Estimate, previous: tuple[Site, Estimate] | None
    ) -> np.ndarray:
        """The error that curvature leaves in each entry; with its sign, if it was measured."""
        spread = self._stencils.layout.spread
        step, measured = spread(estimate.step), self.third_near(site)
        third = measured.value if measured else self._guessed_third(site, estimate)
        if estimate.second.all():
            return third * step**2
        turn = abs(estimate.slope)  # the change of the slope over one length
        if previous and previous[1].slope.shape == turn.shape:
            # Forward differences see no curvature, but two nearby Jacobians do.
            moved = max(site.distance(previous[0].x), self._rule.precision**0.5)
            if moved < 1:
                turn = np.fmax(turn, abs(estimate.slope - previous[1].slope) / moved)
        forward = turn * step / spread(2 * site.length)
        return np.where(spread(estimate.second), third * step**2, forward)

    def _guessed_third(self, site: Site, estimate: Estimate) -> np.ndarray:
        """Each derivative is taken to exceed the last by the same factor."""
        layout, spread = self._stencils.layout, self._stencils.layout.spread
        slope, bend, length = abs(estimate.slope), abs(estimate.bend), site.length
        rate = layout.column_sums(bend) / (layout.column_sums(slope) + TINY)
        third = bend * spread(np.maximum(np.minimum(rate, SHARPEST / site.size), 1 / length)) / 6
        # At an inflection there is no bend to go by.
        usual = np.minimum(self._rule.usual(site) / estimate.step, 1.0)
        third += slope * spread(usual / length) ** 2 / 6
        # An enlarged step agreed with the one before it, to that one's rounding error.
        limit = RUNG * self.rounding(site, estimate) / spread(estimate.step) ** 2
        return np.where(spread(self._rule.enlarged(site)), np.minimum(third, limit), third)

    def agree(self, site: Site, short: Estimate, long: Estimate) -> np.ndarray:
        """The columns in which a longer step gives the same slopes, to the shorter one's error."""
        layout = self._stencils.layout
        error = self.rounding(site, short) + self.rounding(site, long)
        error += abs(long.bend) * layout.spread(short.step * ~short.second)
        return layout.column_sums(~(abs(long.slope - short.slope) <= MARGIN * error)) == 0
