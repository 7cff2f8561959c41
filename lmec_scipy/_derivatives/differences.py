"""Jacobians by finite differences, with steps that follow the function and stay in the bounds.

A step starts as SciPy's, in proportion to its variable. It is chosen again, by the rule in
`intervals`, when its effect is lost in the noise, when a central difference shows it to be far too
long, or when the caller doubts the result.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from .._linalg.matrices import EPS, Array, Matrix, norm
from .intervals import MARGIN, TINY, Columns, agree, columns_of
from .noise import RESCALE, SHORTENINGS, measure_noise
from .pattern_watch import PatternWatch
from .probes import Probes
from .protocol import Accuracy, Budget, Provider
from .sparsity import ColouredLayout, DenseLayout, Layout
from .stencils import Estimate, Stencil, generic_step

SCHEMES = "2-point", "3-point", "cs"
#: Nothing cancels in a complex step, so any this small is exact.
COMPLEX_STEP = 1e-20
#: No step grows beyond this share of a variable's size, or of 1.
LONGEST = 0.1
#: A change below this many noise levels has fewer than two sure digits.
LOST = MARGIN**3
#: Changes of a step by RESCALE that span the range from rounding to the variable's size.
ROUNDS = 8


class Differences(Provider):
    """The Jacobian of `fun`, which is never called outside `lower <= x <= upper`.

    A pattern found by `detect` is checked at every Jacobian, and widens when the check fails.
    """

    exact = False

    def __init__(
        self,
        fun: Callable[[Array], Array],
        lower: Array,
        upper: Array,
        *,
        scheme: str | None = None,
        relative_step: Any = None,
        absolute_step: Any = None,
        sparsity: Any = None,
        workers: Callable[..., Iterable[Array]] = map,
        budget: Budget | None = None,
        inside: Callable[[Array], bool] | None = None,
        precision: float = EPS,
        detect: bool = False,
    ) -> None:
        if scheme not in (None, *SCHEMES):
            raise ValueError(f"The difference scheme must be one of {SCHEMES}, not {scheme!r}.")
        self.nfev = 0
        self._probes = Probes(fun, budget or Budget(), workers, inside)
        self._bounds = lower, upper
        self._scheme, self._precision = scheme, float(precision)
        self._relative, self._absolute = relative_step, absolute_step
        self._layout: Layout = DenseLayout() if sparsity is None else ColouredLayout(sparsity)
        self._rng = np.random.default_rng(0)
        self._watch = PatternWatch(self._rng) if detect and sparsity is None else None
        # What was learned: a factor on steps that were too long, a floor under those that were too
        # short, and the columns in which a longer step showed nothing.
        self.smooth_share: Array = np.ones(lower.size)
        self._least = np.zeros(lower.size)
        self._trusted = np.full(lower.size, LONGEST)  # Longer steps are checked against shorter.
        self._idle = np.zeros(lower.size, dtype=bool)
        #: Where the steps were last chosen, and how often they were refined.
        self._chosen_at: Array | None = None
        self._refinements = 0
        self._last: tuple[Stencil, Estimate, Array] | None = None

    def jacobian(
        self, x: Array, value: Array, typical: Array, accuracy: Accuracy = Accuracy.FORWARD
    ) -> Matrix:
        """The Jacobian at `x`, where `fun` is `value`; NaN where neither side is finite."""
        if not (value.size and x.size):
            return np.empty((value.size, x.size))
        before = self._probes.budget.spent
        if accuracy is Accuracy.KEPT and self._last is not None:
            return self._layout.matrix(self._last[1].slope)
        stencil, size = self._around(x, value, typical)
        if accuracy is Accuracy.REFINED and self._refinements:
            self.smooth_share[:] = 1.0  # The steps that were chosen have failed too.
        elif self._chosen_at is not None:
            # A short length is local, as beside a pole: it grows with the way gone since.
            gone = np.minimum(LONGEST * abs(x - self._chosen_at) / size, 1.0)
            self.smooth_share = np.maximum(self.smooth_share, gone)
        # Probes may overflow, and columns may be empty.
        with np.errstate(all="ignore"):
            if self._watch and self._last is None:
                stencil = stencil._replace(layout=self._watch.detect(stencil, size))
            estimate = self._estimate(stencil, size, accuracy)
            if self._watch:
                noise = self._noise_level(stencil, estimate)
                if layout := self._watch.widened(stencil, estimate, noise, size):
                    stencil = stencil._replace(layout=layout)
                    estimate = self._estimate(stencil, size, accuracy)
        self._refinements += accuracy is Accuracy.REFINED
        self._layout, self._last = stencil.layout, (stencil, estimate, size)
        self.nfev += self._probes.budget.spent - before
        return self._layout.matrix(estimate.slope)

    def adopt(self, x: Array, value: Array, jacobian: Matrix, steps: Array) -> None:
        stencil, size = self._around(x, value, abs(steps) / self._precision**0.5)
        self._last = stencil, Estimate(jacobian, None, abs(steps), np.zeros(x.size, bool)), size

    def errors(self) -> Matrix:
        if self._last is None:
            return None
        (stencil, estimate, size), layout = self._last, self._layout
        if self._scheme == "cs":
            return layout.matrix(self._precision * abs(estimate.slope))
        with np.errstate(all="ignore"):
            noise, step = self._noise_level(stencil, estimate), estimate.step
            share = np.minimum(step, self._usual(size, estimate.central)) / size
            error = np.abs(estimate.slope)
            error *= layout.spread(np.where(estimate.central, share**2, share))
            if estimate.second is not None:
                length = columns_of(stencil, estimate, noise, size).length
                truncation = estimate.second * layout.spread(step**2 / length / 6)
                error += np.abs(truncation, out=truncation)
                del truncation
            error += layout.spread_rows(noise) * layout.spread(2 / step)
        error[~np.isfinite(error)] = 0.0
        return layout.matrix(error)

    def second_derivatives(self, weights: Array) -> Array | float:
        if self._last is None or self._last[1].second is None:
            return 0.0
        (stencil, estimate, size), second = self._last, self._last[1].second
        with np.errstate(all="ignore"):
            shown = self._columns(stencil, estimate, size).second > 0
        return np.where(shown, self._layout.matrix(second).T @ weights, 0.0)

    def given_steps(self, x: Array) -> Array:
        """The steps that the user gave; zero where there is none, or it would not change x."""
        given = self._absolute
        if given is None:
            given = 0.0 if self._relative is None else self._relative * x
        return np.where(x + given != x, np.abs(given), 0.0)

    def cost(self, accuracy: Accuracy) -> int:
        """The calls that the next Jacobian should take, a search for the pattern aside."""
        every = np.ones(self._least.size, dtype=bool)
        cost = self._layout.cost(every) + self._layout.cost(self._central(accuracy))
        return ROUNDS * (cost + 3) if accuracy is Accuracy.REFINED else cost + 2 * bool(self._watch)

    def _around(self, x: Array, value: Array, typical: Array) -> tuple[Stencil, Array]:
        """The function around x, and the size of each variable there."""
        stencil = Stencil(
            partial(self._probes.around, x, value), self._layout, x, value, *self._bounds
        )
        return stencil, np.where(x == 0, typical, np.maximum(abs(x), LONGEST * typical))

    def _central(self, accuracy: Accuracy) -> Array:
        return (self._least > 0) | (accuracy > Accuracy.FORWARD or self._scheme == "3-point")

    def _usual(self, size: Array, central: Array | bool) -> Array:
        return size * np.where(central, self._precision ** (1 / 3), self._precision ** (1 / 2))

    def _noise_level(self, stencil: Stencil, estimate: Estimate) -> Array:
        """The measured noise, or the rounding of each value's terms if that is more."""
        terms = np.fmax(stencil.layout.row_sums(estimate.slope, stencil.x), 0.0)
        terms += abs(stencil.value)
        return np.maximum(self._precision / 2 * terms + TINY, self.noise)

    def _columns(self, stencil: Stencil, estimate: Estimate, size: Array) -> Columns:
        return columns_of(stencil, estimate, self._noise_level(stencil, estimate), size)

    def _measure_noise(self, stencil: Stencil, estimate: Estimate, size: Array) -> None:
        self.noise = 0.0
        # If refined steps failed too, what is smooth on so short a line is noise on a longer one.
        length = MARGIN * RESCALE ** min(self._refinements, 2) * self._usual(size, False)
        line = generic_step(
            self._rng, stencil.x, self.smooth_share * np.minimum(length, LONGEST * size)
        )
        rounding = self._noise_level(stencil, estimate)
        self.noise = measure_noise(stencil, line, LONGEST * size, rounding)

    def _estimate(self, stencil: Stencil, size: Array, accuracy: Accuracy) -> Estimate:
        if self._scheme == "cs":
            return stencil.complex_step(COMPLEX_STEP * size)
        stencil.layout.check_size(stencil.value.size, size.size)
        x, central = stencil.x, self._central(accuracy)
        step, ours = (
            np.maximum(self.smooth_share * self._usual(size, central), self._least),
            size > 0,
        )
        if self._absolute is not None or self._relative is not None:
            ours = (given := self.given_steps(x)) == 0
            step = np.where(ours, step, given)
        estimate = stencil.difference(np.maximum(step, MARGIN * EPS * abs(x)), central, size > 0)
        if not central.any() and self._plainly_sound(stencil, estimate):
            return estimate
        if ours.any():
            estimate = self._shorten_blind(stencil, estimate, ours)
            if accuracy is Accuracy.REFINED:
                self._idle[:] = False
            estimate, seen = self._lengthen_lost(stencil, estimate, size, ours)
            if accuracy > Accuracy.FORWARD or self._scheme == "3-point":
                estimate = self._choose(stencil, estimate, seen, size, ours, accuracy)
        return estimate

    def _plainly_sound(self, stencil: Stencil, estimate: Estimate) -> bool:
        """A quick test that most forward differences pass, by the noise of all the rows at once."""
        slope = stencil.layout.column_norms(estimate.slope)
        noise = self._precision * (norm(stencil.value) + slope.dot(abs(stencil.x)))
        if isinstance(self.noise, np.ndarray):
            noise += norm(self.noise)
        clear = (slope * estimate.step > LOST * noise) | (self._idle & (slope == 0))
        return bool((clear & (estimate.step <= self._trusted)).all())

    def _shorten_blind(self, stencil: Stencil, estimate: Estimate, columns: Array) -> Estimate:
        """Shorten the steps that are far too long, where no second difference could say so.

        Such a step overflows on both sides, or is long only because its variable is far from zero.
        """
        layout = stencil.layout
        for _ in range(SHORTENINGS):
            undefined = ~np.isfinite(layout.column_sums(estimate.slope))
            columns = columns & (
                undefined | (estimate.step > np.maximum(self._trusted, self._least))
            )
            if not (columns := columns & (estimate.step > LOST * EPS * abs(stencil.x))).any():
                break
            shorter = stencil.difference(estimate.step / RESCALE, estimate.central, columns)
            seen = self._columns(stencil, shorter, estimate.step)
            gap = layout.column_norms(estimate.slope - shorter.slope)
            truncation = seen.slope / RESCALE ** (1 + estimate.central)
            fine = gap <= truncation + MARGIN * seen.noise / seen.step
            fine |= ~undefined & (seen.signal == 0)
            self._trusted[columns & fine] = MARGIN * estimate.step[columns & fine]
            columns &= ~fine
            self.smooth_share[columns], self._chosen_at = (
                self.smooth_share[columns] / RESCALE,
                stencil.x,
            )
            estimate = stencil.merge(estimate, shorter, columns)
        return estimate

    def _lengthen_lost(
        self, stencil: Stencil, estimate: Estimate, size: Array, columns: Array
    ) -> tuple[Estimate, Columns]:
        """Lengthen the steps whose effect is lost. They turn central: the slope may be zero."""
        seen, longest = self._columns(stencil, estimate, size), LONGEST * np.maximum(size, 1.0)
        if self._least.any():
            # A floor falls away once the slope alone would show in a forward step.
            self._least[seen.slope * self._usual(size, False) > MARGIN * LOST * seen.noise] = 0.0
        lost = columns & (seen.signal < LOST)
        self._idle &= lost
        if not (lost := lost & ~self._idle).any():
            return estimate, seen
        self._idle |= lost
        if (blank := lost & (seen.signal == 0)).any():  # One call clears all unused variables.
            far = np.where(
                blank, stencil.moved(generic_step(self._rng, stencil.x, longest)), stencil.x
            )
            if np.array_equal(next(stencil.evaluate([far])), stencil.value):
                lost &= ~blank
        step = estimate.step
        while (lost := lost & (step < longest)).any():
            step = np.clip(RESCALE * step, np.maximum(self._usual(size, True), EPS), longest)
            trial = stencil.difference(step, lost, lost)
            longer = self._columns(stencil, trial, size)
            agrees = agree(stencil, estimate, trial, self._noise_level(stencil, trial))
            # A straight line that the shorter step missed shows noise; a bent one may be a kink.
            straight = longer.second * step < longer.slope
            better = lost & (agrees | straight)
            estimate = stencil.merge(estimate, trial, better)
            if (better & ~agrees).any():
                self._measure_noise(stencil, estimate, size)
            seen = self._columns(stencil, estimate, size)
            found = better & (seen.signal >= LOST)
            self._least[found], self._idle[found] = step[found], False
            lost &= ~found & np.isfinite(longer.slope)
        return estimate, seen

    def _choose(
        self,
        stencil: Stencil,
        estimate: Estimate,
        seen: Columns,
        size: Array,
        columns: Array,
        accuracy: Accuracy,
    ) -> Estimate:
        """Move central steps to their best. Unless refined, only those that are far too long."""
        refined, columns = accuracy is Accuracy.REFINED, columns & estimate.central & ~self._idle
        if not refined:
            columns = columns & (seen.step > RESCALE * seen.best_step)
            if not columns.any():
                return estimate
        # Noise that is not known would pass for curvature.
        self._measure_noise(stencil, estimate, size)
        self._chosen_at = stencil.x
        shortest, longest = LOST * EPS * abs(stencil.x), LONGEST * np.maximum(size, 1.0)
        for _ in range(ROUNDS):
            seen = self._columns(stencil, estimate, size)
            step = np.clip(seen.best_step, seen.step / RESCALE, seen.step * RESCALE)
            # A column that shows no curvature may belong to a variable that is small by accident.
            step = np.where(seen.second > 0, step, np.maximum(step, self._usual(size**0, True)))
            step = np.maximum(np.minimum(step, longest), shortest)
            grows = step > seen.step
            columns = columns & (np.maximum(step / seen.step, seen.step / step) > MARGIN**0.5)
            if not columns.any():
                break
            trial = stencil.difference(step, columns, columns)
            # At an inflection no second difference warns that a step is too long.
            columns &= ~grows | agree(
                stencil, estimate, trial, self._noise_level(stencil, estimate)
            )
            columns &= np.isfinite(stencil.layout.column_sums(trial.slope))
            estimate = stencil.merge(estimate, trial, columns)
            share = step / self._usual(size, True)
            self.smooth_share[columns] = np.minimum(share, 1.0)[columns]
            self._least[columns] = (step * (share > 1))[columns]
            columns &= trial.step > step / MARGIN**0.5  # A bound may have cut it short.
        return estimate
