"""Whether a point is a solution, decided from the `Evidence` alone.

A solution is feasible, and passes one of these tests.

No decrease   The undamped step predicts less than the tolerance. For a sum of squares that is the
              Gauss-Newton step. A learned Hessian may be wrong, so there no single variable may
              be able to gain more either, by the curvature that was measured in it, and the slope
              itself must be small.
Stationary    Each entry of the Lagrangian's gradient is small beside the terms that cancel in it.
              A sum of squares needs more, since nearly parallel columns pass this too soon.
Vanished      A sum of squares is itself below the tolerance.

Where the derivatives can show no more and no test holds, the point is in doubt. Values of the
functions then decide: see `search`.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from .._linalg.matrices import norm
from .evidence import Evidence, gather
from .model import Model, Step
from .past import Past
from .tolerances import Tolerances


class Finding(Enum):
    NOT_YET = auto()
    IN_DOUBT = auto()
    NO_DECREASE = auto()
    STATIONARY = auto()
    VANISHED = auto()
    #: In doubt, and the search on values found nothing lower.
    NO_WAY_DOWN = auto()
    STALLED = auto()


SOLVED = Finding.NO_DECREASE, Finding.STATIONARY, Finding.VANISHED, Finding.NO_WAY_DOWN


class Verdict(NamedTuple):
    finding: Finding
    evidence: Evidence | None = None


def decide(evidence: Evidence) -> Finding:
    if evidence.vanished:
        return Finding.VANISHED
    if evidence.stationary:
        return Finding.STATIONARY
    if evidence.settled and evidence.undamped_decrease <= evidence.goal.wanted:
        return Finding.NO_DECREASE
    return Finding.IN_DOUBT if evidence.steps_fail or evidence.within_error else Finding.NOT_YET


def judge(model: Model, step: Step, tolerances: Tolerances, past: Past, stalled: bool) -> Verdict:
    if (evidence := gather(model, step, tolerances, past, stalled)) is None:
        return Verdict(Finding.STALLED if stalled else Finding.NOT_YET)
    return Verdict(decide(evidence), evidence)


def judge_as_published(
    model: Model, step: Step, tolerances: Tolerances, past: Past, stalled: bool
) -> Verdict:
    """The paper's test: ‖C‖ and ‖ĝ‖ are within their tolerances."""
    if model.infeasibility <= tolerances.ctol and norm(step.reduced_gradient) <= tolerances.gtol:
        return Verdict(Finding.STATIONARY, Evidence(step))
    return Verdict(Finding.STALLED if stalled else Finding.NOT_YET)
