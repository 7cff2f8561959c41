"""The step of each column, and what has been learnt about it.

A variable of size S is rounded by εS, and its slopes change over a length L. The steps that
balance rounding and truncation are

    forward:       (ε S L)^(1/2)
    second order:  (ε S L²)^(1/3)

L is taken to be S until it is measured. `short_steps`, `long_steps` and `fitted_steps` correct
the rule where the function shows it to be wrong.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .stencils import Site

TRUST = 0.1  # share of a typical size that counts: long steps do more harm than short ones
LONGEST = 0.1  # no step grows beyond this share of a variable's size, or of 1
FADE = 0.1  # a length is local, as beside a pole: it grows to this share of the way gone since
WIDER = 10.0  # ratio of two steps that are compared to measure the third derivative


class StepRule:
    def __init__(self, n: int, precision: float, second: bool, relative: Any, absolute: Any):
        self.precision, self._relative, self._absolute = precision, relative, absolute
        self.given = relative is not None or absolute is not None
        self.refined = False
        self.second = np.full(n, second)
        self.least_size = np.zeros(n)
        self.least_step = np.zeros(n)
        self.stretch = np.ones(n)  # fitted step over the usual one
        self._short_length: np.ndarray | None = None
        self._measured_at = np.zeros(n)

    def site(self, x: np.ndarray, value: np.ndarray, typical: np.ndarray) -> Site:
        size = np.where(x == 0, typical, np.maximum(abs(x), TRUST * typical))
        return self._sized(x.copy(), value.copy(), size)

    def _sized(self, x: np.ndarray, value: np.ndarray, size: np.ndarray) -> Site:
        length = self._short_length
        if length is not None:
            length = np.maximum(length, FADE * abs(x - self._measured_at))
            size = np.minimum(size, np.maximum(abs(x), length))  # near zero, it is the unit
        return Site(x, value, np.maximum(size, self.least_size), length)

    def shorten(self, site: Site, length: np.ndarray) -> Site:
        """Adopt the finite lengths, in place of all that was learnt about their columns."""
        found = length < np.inf
        known = np.inf if self._short_length is None else self._short_length
        self._short_length = np.where(found, length, known)
        self._measured_at[found] = site.x[found]
        self.least_size[found], self.least_step[found], self.stretch[found] = 0.0, 0.0, 1.0
        return self._sized(site.x, site.value, site.size)

    def usual(self, site: Site, power: float = 1 / 3) -> np.ndarray:
        """The step of the formulas above: of second order, or forward for the power 1/2."""
        step = self.precision**power * site.size
        if site.short_length is None:
            return step
        return step * (site.length / site.size) ** (1 - power)

    def enlarged(self, site: Site) -> np.ndarray:
        """The columns whose steps are set by what it took to show above the noise."""
        return WIDER * self.least_step > self.usual(site)

    def longest(self, site: Site) -> np.ndarray:
        return LONGEST * np.maximum(site.size, 1.0)

    def steps(self, site: Site) -> np.ndarray:
        step = self.usual(site, 1 / 2)
        if self.second.any():
            step = np.where(self.second, self.stretch * self.usual(site), step)
        if self.given:
            given = np.abs(self._relative * site.x if self._absolute is None else self._absolute)
            # The user's step may be long for a reason, so refining never shortens it.
            usable = (site.x + given != site.x) & (not self.refined)
            step = np.where(usable, given, np.maximum(given, step))
        return np.maximum(step, self.least_step)
