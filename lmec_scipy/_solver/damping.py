"""How γ follows the fate of the steps.

After a good step the default multiplies γ by |1 − ρ|, for the gain ratio ρ. That is smooth, as
Nielsen's (1999) rule is, but has no floor of 1/3: an exact model loses its damping in one step.
"""

from __future__ import annotations

from dataclasses import replace

from .._linalg.matrices import ROUNDINGS, norm
from .acceptance import Decision
from .model import Damping, Model, Step

#: The paper's γ₀, γ̂₁, γ̂₂ and γ_min.
PAPER_START, PAPER_SHRINK, PAPER_GROW, PAPER_LEAST = 1.0, 0.9, 2.0, 1e-16

#: Undamped first steps leap into far basins. A scalar objective has no curvature yet but γ.
START_RESIDUALS, START_SCALAR, START_NORMAL = 0.1, 1.0, 1e-2
#: The floor on γ where nothing else sets one: the square of the rounding of a column.
LEAST = 1e-28
#: The gain ratio below which a step is poor.
POOR = 0.2
#: The least factor on γ, and the most after a step that gained more than predicted.
LEAST_CUT, GOOD_CUT = 1e-7, 0.1
#: The share of its length that the step after a poor one aims at, and the least after a rejection.
MILD_SHARE, SHORTEST_SHARE = 0.7, 0.2
#: The factor on γ, and its least value, when the subproblem is not convex.
INERTIA_GROWTH, LEAST_CORRECTION = 5.0, 1e-6
#: The longest first step, and the growth of the longest after a good step, in scaled units.
FIRST_LENGTH, LENGTH_GROWTH = 10.0, 4.0
#: A model that needs less damping than this is trusted, and so is one that was nearly exact.
SLIGHT = 1e-5
#: A model that misses by less than this share is exact, and the longest step grows by this instead.
EXACT, EXACT_GROWTH = 1e-6, 100.0


class PaperDamping:
    start = Damping(PAPER_START, PAPER_START)

    def after(self, model: Model, step: Step, decision: Decision) -> Damping:
        gamma = step.damping.tangential
        gamma = max(PAPER_LEAST, PAPER_SHRINK * gamma) if decision.accepted else PAPER_GROW * gamma
        return Damping(gamma, gamma)

    def reopened(self, damping: Damping) -> Damping:
        return damping


class AdaptiveDamping:
    def __init__(self, has_curvature: bool) -> None:
        tangential = START_RESIDUALS if has_curvature else START_SCALAR
        self.start = Damping(tangential, START_NORMAL, FIRST_LENGTH)

    def reopened(self, damping: Damping) -> Damping:
        """The damping once the derivatives are better, since their errors may have raised it."""
        tangential = min(damping.tangential, self.start.tangential)
        longest = FIRST_LENGTH**2 * damping.longest
        return Damping(tangential, min(damping.normal, self.start.normal), longest)

    def after(self, model: Model, step: Step, decision: Decision) -> Damping:
        damping, gain_ratio = step.damping, decision.gain_ratio
        if not decision.accepted:
            # The minimum of the parabola through the trial, kept within reason.
            shorter = shortened(model, step, max(1 / (2 - min(gain_ratio, 0.0)), SHORTEST_SHARE))
            shorter.longest = MILD_SHARE * step.length
            return shorter
        if gain_ratio < POOR:
            shorter = shortened(model, step, MILD_SHARE)
            shorter.longest = step.length / MILD_SHARE
            return shorter
        cut = max(1 - gain_ratio, min(gain_ratio - 1, GOOD_CUT), LEAST_CUT)
        normal = cut * damping.normal
        if not step.composite:
            # In step with the violation, it does not slow the last iterations.
            normal = min(normal, GOOD_CUT * decision.infeasibility)
        return Damping(
            max(cut * damping.tangential, LEAST),
            max(normal, LEAST),
            max(damping.longest, (EXACT_GROWTH if cut < EXACT else LENGTH_GROWTH) * step.length),
            trusted=cut * damping.tangential < SLIGHT or cut < EXACT**0.5,
        )


def rescaled(damping: Damping, before: float, after: float) -> Damping:
    """A change of scale must not add damping. The figures are what γ = 1 cost the last step."""
    if before >= after:
        return damping
    return replace(damping, tangential=damping.tangential * before / after)


def shortened(model: Model, step: Step, share: float) -> Damping:
    """The damping that would cut a step to about this share, whatever the scale.

    Each γ grows by a multiple of its subproblem's Rayleigh quotient along the step.
    """
    damping, square = step.damping, norm(step.move) ** 2
    if not square:
        return inertia_corrected(damping)
    more = 1 / share - 1
    tangential, normal = damping.tangential, damping.normal
    # On a bound it is the slope, not the curvature, that says how much γ moves the step.
    slope = step.predicted_tangential / square
    tangential += more * max(max(step.curvature, 0.0) / square + tangential, slope)
    removed = model.violation - step.violation
    normal += more * max(removed.dot(model.violation) / square, step.normal_share**2 * normal)
    return Damping(tangential, normal, damping.longest)


def inertia_corrected(damping: Damping, last: float = 0.0) -> Damping:
    """The next damping to try when the subproblem is not convex. `last` made it so last time."""
    gamma = damping.tangential
    # Below this the cause is rounding, and a leap would hide the gentle directions.
    gamma = (
        gamma / GOOD_CUT**2 if gamma < ROUNDINGS else max(INERTIA_GROWTH * gamma, LEAST_CORRECTION)
    )
    return Damping(max(gamma, last / INERTIA_GROWTH), damping.normal, damping.longest)
