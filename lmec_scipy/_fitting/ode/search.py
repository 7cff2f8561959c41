"""From a poor start to an answer whose mesh meets the tolerance.

Guesses at the states are fitted roughly, one after another, until one leaves only noise. The best
is then solved, measured and refined in turn, until the equations hold to the tolerance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._linalg.matrices import Array
from ..._model.description import Description
from ..._model.noise import Counts
from .collocation import local_errors
from .mesh import STAGES, Accuracy
from .solves import Estimate, Solves, Stage
from .start import guesses
from .system import System

#: A rough fit tells one minimum from another. Few that succeed need more iterations than these.
ROUGH = Stage(Accuracy(1e-2, small=1.0), roughness=1e-3, iterations=30)
RELAXED = replace(ROUGH, roughness=3e-2, iterations=10)
#: Two rough fits whose costs are within this share have found the same minimum.
SAME_COST = 0.01
#: An element is cut once its error passes this share of the tolerance. Its pieces aim far lower,
#: since another solve costs more than a finer mesh, and the error is seldom spread evenly.
CUT_FROM, AIM, MOST_PIECES = 0.5, 0.02, 10
#: The most refinements of a rough fit and of the last one. An unlisted jump takes about ten.
ROUGH_ROUNDS, MOST_ROUNDS = 3, 30
#: An element must be this many times as wide as the least difference of times that counts.
NARROWEST = 100


@dataclass(frozen=True)
class Judged:
    """An estimate with the local error of each element and state."""

    estimate: Estimate
    errors: Array

    def excess(self, accuracy: Accuracy) -> Array:
        """Each error over its tolerance."""
        return self.errors / (accuracy.rtol * accuracy.sizes(self.estimate.trajectory))

    def meets(self, accuracy: Accuracy) -> bool:
        return bool(self.excess(accuracy).max() <= 1)


class Search:
    def __init__(self, description: Description, accuracy: Accuracy, most_elements: float) -> None:
        self.solves, self.accuracy, self.most_elements = (
            Solves(description),
            accuracy,
            most_elements,
        )
        #: What an interrupt leaves the user.
        self.latest: Judged | None = None

    def anew(self, description: Description) -> Search:
        return Search(description, self.accuracy, self.most_elements)

    def from_start(self, system: System) -> Judged:
        description, found = self.solves.description, []
        for start, relax in guesses(system, description.parameters, self.most_elements):
            if relax:
                start = self.solves.relaxed(start, RELAXED)
            found.append(self._converged(start, ROUGH, ROUGH_ROUNDS, near=False))
            if self.solves.spent or self._is_enough([each.estimate for each in found]):
                break
        if not found:
            raise ValueError(
                "`rhs` or `observe` is not finite on the data, nor along the solution for `p0` and "
                "`y0`. Change those, or keep the states where both are defined with `state_bounds`."
            )
        best = min(found, key=lambda each: (not each.meets(ROUGH.accuracy), each.estimate.cost))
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

    def _converged(self, start: Estimate, stage: Stage, rounds: int, near: bool) -> Judged:
        judged = self._judged(self.solves.constrained(start, stage, near))
        for _ in range(rounds):
            if not judged.estimate.solved or judged.meets(stage.accuracy):
                break
            if (finer := self._finer(judged, stage)) is None:
                break
            judged = self._judged(self.solves.constrained(finer, stage, near=True))
        return judged

    def _judged(self, estimate: Estimate) -> Judged:
        """The probe is repeated here, since `rhs` may take other branches than at the start."""
        estimate = replace(estimate, system=estimate.system.probed(estimate.trajectory, estimate.x))
        self.latest = Judged(estimate, local_errors(self.solves.problem(estimate), estimate.z))
        return self.latest

    def _finer(self, judged: Judged, stage: Stage) -> Estimate | None:
        """On a mesh that should meet the tolerance. None if the limits allow none that is finer."""
        estimate, mesh = judged.estimate, judged.estimate.trajectory.mesh
        excess = judged.excess(stage.accuracy).max(axis=1)
        needed = np.where(excess > CUT_FROM, np.ceil((excess / AIM) ** (1 / (STAGES + 1))), 1)
        most = np.minimum((mesh.right - mesh.left) / (NARROWEST * mesh.resolution), MOST_PIECES)
        added = np.maximum(np.minimum(needed, most).astype(int) - 1, 0)
        # What room the limit leaves goes to the worst elements.
        order = np.argsort(-excess, kind="stable")
        totals = np.minimum(added[order].cumsum(), max(self.most_elements - mesh.elements, 0))
        added[order] = np.diff(totals.astype(int), prepend=0)
        if not added.any():
            return None
        finer = Estimate(estimate.system, estimate.x, estimate.trajectory.on(mesh.split(added + 1)))
        return finer if self.solves.problem(finer).is_defined(finer.z) else None

    def _is_enough(self, found: list[Estimate]) -> bool:
        """Whether the last explains most of the data, and no other guess is likely to do better.

        That is so if its misfits are white by Durbin and Watson's test, or are within the error of
        the mesh, or if an earlier guess led to the same minimum.
        """
        *earlier, last = found
        if last.solution is None or not last.solved:
            return False
        record, data = last.system.record, last.system.record.data
        centred = data.flat(np.nan_to_num(record.table - np.nanmean(record.table, axis=0)))
        spread = self.solves.rough_weights(data.y) * data.weighted(centred)
        misfits = last.solution.residuals[: data.y.size]
        squares, total = misfits @ misfits, spread @ spread
        table = np.nan_to_num(data.shaped(misfits)[np.lexsort((record.times, record.experiment))])
        white = np.sum(table[1:] * table[:-1]) <= 2 / misfits.size**0.5 * squares
        costs = np.array([each.cost for each in earlier if each.solved])
        again = (np.abs(costs - last.cost) <= SAME_COST * last.cost).any()
        exact = squares <= ROUGH.accuracy.rtol**2 * total
        return bool(squares <= total / 2 and (white or again or exact))
