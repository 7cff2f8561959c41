"""``check_conditions=True``: what is verified in a run, and the tally of it.

Nothing here evaluates the objective or the constraints, or touches the run's factors, so the
iterates stay as they are.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import conditions
from .._linalg.matrices import Array
from .._linalg.matrix_free import MatrixFreeBackend
from .._linalg.protocol import Backend
from .._solver import acceptance
from .._solver.acceptance import Decision
from .._solver.model import Damping, Model, Step
from .._solver.steps.default import DefaultSteps
from ..conditions import Tally
from .default_checks import default_step_checks
from .kernel_checks import kernel_checks
from .step_checks import SVD_SIZE, Check, Reference, enforce, part_checks, rounding


class Inspector:
    """Called with each trial; raises `ConditionError`."""

    def __init__(self) -> None:
        self.tallies: dict[str, Tally] = {}
        self._model: Model | None = None
        self._x: Array | None = None
        self._iteration = -1

    def use(self, spare: Backend) -> None:
        """The general loop's steps are checked with a second back end of the run's kind."""
        self._spare = spare

    def kernel_step(self, model: Any, step: Any, box: Any, trial: Any) -> None:
        self._verify(model, kernel_checks(model, step, box, trial))

    def __call__(self, model: Model, step: Step, decision: Decision) -> None:
        self._verify(model, acceptance_checks(model, step, decision))
        if step.parts is None:
            return
        if model is not self._model:
            small = model.n + model.violation.size <= SVD_SIZE
            svd = small and not isinstance(self._spare, MatrixFreeBackend)
            self._model, self._reference = model, Reference(model, svd)
        self._verify(model, part_checks(self._reference, step.parts, step.damping))

    def proposed(self, model: Model, step: Step) -> None:
        self._verify(model, default_step_checks(model, step, self._spare))

    def _verify(self, model: Model, checks: Iterable[Check]) -> None:
        if model.point.x is not self._x:
            self._x, self._iteration = model.point.x, self._iteration + 1
        for check in checks:
            enforce([check], self._iteration)
            count, margin = self.tallies.get(check.name, (0, np.inf))
            self.tallies[check.name] = Tally(count + 1, min(margin, check.margin))


class InspectedSteps(DefaultSteps):
    """The default's steps, checked as they are proposed: the last of a run has no trial."""

    def __init__(self, inspector: Inspector) -> None:
        super().__init__()
        self._inspector = inspector

    def propose(self, model: Model, damping: Damping) -> Step | None:
        step = super().propose(model, damping)
        if step is not None:
            self._inspector.proposed(model, step)
        return step


def acceptance_checks(model: Model, step: Step, decision: Decision) -> Iterator[Check]:
    """The invariants of R and of acceptance."""
    if np.isnan(decision.level) and not decision.accepted:
        return  # The functions are undefined at the trial point.
    level, violation = decision.level, model.violation
    error = rounding(model) * level
    yield Check("level_floor", conditions.level_floor(level, violation), error)
    if step.parts is not None:
        ceiling = conditions.level_ceiling(level, violation, step.reduced_gradient)
        yield Check("level_ceiling", ceiling, error)
    if not decision.accepted:
        return
    tests = [("violation", decision.relaxed_violation, step.predicted_violation)]
    if acceptance.about_objective(step):
        relaxed = np.nan if decision.relaxed_lagrangian is None else decision.relaxed_lagrangian
        tests.append(("Lagrangian", relaxed, step.predicted_lagrangian))
    for name, relaxed, predicted in tests:
        sides = conditions.relaxed_decrease(relaxed, predicted, acceptance.RHO_1)
        yield Check(f"relaxed_decrease of the {name}", sides, 0.0)
