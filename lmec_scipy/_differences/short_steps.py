"""Find the steps that are too short, so that their effect drowns in the noise, and enlarge them."""

from __future__ import annotations

import numpy as np

from .difference_errors import EPS, LOST, RUNG, ErrorModel
from .stencils import Estimate, Site, Stencils
from .step_rule import LONGEST, StepRule

CLEAR = 1e6  # a step is enlarged until the change is this many noise levels...
AMPLE = 1e9  # ...and shrinks back once it is this many
SMALL = 1e-4  # a variable below this size may be small by accident
STRAIGHT = 0.02  # second over first difference, below which a change is no kink


class ShortSteps:
    """Where a variable proves small by accident, the site's size is raised in place."""

    def __init__(self, stencils: Stencils, rule: StepRule, errors: ErrorModel) -> None:
        self._stencils, self._rule, self._errors = stencils, rule, errors
        self._futile = ~stencils.every  # a longer step was tried, and showed no more
        self._size_tested = ~stencils.every

    def try_again(self) -> None:
        """Give the columns that were given up another chance."""
        self._futile[:] = False

    def mend(self, site: Site, estimate: Estimate) -> Estimate:
        signal = self._errors.signal(site, estimate)
        if self._rule.least_step.any():
            self._rule.least_step[signal > AMPLE] /= RUNG
        lost = signal < LOST
        self._futile &= lost
        if (lost := lost & ~self._futile).any():
            estimate, noisier = self.enlarge(site, estimate, lost, signal)
            if noisier:
                self._errors.measure(site, estimate)
                signal = self._errors.signal(site, estimate)
                estimate = self.enlarge(site, estimate, signal < LOST, signal)[0]
        if site.size.min() < SMALL and not self._rule.given:
            estimate = self._test_sizes(site, estimate)
        return estimate

    def enlarge(
        self, site: Site, estimate: Estimate, lost: np.ndarray, signal: np.ndarray
    ) -> tuple[Estimate, bool]:
        """Lengthen the lost steps, and say whether that showed more noise than was known.

        The longer differences are of second order, since the slope may really be zero.
        """
        stencils, rule, sums = self._stencils, self._rule, self._stencils.layout.column_sums
        longest = rule.longest(site)
        self._futile |= lost
        if (blank := lost & (signal == 0)).any():  # one call clears all the unused variables
            far = np.where(blank, stencils.moved(site.x, stencils.direction(site, longest)), site.x)
            if np.array_equal(next(stencils.evaluate([far])), site.value):
                lost = lost & ~blank

        step, noisier = estimate.step, False
        while (lost := lost & (step < longest)).any():
            step = np.clip(RUNG * step, np.maximum(rule.usual(site), EPS * ~(signal > 0)), longest)
            trial = stencils.parabolas(site, step, lost)
            agree = self._errors.agree(site, estimate, trial)
            # A straight line that the short step missed shows noise; a bent one may be a kink.
            bend, slope = sums(abs(trial.bend)), sums(abs(trial.slope))
            straight = (signal < LOST) & (bend * trial.step < STRAIGHT * slope)
            better = lost & (agree | straight)
            noisier |= bool((better & ~agree).any())
            estimate = stencils.merge(estimate, trial, better)
            signal = self._errors.signal(site, estimate)
            found = better & (signal >= LOST)
            rule.least_step[found] = step[found]
            rule.second |= found
            self._futile &= ~found
            lost &= np.isfinite(slope) & (signal < np.where(better, CLEAR, LOST))
        # A variable that needs a step longer than itself is small by accident.
        small = rule.least_step > site.size
        implied = np.minimum(rule.least_step / rule.precision ** (1 / 3), 1.0)
        rule.least_size[small] = site.size[small] = np.maximum(implied, site.size)[small]
        return estimate, noisier

    def _test_sizes(self, site: Site, estimate: Estimate) -> Estimate:
        """Give size 1 to small variables that allow it, if some rows may have missed their step."""
        stencils = self._stencils
        small = (site.size < SMALL) & ~self._size_tested
        if site.short_length is not None:  # these are known to be small by nature
            small &= site.short_length > SMALL
        if not small.any():
            return estimate
        faint = abs(estimate.slope) < LOST * self._errors.rounding(site, estimate)
        step = np.full(small.size, self._rule.precision ** (1 / 3))
        small &= (stencils.layout.column_sums(faint) > 0) & (estimate.step < step) & ~self._futile
        if not small.any():
            return estimate
        self._size_tested |= small
        # The first, modest step spares a variable that is really small a probe far out of range.
        for length in np.minimum(LONGEST * site.size, step), step:
            trial = stencils.parabolas(site, length, small)
            small &= self._errors.agree(site, estimate, trial)
        self._rule.least_size[small] = site.size[small] = 1.0
        return stencils.merge(estimate, trial, small)
