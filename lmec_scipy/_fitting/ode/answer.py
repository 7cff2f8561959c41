"""A search's ending as a fit in x alone: its verdict, its result, and its further solves."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from ..._linalg.matrices import Array
from ..._model.refit import Refit
from ..._model.solve import CODES, Solution, solve
from ..._results.outcome import fit_result, linearisation_of
from ..._run.messages import conflict_of
from ..._solver.status import Status
from .mesh import STAGES
from .result import Curves, OdeResult
from .search import Judged, Search
from .sensitivity import Tangent, tangent_at
from .solves import Solves


@dataclass(frozen=True)
class Answer:
    search: Search
    judged: Judged
    #: For the result, beside or in place of its own.
    fields: dict[str, Any] = field(default_factory=dict)

    @property
    def x(self) -> Array:
        return self.judged.estimate.x

    @property
    def cost(self) -> float:
        return self.judged.estimate.cost

    @property
    def success(self) -> bool:
        """The equations must hold, and not only their discrete form."""
        unfinished = self.search.solves.spent is not None or not self.judged.estimate.solved
        return not unfinished and self.judged.meets(self.search.accuracy)

    @property
    def constr_violation(self) -> float:
        """For a profile, where only a point that obeys the equations bounds the cost."""
        solution = self.judged.estimate.solution
        sound = solution is not None and self.judged.meets(self.search.accuracy)
        return solution.constr_violation if solution and sound else np.inf

    def again(self, solves: Solves) -> Answer:
        """The answer to a fit that differs little, from these states."""
        search = Search(solves, self.search.accuracy, self.search.most_elements)
        start = replace(self.judged.estimate, x=solves.description.parameters.start)
        with np.errstate(all="ignore"):
            return replace(self, search=search, judged=search.from_estimate(start))

    @cached_property
    def tangent(self) -> Tangent:
        estimate = self.judged.estimate
        problem = self.search.solves.problem(estimate)
        sizes = estimate.sizes(self.search.accuracy)
        with np.errstate(all="ignore"):
            return tangent_at(problem, estimate.x, estimate.trajectory, sizes)

    @cached_property
    def linearised(self) -> Solution:
        """The fit in x alone, to first order. It takes no step, and only finds the multipliers."""
        description, tangent = self.search.solves.description, self.tangent
        constraints = list(description.constraints)
        if (touches := self._touches()) is not None:
            constraints.append(touches)
        settings = replace(description.settings.repeated(), max_nfev=np.inf).with_options(
            maxiter=0, maxfev=np.inf, max_time=np.inf, check_conditions=False, linear_solver="dense"
        )
        small = replace(description, blocks=(tangent,), constraints=constraints, settings=settings)
        return solve(small.at(self.x))

    def result(self) -> OdeResult:
        small, solves, estimate = self.linearised, self.search.solves, self.judged.estimate
        description, last = solves.description, solves.spent or estimate.solution
        assert last is not None
        status, message, conflict = self._verdict(last)
        mesh = estimate.trajectory.mesh
        edges = np.split(mesh.right, mesh.offsets[1:-1])
        edges = [np.r_[t0, ends] for t0, ends in zip(estimate.system.record.t0, edges, strict=True)]
        ours = {
            **{"x": self.x.copy(), "success": self.success, "status": status, "message": message},
            **{"nit": solves.iterations, "niter": solves.iterations, "nfev": solves.evaluations},
            **{"njev": solves.jacobians, "execution_time": solves.seconds, "conflict": conflict},
            **{"history": last.outcome.history, "linear_solver": last.outcome.problem.backend},
            "optimality": float(last.outcome.iterate.optimality),
            "mesh": edges if estimate.system.record.listed else edges[0],
            "ode_error": float(self.judged.excess(accuracy := self.search.accuracy).max()),
        }
        if len(small.description.constraints) > len(description.constraints):
            ours["constraint_names"] = {len(description.constraints): "state_bounds"}
        if last.outcome.conditions is not None:
            ours["conditions"] = last.outcome.conditions or None
        at = linearisation_of(small)
        at = replace(at, fit_error=self.tangent.errors[at.free])
        return fit_result(
            replace(small, description=replace(small.description, settings=description.settings)),
            OdeResult,
            fields=ours | self.fields,
            linearisation=at,
            refit=OdeRefit(description, self),
            curves=Curves(estimate.system, self.tangent, accuracy, description.noise),
        )

    def _touches(self) -> NonlinearConstraint | None:
        """An equality for each touch of a state on its bound, which may span a few nodes."""
        estimate, tangent = self.judged.estimate, self.tangent
        if estimate.held is None or not estimate.held.any():
            return None
        states, points = np.nonzero(estimate.held.T)
        first = (np.diff(states, prepend=-1) != 0) | (np.diff(points, prepend=0) > STAGES)
        places = tangent.trajectory.mesh.experiments + points[first], states[first]
        limits = estimate.system.rhs.inside(tangent.trajectory.values)[places]
        rows = tangent.sensitivities[places]
        return NonlinearConstraint(
            lambda x: limits + rows @ (x - self.x), limits, limits, lambda x: rows
        )

    def _verdict(self, last: Solution) -> tuple[int, str, list[Any]]:
        """The status, the message, and those of the user's limits that cannot all hold."""
        status, search = last.outcome.status, self.search
        dynamics, conflict = len(search.solves.description.constraints), conflict_of(last.outcome)
        theirs = [
            (i, j) for i, j in conflict if (j < self.x.size if i == "bounds" else i != dynamics)
        ]
        if last.success and not self.success:
            return CODES[Status.MAX_EVALUATIONS], self._mesh_message(), []
        if theirs != conflict:
            message = (
                "No states were found that obey the differential equation within the bounds and "
                f"constraints. They miss it most {self._worst()}. Try another `p0` or `y0`."
            )
            return CODES[status], message, theirs
        return CODES[status], last.message, theirs

    def _mesh_message(self) -> str:
        search, elements = self.search, self.judged.estimate.trajectory.mesh.elements
        return (
            f"The mesh reached its limit at {elements} elements, and the error stays above `rtol` "
            f"{self._worst()}. If `rhs` jumps there, list that time in `breaks`. Otherwise loosen "
            f"`rtol` or `atol`, or raise `max_elements` from {search.most_elements:g}."
        )

    def _worst(self) -> str:
        excess, estimate = self.judged.excess(self.search.accuracy), self.judged.estimate
        mesh, system = estimate.trajectory.mesh, estimate.system
        element, state = np.unravel_index(excess.argmax(), excess.shape)
        which = f" of experiment {mesh.experiment[element]}" * system.record.listed
        middle = (mesh.left[element] + mesh.right[element]) / 2
        digits = 3 + int(np.log10(1 + abs(middle) / (mesh.right - mesh.left)[element]))
        return f"near t = {middle:.{digits}g}{which}, in state {system.names[state]}"


@dataclass(frozen=True)
class OdeRefit(Refit):
    """A profile's fits start from the states of an earlier one."""

    answer: Answer

    def __call__(self, start: Array, bounds: Bounds, warm_start: Any = None) -> Any:
        try:
            solves = Solves(self._quiet.at(start, bounds.lb, bounds.ub))
            return (warm_start or self.answer).again(solves)
        except (ValueError, ArithmeticError):
            return None
