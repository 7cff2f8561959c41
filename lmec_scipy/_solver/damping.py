"""How γ follows the fate of the steps."""

from __future__ import annotations

from .._linalg.matrices import norm
from .acceptance import Decision
from .model import Damping, Model, Step

#: The paper's γ₀, γ̂₁, γ̂₂ and γ_min.
PAPER_START, PAPER_SHRINK, PAPER_GROW, PAPER_LEAST = 1.0, 0.9, 2.0, 1e-16

#: Undamped first steps leap into far basins. A scalar objective has no curvature yet but γ.
START_RESIDUALS, START_SCALAR, START_NORMAL = 0.1, 1.0, 1e-2
#: Floors on γ: the usual one, that of an ill-conditioned fit, and the normal step's.
LEAST, DEEPEST, LEAST_NORMAL = 1e-15, 1e-28, 1e-25
#: A gain of this share of the cost is not rounding.
VISIBLE = 1e-9
#: The share of the predicted decrease that makes a step poor, good, or within this of 1, exact.
POOR, GOOD, EXACT = 0.2, 0.7, 0.02
#: The factor on γ after a step that was fair, good or exact.
FAIR_CUT, GOOD_CUT, EXACT_CUT = 0.5, 0.1, 0.01
#: A prediction this close shows a quadratic problem, and cuts γ by as much.
PERFECT = 1e-7
#: The share of its length that the step after a poor one aims at, and the least after a rejection.
MILD_SHARE, SHORTEST_SHARE = 0.7, 0.2
#: The factor on γ, and its least value, when the subproblem is not convex.
INERTIA_GROWTH, LEAST_CORRECTION = 5.0, 1e-6
#: Below this gradient the solution is near.
NEAR = 1e-5
#: When the normal step is this share of the whole, it alone is shortened.
MOSTLY_NORMAL = 0.8
#: The factor by which better derivatives lift the limit that rejections put on a step.
REOPENED = 100.0
#: The longest first step, and the growth of the longest after a good step, in scaled units.
FIRST_LENGTH, LENGTH_GROWTH = 10.0, 4.0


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
        return Damping(
            tangential, min(damping.normal, self.start.normal), REOPENED * damping.longest
        )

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
        # The truer the model, the faster γ falls.
        cut = FAIR_CUT if gain_ratio < GOOD else GOOD_CUT
        if abs(gain_ratio - 1) < EXACT:
            cut = PERFECT if abs(gain_ratio - 1) < PERFECT else EXACT_CUT
        tangential, normal = cut * damping.tangential, cut * damping.normal
        # In step with the errors, neither γ slows the last iterations or hides a gentle slope.
        if not step.composite:
            normal = min(normal, GOOD_CUT * decision.infeasibility)
        if gain_ratio >= GOOD and step.slope < NEAR and model.point.residual_jacobian is not None:
            tangential = min(tangential, step.slope**2)
        longest = max(damping.longest, LENGTH_GROWTH * step.length)
        # Below the usual floor lies rounding, unless the steps still gain something to be seen.
        gain = step.predicted_lagrangian * model.scale.objective
        deep = model.point.residual_jacobian is not None and gain > VISIBLE * model.point.cost
        return Damping(
            max(tangential, DEEPEST if deep else LEAST), max(normal, LEAST_NORMAL), longest
        )


def shortened(model: Model, step: Step, share: float) -> Damping:
    """The damping that would cut a step to about this share, whatever the scale.

    Each γ grows by a multiple of its subproblem's Rayleigh quotient along the step.
    """
    damping, square = step.damping, norm(step.move) ** 2
    if not square:
        return inertia_corrected(damping)
    more = 1 / share - 1
    tangential, normal = damping.tangential, damping.normal
    if step.normal_share < MOSTLY_NORMAL:
        # On a bound it is the slope, not the curvature, that says how much γ moves the step.
        slope = step.predicted_tangential / square
        tangential += more * max(max(step.curvature, 0.0) / square + tangential, slope)
    removed = model.violation - step.violation
    normal += more * max(removed.dot(model.violation) / square, step.normal_share**2 * normal)
    return Damping(tangential, normal, damping.longest)


def inertia_corrected(damping: Damping) -> Damping:
    """The next damping to try when the subproblem is not convex."""
    gamma = damping.tangential
    # Below the usual floor the cause is rounding, and a leap would hide the gentle directions.
    gamma = gamma / EXACT_CUT if gamma < LEAST else max(INERTIA_GROWTH * gamma, LEAST_CORRECTION)
    return Damping(gamma, damping.normal, damping.longest)
