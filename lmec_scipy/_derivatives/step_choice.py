"""The step of each column, and what the function has taught about it.

A step starts as SciPy's, in proportion to its variable. Three things change it:

1. It overflows, or is long only because its variable is far from zero. It is shortened until a
   shorter one agrees with it.
2. Its effect is lost in the noise. It is lengthened until the effect shows.
3. A second difference shows it to be far too long, the function has proved rough, or the caller
   doubts the result. The noise is measured, and the step moves to the best by `intervals`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._linalg.matrices import EPS, Array, norm
from .intervals import MARGIN, TINY, Columns, agree, columns_of
from .noise import RESCALE, SHORTENINGS, measure_noise, scatter
from .protocol import Accuracy
from .stencils import Estimate, Stencil, generic_step

#: No step grows beyond this share of a variable's size, or of 1.
LONGEST = 0.1
#: The share of its size over which a function is taken to jump, as an integrator changes steps.
SPAN = 3e-2
#: A change below a thousand noise levels has fewer than two sure digits.
LOST = 1000.0
#: Changes of a step by RESCALE that span the range from rounding to the variable's size.
ROUNDS = 8
#: A central step this much too short, or its root too long, has about this much more error.
NEAR = 3.0
#: After a move by this share of its size, a variable's best step may be off by nearly as much.
FAR = 0.3


class StepChoice:
    """`precision` is the relative rounding of the function's values."""

    def __init__(self, count: int, precision: float) -> None:
        self._precision = precision
        self.noise: Array | float = 0.0
        #: The size of the rounding where the noise was measured.
        self._rounding_then = 0.0
        #: A factor on the steps that were too long, and a floor under those that were too short.
        self.share, self.floor = np.ones(count), np.zeros(count)
        #: A step longer than this is checked against a shorter one.
        self._trusted = LONGEST * self.share
        #: The columns that are lost, and have been lengthened as far as helps.
        self._spent = np.zeros(count, dtype=bool)
        #: Whether a short step has missed a slope that a long one shows, as on a staircase.
        self._rough = False
        self._chosen_at: Array | None = None
        self._refinements = 0

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def usual(self, size: Array, central: Array | bool) -> Array:
        """The best step if the noise is rounding, and the function changes over `size`."""
        return size * self._precision ** (1 / (2 + central))

    def propose(self, x: Array, size: Array, central: Array, accuracy: Accuracy) -> Array:
        if accuracy is Accuracy.REFINED and self._refinements:
            self.share = np.ones(x.size)  # The steps that were chosen have failed too.
        elif self._chosen_at is not None:
            # A short length is local, as beside a pole: it grows with the way gone since.
            gone = np.minimum(LONGEST * abs(x - self._chosen_at) / size, 1.0)
            self.share = np.maximum(self.share, gone)
        return np.maximum(self.share * self.usual(size, central), self.floor)

    def update_noise(self, stencil: Stencil, estimate: Estimate, size: Array) -> None:
        """Noise that was measured among far larger terms may have fallen with them."""
        if not isinstance(self.noise, np.ndarray):
            return
        if RESCALE * norm(self.rounding(stencil, estimate)) < self._rounding_then:
            if norm(self.noise) > RESCALE * self._rounding_then:
                self._measure_noise(stencil, estimate, size)
            else:
                self.noise = 0.0

    def plainly_sound(self, stencil: Stencil, estimate: Estimate) -> bool:
        """A quick test that most forward differences pass, by the noise of all the rows at once."""
        slope = stencil.layout.column_norms(estimate.slope)
        noise = self._precision * (norm(stencil.value) + slope.dot(abs(stencil.x)))
        if isinstance(self.noise, np.ndarray):
            noise += norm(self.noise)
        clear = (slope * estimate.step > LOST * noise) | (self._spent & (slope == 0))
        return bool(np.count_nonzero(clear & (estimate.step <= self._trusted)) == slope.size)

    def improve(
        self, stencil: Stencil, estimate: Estimate, size: Array, columns: Array, accuracy: Accuracy
    ) -> Estimate:
        """Difference these columns again where other steps would do better."""
        refined = accuracy is Accuracy.REFINED
        if refined:
            self._spent[:] = False
        estimate = self._shorten(stencil, estimate, columns)
        if accuracy is Accuracy.TREND:
            return self._span_jumps(stencil, estimate, size, columns)
        estimate, seen = self._lengthen(stencil, estimate, size, columns)
        columns = columns & ~(self._spent & (self.floor == 0))
        if not (refined or self._is_stale(stencil.x, size)):
            columns &= (accuracy > Accuracy.FORWARD) & (seen.step > RESCALE * seen.best_step)
        if refined or columns.any():
            estimate = self._choose(stencil, estimate, size, columns)
        self._refinements += refined
        return estimate

    def rounding(self, stencil: Stencil, estimate: Estimate) -> Array:
        """That of each value's terms."""
        terms = np.fmax(stencil.layout.row_sums(estimate.slope, stencil.x), 0.0)
        return self._precision / 2 * (terms + abs(stencil.value)) + TINY

    def level(self, stencil: Stencil, estimate: Estimate) -> Array:
        """The measured noise, or the rounding if that is more."""
        rounding = self.rounding(stencil, estimate)
        return np.maximum(rounding, self.noise) if isinstance(self.noise, np.ndarray) else rounding

    def columns(self, stencil: Stencil, estimate: Estimate, size: Array) -> Columns:
        return columns_of(stencil, estimate, self.level(stencil, estimate), size)

    def _is_stale(self, x: Array, size: Array) -> bool:
        """Whether a rough function's steps were chosen far from here, or not at all."""
        at = self._chosen_at
        return self._rough and (at is None or bool((abs(x - at) > FAR * size).any()))

    def _shorten(self, stencil: Stencil, estimate: Estimate, columns: Array) -> Estimate:
        layout = stencil.layout
        for _ in range(SHORTENINGS):
            undefined = ~np.isfinite(layout.column_sums(estimate.slope))
            long = estimate.step > np.maximum(self._trusted, 2 * self.floor)
            columns = columns & (undefined | long) & (estimate.step > LOST * EPS * abs(stencil.x))
            if not columns.any():
                break
            shorter = stencil.difference(estimate.step / RESCALE, estimate.central, columns)
            seen = self.columns(stencil, shorter, estimate.step)
            gap = layout.column_norms(estimate.slope - shorter.slope)
            truncation = seen.slope / RESCALE ** (1 + estimate.central)
            fine = gap <= truncation + MARGIN * seen.noise / seen.step
            self._trusted[columns & fine] = MARGIN * estimate.step[columns & fine]
            columns &= ~fine
            self.share[columns], self._chosen_at = self.share[columns] / RESCALE, stencil.x
            estimate = stencil.merge(estimate, shorter, columns)
        return estimate

    def _span_jumps(
        self, stencil: Stencil, estimate: Estimate, size: Array, columns: Array
    ) -> Estimate:
        """Jumps are too far apart for short steps to meet, so take long ones."""
        # A step that changes the values by more than they are may have left the trend behind.
        slope = stencil.layout.column_norms(estimate.slope)
        step = np.fmin(norm(stencil.value) / slope, SPAN * size)
        trial = stencil.difference(step, columns := columns & (step > estimate.step), columns)
        columns &= np.isfinite(stencil.layout.column_sums(trial.slope))
        noise, _ = scatter(stencil, generic_step(self._rng, stencil.x, 2 * step * columns))
        self.noise = np.maximum(self.noise, np.nan_to_num(noise, posinf=0.0))
        return stencil.merge(estimate, trial, columns)

    def _lengthen(
        self, stencil: Stencil, estimate: Estimate, size: Array, columns: Array
    ) -> tuple[Estimate, Columns]:
        """Longer steps are central, since the slope may be zero."""
        seen = self.columns(stencil, estimate, size)
        # A floor falls away once the slope alone would show in a forward step.
        self.floor[seen.slope * self.usual(size, False) > MARGIN * LOST * seen.noise] = 0.0
        lost = columns & (seen.signal < LOST)
        lost, self._spent = lost & ~self._spent, lost
        if not lost.any():
            return estimate, seen
        step, longest = estimate.step, LONGEST * np.maximum(size, 1.0)
        if (blank := lost & (seen.signal == 0)).any():  # One call clears all unused variables.
            far = stencil.moved(generic_step(self._rng, stencil.x, longest))
            (value,) = stencil.evaluate([np.where(blank, far, stencil.x)])
            if np.array_equal(value, stencil.value):
                lost &= ~blank
        first = np.maximum(self.share * self.usual(size, True), EPS)
        while (lost := lost & (step < longest)).any():
            step = np.clip(RESCALE * step, first, longest)
            trial = stencil.difference(step, lost, lost)
            longer = self.columns(stencil, trial, size)
            agrees = agree(stencil, estimate, trial, self.level(stencil, trial))
            # A straight line that the shorter step missed shows noise; a bent one may be a kink.
            better = lost & (agrees | (longer.second * step < longer.slope))
            estimate = stencil.merge(estimate, trial, better)
            if (missed := better & ~agrees).any():
                self._rough, self._chosen_at, self.floor[missed] = True, None, step[missed]
                self._measure_noise(stencil, estimate, size)
            seen = self.columns(stencil, estimate, size)
            shown, found = better & (seen.signal > MARGIN), better & (seen.signal >= LOST)
            self.floor[shown], self._spent[found] = step[shown], False
            lost &= ~found & np.isfinite(longer.slope)
        return estimate, seen

    def _choose(
        self, stencil: Stencil, estimate: Estimate, size: Array, columns: Array
    ) -> Estimate:
        self._chosen_at = stencil.x
        shortest, longest = LOST * EPS * abs(stencil.x), LONGEST * np.maximum(size, 1.0)
        for round_ in range(ROUNDS):
            if not round_ or self._rough:  # Noise that is not known would pass for curvature.
                self._measure_noise(stencil, estimate, size)
            seen = self.columns(stencil, estimate, size)
            step = np.clip(seen.best_step, seen.step / RESCALE, seen.step * RESCALE)
            # A column that shows no curvature may belong to a variable that is small by accident.
            step = np.where(seen.second > 0, step, np.maximum(step, self.usual(size**0, True)))
            step = np.maximum(np.minimum(step, longest), shortest)
            columns = columns & ((step > NEAR * seen.step) | (step < seen.step / NEAR**0.5))
            if not columns.any():
                break
            trial = stencil.difference(step, columns, columns)
            # At an inflection no second difference warns that a step is too long.
            agrees = agree(stencil, estimate, trial, self.level(stencil, estimate))
            columns &= (step < seen.step) | agrees
            columns &= np.isfinite(stencil.layout.column_sums(trial.slope))
            estimate = stencil.merge(estimate, trial, columns)
            share = step / self.usual(size, True)
            self.share[columns] = np.minimum(share, 1.0)[columns]
            self.floor[columns] = (step * (share > 1))[columns]
        if self._rough:
            self._spent |= self.floor > 0  # The best step may leave an effect that counts as lost.
        return estimate

    def _measure_noise(self, stencil: Stencil, estimate: Estimate, size: Array) -> None:
        rough = self._rough and bool(self.floor.any())
        if rough:  # Its noise may grow with the distance, so the line is that of its long steps.
            length = 2 * estimate.step * (self.floor > 0)
        else:  # If refined steps failed too, what is smooth on a short line is noise on a longer.
            length = MARGIN * RESCALE ** min(self._refinements, 2) * self.usual(size, False)
            length = self.share * np.minimum(length, LONGEST * size)
        line = generic_step(self._rng, stencil.x, length)
        rounding = self.rounding(stencil, estimate)
        self.noise = measure_noise(stencil, line, LONGEST * size, rounding, rough)
        self._rounding_then = norm(rounding)
        self._rough = rough and norm(self.noise) > RESCALE * self._rounding_then
