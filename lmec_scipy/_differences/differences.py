"""Jacobians by finite differences, with steps that follow the function and stay in the bounds.

Differences start forward. `refine` makes them of second order, and then fits their steps to the
measured noise. This module decides what happens when; the parts are

    stencils           the formulas, for given steps
    step_rule          the step of each column
    difference_errors  the rounding and truncation that a step leaves
    line_check         a test of a whole Jacobian, in two evaluations
    short_steps        enlarges steps that drown in the noise
    long_steps         measures the length of curvature where steps overreach it
    fitted_steps       balances the two errors, once both are measured
    pattern_watch      detects a sparsity pattern, and keeps it true
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from .difference_errors import EPS, MARGIN, TINY, ErrorModel
from .fitted_steps import fit_steps
from .line_check import line_misses
from .long_steps import LongSteps
from .pattern_watch import PatternWatch
from .short_steps import ShortSteps
from .sparsity import ColouredLayout, DenseLayout
from .stencils import Estimate, Site, Stencils
from .step_rule import StepRule

__all__ = ["EPS", "MARGIN", "TINY", "Differences"]

BATCH = 64  # points handed to the workers at once
NEARBY = 1e-3  # relative distance within which a new fit of the steps would find nothing new


class Differences:
    """The Jacobian of `fun`, which is never called outside `lower <= x <= upper`.

    `nfev` counts the calls made here. A pattern found by `detect` is checked at every Jacobian,
    and widens when the check fails. Probes may overflow and columns may be empty, so each method
    silences floating-point warnings for all the parts.
    """

    def __init__(
        self,
        fun: Callable[[np.ndarray], np.ndarray],
        lower: np.ndarray,
        upper: np.ndarray,
        *,
        scheme: str | None = None,
        relative_step: Any = None,
        absolute_step: Any = None,
        sparsity: Any = None,
        workers: Callable[..., Iterable[np.ndarray]] = map,
        precision: float = EPS,
        detect: bool = False,
    ) -> None:
        if scheme not in (None, "2-point", "3-point", "cs"):
            raise ValueError(
                f"The difference scheme must be '2-point', '3-point' or 'cs', not {scheme!r}."
            )
        self.nfev = 0
        self._fun, self._workers, self._complex = fun, workers, scheme == "cs"
        self._batch = 1 if workers is map and lower.size > BATCH else BATCH
        layout = DenseLayout() if sparsity is None else ColouredLayout(sparsity)
        self._stencils = Stencils(self._evaluate, lower, upper, layout)
        self._rule = StepRule(
            lower.size, float(precision), scheme == "3-point", relative_step, absolute_step
        )
        self._errors = ErrorModel(self._stencils, self._rule)
        self._parts = self._stencils, self._rule, self._errors
        self._short, self._long = ShortSteps(*self._parts), LongSteps(*self._parts)
        self._watch = PatternWatch(*self._parts, active=detect and sparsity is None)
        self._last: tuple[Site, Estimate] | None = None
        self._previous: tuple[Site, Estimate] | None = None

    @property
    def noise(self) -> np.ndarray | float:
        """The measured noise of each value."""
        return self._errors.noise

    def jacobian(self, x: np.ndarray, value: np.ndarray, typical: np.ndarray) -> Any:
        """The Jacobian at `x`, where `fun` is `value`; NaN where neither side is finite."""
        with np.errstate(all="ignore"):
            site = self._rule.site(x, value, typical)
            if self._watch.active and self._last is None:
                self._watch.detect(site)
            site, estimate = self._estimate(site)
            if self._watch.active and self._watch.widened(site, estimate):
                self._errors.third = None
                self._short.try_again()
                site, estimate = self._estimate(site)
        self._previous, self._last = self._last, (site, estimate)
        return self._stencils.layout.matrix(estimate.slope.copy())

    def refine(self, x: np.ndarray, value: np.ndarray, typical: np.ndarray) -> bool:
        """Make later Jacobians more accurate, or return False. Either way `error` may change."""
        if self._complex:
            return False
        self._short.try_again()
        self._rule.refined = True
        if not self._rule.second.all():
            self._rule.second[:] = True
            return True
        with np.errstate(all="ignore"):
            site = self._rule.site(x, value, typical)
            return self._errors.third_near(site, NEARBY) is None and self._fit(site)

    def error(self, weights: np.ndarray) -> np.ndarray:
        """The likely absolute error of each entry of the last Jacobian, transposed, @ weights."""
        assert self._last is not None
        (site, estimate), errors, layout = self._last, self._errors, self._stencils.layout
        weight, sums = layout.spread_rows(weights), layout.column_sums
        with np.errstate(all="ignore"):
            if self._complex:
                return self._rule.precision * sums(abs(weight * estimate.slope))
            rounding = weight * errors.rounding(site, estimate) * errors.touched(estimate)
            truncation = weight * errors.truncation(site, estimate, self._previous)
            # Measured errors have signs, and may cancel.
            bias = sums(truncation) ** 2 if errors.third_near(site) else sums(truncation**2)
            return np.sqrt(sums(rounding**2) + bias)

    def entry_errors(self) -> Any:
        """The likely absolute error of each entry of the last Jacobian."""
        assert self._last is not None
        (site, estimate), errors, layout = self._last, self._errors, self._stencils.layout
        with np.errstate(all="ignore"):
            error = errors.rounding(site, estimate)
            error += abs(errors.truncation(site, estimate, self._previous))
            if third := errors.third_near(site):
                error += third.error * layout.spread(estimate.step) ** 2
        return layout.matrix(error)

    def cost(self) -> int:
        """The calls that the next Jacobian should take, a search for the pattern aside."""
        layout, every, first = self._stencils.layout, self._stencils.every, self._last is None
        checks = 2 if self._watch.active or (first and not self._complex) else 0
        if self._watch.active and first:
            return min(every.size, BATCH) + checks
        return layout.cost(every) + layout.cost(self._rule.second) + checks

    def _evaluate(self, points: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        points = iter(points)
        while batch := list(islice(points, self._batch)):
            self.nfev += len(batch)
            yield from self._workers(self._fun, batch)

    def _difference(self, site: Site) -> Estimate:
        stencils, rule = self._stencils, self._rule
        return stencils.difference(site, rule.steps(site), rule.second, stencils.every)

    def _estimate(self, site: Site) -> tuple[Site, Estimate]:
        """Difference every column, and mend the steps that prove too long or too short."""
        if self._complex:
            return site, self._stencils.complex_step(site)
        estimate = self._difference(site)
        if self._last is None:
            site, estimate = self._check_first(site, estimate)
        if estimate.second.any():
            site, estimate = self._shorten(site, estimate, self._suspects(site, estimate))
        return site, self._short.mend(site, estimate)

    def _check_first(self, site: Site, estimate: Estimate) -> tuple[Site, Estimate]:
        """A miss along a line is taken for noise only if shorter steps do not explain it."""
        miss = line_misses(*self._parts, site, estimate)
        if miss.any():
            checked = site
            site, estimate = self._shorten(site, estimate, self._stencils.every)
            if site is not checked:
                miss = line_misses(*self._parts, site, estimate)
            if (miss > 0).any():
                self._errors.measure(site, estimate)
        return site, estimate

    def _suspects(self, site: Site, estimate: Estimate) -> np.ndarray:
        """The second-order columns whose steps may be too long."""
        last = self._last[1] if self._last else estimate
        replaced = estimate.second & ~last.second
        bent = self._long.newly_bent(site, estimate)
        if replaced.any() and self._last_at(site) and last.slope.shape == estimate.slope.shape:
            return np.where(replaced, self._long.worse_than_forward(site, last, estimate), bent)
        return bent

    def _last_at(self, site: Site) -> Estimate | None:
        """The last estimate, if it was taken at this point."""
        last = self._last
        return last[1] if last and np.array_equal(last[0].x, site.x) else None

    def _shorten(
        self, site: Site, estimate: Estimate, columns: np.ndarray
    ) -> tuple[Site, Estimate]:
        """Start afresh if any of these columns has a short length; else return the same pair."""
        if not columns.any() or (self._rule.given and not self._rule.refined):
            return site, estimate
        lengths = self._long.lengths(site, estimate, columns)
        if np.isinf(lengths).all():
            return site, estimate
        site = self._rule.shorten(site, lengths)
        estimate = self._difference(site)
        self._short.try_again()
        if self._errors.forget():  # what was measured may have been curvature
            self._errors.measure(site, estimate)
        return site, estimate

    def _fit(self, site: Site) -> bool:
        """Measure the noise and fit the steps to it; return whether any has changed."""
        before, estimate = self._rule.steps(site), self._last_at(site)
        if estimate is None or not estimate.second.all():
            site, estimate = self._estimate(site)
        else:  # columns given up as zero elsewhere get another chance here
            signal = self._errors.signal(site, estimate)
            estimate = self._short.enlarge(site, estimate, signal == 0, signal)[0]
        if self._errors.measure(site, estimate):
            site, estimate = self._shorten(site, estimate, ~self._rule.enlarged(site))
        fit_steps(*self._parts, site, estimate)
        return bool((self._rule.steps(site) != before).any())
