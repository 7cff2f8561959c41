"""The states' derivatives in a fit's x, which make it a fit in x alone.

With C the defects' Jacobian they are S = -C_y⁻¹ C_x. But in a chaotic system that grows like
exp(λt), and its largest part hides all others in rounding. So we find an orthonormal basis (T; Z)
of the null space of C, where T has the rows of x, and take S = Z T⁻¹ with a floor under T's
singular values. An error bar changes by at most that share of the states' own errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..._linalg.matrices import Array, Norms
from ..._model.data import Data
from ..._model.parameters import Parameters
from ..._model.problem import scale_rows
from .collocation import Collocation, banded_solver, unknowns
from .mesh import STAGES, Trajectory
from .pointwise import LEAST_SHARE

#: The least singular value of T, for relative changes of x and of the states.
FLOOR = 1e-6


@dataclass(frozen=True)
class Tangent:
    """The weighted misfits, and the states, as linear functions of x. It is a fit's block."""

    data: Data
    x: Array
    misfits: Array
    slopes: Array
    #: What the differences leave in each column of `slopes`.
    errors: Array
    trajectory: Trajectory
    #: With an axis for the nodes, the states and x.
    sensitivities: Array

    def __call__(self, x: Array) -> Array:
        return self.misfits + self.slopes @ (x - self.x)

    @property
    def sets(self) -> tuple[Data]:
        return (self.data,)

    def jacobian(self, x: Array) -> Array:
        return self.slopes

    def trajectory_at(self, x: Array) -> Trajectory:
        moved = self.trajectory.values + self.sensitivities @ (x - self.x)
        return Trajectory(self.trajectory.mesh, moved)


def tangent_at(problem: Collocation, x: Array, trajectory: Trajectory, sizes: Array) -> Tangent:
    """`sizes` are the states' on each element."""
    problem = replace(problem, system=problem.system.with_least_error())
    system, parameters, mesh = problem.system, problem.parameters, problem.mesh
    k, initial = system.count, sizes[mesh.offsets[:-1]].ravel()
    usual = np.r_[system.parameter_sizes(x), initial[system.fitted]]
    # A seed that is to grow by many powers of ten counts by its own size.
    scale = np.r_[usual[:k], np.maximum(np.abs(x[k:]), LEAST_SHARE**2 * usual[k:])]
    free = parameters.lower < parameters.upper
    state_sizes = np.r_[initial, np.repeat(sizes, STAGES, axis=0).ravel()]
    basis = _null_basis(problem, x, trajectory, usual[:k], state_sizes)

    # Of the parameters and initial states, only those that x frees may move.
    moving = np.r_[np.arange(k), k + system.fitted][free]
    held = basis[np.setdiff1d(np.arange(k + initial.size), moving)]
    if held.size:
        lengths = np.linalg.norm(held, axis=1, keepdims=True)
        basis = basis @ np.linalg.svd(held / np.where(lengths, lengths, 1.0))[2][len(held) :].T
    top, rest = basis[moving] / scale[free, None], basis[k + initial.size :]
    norm = state_sizes[initial.size :, None] * len(rest) ** 0.5
    orthonormal = np.linalg.qr(np.vstack([top, rest / norm]))[0]
    top, rest = orthonormal[: moving.size], orthonormal[moving.size :] * norm
    left, values, right = np.linalg.svd(top)
    inverse = np.zeros((moving.size, x.size))
    inverse[:, free] = (right.T / np.maximum(values, FLOOR)) @ left.T / scale[free]

    z, of_x = unknowns(x, trajectory), np.diag(free * 1.0)
    interior, jacobian = rest @ inverse, problem.misfit_jacobian(z)
    first = np.zeros((initial.size, x.size))
    first[system.fitted] = of_x[k:]
    # The differences err by a share of what a change of x and the states by their own size does.
    effect = jacobian @ np.vstack([of_x[:, free] @ (scale[free, None] * top), rest])
    errors = system.rhs.share * np.linalg.norm(effect) / usual
    slopes = jacobian @ np.vstack([of_x, interior])
    slopes[:, np.linalg.norm(slopes, axis=0) <= errors] = 0.0  # Mere rounding, from the solves.
    sensitivities = np.vstack([first, interior]).reshape(*trajectory.values.shape, x.size)
    parts = x, problem.misfits(z), slopes, errors, trajectory, sensitivities
    return Tangent(system.record.data, *parts)


def _null_basis(
    problem: Collocation, x: Array, trajectory: Trajectory, usual: Array, sizes: Array
) -> Array:
    """Changes of the parameters and of all nodes' states that keep the equations, as columns.

    With every initial state free, the states' columns A have full row rank and no small singular
    value, however unstable the system is. So the changes of least norm are well determined.
    """
    system, k = problem.system, problem.system.count
    initial = system.initial(x).ravel()
    ends = np.full(initial.size, np.inf)
    old = problem.parameters
    joined = ((old.start, initial), (old.lower, -ends), (old.upper, ends))
    parameters = Parameters(None, *(np.r_[first[:k], rest] for first, rest in joined))
    opened = Collocation(replace(system, fitted=np.arange(initial.size)), problem.mesh, parameters)
    jacobian = opened.defect_jacobian(unknowns(np.r_[x[:k], initial], trajectory))
    jacobian.data = np.nan_to_num(jacobian.data, posinf=0.0, neginf=0.0)  # A failed fit has these.
    jacobian.data *= np.r_[usual, sizes][jacobian.indices]
    jacobian = scale_rows(jacobian, 1 / Norms(jacobian[:, k:]).of_rows(np.ones(sizes.size)))
    states = jacobian[:, k:]
    solve = banded_solver(sp.csr_array(states @ states.T))

    basis = np.eye(k + sizes.size, k + initial.size)
    basis[k:, k:] = np.random.default_rng(0).standard_normal((sizes.size, initial.size))
    for _ in range(3):  # Refinement wins back the digits that A Aᵀ loses.
        basis[k:] -= states.T @ np.nan_to_num(solve(jacobian @ basis))
    return np.r_[usual, sizes][:, None] * basis / np.linalg.norm(basis, axis=0)
