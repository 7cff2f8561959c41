"""Check a whole Jacobian with two evaluations, against a central difference along one line.

A miss means noise, steps that are too long, or an entry that the pattern lacks.
"""

from __future__ import annotations

import numpy as np

from .difference_errors import LOST, MARGIN, ErrorModel
from .stencils import Estimate, Site, Stencils
from .step_rule import StepRule


def line_misses(
    stencils: Stencils,
    rule: StepRule,
    errors: ErrorModel,
    site: Site,
    estimate: Estimate,
    excused: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The miss of each row: zero if expected or undefined, and NaN if the row overflows."""
    x, layout = site.x, stencils.layout
    line = stencils.direction(site, np.maximum(rule.usual(site), estimate.step))
    ends = np.clip([x + line, x - line], stencils.lower, stencils.upper)
    span, skew = ends[0] - ends[1], (ends - x).sum(axis=0)
    ahead, behind = stencils.evaluate(ends)

    matrix = layout.matrix(estimate.slope)
    error = errors.rounding(site, estimate) * (estimate.slope != 0)
    error += rule.precision**0.5 * abs(estimate.slope)
    allowed = layout.matrix(error) @ abs(span) + errors.noise_level(site, estimate)
    bend = abs(ahead + behind - 2 * site.value - matrix @ skew)
    allowed = MARGIN * allowed + bend / MARGIN + excused
    miss = ahead - behind - matrix @ span
    if (abs(miss) > allowed).any() and (abs(skew) > abs(line) / LOST).any():
        # A line that a bound cuts short picks up curvature; half of it tells how much.
        ahead, behind = stencils.evaluate(x + (ends - x) / 2)
        miss = 4 * (ahead - behind - matrix @ span / 2) - miss
    miss = np.where((abs(miss) > allowed) & np.isfinite(miss), abs(miss), 0.0)
    return np.where(np.isinf(ahead) | np.isinf(behind), np.nan, miss)
