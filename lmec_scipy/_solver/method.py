"""The parts that the loop is given, and the two sets of them: the paper's and the default."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from .._linalg.dense import DenseBackend
from .._linalg.matrices import Array, norm
from .._linalg.protocol import Backend
from .._linalg.sparse import SparseBackend
from .acceptance import Acceptance
from .curvature.rows import RowCurvature
from .curvature.secants import (
    LONG_MEMORY,
    SHORT_MEMORY,
    DenseBFGS,
    DenseSR1,
    LimitedBFGS,
    LimitedSR1,
)
from .curvature.whole import Curvature, NoCurvature, WholeCurvature
from .damping import AdaptiveDamping, PaperDamping
from .model import Model, Step
from .past import Past
from .scaling import AutomaticScaling, UnitScaling
from .standard_form import Point, Problem
from .steps.default import DefaultSteps
from .steps.paper import PaperSteps
from .tolerances import Tolerances
from .verdict import Verdict, judge, judge_as_published

#: Up to this many variables, a full secant matrix costs a sparse factorisation little.
FULL_SECANT = 300


@dataclass(frozen=True)
class Method:
    backend: Backend
    scaling: UnitScaling | AutomaticScaling
    steps: PaperSteps | DefaultSteps
    damping: PaperDamping | AdaptiveDamping
    tolerances: Tolerances
    judge: Callable[[Model, Step, Tolerances, Past, bool], Verdict]
    #: These two have a memory, which a restart clears by making them anew.
    acceptance: Callable[[], Acceptance]
    curvature: Callable[[], Curvature]
    #: How often a stalled run may start afresh from where it stands.
    restarts: int
    #: Whether the run does nothing that the paper does not.
    published: bool = False

    def optimality(self, step: Step) -> float:
        """The size of the Lagrangian's gradient, for the history."""
        return norm(step.reduced_gradient) if self.published else step.slope


def paper_method(point: Point, backend: Backend, tolerances: Tolerances) -> Method:
    return Method(
        backend=backend,
        scaling=UnitScaling(point),
        steps=PaperSteps(),
        damping=PaperDamping(),
        tolerances=tolerances,
        judge=judge_as_published,
        acceptance=partial(Acceptance, literal=True),
        curvature=NoCurvature,
        restarts=0,
        published=True,
    )


def default_method(
    problem: Problem, point: Point, backend: Backend, tolerances: Tolerances, x_scale: Array | None
) -> Method:
    has_curvature = point.residual_jacobian is not None or problem.hessian_given
    return Method(
        backend=backend,
        scaling=AutomaticScaling(problem, point, x_scale),
        steps=DefaultSteps(),
        damping=AdaptiveDamping(has_curvature),
        tolerances=tolerances,
        judge=judge,
        acceptance=partial(Acceptance, literal=False),
        curvature=partial(_curvature, problem, backend, convex=not has_curvature),
        restarts=3,
    )


def _curvature(problem: Problem, backend: Backend, convex: bool) -> Curvature:
    n = problem.lower.size
    if isinstance(backend, DenseBackend):
        return WholeCurvature(problem, DenseBFGS() if convex else DenseSR1(n))
    memory = LONG_MEMORY if n <= FULL_SECANT else SHORT_MEMORY
    limited = LimitedBFGS(memory) if convex else LimitedSR1(n, memory)
    if not isinstance(backend, SparseBackend):
        return WholeCurvature(problem, limited)
    return RowCurvature(problem, DenseBFGS() if convex and n <= FULL_SECANT else limited)
