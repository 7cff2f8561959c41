"""The paper's advection inverse problem: recover a velocity from the density that it carries.

    min ½‖Q y − z‖² + ½ w² (‖u − u_r‖² + ‖∇(u − u_r)‖²)   subject to   ∂y/∂t + ∇·(y u) = 0,

with y given at t = 0. The domain is a periodic square, and the units are one cell and one time
step, so u is a Courant number. y lives in the cells and u on their upper faces. A step is

    yₖ₊₁ = yₖ − div(u mean(yₖ) − ½ u² grad(yₖ)),

with the Lax-Wendroff flux along each axis: it conserves mass and, unlike upwinding, is smooth in u.
The data fix only the divergence of the flux, so u is recovered in part; the prior gives the rest.
The paper's data are unpublished: the grid, the fields, Q and w are this project's choices.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .problem import Problem

STEPS_PER_VELOCITY = 2  # u changes every second step, which gives it as many unknowns as y
DRIFT = (0.2, 0.1)  # u_r, uniform and steady
DISTURBANCE = 0.25  # the size of the true u − u_r; Courant numbers stay near or below ½
NOISE = 0.01  # about 1% of the peak density
WEIGHT = 0.05  # w: the prior costs about as much at the true u as the noise does
OBSERVED = np.s_[1::2]  # Q: every cell, after every second step

# A field on cells has axes (..., x, y). A field on faces has axes (..., direction, x, y).


@cache
def _neighbours(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of the cell above each face, and of the two faces below each cell.

    Products take most of a run's time, and one gather is several times quicker than two rolls.
    """
    cell = np.arange(side**2).reshape(side, side)
    above = np.stack([np.roll(cell, -1, axis) for axis in (0, 1)])
    below = np.stack([np.roll(cell, 1, axis) + axis * side**2 for axis in (0, 1)])
    return above, below


def _next(cells: np.ndarray) -> np.ndarray:
    """For each face, the value in the cell above it."""
    *leading, side, _ = cells.shape
    return cells.reshape(*leading, side**2).take(_neighbours(side)[0], axis=-1)


def _next_adjoint(faces: np.ndarray) -> np.ndarray:
    *leading, _, side, _ = faces.shape
    return faces.reshape(*leading, 2 * side**2).take(_neighbours(side)[1], axis=-1).sum(axis=-3)


def _grad(cells: np.ndarray) -> np.ndarray:
    return _next(cells) - cells[..., None, :, :]


def _div(faces: np.ndarray) -> np.ndarray:
    """The negative adjoint of `_grad`."""
    return faces.sum(axis=-3) - _next_adjoint(faces)


def _step(velocity: np.ndarray, density: np.ndarray) -> np.ndarray:
    # On a face, mean(y) = y + ½ grad(y).
    flux = velocity * (density[..., None, :, :] + (1 - velocity) / 2 * _grad(density))
    return density - _div(flux)


def _step_adjoint(velocity: np.ndarray, cells: np.ndarray) -> np.ndarray:
    faces = velocity * _grad(cells)
    return cells + faces.sum(axis=-3) - _div((1 - velocity) / 2 * faces)


def _sweep(velocities: np.ndarray, sources: np.ndarray, step: Callable = _step) -> np.ndarray:
    """Solve yₖ = step(uₖ₋₁, yₖ₋₁) + sourceₖ in order, from y₀ = source₀."""
    fields = np.array(sources, dtype=float)
    for k, velocity in enumerate(velocities):
        fields[k + 1] += step(velocity, fields[k])
    return fields


def _each_step(velocity: np.ndarray) -> np.ndarray:
    return np.repeat(velocity, STEPS_PER_VELOCITY, axis=0)


def _join(*fields: np.ndarray) -> np.ndarray:
    return np.concatenate([field.ravel() for field in fields])


def _true_fields(cells: int, periods: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return y at t = 0 (two bumps), u_r, and the true u (with growing sources and sinks)."""
    x, y = np.meshgrid(*[2 * np.pi * np.arange(cells) / cells] * 2, indexing="ij")
    bumps = [np.exp(2 * (np.cos(x - at) + np.cos(y - at) - 2)) for at in (2.5, 5.0)]
    pattern = np.array([np.sin(x) * np.cos(y), 0.5 * np.cos(x) * np.sin(y)])
    strength = DISTURBANCE * np.linspace(0.5, 1.0, periods)[:, None, None, None]
    reference = np.broadcast_to(np.reshape(DRIFT, (2, 1, 1)), (periods, 2, cells, cells))
    return 0.1 + bumps[0] + 0.7 * bumps[1], reference, reference + strength * pattern


def advection(cells: int = 16, seed: int = 0) -> Problem:
    """Build the problem, with ``cells**3`` unknowns and matrix-free Jacobians.

    The first half of the unknowns is y after each of ``cells / 2`` steps, and the second is u.
    The start is the paper's: y = 0 and u = u_r. The preconditioner is (J_y J_yᵀ)⁻¹, one sweep
    forward in time and one back.

    Parameters
    ----------
    cells : int
        Cells along a side, a multiple of 4. The default gives the paper's 4096 unknowns.
    seed : int
        Seeds the noise in the data.

    Examples
    --------
    >>> problem = advection()
    >>> problem.constraint_jac(problem.x0).shape
    (2048, 4096)
    """
    if cells < 4 or cells % 4:
        raise ValueError(f"cells must be a positive multiple of 4, not {cells}")
    steps = cells // 2
    initial, reference, true_velocity = _true_fields(cells, steps // STEPS_PER_VELOCITY)
    density_shape = (steps, cells, cells)
    states, size = steps * cells**2, cells**3
    slope_weight = WEIGHT * cells / (2 * np.pi)  # the prior takes ∇ on a square of side 2π

    sources = np.concatenate([[initial], np.zeros(density_shape)])
    true_density = _sweep(_each_step(true_velocity), sources)[1:]
    data = np.random.default_rng(seed).normal(true_density[OBSERVED], NOISE)

    def split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x[:states].reshape(density_shape), x[states:].reshape(reference.shape)

    def observe(x: np.ndarray) -> np.ndarray:
        density, velocity = split(x)
        return _join(density[OBSERVED], WEIGHT * velocity, slope_weight * _grad(velocity))

    def observe_adjoint(vector: np.ndarray) -> np.ndarray:
        misfit, level, slope = np.split(vector, [data.size, data.size + reference.size])
        density = np.zeros(density_shape)
        density[OBSERVED] = misfit.reshape(data.shape)
        slope = slope.reshape(-1, 2, cells, cells)
        return _join(density, WEIGHT * level - slope_weight * _div(slope).ravel())

    target = _join(data, WEIGHT * reference, slope_weight * _grad(reference))
    observation = LinearOperator((target.size, size), observe, observe_adjoint, dtype=float)

    def constraints(x: np.ndarray) -> np.ndarray:
        density, velocity = split(x)
        before = np.concatenate([[initial], density[:-1]])
        return (density - _step(_each_step(velocity), before)).ravel()

    def constraint_jac(x: np.ndarray) -> LinearOperator:
        density, velocity = split(x)
        velocities = _each_step(velocity)
        before = np.concatenate([[initial], density[:-1]])
        flux_slope = before[:, None] + (0.5 - velocities) * _grad(before)  # ∂flux/∂u

        def matvec(vector: np.ndarray) -> np.ndarray:
            d_density, d_velocity = split(vector)
            product = d_density + _div(flux_slope * _each_step(d_velocity))
            product[1:] -= _step(velocities[1:], d_density[:-1])
            return product.ravel()

        def rmatvec(vector: np.ndarray) -> np.ndarray:
            weights = vector.reshape(density_shape)
            by_density = weights.astype(float)
            by_density[:-1] -= _step_adjoint(velocities[1:], weights[1:])
            by_step = -flux_slope * _grad(weights)
            return _join(by_density, by_step.reshape(len(velocity), STEPS_PER_VELOCITY, -1).sum(1))

        return LinearOperator((states, size), matvec, rmatvec, dtype=float)

    def preconditioner(x: np.ndarray) -> LinearOperator:
        velocities = _each_step(split(x)[1])[1:]

        def solve(vector: np.ndarray) -> np.ndarray:
            forward = _sweep(velocities, vector.reshape(density_shape))
            return _sweep(velocities[::-1], forward[::-1], _step_adjoint)[::-1].ravel()

        return LinearOperator((states, states), solve, solve, dtype=float)

    return Problem(
        f"advection-{size}",
        _join(np.zeros(states), reference),
        residuals=lambda x: observe(x) - target,
        residual_jac=lambda x: observation,
        constraints=constraints,
        constraint_jac=constraint_jac,
        preconditioner=preconditioner,
        truth=_join(true_density, true_velocity),
    )
