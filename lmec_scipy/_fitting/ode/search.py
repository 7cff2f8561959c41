"""From a poor start to an answer whose mesh meets the tolerance.

Guesses at the states are fitted roughly, one after another, until one leaves only noise. The best
is then solved, measured and refined in turn, until the equations hold to the tolerance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._linalg.matrices import Array
from ..._model.noise import Counts, Outliers
from .collocation import local_errors, overshoots, refined
from .mesh import STAGES, Accuracy, Mesh
from .solves import Estimate, Solves, Stage
from .start import first_mesh, guesses, integrated
from .system import System

#: A rough fit tells one minimum from another. Few that succeed need more iterations than these.
ROUGH = Stage(Accuracy(1e-2, small=1.0), roughness=1e-3, iterations=30)
RELAXED = Stage(Accuracy(0.1, small=1.0), roughness=3e-2, iterations=10)
#: A sharp front must be in its place before the mesh is laid, since nodes cannot follow it far.
SHOT = replace(ROUGH, accuracy=Accuracy(1e-4), roughness=1e-6)
#: If no guess is enough on the first mesh, all are tried on one that is so many times as fine.
FINER = 4
#: Under a robust loss, a misfit of so many times the median is an outlier: 4 σ of normal noise.
OUTLYING = 6.0
#: Two rough fits whose costs are within this share have found the same minimum.
SAME_COST = 0.01
#: An element is cut once its error passes this share of the tolerance. Its pieces aim far lower,
#: since another solve costs more than a finer mesh, and the error is seldom spread evenly.
CUT_FROM, AIM, MOST_PIECES = 0.2, 0.05, 10
#: The most refinements of a relaxed fit, a rough one and the last. An unlisted jump takes ten.
RELAXED_ROUNDS, ROUGH_ROUNDS, MOST_ROUNDS = 2, 3, 30
#: An element must be this many times as wide as the least difference of times that counts.
NARROWEST = 100


@dataclass(frozen=True)
class Judged:
    estimate: Estimate
    #: For each element and state: the local error, and how far it passes its bounds between nodes.
    errors: Array
    overshoots: Array | float

    def excess(self, accuracy: Accuracy) -> Array:
        """Each error over its tolerance."""
        slack = accuracy.slack(self.estimate.trajectory)
        errors = np.maximum(self.errors, self.overshoots - 2 * slack)
        return errors / (accuracy.rtol * self.estimate.sizes(accuracy))

    def meets(self, accuracy: Accuracy) -> bool:
        return bool(self.excess(accuracy).max() <= 1)


class Search:
    """The course of one fit, or of one further solve from its answer."""

    def __init__(self, solves: Solves, accuracy: Accuracy, most_elements: float) -> None:
        self.solves, self.accuracy, self.most_elements = solves, accuracy, most_elements
        #: What an interrupt leaves the user.
        self.latest: Judged | None = None

    def from_start(self, system: System) -> Judged:
        description, found = self.solves.description, []
        for rough in self._rough_fits(system):
            found.append(rough)
            if self.solves.spent or self._is_enough([each.estimate for each in found]):
                break
        if not found:
            raise ValueError(
                "`rhs` or `observe` is not finite on the data, nor along the solution for `p0` and "
                "`y0`. Change those, or keep the states where both are defined with `state_bounds`."
            )
        best = min(found, key=_rank)
        stages = [Stage(self.accuracy)]
        if isinstance(description.noise, Counts):  # The deviance needs means that are positive.
            stages.insert(0, Stage(self.accuracy, ROUGH.roughness))
        for stage in stages:
            if not self.solves.spent:
                near = best.estimate.solved
                start = (near and self._finer(best, stage)) or best.estimate
                best = self._converged(start, stage, MOST_ROUNDS, near)
        return best

    def from_estimate(self, start: Estimate) -> Judged:
        return self._converged(start, Stage(self.accuracy), MOST_ROUNDS, near=True)

    def _rough_fits(self, system: System) -> Iterator[Judged]:
        solves, first = self.solves, first_mesh(system.record, self.most_elements)
        for pieces in (1, FINER) if FINER * first.elements <= self.most_elements else (1,):
            for start, relax in guesses(system, solves.description.parameters, first.split(pieces)):
                if start is not None:
                    start = self._relaxed(start) if relax else start
                    yield self._converged(start, ROUGH, ROUGH_ROUNDS, near=relax)
                elif pieces == 1 and (start := self._shot(system, first)) is not None:
                    yield self._converged(start, SHOT, ROUGH_ROUNDS, near=True)

    def _relaxed(self, start: Estimate) -> Estimate:
        """On a mesh that can hold the states' fronts: a coarser one would mislead the fit."""
        for _ in range(RELAXED_ROUNDS):
            relaxed = self.solves.relaxed(start, RELAXED)
            judged = self.judged(replace(relaxed, solution=None), of_mesh=True)
            if judged.meets(RELAXED.accuracy) or not (finer := self._finer(judged, RELAXED)):
                return relaxed
            start = finer
        return self.solves.relaxed(start, RELAXED)

    def _shot(self, system: System, mesh: Mesh) -> Estimate | None:
        """The answer of shooting, on a mesh that can hold it."""
        if (x := self.solves.shot(system, SHOT)) is None:
            return None
        start = None
        for _ in range(MOST_ROUNDS):
            if not np.isfinite((trajectory := integrated(system, x, mesh)).values).all():
                return None
            judged = self.judged(Estimate(system, x, trajectory))
            start, pieces = judged.estimate, self._pieces(judged, SHOT)
            if judged.meets(SHOT.accuracy) or pieces.max() == 1:
                break
            mesh = mesh.split(pieces)
        return start if start and self.solves.problem(start).is_defined(start.z) else None

    def _converged(self, start: Estimate, stage: Stage, rounds: int, near: bool) -> Judged:
        judged = self._step(start, stage, near)
        for _ in range(rounds):
            if not judged.estimate.solved or judged.meets(stage.accuracy):
                break
            if (finer := self._finer(judged, stage)) is None:
                break
            judged = self._step(finer, stage, near=True)
        return judged

    def _step(self, start: Estimate, stage: Stage, near: bool) -> Judged:
        estimate = self.solves.constrained(start, stage, near)
        return self.judged(estimate, of_mesh=bool(stage.roughness) and estimate.solved)

    def judged(self, estimate: Estimate, of_mesh: bool = False) -> Judged:
        """The probe is repeated here, since `rhs` may take other branches than at the start."""
        estimate = replace(estimate, system=estimate.system.probed(estimate.trajectory, estimate.x))
        contrast = self.solves.problem(estimate).contrast(z := estimate.z)
        estimate = replace(estimate, system=estimate.system.with_contrast(contrast))
        problem = self.solves.problem(estimate)
        judged = Judged(estimate, local_errors(problem, z, of_mesh), overshoots(problem, z))
        self.latest = judged if estimate.solution else self.latest
        return judged

    def _finer(self, judged: Judged, stage: Stage) -> Estimate | None:
        """On a mesh that should meet the tolerance. None if there is none to be had."""
        estimate, pieces = judged.estimate, self._pieces(judged, stage)
        if pieces.max() == 1:
            return None
        trajectory = refined(self.solves.problem(estimate), estimate.z, pieces)
        finer = Estimate(estimate.system, estimate.x, trajectory)
        return finer if self.solves.problem(finer).is_defined(finer.z) else None

    def _pieces(self, judged: Judged, stage: Stage) -> Array:
        """How many to cut each element into, for a relative error of order s, as near a zero."""
        mesh = judged.estimate.trajectory.mesh
        excess = judged.excess(stage.accuracy).max(axis=1)
        needed = np.where(excess > CUT_FROM, np.ceil((excess / AIM) ** (1 / STAGES)), 1)
        most = np.minimum((mesh.right - mesh.left) / (NARROWEST * mesh.resolution), MOST_PIECES)
        added = np.maximum(np.minimum(needed, most).astype(int) - 1, 0)
        # What room the limit leaves goes to the worst elements.
        order = np.argsort(-excess, kind="stable")
        totals = np.minimum(added[order].cumsum(), max(self.most_elements - mesh.elements, 0))
        added[order] = np.diff(totals.astype(int), prepend=0)
        return added + 1

    def _is_enough(self, found: list[Estimate]) -> bool:
        """Whether the last explains most of the data, and no other guess is likely to do better.

        That is so if its misfits are white by Durbin and Watson's test, or are within the error of
        the mesh, or if an earlier guess led to the same minimum.
        """
        *earlier, last = found
        if last.solution is None or not _is_sound(last):
            return False
        record, data = last.system.record, last.system.record.data
        order, size = np.lexsort((record.times, record.experiment)), data.y.size
        misfits, kept = last.solution.residuals[:size], np.ones(size, bool)
        if isinstance(self.solves.description.noise, Outliers):
            kept = np.abs(misfits) <= OUTLYING * np.median(np.abs(misfits))
        table = np.ma.masked_invalid(data.shaped(np.where(kept & ~data.blank, data.y, np.nan)))
        centred = data.flat((table - table.mean(axis=0)).filled(0.0))
        spread, misfits = self.solves.rough_weights(data.y) * data.weighted(centred), misfits * kept
        squares, total = misfits @ misfits, spread @ spread
        series = np.nan_to_num(data.shaped(misfits)[order])
        white = np.sum(series[1:] * series[:-1]) <= 2 / size**0.5 * squares
        costs = np.array([each.cost for each in earlier if _is_sound(each)])
        again = (np.abs(costs - last.cost) <= SAME_COST * last.cost).any()
        exact = squares <= ROUGH.accuracy.rtol**2 * total
        return bool(squares <= total / 2 and (white or again or exact))


def _is_sound(rough: Estimate) -> bool:
    """Whether the discrete equations hold, as they do while a fit creeps along a valley."""
    violation = np.inf if rough.solution is None else rough.solution.constr_violation
    return rough.solved or violation <= ROUGH.roughness


def _rank(rough: Judged) -> tuple[bool, float]:
    """The cost counts only where the equations hold."""
    if _is_sound(rough.estimate) or rough.meets(ROUGH.accuracy):
        return False, rough.estimate.cost
    return True, rough.excess(ROUGH.accuracy).max()
