"""Find the steps that are too long, as for a narrow peak far from zero, and measure what fits.

The parabola of a step h misses the values at h / 10 by a *defect*. On a smooth function the defect
falls like h³ or h⁴ once h is below the length of curvature L; noise leaves it the same at every h.
So a ladder of shorter and shorter steps tells the two apart, and the defect then gives L.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .difference_errors import MARGIN, ErrorModel
from .stencils import Estimate, Site, Stencils
from .step_rule import WIDER, StepRule

BENT = 1e-3  # relative change of a slope over its step that calls for a look...
GROWTH = 10.0  # ...if that change has grown by this factor since the last one
RUNGS = 20  # a variable at zero has no rounding to end the ladder
FINEST = 4.0  # elsewhere the last step is at least this many roundings of the variable
FALLS = WIDER**2, WIDER**5  # a smooth defect falls by between these; past a jump it just vanishes
RESOLVED = 0.2  # relative defect below which a step is shorter than L
TREND = 0.02  # relative defect below which the rest is noise, unless it falls
TREND_STEP = 1e-2  # relative step at which a trend under a ripple is sought
SAME = 0.01  # relative defects this close are equal
SHORTER = 10.0  # a length is adopted if it is shorter than the assumed one by this factor


class _Comparison(NamedTuple):
    """What two steps show of each column."""

    defect: np.ndarray
    share: np.ndarray  # the defect over the change that the shorter step made
    length: np.ndarray  # L, if the defect is due to curvature


class LongSteps:
    def __init__(self, stencils: Stencils, rule: StepRule, errors: ErrorModel) -> None:
        self._stencils, self._rule, self._errors = stencils, rule, errors
        self._cleared_turn = np.zeros(stencils.every.size)  # bend times step, at the last look

    def worse_than_forward(self, site: Site, forward: Estimate, estimate: Estimate) -> np.ndarray:
        """The columns that differ from the forward ones they replace by more than those err."""
        layout, sums = self._stencils.layout, self._stencils.layout.column_sums
        error = MARGIN * self._errors.rounding(site, forward)
        error += abs(estimate.bend) * layout.spread(forward.step)  # twice the truncation
        # This test is the sharper one, so it counts as a look.
        self._cleared_turn = sums(abs(estimate.bend)) * estimate.step
        return ~(sums(abs(estimate.slope - forward.slope)) <= sums(error))

    def newly_bent(self, site: Site, estimate: Estimate) -> np.ndarray:
        """The columns that bend within their step. At a minimum all do, so each is named once."""
        sums = self._stencils.layout.column_sums
        turn = sums(abs(estimate.bend)) * estimate.step
        bent = turn > GROWTH * self._cleared_turn
        if bent.any():
            bent &= turn > BENT * sums(abs(estimate.slope))
            bent &= ~self._rule.enlarged(site)  # an enlarged step has been compared already
            self._cleared_turn[bent] = turn[bent]
        return bent

    def lengths(self, site: Site, estimate: Estimate, columns: np.ndarray) -> np.ndarray:
        """L for those of the columns in which it is far shorter than assumed; else infinity."""
        stencils, layout = self._stencils, self._stencils.layout
        step = self._rule.usual(site)
        known = estimate.second & (abs(estimate.step - step) < SAME * step)
        long = stencils.merge(stencils.parabolas(site, step, columns & ~known), estimate, known)
        finest = FINEST * self._rule.precision * abs(site.x)
        lengths, active, last = np.full(step.size, np.inf), columns.copy(), None
        for rung in range(RUNGS):
            step = np.fmin(step, long.step) / WIDER
            active &= step > finest
            if not active.any():
                break
            short = stencils.parabolas(site, step, active)
            now = self._compare(long, short)
            level = layout.spread_rows(self._errors.rounding_level(site, short))
            rounding = MARGIN * layout.column_sums(level * self._errors.touched(short))
            if last is not None:
                fell = last.defect > FALLS[0] * now.defect
                smooth = fell & (last.defect < FALLS[1] * (now.defect + rounding))
                found = active & smooth & (last.share < RESOLVED)
                lengths[found] = last.length[found]
                # A pure power looks the same at every step, and has no length.
                power = fell & (abs(now.share - last.share) < SAME * last.share)
                active &= ~(found | power | (last.share < TREND))
                if rung == 1:
                    level_defect = ~fell & np.isfinite(last.defect) & (now.defect > rounding)
                    active &= ~self._has_trend(site, active & level_defect)
            # A defect within rounding ends the ladder, and so do values that no longer change.
            active &= ~(now.defect <= rounding) & (now.share != np.inf)
            long, last = short, now
        return np.where(SHORTER * lengths < site.length, lengths, np.inf)

    def _has_trend(self, site: Site, columns: np.ndarray) -> np.ndarray:
        """The columns that are smooth over far longer steps: their fine detail counts as noise."""
        if not columns.any():
            return columns
        step = TREND_STEP * site.length
        long, short = (self._stencils.parabolas(site, h, columns) for h in (step, step / WIDER))
        return columns & (long.step > 2 * short.step) & (self._compare(long, short).share < TREND)

    def _compare(self, long: Estimate, short: Estimate) -> _Comparison:
        sums, h = self._stencils.layout.column_sums, short.step
        slope, bend = sums(abs(short.slope)), sums(abs(short.bend))
        slope_gap, bend_gap = sums(abs(long.slope - short.slope)), sums(abs(long.bend - short.bend))
        defect = (slope_gap + bend_gap * h / 2) * h
        third, fourth = 6 * slope_gap / long.step**2, 12 * bend_gap / long.step**2
        # Any one derivative may vanish here, so L is where a high one overtakes both low ones.
        length = np.fmin(
            np.fmax(np.sqrt(slope / third), bend / third),
            np.fmax(np.cbrt(slope / fourth), np.sqrt(bend / fourth)),
        )
        return _Comparison(defect, defect / ((slope + bend * h / 2) * h), length)
