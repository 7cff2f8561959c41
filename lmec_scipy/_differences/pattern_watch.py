"""Detect the pattern of a Jacobian, and widen it when an entry appears that it lacks."""

from __future__ import annotations

import numpy as np

from .difference_errors import MARGIN, ErrorModel
from .line_check import line_misses
from .sparsity import ColouredLayout, DenseLayout, find_pattern
from .stencils import Estimate, Site, Stencils
from .step_rule import StepRule

FEW_ROWS = 5  # with fewer values a dense Jacobian is no burden
REACH = 1e-2  # relative distance of the generic points at which a pattern is sought


class PatternWatch:
    """Sets the layout of `stencils`. It is no longer `active` once the Jacobian proves dense."""

    def __init__(
        self, stencils: Stencils, rule: StepRule, errors: ErrorModel, active: bool
    ) -> None:
        self._stencils, self._rule, self._errors, self.active = stencils, rule, errors, active
        self._excused: np.ndarray | float = 0.0  # misses that no new entry explained

    def detect(self, site: Site) -> None:
        """Search at a generic point, where no entry is zero by chance."""
        stencils, pattern = self._stencils, None
        reaches = REACH * np.maximum(site.size, 1.0), self._rule.usual(site)
        for reach in reaches if site.value.size >= FEW_ROWS else ():
            reach = np.minimum(reach, stencils.upper / 4 - stencils.lower / 4)
            base = stencils.moved(site.x, stencils.direction(site, reach))
            to = stencils.moved(base, stencils.direction(site, reach))
            at_base, at_end = stencils.evaluate([base, to])
            if np.isfinite(at_base).all() and np.isfinite(at_end).all():
                pattern = find_pattern(stencils.evaluate, base, at_base, to, stencils.rng)
                break
        self.active = pattern is not None
        if pattern is not None:
            stencils.layout = ColouredLayout(pattern)

    def widened(self, site: Site, estimate: Estimate) -> bool:
        """Check a Jacobian, and return whether the layout had to change."""
        miss = line_misses(self._stencils, self._rule, self._errors, site, estimate, self._excused)
        if not (miss > 0).any():
            return False
        if self._widen(site):
            return True
        self._excused = self._excused + MARGIN * np.fmax(miss, 0.0)
        return False

    def _widen(self, site: Site) -> bool:
        """Add the entries that show on either side of this point; return whether there are any."""
        stencils = self._stencils
        assert isinstance(stencils.layout, ColouredLayout)
        known = stencils.layout.pattern
        reach = np.maximum(REACH * site.length, self._rule.steps(site))
        for sign in (1, -1):
            to = stencils.moved(site.x, sign * stencils.direction(site, reach))
            found = find_pattern(stencils.evaluate, site.x, site.value, to, stencils.rng)
            if found is None:
                stencils.layout, self.active = DenseLayout(), False
                return True
            if (wider := known + found).nnz > known.nnz:
                stencils.layout = ColouredLayout(wider)
                return True
        return False
