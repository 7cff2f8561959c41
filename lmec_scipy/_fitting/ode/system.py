"""The equations and the experiments of a fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._linalg.matrices import Array
from ..._model.data import Data
from .mesh import Trajectory
from .pointwise import LEAST_SHARE, Pointwise


@dataclass(frozen=True)
class Record:
    """The measurements of all experiments, one after another."""

    #: y has a row for each time, and a column for each measured quantity.
    data: Data
    times: Array
    experiment: Array
    #: For each experiment: its first time, the times of its jumps, and its initial state.
    t0: Array
    breaks: list[Array]
    y0: Array
    #: Whether the user gave lists of experiments, and each y as a vector.
    listed: bool
    flat: bool
    #: The labels of y's columns, if it came as a table.
    columns: tuple[str, ...] | None

    @cached_property
    def table(self) -> Array:
        """y, with NaN for each entry that does not count."""
        return self.data.shaped(np.where(self.data.blank, np.nan, self.data.y))

    def rows(self, experiment: int) -> slice:
        return slice(*np.searchsorted(self.experiment, [experiment, experiment + 1]))


@dataclass(frozen=True)
class System:
    """A fit's x holds the `count` parameters of the equations, and then the `fitted` entries."""

    record: Record
    rhs: Pointwise
    #: The indices of the measured states, or the function of them that is measured.
    observe: Array | Pointwise
    #: The size of each parameter of the equations, from the user's start.
    usual: Array
    #: Indices into the flat ``record.y0``.
    fitted: Array
    #: The states' bounds and names.
    lower: Array
    upper: Array
    names: tuple[str, ...]
    #: The least share of a state's largest value that the data tell from zero, as a logarithm does.
    contrast: float = 1.0

    @property
    def count(self) -> int:
        return self.usual.size

    def parameter_sizes(self, x: Array, least: float = LEAST_SHARE) -> Array:
        return np.maximum(np.abs(x[: self.count]), least * self.usual)

    def initial(self, x: Array) -> Array:
        initial = self.record.y0.copy()
        initial.flat[self.fitted] = x[self.count : self.count + self.fitted.size]
        return initial

    def measure(self, t: Array, states: Array, x: Array) -> Array:
        if isinstance(self.observe, Pointwise):
            return self.observe(t, states, x[: self.count])
        return states[:, self.observe]

    def with_contrast(self, contrast: float) -> System:
        least_share = min(LEAST_SHARE, contrast)
        changed = self._with_each(lambda function: replace(function, least_share=least_share))
        return replace(changed, contrast=contrast)

    def with_least_error(self) -> System:
        """With the difference steps that suit error bars."""
        return self._with_each(lambda function: replace(function, power=0.5))

    def probed(self, trajectory: Trajectory, x: Array) -> System:
        """With each function called in the fastest way that is right on this trajectory."""
        at = trajectory.mesh.times, trajectory.interior, x[: self.count]
        return self._with_each(lambda function: function.probed(*at))

    def _with_each(self, change: Callable[[Pointwise], Pointwise]) -> System:
        observe = change(self.observe) if isinstance(self.observe, Pointwise) else self.observe
        return replace(self, rhs=change(self.rhs), observe=observe)
