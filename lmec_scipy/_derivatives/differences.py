"""Jacobians by finite differences, with steps that follow the function and stay in the bounds.

`stencils` has the formulas, `step_choice` the steps, and `sparsity` the columns that share a call.
`linearity` tells when there is no need to difference again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from .._linalg.matrices import EPS, Array, Matrix
from .intervals import MARGIN
from .linearity import Linearity
from .pattern_watch import PatternWatch
from .probes import Probes
from .protocol import Accuracy, Budget, BudgetSpent, Provider
from .sparsity import ColouredLayout, DenseLayout, Layout
from .stencils import Estimate, Stencil
from .step_choice import LONGEST, ROUNDS, StepChoice

SCHEMES = "2-point", "3-point", "cs"
#: Nothing cancels in a complex step, so any this small is exact.
COMPLEX_STEP = 1e-20


class Differences(Provider):
    """The Jacobian of `fun`, which is never called outside `lower <= x <= upper`.

    A pattern found by `detect` is checked at every Jacobian, and widens when the check fails.
    `Probes` explains `table`, `workers` and `inside`.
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
        precision: float = EPS,
        detect: bool = False,
        budget: Budget | None = None,
        table: Callable[[Array], Array] | None = None,
        workers: Callable[..., Iterable[Array]] = map,
        inside: Callable[[Array], bool] | None = None,
    ) -> None:
        if scheme not in (None, *SCHEMES):
            raise ValueError(f"The difference scheme must be one of {SCHEMES}, not {scheme!r}.")
        self.budget = budget or Budget()
        self._probes = Probes(fun, self.budget, table, workers, inside)
        self._bounds, self._scheme, self._precision = (lower, upper), scheme, float(precision)
        self._relative, self._absolute = relative_step, absolute_step
        self._layout: Layout = DenseLayout() if sparsity is None else ColouredLayout(sparsity)
        self._watch = (
            PatternWatch(np.random.default_rng(0)) if detect and sparsity is None else None
        )
        self._steps = StepChoice(lower.size, self._precision)
        self._linearity = Linearity(lower.size)
        self._last: tuple[Stencil, Estimate, Array] | None = None

    def jacobian(
        self, x: Array, value: Array, typical: Array, accuracy: Accuracy = Accuracy.FORWARD
    ) -> Matrix:
        """NaN where neither side is finite. The first Jacobian is had whatever the budget."""
        if not (value.size and x.size):
            return np.empty((value.size, x.size))
        if accuracy is Accuracy.KEPT and self._last is not None:
            return self._layout.matrix(self._last[1].slope)
        accuracy = max(accuracy, Accuracy.CENTRAL) if self._scheme == "3-point" else accuracy
        stencil, size = self._around(x, value, typical)
        with np.errstate(all="ignore"):  # Probes may overflow, and columns may be empty.
            if self._last is None:
                stencil, estimate = self._first(stencil, size, accuracy)
            elif self._linearity.possible and self._still_holds(stencil, size, accuracy):
                estimate = self._last[1]
            else:
                estimate = self._plain(stencil, size, accuracy)
                stencil, estimate = self._checked(stencil, estimate, size, accuracy)
        self._layout, self._last = stencil.layout, (stencil, estimate, size)
        self.noise, self.smooth_share = self._steps.noise, self._steps.share
        return self._layout.matrix(estimate.slope)

    def adopt(self, x: Array, value: Array, jacobian: Matrix, steps: Array) -> None:
        self._linearity.possible = False  # These steps are unchecked, and may have missed a slope.
        stencil, size = self._around(x, value, abs(steps) / self._precision**0.5)
        self._last = stencil, Estimate(jacobian, None, abs(steps), np.zeros(x.size, bool)), size

    def errors(self) -> Matrix:
        """The truncation and the noise of `intervals`. Curvature that is unseen spans `size`."""
        if self._last is None:
            return None
        (stencil, estimate, size), layout, steps = self._last, self._layout, self._steps
        if self._scheme == "cs":
            return layout.matrix(self._precision * abs(estimate.slope))
        with np.errstate(all="ignore"):
            step, central = estimate.step, estimate.central
            share = np.minimum(step, steps.usual(size, central)) / size
            error = np.abs(estimate.slope)
            error *= layout.spread(np.where(central, share**2, share))
            if estimate.second is not None:
                length = steps.columns(stencil, estimate, size).length
                truncation = estimate.second * layout.spread(step**2 / length / 6)
                error += np.abs(truncation, out=truncation)
                del truncation
            # Rounding is only a guess, so it counts twice.
            noise = np.maximum(2 * steps.rounding(stencil, estimate), steps.noise)
            error += layout.spread_rows(noise) / layout.spread(step)
        error[~np.isfinite(error)] = 0.0
        return layout.matrix(error)

    def second_derivatives(self, weights: Array) -> Array | float:
        if self._last is None or (second := self._last[1].second) is None:
            return 0.0
        with np.errstate(all="ignore"):
            shown = self._steps.columns(*self._last).second > 0
        return np.where(shown, self._layout.matrix(second).T @ weights, 0.0)

    def cost(self, accuracy: Accuracy) -> int:
        """A search for the pattern is left out."""
        floor, central = self._steps.floor, accuracy > Accuracy.FORWARD or self._scheme == "3-point"
        cost = self._layout.cost(floor >= 0) + self._layout.cost((floor > 0) | central)
        checks = 2 * bool(self._watch) + self._linearity.possible
        return ROUNDS * (cost + 3) if accuracy >= Accuracy.REFINED else cost + checks

    def _around(self, x: Array, value: Array, typical: Array) -> tuple[Stencil, Array]:
        """The function around x, and the size of each variable there."""
        evaluate = partial(self._probes.around, x, value)
        size = np.where(x == 0, typical, np.maximum(abs(x), LONGEST * typical))
        return Stencil(evaluate, self._layout, x, value, *self._bounds), size

    def _first(self, stencil: Stencil, size: Array, accuracy: Accuracy) -> tuple[Stencil, Estimate]:
        limit = self.budget.limit
        self.budget.restrict(np.inf)
        try:
            if self._watch:
                stencil = stencil._replace(layout=self._watch.detect(stencil, size))
            stencil.layout.check_size(stencil.value.size, size.size)
            estimate = self._plain(stencil, size, accuracy)
        finally:
            self.budget.restrict(limit)
        try:
            return self._checked(stencil, estimate, size, accuracy)
        except BudgetSpent:
            return stencil, estimate

    def _still_holds(self, stencil: Stencil, size: Array, accuracy: Accuracy) -> bool:
        """Whether the last estimate is as good as a new one would be."""
        assert self._last is not None
        (old, estimate, _), steps = self._last, self._steps
        central = accuracy > Accuracy.FORWARD
        if accuracy > Accuracy.CENTRAL or (central and not estimate.central.all()):
            return False
        noisy = isinstance(steps.noise, np.ndarray)
        if noisy or self._scheme == "cs" or self._given_steps(stencil.x) is not None:
            return False
        step = np.maximum(steps.usual(size, central), steps.floor)
        return self._linearity.holds(
            old, stencil, estimate, steps.rounding(stencil, estimate), step
        )

    def _plain(self, stencil: Stencil, size: Array, accuracy: Accuracy) -> Estimate:
        if self._scheme == "cs":
            return stencil.complex_step(COMPLEX_STEP * size)
        x, central = stencil.x, (self._steps.floor > 0) | (accuracy > Accuracy.FORWARD)
        step = self._steps.propose(x, size, central, accuracy)
        if (given := self._given_steps(x)) is not None:
            step = np.where(given > 0, given, step)
        return stencil.difference(np.maximum(step, MARGIN * EPS * abs(x)), central, size > 0)

    def _checked(
        self, stencil: Stencil, estimate: Estimate, size: Array, accuracy: Accuracy
    ) -> tuple[Stencil, Estimate]:
        """With better steps and a wider pattern, if it needs them."""
        estimate = self._improved(stencil, estimate, size, accuracy)
        if self._watch:
            noise = self._steps.level(stencil, estimate)
            if layout := self._watch.widened(stencil, estimate, noise, size):
                layout.check_size(stencil.value.size, size.size)
                stencil = stencil._replace(layout=layout)
                estimate = self._improved(
                    stencil, self._plain(stencil, size, accuracy), size, accuracy
                )
        return stencil, estimate

    def _improved(
        self, stencil: Stencil, estimate: Estimate, size: Array, accuracy: Accuracy
    ) -> Estimate:
        self._steps.update_noise(stencil, estimate, size)
        forward = estimate.second is None
        if self._scheme == "cs" or (forward and self._steps.plainly_sound(stencil, estimate)):
            return estimate
        given = self._given_steps(stencil.x)
        if given is not None and given.all():
            return estimate
        ours = size > 0 if given is None else given == 0
        return self._steps.improve(stencil, estimate, size, ours, accuracy)

    def _given_steps(self, x: Array) -> Array | None:
        """The steps that the user gave, if any; zero where one would not change x."""
        if self._absolute is None and self._relative is None:
            return None
        given = self._relative * x if self._absolute is None else self._absolute
        return np.where(x + given != x, np.abs(given), 0.0)
