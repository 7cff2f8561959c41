"""Whether a step is accepted, and what that does to the damping and to the way to the bounds.

Acceptance is the paper's with a memory of one iterate, and every step must lower the Lagrangian.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._linalg.matrices import ROUNDINGS
from ..acceptance import ALPHA, BETA, FIRST_BOUND, LONG_SUM, RHO_1
from .algebra import Algebra
from .model import Model
from .step import NORMAL_SHARE, Step

#: Undamped first steps leap into far basins.
FIRST_GAMMA = 0.1
#: The longest first step in scaled units, and the growth of the longest after a good step.
FIRST_LENGTH, LENGTH_GROWTH = 10.0, 4.0
#: The gain ratio that a step must have. With the paper's ρ₁, poor steps stray into far basins.
LEAST_GAIN = 0.2
#: The least factor on γ, and the most after a step that gained more than predicted.
LEAST_CUT, GOOD_CUT = 1e-7, 0.1
#: The most and the least that is left of its length when a step is rejected.
LONGEST_SHARE, SHORTEST_SHARE = 0.7, 0.2
#: The most of the way to a bound that a step leaves. It leaves less once the steps are shorter.
MOST_LEFT = 0.4
#: Steps should shrink by this factor, once they predict less than this share of the cost.
SLOW, NEAR = 0.5, 1e-4
#: Over a scaled step this short, a smooth function keeps to its model.
SHORT = 0.1
#: A step is spoiled if the rows' curvature changes the Lagrangian by this share of its prediction.
BENT = 0.1
#: The weight of a step that was slow or rejected, and of one that only the general loop can mend.
MILD, GRAVE = 1.0, 5.0


class Control(NamedTuple):
    gamma: Any
    #: A longer step is not worth an evaluation.
    longest: Any
    #: The share of the way to each bound that the next step must leave.
    left: Any
    #: What the last accepted step predicted, in the user's units.
    predicted: Any
    #: The sum of the weights of the steps that went badly.
    setbacks: Any


class Trial(NamedTuple):
    """What the end of a step showed, in scaled units."""

    #: The fall of the Lagrangian, with its rounding forgiven, and that over the prediction.
    fall: Any
    gain_ratio: Any
    rounding: Any
    #: The paper's R, pred^c and rared^c.
    level: Any = 0.0
    predicted_violation: Any = 0.0
    relaxed_violation: Any = 0.0
    #: Whether the rows' curvature, which the model leaves out, spoiled the step.
    bent: Any = False


def first_control(cost: Any) -> Control:
    one = cost**0
    return Control(FIRST_GAMMA * one, FIRST_LENGTH * one, MOST_LEFT * one, np.inf * one, 0 * one)


def judged(
    algebra: Algebra, model: Model, step: Step, cost: Any, violation: Any, number: int
) -> Trial:
    """`cost` and `violation` are at the end of the step, which is the run's `number`th."""
    before = model.point.cost
    # Residuals are rounded at the size of their terms, not at their own.
    noise = ROUNDINGS * (before * model.terms) ** 0.5 / model.unit
    fall = (before - cost) / model.unit + noise
    if violation is None:
        return Trial(fall, fall / (step.predicted + noise), noise)
    violation = violation / model.rows
    rounding = ROUNDINGS * algebra.dot(step.multipliers, step.multipliers) ** 0.5
    fall += algebra.dot(step.multipliers, model.violation - violation) + rounding
    gain_ratio = fall / (step.predicted + noise + rounding)

    square, length = model.infeasibility, step.length
    bound, kept = FIRST_BOUND / (number + 1) ** 0.5, 1 - 1 / (1 + NORMAL_SHARE * step.gamma)
    relax = square**0.5 < algebra.minimum(ALPHA * bound, BETA * length)
    level = algebra.where(relax, algebra.minimum(length, bound) ** 2, square)
    left = algebra.maximum(algebra.dot(violation, violation) ** 0.5 - LONG_SUM * ROUNDINGS, 0.0)
    predicted, relaxed = 0.5 * square * (1 - kept**2), 0.5 * (level - left**2)
    passed = relaxed >= RHO_1 * predicted
    gain_ratio = algebra.where(passed, gain_ratio, algebra.minimum(gain_ratio, 0.0))
    missed = abs(algebra.dot(step.multipliers, violation - kept * model.violation)) - rounding
    bent = ~passed | (missed > BENT * step.predicted)
    return Trial(fall, gain_ratio, noise + rounding, level, predicted, relaxed, bent)


def shortened(step: Step, share: Any) -> Any:
    """The γ that would cut a step to about this share: it grows by the stiffness along the step."""
    stiffness = (step.predicted + 0.5 * step.curvature) / step.length**2
    return step.gamma + (1 / share - 1) * stiffness


def after(
    algebra: Algebra, control: Control, model: Model, step: Step, trial: Trial, slight: Any
) -> Control:
    """After a good step γ is multiplied by about |1 − ρ|, so an exact model loses it at once.

    A `slight` step is one that predicted less than the tolerance.
    """
    where, maximum, minimum = algebra.where, algebra.maximum, algebra.minimum
    gain_ratio, length = trial.gain_ratio, step.length
    accepted = gain_ratio >= LEAST_GAIN
    cut = maximum(maximum(1 - gain_ratio, minimum(gain_ratio - 1, GOOD_CUT)), LEAST_CUT)
    gamma, longest = cut * step.gamma, maximum(control.longest, LENGTH_GROWTH * length)
    if not algebra.all(accepted):
        # A rejected step is cut to the minimum of the parabola through its trial.
        share = where(gain_ratio > 2 - 1 / SHORTEST_SHARE, 1 / (2 - gain_ratio), SHORTEST_SHARE)
        gamma = where(accepted, gamma, shortened(step, share))
        longest = where(accepted, longest, length * LONGEST_SHARE)
    predicted = step.predicted * model.unit
    late = slight | (predicted < NEAR * model.point.cost)
    slow = late & (predicted > SLOW**2 * control.predicted)
    rejection = where(slight, GRAVE, where(length < SHORT, 2 * MILD, MILD))
    setback = where(trial.bent, GRAVE, where(accepted, where(slow, MILD, 0.0), rejection))
    # An exact model is a linear one, in which no bound can hide a variable.
    left = where(cut > LEAST_CUT, minimum(length, MOST_LEFT), 0.0)
    return Control(
        gamma,
        longest,
        where(accepted, left, control.left),
        where(accepted, predicted, control.predicted),
        control.setbacks + setback,
    )
