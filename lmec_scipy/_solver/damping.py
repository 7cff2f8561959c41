"""How γ follows the fate of the steps."""

from __future__ import annotations

from .._linalg.matrices import largest, norm
from .acceptance import Verdict
from .model import Damping, Model, Step
from .tune import T

#: The paper's γ₀, γ̂₁, γ̂₂ and γ_min.
PAPER_START, PAPER_SHRINK, PAPER_GROW, PAPER_LEAST = 1.0, 0.9, 2.0, 1e-16

#: Undamped first steps leap into far basins. A scalar objective has no curvature yet but γ.
START_RESIDUALS, START_SCALAR, START_NORMAL = 1e-2, 1.0, 1e-2
LEAST = 1e-15
#: Above the first share of the predicted decrease a step is good; below the second, poor.
GOOD, POOR = 0.7, 0.2
#: Below this gradient the solution is near.
NEAR = 1e-5
#: When the normal step is this share of the whole, it alone is shortened.
MOSTLY_NORMAL = 0.8
#: The longest first step, and the growth of the longest after a good step, in scaled units.
FIRST_LENGTH, LENGTH_GROWTH = 10.0, 4.0


class PaperDamping:
    start = Damping(PAPER_START, PAPER_START)

    def after(self, model: Model, step: Step, verdict: Verdict) -> Damping:
        gamma = step.damping.tangential
        gamma = max(PAPER_LEAST, PAPER_SHRINK * gamma) if verdict.accepted else PAPER_GROW * gamma
        return Damping(gamma, gamma)


class AdaptiveDamping:
    def __init__(self, has_curvature: bool) -> None:
        tangential = T.get("g0", START_RESIDUALS) if has_curvature else T.get("gs", START_SCALAR)
        self.start = Damping(tangential, T.get("c0", START_NORMAL), T.get("len0", FIRST_LENGTH))

    def after(self, model: Model, step: Step, verdict: Verdict) -> Damping:
        damping, quality = step.damping, verdict.quality
        if not verdict.accepted:
            # The minimum of the parabola through the trial, kept within reason.
            share = min(max(1 / (2 - min(quality, 0.0)), T.get("minshare", 0.2)), 0.5)
            shorter = shortened(model, step, share)
            shorter.longest = 0.7 * step.length
            return shorter
        if quality < T.get("poor", POOR):
            shorter = shortened(model, step, T.get("poorshare", 0.7))
            shorter.longest = T.get("poorlen", 1.5) * step.length
            return shorter
        cut = (
            T.get("okcut", 0.5)
            if quality < T.get("good", GOOD)
            else T.get("cut", 0.1)
            if abs(quality - 1) > T.get("vg", 0.02)
            else T.get("vcut", 0.01)
        )
        tangential, normal = cut * damping.tangential, cut * damping.normal
        # In step with the errors, neither damping slows the last iterations or hides a gentle slope.
        if not step.composite or T.get("kcall"):
            normal = min(normal, T.get("kc", 0.1) * verdict.infeasibility)
        slope = largest(step.reduced_gradient)
        if (
            quality >= GOOD
            and slope < T.get("near", NEAR)
            and model.point.residual_jacobian is not None
        ):
            tangential = min(tangential, slope**2)
        longest = max(damping.longest, T.get("grow", LENGTH_GROWTH) * step.length)
        return Damping(max(tangential, LEAST), max(normal, LEAST), longest)


def shortened(model: Model, step: Step, share: float) -> Damping:
    """The damping that would cut a step to about this share, whatever the scale.

    Each γ grows by a multiple of its subproblem's Rayleigh quotient along the step.
    """
    damping, square = step.damping, norm(step.move) ** 2
    if not square:
        return stiffened(damping)
    more = 1 / share - 1
    tangential, normal = damping.tangential, damping.normal
    if step.normal_share < T.get("mostly", MOSTLY_NORMAL):
        # On a bound it is the slope, not the curvature, that says how much γ moves the step.
        slope = step.predicted_tangential / square
        tangential += more * max(max(step.curvature, 0.0) / square + tangential, slope)
    removed = model.violation - step.violation
    normal += more * max(removed.dot(model.violation) / square, step.normal_share**2 * normal)
    return Damping(tangential, normal, damping.longest)


def stiffened(damping: Damping) -> Damping:
    """The next damping to try when the subproblem is not convex."""
    return Damping(
        max(T.get("stiff", 5) * damping.tangential, T.get("stiff0", 1e-6)),
        damping.normal,
        damping.longest,
    )
