"""The fit on one mesh, as functions of z: a fit's x, and then the states at the collocation points.

The residuals are the misfits of the polynomials at the data's times, which need not be nodes. The
constraints are the defects h (y′ - f(t, y, p)) at the collocation points.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..._linalg.matrices import Array
from ..._model.parameters import Parameters
from ..._model.problem import scale_rows
from .mesh import POINTS, SLOPES, STAGES, STARTING_SLOPE, TO_HALVES, Mesh, Trajectory, sizes_of
from .pointwise import Pointwise
from .system import System

#: Newton's method on the states alone has so many steps to settle to this share of their sizes.
NEWTON_STEPS, SETTLED = 8, 0.05


@dataclass(frozen=True, eq=False)
class Collocation:
    system: System
    mesh: Mesh
    #: Those of the fit's x, whose bounds the differences keep to.
    parameters: Parameters

    @property
    def states(self) -> int:
        return self.system.rhs.outputs

    @property
    def first(self) -> int:
        """Where the states begin in z."""
        return self.parameters.start.size

    @property
    def size(self) -> int:
        return self.first + self.mesh.times.size * self.states

    def trajectory(self, z: Array) -> Trajectory:
        interior = z[self.first :].reshape(-1, self.states)
        return Trajectory(self.mesh, np.concatenate([self.system.initial(z), interior]))

    def defects(self, z: Array) -> Array:
        mesh, trajectory = self.mesh, self.trajectory(z)
        rates = self.system.rhs(mesh.times, trajectory.interior, z[: self.system.count])
        slopes = SLOPES @ trajectory.values[mesh.nodes]
        return slopes.ravel() - (mesh.widths[:, None] * rates).ravel()

    def defect_jacobian(self, z: Array, in_parameters: bool = True) -> sp.csr_array:
        mesh, system = self.mesh, self.system
        steps = self._steps(z, system.rhs) * in_parameters
        interior = z[self.first :].reshape(-1, self.states)
        rates = system.rhs.slopes(mesh.times, interior, z[: system.count], steps)
        entries = rates.data * np.repeat(mesh.widths, rates.indptr[self.states])
        columns = rates.indices + system.fitted.size * (rates.indices >= system.count)
        shape = self._differentiation.shape
        return self._differentiation - sp.csr_array((entries, columns, rates.indptr), shape)

    def misfits(self, z: Array) -> Array:
        """The model less the data, in units of their sigma."""
        record, states = self.system.record, self._sampling @ self.trajectory(z).values
        values = self.system.measure(record.times, states, z)
        return record.data.weighted(record.data.flat(values) - record.data.y)

    def misfit_jacobian(self, z: Array) -> sp.csr_array:
        system = self.system
        if not isinstance(system.observe, Pointwise):
            return self._linear_misfits
        states = self._sampling @ self.trajectory(z).values
        p, steps = z[: system.count], self._steps(z, system.observe)
        slopes = system.observe.slopes(system.record.times, states, p, steps)
        return self._weighted(slopes @ self._arguments)

    def is_defined(self, z: Array) -> bool:
        return bool(np.isfinite(self.defects(z)).all() and np.isfinite(self.misfits(z)).all())

    def contrast(self, z: Array) -> float:
        """The largest weighted datum, over the most that a state's size could change a misfit."""
        data, trajectory = self.system.record.data, self.trajectory(z)
        slopes = self.misfit_jacobian(z)
        states = slopes.indices >= self.first
        sizes = sizes_of(trajectory.values)[(slopes.indices[states] - self.first) % self.states]
        effects = np.abs(slopes.data[states]) * sizes
        largest = effects.max(where=np.isfinite(effects), initial=0.0)
        datum = np.abs(data.weighted(data.y)).max()
        return float(datum / largest) if 0 < datum < largest else 1.0

    def _steps(self, z: Array, function: Pointwise) -> Array:
        """For the parameters' differences: forward, unless there is little room and more behind."""
        k, length = self.system.count, function.share * self.system.parameter_sizes(z)
        above, below = self.parameters.upper[:k] - z[:k], z[:k] - self.parameters.lower[:k]
        forward = above >= np.minimum(length, below)
        return np.where(forward, np.minimum(length, above), -np.minimum(length, below))

    @cached_property
    def _sampling(self) -> sp.csr_array:
        return self.mesh.interpolation(self.system.record.experiment, self.system.record.times)

    @cached_property
    def _differentiation(self) -> sp.csr_array:
        return self._over_states(self.mesh.differentiation(), np.arange(self.states))

    @cached_property
    def _linear_misfits(self) -> sp.csr_array:
        assert isinstance(self.system.observe, np.ndarray)
        return self._weighted(self._over_states(self._sampling, self.system.observe))

    @cached_property
    def _arguments(self) -> sp.csr_array:
        """The derivatives of the parameters, and of the states at the data's times."""
        states = self._over_states(self._sampling, np.arange(self.states))
        return sp.csr_array(sp.vstack([sp.eye(self.system.count, self.size), states], "csr"))

    def _weighted(self, jacobian: sp.csr_array) -> sp.csr_array:
        data = self.system.record.data
        return sp.csr_array(data.weighted(jacobian if data.kept is None else jacobian[data.kept]))

    def _over_states(self, matrix: sp.csr_array, states: Array) -> sp.csr_array:
        """The Jacobian in z of one of the mesh's matrices, applied to each of these states."""
        system, width = self.system, STAGES + 1
        initial = np.full(system.record.y0.size, -1)
        initial[system.fitted] = np.arange(system.count, self.first)
        place = np.r_[initial, self.first : self.size].reshape(-1, self.states)
        columns = place[matrix.indices.reshape(-1, 1, width), states[:, None]]
        entries = np.broadcast_to(matrix.data.reshape(-1, 1, width), columns.shape)
        kept = (columns >= 0) & (entries != 0)
        starts = np.r_[0, kept.sum(axis=2).cumsum()]
        return sp.csr_array((entries[kept], columns[kept], starts), (starts.size - 1, self.size))


def unknowns(x: Array, trajectory: Trajectory) -> Array:
    return np.concatenate([x, trajectory.interior.ravel()])


def local_errors(problem: Collocation, z: Array, of_mesh: bool) -> Array:
    """How far each state strays on each element from the true solution with the same start.

    That solution is estimated by one Newton step of collocation on the element's two halves. Unlike
    the defect itself, this does not overstate the error of a stiff state. The error `of_mesh`
    leaves out what is due to defects at the collocation points, which no finer mesh would cure.
    """
    mesh, system, n = problem.mesh, problem.system, problem.states
    halves = Collocation(system, mesh.split(2), problem.parameters)
    trajectory = problem.trajectory(z).on(halves.mesh)
    step = _local_step(halves, unknowns(z[: problem.first], trajectory), np.full(mesh.elements, 2))
    step = step.reshape(-1, 2 * STAGES, n)
    starts = trajectory.values[halves.mesh.nodes[::2, 0]]
    better = trajectory.interior.reshape(step.shape) + step
    if of_mesh:
        own = _local_step(problem, z, np.ones(mesh.elements, int)).reshape(-1, STAGES, n)
        step = step - TO_HALVES[:, 1:] @ own
    errors = np.maximum(np.abs(step).max(axis=1), _unseen(halves, z, starts, better))
    return np.where(np.isnan(errors), np.inf, errors)


def refined(problem: Collocation, z: Array, pieces: Array) -> Trajectory:
    """With each element cut into `pieces`, across which the equations are solved from its start.

    Mere interpolation would leave a stiff state with huge defects, whose cheapest cure is to set
    its rate constants to zero.
    """
    fine = replace(problem, mesh=problem.mesh.split(pieces))
    trajectory = problem.trajectory(z).on(fine.mesh)
    z, sizes = unknowns(z[: problem.first], trajectory), sizes_of(trajectory.values)
    for _ in range(NEWTON_STEPS):
        step = _local_step(fine, z, pieces)
        z = z + np.r_[np.zeros(problem.first), step]
        if (length := np.abs(step.reshape(-1, sizes.size) / sizes).max()) <= SETTLED:
            return fine.trajectory(z)
        if not length < np.inf:
            break
    return trajectory


def _local_step(problem: Collocation, z: Array, runs: Array) -> Array:
    """A Newton step in the states, on `runs` of so many elements, each with its start held.

    It is NaN on a run where `rhs` is undefined.
    """
    run = np.repeat(np.arange(runs.size), runs * STAGES * problem.states)
    defects, jacobian = problem.defects(z), problem.defect_jacobian(z, in_parameters=False).tocoo()
    rows, columns = jacobian.row, jacobian.col - problem.first
    faulty = np.r_[np.flatnonzero(~np.isfinite(defects)), rows[~np.isfinite(jacobian.data)]]
    undefined = np.isin(run, run[faulty])
    within = (columns >= 0) & (run[rows] == run[np.maximum(columns, 0)])
    entries = np.where(undefined[rows], rows == columns, jacobian.data)
    blocks = sp.csr_array((entries[within], (rows[within], columns[within])), (run.size,) * 2)
    return np.where(undefined, np.nan, newton_step(blocks, np.where(undefined, 0.0, defects)))


def overshoots(problem: Collocation, z: Array) -> Array | float:
    """How far each state passes its bounds on each element, which hold only at the nodes."""
    system, mesh = problem.system, problem.mesh
    if system.rhs.domain is None:
        return 0.0
    values = (
        problem.trajectory(z).on(mesh.split(4)).interior.reshape(mesh.elements, -1, problem.states)
    )
    return np.maximum(values.max(axis=1) - system.upper, system.lower - values.min(axis=1))


def _unseen(halves: Collocation, z: Array, starts: Array, values: Array) -> Array:
    """The error from a jump before an element's first point, which only the slopes give away."""
    mesh, system = halves.mesh, halves.system
    first, second = (mesh.right - mesh.left).reshape(-1, 2).T[:, :, None]
    outgoing = STARTING_SLOPE[0] * starts + STARTING_SLOPE[1:] @ values[:, :STAGES]
    incoming = np.roll(SLOPES[-1] @ values[:, STAGES - 1 :] / second, 1, axis=0)
    fresh = np.union1d(mesh.offsets[:-1], np.flatnonzero(mesh.jumps[:-1]) + 1)
    times = (mesh.left + mesh.resolution)[fresh]
    incoming[fresh // 2] = system.rhs(times, starts[fresh // 2], z[: system.count])
    return POINTS[1] * np.abs(outgoing - first * incoming)


def newton_step(jacobian: sp.csr_array, values: Array) -> Array:
    scale = 1 / np.maximum(abs(jacobian) @ np.ones(values.size), np.finfo(float).tiny)
    return banded_solver(scale_rows(jacobian, scale))(-scale * values)


def banded_solver(matrix: sp.csr_array) -> Callable[[Array], Array]:
    """For a square matrix that is banded as it stands. It gives NaN if that is singular."""
    indices = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    try:
        factors = splu(sp.csc_matrix((matrix.data, *indices), matrix.shape), "NATURAL")
    except RuntimeError:
        return lambda right: np.full(right.shape, np.nan)
    return lambda right: factors.solve(right, "T")
