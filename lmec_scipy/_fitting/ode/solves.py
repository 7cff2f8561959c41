"""One solve on one mesh, within the budget that all of a fit's solves share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import wraps
from time import monotonic
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from ..._linalg.matrices import Array, Norms, norm, to_dense
from ..._model.blocks import Residuals
from ..._model.description import Description
from ..._model.losses import SparingPriors
from ..._model.noise import Counts, Noise
from ..._model.parameters import Parameters
from ..._model.problem import scale_rows
from ..._model.settings import TOLERANCE, Settings
from ..._model.solve import Solution, solve
from ..._solver.status import Status
from .collocation import Collocation, unknowns
from .integration import SHOOTING_TOLERANCE, sampled
from .mesh import STAGES, Accuracy, Trajectory, sizes_of
from .system import System

#: A solve near its answer starts with this damping, which is next to none.
LIGHT_DAMPING = 1e-10
#: It scales a parameter by its value, down to this share of its start.
LEAST_SCALE = 0.1
#: The defects that a solve leaves are at most this share of the error that the mesh may have.
DEFECT_SHARE = 0.01
#: The decrease of the cost that it leaves is this share of that error, relative to the cost.
COST_SHARE = 0.02
#: The endings that no further solve may follow.
FINAL = Status.CALLBACK, Status.MAX_EVALUATIONS, Status.MAX_TIME


@dataclass(frozen=True)
class Stage:
    """How well to solve."""

    accuracy: Accuracy
    #: The `ftol` of a rough stage, which also takes the noise of counts as normal.
    roughness: float = 0.0
    iterations: float = np.inf


@dataclass(frozen=True)
class Estimate:
    system: System
    x: Array
    trajectory: Trajectory
    #: The solve that gave it, if any; and for each point, the states that it left on a bound.
    solution: Solution | None = None
    held: Array | None = None

    @property
    def solved(self) -> bool:
        return self.solution is not None and self.solution.success

    @property
    def cost(self) -> float:
        return np.inf if self.solution is None else self.solution.cost

    @property
    def z(self) -> Array:
        return unknowns(self.x, self.trajectory)

    def sizes(self, accuracy: Accuracy) -> Array:
        return accuracy.sizes(self.trajectory, self.system.contrast)


class Solves:
    """`description` is of the fit's x, and has no blocks: those depend on the mesh."""

    def __init__(self, description: Description, earlier: Solves | None = None) -> None:
        self.description = description
        self._began: float = earlier._began if earlier else monotonic()
        self.iterations: int = earlier.iterations if earlier else 0
        self.evaluations: int = earlier.evaluations if earlier else 0
        self.jacobians: int = earlier.jacobians if earlier else 0
        #: The solve that spent the budget, or that the callback stopped.
        self.spent: Solution | None = None

    @property
    def seconds(self) -> float:
        return monotonic() - self._began

    def problem(self, at: Estimate) -> Collocation:
        return Collocation(at.system, at.trajectory.mesh, self.description.parameters)

    def constrained(self, start: Estimate, stage: Stage, near: bool) -> Estimate:
        """With the defects as equality constraints. `near` says that `start` is near the answer."""
        problem, elements = self.problem(start), start.sizes(stage.accuracy)
        sizes = np.repeat(elements, STAGES, axis=0).ravel()
        defects = _weighted(Residuals(problem.defects, problem.defect_jacobian), 1 / sizes)
        dynamics = NonlinearConstraint(defects, 0.0, 0.0, defects.jac)
        whole = self._described(start, stage, *self._misfits(problem, stage))
        options: dict[str, Any] = {}
        if near:
            system, given = start.system, self.description.constraints
            initial = elements[problem.mesh.offsets[:-1]].flat[system.fitted]
            usual = system.parameter_sizes(start.x, LEAST_SCALE)
            rows = [np.zeros(_rows_of(each, start.x)) for each in given] + [np.zeros(sizes.size)]
            history = {"gamma": [LIGHT_DAMPING], "gamma_normal": [LIGHT_DAMPING]}
            options["x_scale"] = np.r_[usual, initial, sizes]
            options["warm_start"] = {"v": rows, "history": history}
        constraints, settings = (
            [*whole.constraints, dynamics],
            whole.settings.with_options(**options),
        )
        return self._solved(problem, replace(whole, constraints=constraints, settings=settings))

    def relaxed(self, start: Estimate, stage: Stage) -> Estimate:
        """With the defects as further residuals, so that the states stay near their data.

        A defect of some share of a state's range costs as much as a misfit of that share. The
        equations then carry information about as far as one element, whatever their stability.
        """
        problem = self.problem(start)
        misfits, noise = self._misfits(problem, stage)
        assert misfits.jac is not None
        columns = Norms(misfits.jac(start.z)).of_columns()[problem.first :]
        felt = _rms(columns.reshape(-1, problem.states))
        ranges = _ranges(problem, start, measured=felt > 0)
        weight = _rms((felt * ranges)[felt > 0]) if felt.any() else 1.0
        weights = np.tile(weight / ranges, problem.mesh.times.size)
        defects = _weighted(Residuals(problem.defects, problem.defect_jacobian), weights)
        if noise.loss is not None:
            sparing_defects: Any = SparingPriors(noise.loss, weights.size)
            noise = Noise(sparing_defects)
        whole = self._described(start, stage, misfits, noise)
        return self._solved(problem, replace(whole, blocks=(misfits, defects)))

    def shot(self, system: System, stage: Stage) -> Array | None:
        """x from single shooting, which suits states that change by many powers of ten."""
        description, record = self.description, system.record
        weights = self.rough_weights(record.data.y)

        def misfits(x: Array) -> Array:
            values = system.measure(record.times, sampled(system, x), x)
            return weights * record.data.weighted(record.data.flat(values) - record.data.y)

        if not np.isfinite(misfits(description.parameters.start)).all():
            return None
        noise = Noise() if isinstance(description.noise, Counts) else description.noise
        settings = self._settings(stage).with_options(finite_diff_rel_step=SHOOTING_TOLERANCE**0.5)
        blocks = (Residuals(misfits),)
        return self._counted(replace(description, blocks=blocks, noise=noise, settings=settings)).x

    def rough_weights(self, y: Array) -> Array:
        """What a rough stage multiplies the misfits by. A count's variance is about the count."""
        return (y + 1) ** -0.5 if isinstance(self.description.noise, Counts) else np.ones(y.size)

    def _misfits(self, problem: Collocation, stage: Stage) -> tuple[Residuals, Noise]:
        noise, y = self.description.noise, problem.system.record.data.y
        misfits = Residuals(problem.misfits, problem.misfit_jacobian)
        if not isinstance(noise, Counts):
            return misfits, noise
        if stage.roughness:
            return _weighted(misfits, self.rough_weights(y)), Noise()
        # A mean that dies away may be below zero by the error of its polynomial.
        return replace(misfits, fun=lambda z: np.maximum(problem.misfits(z), -y)), noise

    def _described(
        self, start: Estimate, stage: Stage, misfits: Residuals, noise: Noise
    ) -> Description:
        """The fit in z, as yet without its equations."""
        parameters = self.description.parameters
        slack = np.tile(stage.accuracy.slack(start.trajectory), (len(start.trajectory.interior), 1))
        lower = np.r_[parameters.lower, (start.system.lower - slack).ravel()]
        upper = np.r_[parameters.upper, (start.system.upper + slack).ravel()]
        z = np.clip(start.z, lower, upper)
        constraints = [_widened(each, start.x, z.size) for each in self.description.constraints]
        parameters = Parameters(None, z, lower, upper, parameters.priors)
        return Description(parameters, (misfits,), noise, constraints, self._settings(stage))

    def _settings(self, stage: Stage) -> Settings:
        settings, rtol = self.description.settings, stage.accuracy.rtol
        options, given = settings.options, settings.options.tolerances
        left = 0 if self.spent else options.maxiter - self.iterations
        return replace(
            settings,
            max_nfev=settings.max_nfev - self.evaluations,
            callback=self._narrowed(settings.callback),
            summary=False,
        ).with_options(
            maxiter=min(stage.iterations, left),
            maxfev=options.maxfev - self.evaluations,
            max_time=max(options.max_time - self.seconds, 0.0),
            # Unless asked, spend nothing on digits that the mesh does not have.
            ftol=max(given.ftol, stage.roughness or COST_SHARE * rtol * (given.ftol >= TOLERANCE)),
            xtol=given.xtol if given.xtol < TOLERANCE else max(given.xtol, rtol**0.5),
            ctol=stage.roughness or min(given.ctol, DEFECT_SHARE * rtol),
            workers=None,
        )

    def _counted(self, description: Description) -> Solution:
        solution = solve(description)
        self.iterations += solution.outcome.iterate.number
        self.evaluations += solution.nfev
        self.jacobians += solution.outcome.problem.objective.function.njev
        used_up = self.iterations >= self.description.settings.options.maxiter
        if solution.outcome.status in FINAL or (used_up and not solution.success):
            self.spent = self.spent or solution
        return solution

    def _solved(self, problem: Collocation, whole: Description) -> Estimate:
        """An interrupt goes on with the best estimate so far as its ``result``."""
        try:
            return _estimate(problem, self._counted(whole))
        except KeyboardInterrupt as stop:
            if isinstance(best := getattr(stop, "result", None), Solution):
                vars(stop).update(result=_estimate(problem, best))
            raise

    def _narrowed(self, callback: Any) -> Any:
        """The user's callback, which sees x and not z, and counts on through all the solves."""
        size, rows = self.description.parameters.start.size, len(self.description.constraints)

        def shown(given: Any) -> Any:
            if not isinstance(given, OptimizeResult):
                return given[:size]
            count, calls = given.nit + self.iterations, given.nfev + self.evaluations
            ours = {"x": given.x[:size], "constr": given.constr[:rows], "v": given.v[:rows]}
            return OptimizeResult(given | ours, nit=count, niter=count, nfev=calls)

        @wraps(callback)
        def narrowed(*args: Any, **named: Any) -> Any:
            return callback(*map(shown, args), **{key: shown(each) for key, each in named.items()})

        return narrowed if callable(callback) else callback


def _estimate(problem: Collocation, solution: Solution) -> Estimate:
    z, first, limits = solution.x, problem.first, solution.description.parameters
    held = ((z == limits.lower) | (z == limits.upper))[first:].reshape(-1, problem.states)
    return Estimate(problem.system, z[:first], problem.trajectory(z), solution, held)


def _ranges(problem: Collocation, at: Estimate, measured: Array) -> Array:
    """How far each state ranges. The guess at a hidden one may be far too small.

    So its range is at least the change in it that would account for the measured states' defects.
    """
    values, n = at.trajectory.values, problem.states
    spread = np.ptp(values, axis=0)
    ranges = np.where(measured & (spread > 0), spread, sizes_of(values))
    unexplained = norm((_rms(problem.defects(at.z).reshape(-1, n)) / ranges)[measured])
    jacobian = problem.defect_jacobian(at.z, in_parameters=False)[:, problem.first :].tocoo()
    pairs = jacobian.row % n * n + jacobian.col % n
    coupling = np.bincount(pairs, jacobian.data**2, n * n).reshape(n, n) / problem.mesh.times.size
    known = measured
    while (reached := ~known & coupling[known].any(axis=0)).any():
        slopes = np.sqrt(ranges[known] ** -2 @ coupling[known][:, reached])
        ranges[reached], known = np.maximum(ranges[reached], unexplained / slopes), known | reached
    return ranges


def _rms(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=0))


def _weighted(block: Residuals, weights: Array) -> Residuals:
    jacobian = block.jac
    assert jacobian is not None
    return Residuals(lambda z: weights * block(z), lambda z: scale_rows(jacobian(z), weights))


def _rows_of(constraint: LinearConstraint | NonlinearConstraint, x: Array) -> int:
    if isinstance(constraint, LinearConstraint):
        return len(constraint.A)
    return np.size(constraint.fun(x.copy()))


def _widened(given: LinearConstraint | NonlinearConstraint, x: Array, size: int) -> Any:
    """A constraint on x as one on the `size` variables that begin with x."""

    def wide(matrix: Any) -> sp.csr_array:
        narrow = sp.csr_array(np.atleast_2d(to_dense(matrix) if sp.issparse(matrix) else matrix))
        return sp.csr_array((narrow.data, narrow.indices, narrow.indptr), (narrow.shape[0], size))

    if isinstance(given, LinearConstraint):
        return LinearConstraint(wide(given.A), given.lb, given.ub, given.keep_feasible)
    return NonlinearConstraint(
        lambda z: given.fun(z[: x.size]),
        given.lb,
        given.ub,
        (lambda z: wide(given.jac(z[: x.size]))) if callable(given.jac) else given.jac,
        keep_feasible=given.keep_feasible,
        finite_diff_jac_sparsity=wide(np.ones((_rows_of(given, x), x.size))),
    )
