"""Measure third derivatives, and choose the steps that balance truncation against the noise.

Second-order slopes for the steps h and H differ by (H² - h²) f''' / 6. Both steps are widened
until that gap stands out from the noise.
"""

from __future__ import annotations

import numpy as np

from .difference_errors import ErrorModel, ThirdDerivatives
from .stencils import Estimate, Site, Stencils
from .step_rule import WIDER, StepRule

FIT_ROUNDS = 5  # so a fit can widen a step by up to WIDER**5...
NARROWEST = 1e-3  # ...and narrow it to this share
MATERIAL = 3.0  # a smaller factor in a step or an error changes nothing that matters
ENOUGH = 1e-10  # relative error of a column that is not worth reducing


def fit_steps(
    stencils: Stencils, rule: StepRule, errors: ErrorModel, site: Site, estimate: Estimate
) -> None:
    """Give `errors` the third derivatives, and `rule` the steps that are clearly better."""
    layout, sums = stencils.layout, stencils.layout.column_sums
    scale = sums(abs(estimate.slope) + abs(estimate.bend) * layout.spread(site.length))
    step, errors.third = _best_steps(stencils, rule, errors, site, estimate, scale)

    rounding = sums(errors.rounding(site, estimate) * errors.touched(estimate))
    truncation, ratio = sums(abs(errors.third.value)) * estimate.step**2, step / estimate.step
    old, new = rounding + truncation, rounding / ratio + truncation * ratio**2
    changed = (scale > 0) & (old > ENOUGH * scale) & (old > MATERIAL * new)
    rule.stretch[changed] = (step / rule.usual(site))[changed]
    rule.least_step[changed] = 0.0


def _best_steps(
    stencils: Stencils,
    rule: StepRule,
    errors: ErrorModel,
    site: Site,
    short: Estimate,
    scale: np.ndarray,
) -> tuple[np.ndarray, ThirdDerivatives]:
    spread, sums = stencils.layout.spread, stencils.layout.column_sums
    step, longest, active = short.step, rule.longest(site), scale > 0
    third, third_error = np.zeros((2, *short.slope.shape))
    if (coarse := WIDER * short.step > longest).any():  # no room above: compare from below
        short = stencils.merge(short, stencils.parabolas(site, short.step / WIDER, coarse), coarse)
    for _ in range(FIT_ROUNDS):
        long = stencils.parabolas(site, WIDER * short.step, active)
        active &= (long.step > MATERIAL * short.step) & np.isfinite(sums(long.slope))
        touched, rounding = errors.touched(long), errors.rounding(site, short)
        gap, squares = long.slope - short.slope, spread(long.step**2 - short.step**2)
        third = np.where(spread(active), gap / squares, third)
        third_error = np.where(spread(active), rounding / squares, third_error)
        # Rows count by their own noise, so that their units do not matter.
        excess = sums(abs(gap) / rounding) / sums(touched)
        best = np.cbrt(((long.step / short.step) ** 2 - 1) / (2 * np.maximum(excess, 1)))
        step = np.where(active, short.step * np.maximum(best, NARROWEST), step)
        active &= (excess < MATERIAL) & (WIDER * long.step < longest)
        active &= sums(rounding * touched) > ENOUGH * scale
        if not active.any():
            break
        short = stencils.merge(short, long, active)
    return step, ThirdDerivatives(site.x, third, third_error)
