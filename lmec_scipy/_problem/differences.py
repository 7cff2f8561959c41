"""Jacobians by finite differences, with steps that follow the function and stay in the bounds.

With noise s in the values, a step h leaves an error of about

    forward:       s / h + h |f''| / 2
    second order:  s / h + h² |f'''| / 6

Steps start at the usual powers of the precision, times the size of the variable. A step whose
effect drowns in the noise is enlarged, and `sharpen` ends by measuring s and f''' to minimise
the sum. Second-order differences are central where there is room, and one-sided elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .noise import measure_noise, within
from .sparsity import ColouredLayout, DenseLayout, find_pattern

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
COMPLEX_STEP = 1e-20  # nothing cancels, so any step this small is exact
BATCH = 64  # points handed to the workers at once
FEW_ROWS = 5  # with fewer values a dense Jacobian is no burden
TRUST = 0.1  # share of a typical size that counts: long steps do more harm than short ones
REACH = 1e-2  # relative distance of the generic points at which a pattern is sought

LOST = 1e3  # a change of fewer noise levels than this gives too few digits
CLEAR = 1e6  # a step is enlarged until the change is this many noise levels...
AMPLE = 1e9  # ...and shrinks back once it is this many
RUNG = 30.0  # factor by which it grows or shrinks
LONGEST = 0.1  # no step grows beyond this share of a variable's size, or of 1
SMALL = 1e-4  # a variable below this size may be small by accident
STRAIGHT = 0.02  # second over first difference, below which a change is no kink
MARGIN = 10.0  # estimates disagree when they differ by this many expected errors
SHARPEST = 100.0  # a guessed length of curvature is at least the variable's size over this

WIDER = 10.0  # ratio of the two steps that measure the third derivative
FIT_ROUNDS = 5  # so a fit can widen a step by up to WIDER**5
MATERIAL = 3.0  # a smaller factor in a step or an error changes nothing that matters
ENOUGH = 1e-10  # relative error of a column that is not worth reducing
NEARBY = 1e-3  # relative distance within which a fit still holds


class _Estimate(NamedTuple):
    """First and second derivatives for each entry; the rest is for each column."""

    slope: np.ndarray
    bend: np.ndarray  # zero in forward columns
    step: np.ndarray
    gain: np.ndarray  # error of the slope for unit noise
    second: np.ndarray  # which columns are of second order


class _Site(NamedTuple):
    """A point, its values, and the sizes of its variables."""

    x: np.ndarray
    value: np.ndarray
    size: np.ndarray


class Differences:
    """The Jacobian of `fun`, which is never called outside `lower <= x <= upper`.

    `noise` is the measured noise of each value, and `nfev` counts the calls made here. A pattern
    found by `detect` is checked at every Jacobian, and widens when the check fails.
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
        n = lower.size
        self.noise: np.ndarray | float = 0.0
        self.nfev = 0
        self._fun, self._workers, self._lower, self._upper = fun, workers, lower, upper
        self._precision, self._complex = float(precision), scheme == "cs"
        self._relative_step, self._absolute_step = relative_step, absolute_step
        self._rng = np.random.default_rng(0)
        self._layout = DenseLayout() if sparsity is None else ColouredLayout(sparsity)
        self._detect = detect and sparsity is None
        self._all = np.ones(n, dtype=bool)

        # What has been learnt about each column.
        self._second = np.full(n, scheme == "3-point")
        self._least_size = np.zeros(n)
        self._least_step = np.zeros(n)
        self._stretch = np.ones(n)  # fitted step over the usual one
        self._futile = np.zeros(n, dtype=bool)  # a longer step was tried, and showed no more
        self._size_tested = np.zeros(n, dtype=bool)

        self._sharpened = False
        self._excused: np.ndarray | float = 0.0  # misses of the check that no new entry explained
        self._measured_at: np.ndarray | None = None  # magnitudes when the noise was measured
        self._fitted_at: np.ndarray | None = None
        self._third: np.ndarray = np.zeros(0)  # f''' / 6 for each entry, as measured there
        self._third_error: np.ndarray = np.zeros(0)
        self._history: list[tuple[_Site, _Estimate]] = []  # the last two Jacobians

    def jacobian(self, x: np.ndarray, value: np.ndarray, typical: np.ndarray) -> Any:
        """The Jacobian at `x`, where `fun` is `value`; NaN where neither side is finite."""
        site = self._site(x, value, typical)
        if self._detect and not self._history:
            with np.errstate(all="ignore"):
                self._detect_pattern(site)
        estimate = self._estimate(site)
        if self._detect and (excess := self._check(site, estimate)).any():
            if self._widen_pattern(site):
                estimate = self._estimate(site)
            else:
                self._excused = self._excused + MARGIN * excess
        self._history = [*self._history[-1:], (site, estimate)]
        return self._layout.matrix(estimate.slope.copy())

    def sharpen(self, x: np.ndarray, value: np.ndarray, typical: np.ndarray) -> bool:
        """Make later Jacobians more accurate, or return False. Either way `error` may change."""
        if self._complex:
            return False
        self._futile[:] = False
        self._sharpened = True
        if not self._second.all():
            self._second = self._all.copy()
            return True
        site = self._site(x, value, typical)
        return not self._is_fitted(site, NEARBY) and self._fit_steps(site)

    def error(self, weights: np.ndarray) -> np.ndarray:
        """The likely absolute error of each entry of the last Jacobian, transposed, @ weights."""
        site, estimate = self._history[-1]
        layout = self._layout
        weight = layout.spread_rows(weights)
        with np.errstate(all="ignore"):
            if self._complex:
                return self._precision * layout.column_sums(abs(weight * estimate.slope))
            rounding = self._rounding(site, estimate) * self._touched(estimate)
            truncation = weight * self._truncation(site, estimate)
            if self._is_fitted(site):  # measured errors have signs, and may cancel
                bias = layout.column_sums(truncation) ** 2
            else:
                bias = layout.column_sums(truncation**2)
            return np.sqrt(layout.column_sums((weight * rounding) ** 2) + bias)

    def entry_errors(self) -> Any:
        """The likely absolute error of each entry of the last Jacobian."""
        site, estimate = self._history[-1]
        with np.errstate(all="ignore"):
            error = self._rounding(site, estimate) + abs(self._truncation(site, estimate))
        if self._is_fitted(site):
            error += self._third_error * self._layout.spread(estimate.step) ** 2
        return self._layout.matrix(error)

    def cost(self) -> int:
        """The calls that the next Jacobian should take, a search for the pattern aside."""
        checks = 2 if self._detect or not (self._history or self._complex) else 0
        if self._detect and not self._history:
            return min(self._all.size, BATCH) + checks
        return self._layout.cost(self._all) + self._layout.cost(self._second) + checks

    # Differences for given steps

    def _evaluate(self, points: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        points = iter(points)
        length = 1 if self._workers is map and self._all.size > BATCH else BATCH
        while batch := list(islice(points, length)):
            self.nfev += len(batch)
            yield from self._workers(self._fun, batch)

    def _site(self, x: np.ndarray, value: np.ndarray, typical: np.ndarray) -> _Site:
        size = np.where(x == 0, typical, np.maximum(abs(x), TRUST * typical))
        return _Site(x.copy(), value.copy(), np.maximum(size, self._least_size))

    def _central_step(self, site: _Site) -> np.ndarray:
        return self._precision ** (1 / 3) * site.size

    def _steps(self, site: _Site) -> np.ndarray:
        forward, central = self._precision**0.5, self._precision ** (1 / 3)
        step = np.where(self._second, central * self._stretch, forward) * site.size
        if self._absolute_step is not None:
            given = np.abs(self._absolute_step)
        elif self._relative_step is not None:
            given = np.abs(self._relative_step * site.x)
        else:
            return np.maximum(step, self._least_step)
        # The user's step may be long for a reason, so sharpening never shortens it.
        usable = (site.x + given != site.x) & (not self._sharpened)
        return np.maximum(np.where(usable, given, np.maximum(given, step)), self._least_step)

    def _difference(
        self, site: _Site, step: np.ndarray, second: np.ndarray, columns: np.ndarray
    ) -> _Estimate:
        """Difference the chosen columns; a side that is not finite is closed like a bound."""
        x, layout = site.x, self._layout
        estimate, side = self._stencil(site, step, second, columns, self._lower, self._upper)
        if side is None:
            return estimate
        lower, upper = np.where(side < 0, x, self._lower), np.where(side > 0, x, self._upper)
        again = (side != 0) & (lower < upper)
        if again.any():
            lower, upper = np.where(again, lower, self._lower), np.where(again, upper, self._upper)
            retry = self._stencil(site, step, second, again, lower, upper)[0]
            estimate = self._merge(estimate, retry, again)
        good = layout.spread(layout.column_sums(~np.isfinite(estimate.slope)) == 0)
        return estimate._replace(
            slope=np.where(good, estimate.slope, np.nan), bend=np.where(good, estimate.bend, 0.0)
        )

    def _stencil(
        self,
        site: _Site,
        step: np.ndarray,
        second: np.ndarray,
        columns: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> tuple[_Estimate, np.ndarray | None]:
        """One attempt; if any probe is not finite, also the side on which each column failed."""
        x, value, size = site
        layout, spread = self._layout, self._layout.spread
        outward = np.copysign(step, x)
        near = within(x, outward, lower, upper)
        both = second & columns
        if curved := both.any():
            # A step longer than the variable stays on its side of zero, where logarithms end.
            central = (x - step >= lower) & (x + step <= upper) & (step < size)
            far = np.where(central, x - outward, within(x, 2 * outward, lower, upper))
            near = np.where(both & ~central, x + (far - x) / 2, near)
            both &= (near != x) & (near != far)  # a box may hold only two numbers
            near = np.where(near == x, far, near)
            far_change = layout.changes(self._evaluate, x, value, far, both)
        change = layout.changes(self._evaluate, x, value, near, columns)

        with np.errstate(all="ignore"):
            a = near - x
            slope, bend, gain = change / spread(a), np.zeros(change.shape), 2**0.5 / abs(a)
            if curved:  # the parabola through the offsets 0, a and b
                b = far - x
                bend = np.where(
                    spread(both), 2 * (far_change / spread(b) - slope) / spread(b - a), 0
                )
                slope = slope - bend * spread(a / 2)
                gain = np.where(both, np.where(central, 0.5**0.5, 6.5**0.5) / abs(a), gain)
        estimate = _Estimate(slope, bend, abs(a), gain, both)
        if np.isfinite(slope).all():
            return estimate, None
        side = np.sign(a) * (layout.column_sums(~np.isfinite(change)) > 0)
        if curved:
            side = np.where(layout.column_sums(~np.isfinite(far_change)) > 0, np.sign(b), side)
        return estimate, side

    def _merge(self, old: _Estimate, new: _Estimate, columns: np.ndarray) -> _Estimate:
        entries = self._layout.spread(columns)
        masks = entries, entries, columns, columns, columns
        return _Estimate(*map(np.where, masks, new, old))

    def _estimate(self, site: _Site) -> _Estimate:
        """Difference every column, and mend those whose steps were lost in the noise."""
        x, value, size = site
        if self._complex:
            step = COMPLEX_STEP * size
            change = self._layout.changes(self._evaluate, x, value, x + 1j * step, self._all)
            slope = change.imag / self._layout.spread(step)
            return _Estimate(slope, np.zeros(slope.shape), step, np.zeros(x.size), ~self._all)

        estimate = self._difference(site, self._steps(site), self._second, self._all)
        if not self._history and self._check(site, estimate).any():
            self._measure(site, estimate)
        signal = self._signal(site, estimate)
        if self._least_step.any():
            self._least_step[signal > AMPLE] /= RUNG
        lost = signal < LOST
        self._futile &= lost
        if (lost := lost & ~self._futile).any():
            with np.errstate(all="ignore"):  # long probes may overflow, and are then dropped
                estimate, noisier = self._enlarge(site, estimate, lost, signal)
                if noisier:
                    self._measure(site, estimate)
                    signal = self._signal(site, estimate)
                    estimate = self._enlarge(site, estimate, signal < LOST, signal)[0]
        if size.min() < SMALL:
            estimate = self._test_sizes(site, estimate)
        return estimate

    # Errors

    def _magnitude(self, site: _Site, estimate: _Estimate) -> np.ndarray:
        """The size of the terms of each value, which may cancel in it."""
        return abs(site.value) + self._layout.matrix(np.fmax(abs(estimate.slope), 0)) @ abs(site.x)

    def _noise_level(self, site: _Site, estimate: _Estimate) -> np.ndarray:
        magnitude = self._magnitude(site, estimate)
        level = self._precision / 4 * magnitude + TINY
        if self._measured_at is None:
            return level
        # Noise measured among much larger values must not excuse errors here.
        fade = np.minimum(MARGIN * magnitude + TINY, self._measured_at) / self._measured_at
        return np.maximum(level, self.noise * fade)

    def _measure(self, site: _Site, estimate: _Estimate) -> None:
        # The whole table spans about one step, so that curvature does not pass for noise.
        spacing = self._direction(site, np.maximum(self._central_step(site), estimate.step / WIDER))
        self.noise = measure_noise(self._evaluate, site.x, spacing, self._lower, self._upper)
        self._measured_at = self._magnitude(site, estimate) + TINY

    def _signal(self, site: _Site, estimate: _Estimate) -> np.ndarray:
        """The change that each column's step made, in noise levels."""
        layout = self._layout
        with np.errstate(all="ignore"):
            change = abs(estimate.slope) + abs(estimate.bend) * layout.spread(estimate.step)
            level = layout.spread_rows(self._noise_level(site, estimate))
            return layout.column_peaks(change / level) * estimate.step

    def _touched(self, estimate: _Estimate) -> np.ndarray:
        """Entries that feel the noise: those that changed, or all of a column if none did."""
        changed = (estimate.slope != 0) | (estimate.bend != 0)
        return changed | self._layout.spread(self._layout.column_sums(changed) == 0)

    def _rounding(self, site: _Site, estimate: _Estimate) -> np.ndarray:
        spread = self._layout.spread
        level = self._layout.spread_rows(self._noise_level(site, estimate))
        # At a stationary point the probes have larger slopes and values than the point itself.
        slope = abs(estimate.slope) + abs(estimate.bend) * spread(estimate.step)
        at_probes = self._precision / 4 * slope * spread(abs(site.x) + estimate.step)
        return np.maximum(level, at_probes) * spread(estimate.gain)

    def _is_fitted(self, site: _Site, distance: float = LONGEST) -> bool:
        return self._fitted_at is not None and _distance(site, self._fitted_at) < distance

    def _truncation(self, site: _Site, estimate: _Estimate) -> np.ndarray:
        layout, spread = self._layout, self._layout.spread
        slope, bend, step = abs(estimate.slope), abs(estimate.bend), spread(estimate.step)
        if self._is_fitted(site):
            third = self._third
        else:  # each derivative is taken to exceed the last by the same factor
            rate = layout.column_sums(bend) / (layout.column_sums(slope) + TINY)
            third = bend * spread(np.clip(rate, 1 / site.size, SHARPEST / site.size)) / 6
            # At an inflection there is no bend to go by.
            usual = np.minimum(self._central_step(site) / estimate.step, 1.0)
            third += slope * spread(usual / site.size) ** 2 / 6
            # An enlarged step agreed with the one before it, to that one's rounding error.
            limit = RUNG * self._rounding(site, estimate) / step**2
            third = np.where(spread(self._least_step > 0), np.minimum(third, limit), third)
        if estimate.second.all():
            return third * step**2
        if len(self._history) > 1:  # forward differences see no curvature, but two Jacobians do
            before, earlier = self._history[0]
            moved = max(_distance(site, before.x), self._precision**0.5)
            if earlier.slope.shape == slope.shape:
                slope = np.fmax(slope, abs(estimate.slope - earlier.slope) / moved)
        return np.where(
            spread(estimate.second), third * step**2, slope * step / spread(2 * site.size)
        )

    def _agree(self, site: _Site, short: _Estimate, long: _Estimate) -> np.ndarray:
        """The columns in which a longer step gives the same slopes, to the shorter one's error."""
        with np.errstate(all="ignore"):
            error = self._rounding(site, short) + self._rounding(site, long)
            error += abs(long.bend) * self._layout.spread(short.step * ~short.second)
            return self._layout.column_sums(~(abs(long.slope - short.slope) <= MARGIN * error)) == 0

    # Better steps

    def _enlarge(
        self, site: _Site, estimate: _Estimate, lost: np.ndarray, signal: np.ndarray
    ) -> tuple[_Estimate, bool]:
        """Lengthen the lost steps, and say whether that showed more noise than was known.

        The longer differences are of second order, since the slope may really be zero.
        """
        x, value, size = site
        layout = self._layout
        longest = LONGEST * np.maximum(size, 1.0)
        self._futile |= lost
        if (blank := lost & (signal == 0)).any():  # one call clears all the unused variables
            far = within(x, self._direction(site, longest), self._lower, self._upper)
            if np.array_equal(next(self._evaluate([np.where(blank, far, x)])), value):
                lost = lost & ~blank

        step, noisier = estimate.step, False
        while (lost := lost & (step < longest)).any():
            step = np.clip(
                RUNG * step, np.maximum(self._central_step(site), EPS * ~(signal > 0)), longest
            )
            trial = self._difference(site, step, self._all, lost)
            agree = self._agree(site, estimate, trial)
            # A straight line that the short step missed shows noise; a bent one may be a kink.
            bend, slope = layout.column_sums(abs(trial.bend)), layout.column_sums(abs(trial.slope))
            straight = (signal < LOST) & (bend * trial.step < STRAIGHT * slope)
            better = lost & (agree | straight)
            noisier |= bool((better & ~agree).any())
            estimate = self._merge(estimate, trial, better)
            signal = self._signal(site, estimate)
            found = better & (signal >= LOST)
            self._least_step[found] = step[found]
            self._second = self._second | found
            self._futile &= ~found
            lost &= np.isfinite(slope) & (signal < np.where(better, CLEAR, LOST))
        # A variable that needs a step longer than itself is small by accident.
        small = self._least_step > size
        implied = np.minimum(self._least_step / self._precision ** (1 / 3), 1.0)
        self._least_size[small] = size[small] = np.maximum(implied, size)[small]
        return estimate, noisier

    def _test_sizes(self, site: _Site, estimate: _Estimate) -> _Estimate:
        """Give size 1 to small variables that allow it, if some rows may have missed their step."""
        small = (site.size < SMALL) & ~self._size_tested
        if not small.any() or self._absolute_step is not None or self._relative_step is not None:
            return estimate
        with np.errstate(all="ignore"):
            faint = abs(estimate.slope) < LOST * self._rounding(site, estimate)
        step = np.full(small.size, self._precision ** (1 / 3))
        small &= (self._layout.column_sums(faint) > 0) & (estimate.step < step) & ~self._futile
        if not small.any():
            return estimate
        self._size_tested |= small
        # The first, modest step spares a variable that is really small a probe far out of range.
        for length in np.minimum(LONGEST * site.size, step), step:
            trial = self._difference(site, length, self._all, small)
            small &= self._agree(site, estimate, trial)
        self._least_size[small] = site.size[small] = 1.0
        return self._merge(estimate, trial, small)

    def _fit_steps(self, site: _Site) -> bool:
        """Measure noise and third derivatives, and balance the two errors in each column."""
        layout, spread = self._layout, self._layout.spread
        before = self._steps(site)
        last, short = self._history[-1] if self._history else (site, None)
        if short is None or not (short.second.all() and np.array_equal(last.x, site.x)):
            short = self._estimate(site)
        else:  # columns given up as zero elsewhere get another chance here
            signal = self._signal(site, short)
            with np.errstate(all="ignore"):
                short = self._enlarge(site, short, signal == 0, signal)[0]
        self._measure(site, short)

        longest = LONGEST * np.maximum(site.size, 1.0)
        step = short.step
        third, third_error = np.zeros((2, *short.slope.shape))
        scale = layout.column_sums(abs(short.slope) + abs(short.bend) * spread(site.size))
        first, active = short, scale > 0
        if (coarse := WIDER * short.step > longest).any():  # no room above: compare from below
            finer = self._difference(site, short.step / WIDER, self._all, coarse)
            short = self._merge(short, finer, coarse)
        for _ in range(FIT_ROUNDS):
            long = self._difference(site, WIDER * short.step, self._all, active)
            with np.errstate(all="ignore"):
                active &= (long.step > MATERIAL * short.step) & np.isfinite(
                    layout.column_sums(long.slope)
                )
                touched, rounding = self._touched(long), self._rounding(site, short)
                gap = long.slope - short.slope
                squares = spread(long.step**2 - short.step**2)
                third = np.where(spread(active), gap / squares, third)
                third_error = np.where(spread(active), rounding / squares, third_error)
                # Rows count by their own noise, so that their units do not matter.
                excess = layout.column_sums(abs(gap) / rounding) / layout.column_sums(touched)
                best = np.cbrt(((long.step / short.step) ** 2 - 1) / (2 * np.maximum(excess, 1)))
                step = np.where(active, short.step * np.maximum(best, NEARBY), step)
                active &= (excess < MATERIAL) & (WIDER * long.step < longest)
                active &= layout.column_sums(rounding * touched) > ENOUGH * scale
            if not active.any():
                break
            short = self._merge(short, long, active)

        self._fitted_at, self._third, self._third_error = site.x, third, third_error
        with np.errstate(all="ignore"):
            rounding = layout.column_sums(self._rounding(site, first) * self._touched(first))
            truncation, ratio = layout.column_sums(abs(third)) * first.step**2, step / first.step
            old, new = rounding + truncation, rounding / ratio + truncation * ratio**2
            changed = (scale > 0) & (old > ENOUGH * scale) & (old > MATERIAL * new)
        self._stretch[changed] = (step / self._central_step(site))[changed]
        self._least_step[changed] = 0.0
        return bool((self._steps(site) != before).any())

    # The pattern

    def _direction(self, site: _Site, length: np.ndarray) -> np.ndarray:
        """A generic step of about this length, away from zero."""
        return np.copysign(length * self._rng.uniform(0.5, 1.0, length.size), site.x)

    def _check(self, site: _Site, estimate: _Estimate) -> np.ndarray:
        """By how much each row misses a difference along one line, beyond its expected error."""
        x, value, _ = site
        layout = self._layout
        line = self._direction(site, np.maximum(self._central_step(site), estimate.step))
        ends = np.clip([x + line, x - line], self._lower, self._upper)
        span, skew = ends[0] - ends[1], (ends - x).sum(axis=0)
        ahead, behind = self._evaluate(ends)
        with np.errstate(all="ignore"):
            matrix = layout.matrix(estimate.slope)
            error = self._rounding(site, estimate) * (estimate.slope != 0)
            error += self._precision**0.5 * abs(estimate.slope)
            allowed = layout.matrix(error) @ abs(span) + self._noise_level(site, estimate)
            bend = abs(ahead + behind - 2 * value - matrix @ skew)
            allowed = MARGIN * allowed + bend / MARGIN + self._excused
            miss = ahead - behind - matrix @ span
            if (abs(miss) > allowed).any() and (abs(skew) > abs(line) / LOST).any():
                # A line that a bound cuts short picks up curvature; half of it tells how much.
                ahead, behind = self._evaluate(x + (ends - x) / 2)
                miss = 4 * (ahead - behind - matrix @ span / 2) - miss
            return np.where((abs(miss) > allowed) & np.isfinite(miss), abs(miss), 0.0)

    def _detect_pattern(self, site: _Site) -> None:
        """Search at a generic point, where no entry is zero by chance."""
        pattern = None
        reaches = REACH * np.maximum(site.size, 1.0), self._central_step(site)
        for reach in reaches if site.value.size >= FEW_ROWS else ():
            base = self._generic(site, site.x, reach)
            to = self._generic(site, base, reach)
            at_base, at_end = self._evaluate([base, to])
            if np.isfinite(at_base).all() and np.isfinite(at_end).all():
                pattern = find_pattern(self._evaluate, base, at_base, to, self._rng)
                break
        self._detect = pattern is not None
        if pattern is not None:
            self._layout = ColouredLayout(pattern)

    def _generic(self, site: _Site, start: np.ndarray, reach: np.ndarray) -> np.ndarray:
        reach = np.minimum(reach, self._upper / 4 - self._lower / 4)
        return within(start, self._direction(site, reach), self._lower, self._upper)

    def _widen_pattern(self, site: _Site) -> bool:
        """Add the entries that show on either side of this point; return whether there are any."""
        assert isinstance(self._layout, ColouredLayout)
        known = self._layout.pattern
        reach = np.maximum(REACH * site.size, self._steps(site))
        for sign in (1, -1):
            to = within(site.x, sign * self._direction(site, reach), self._lower, self._upper)
            found = find_pattern(self._evaluate, site.x, site.value, to, self._rng)
            if found is None:
                self._layout, self._detect = DenseLayout(), False
            elif (wider := known + found).nnz > known.nnz:
                self._layout = ColouredLayout(wider)
            else:
                continue
            self._fitted_at = None
            self._futile[:] = False
            return True
        return False


def _distance(site: _Site, other: np.ndarray) -> float:
    return float(np.max(abs(site.x - other) / site.size))
