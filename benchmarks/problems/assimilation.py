"""The paper's strong-constraint 4D-Var problem on the Lorenz-63 system.

    min ½‖x₀ − x_b‖² + ½ Σᵢ ‖H(xᵢ) − yᵢ‖²   subject to   xᵢ = M(xᵢ₋₁),  i = 1..T,

with H(x) = x/2 (1 + |x|^(γ−1) / 10). As in the paper, M is the right-hand side of the system
itself, with no time step. Two departures from the printed problem: M's second component ends in
−x⁽¹⁾x⁽³⁾, as Lorenz's does, and there is no constraint for i = 0, which would leave no freedom.
The paper gives neither data nor start; here x_b, y and the start are seeded standard normal draws.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .assembly import assemble
from .problem import Problem

LORENZ_PARAMETERS = np.array([10.0, 28.0, 8.0 / 3.0])  # σ, ρ, β: the classical chaotic values


def lorenz_field(states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return the Lorenz-63 right-hand side at one state, or at each row of `states`."""
    (x, y, z), (sigma, rho, beta) = states.T, parameters
    return np.array([sigma * (y - x), rho * x - y - x * z, x * y - beta * z]).T


def lorenz_field_jac(states: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return the 3 × 3 derivative of `lorenz_field` at each row of `states`."""
    (x, y, z), (sigma, rho, beta) = states.T, parameters
    one = np.ones_like(x)
    rows = [[-sigma * one, sigma * one, 0 * one], [rho - z, -one, -x], [y, x, -beta * one]]
    return np.moveaxis(np.array(rows), -1, 0)


def four_d_var(steps: int, gamma_obs: float, seed: int = 0) -> Problem:
    """Build the problem, with 3 (T + 1) unknowns and sparse Jacobians.

    Parameters
    ----------
    steps : int
        The horizon T. The paper uses 2, 3, 15, 45 and 225.
    gamma_obs : float
        The exponent γ of the observation operator. The paper uses 3 and 5.
    seed : int
        Seeds the data and the start.

    Examples
    --------
    >>> problem = four_d_var(45, 3)
    >>> problem.constraint_jac(problem.x0).shape
    (135, 138)
    """
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    if gamma_obs < 1:
        raise ValueError(f"gamma_obs must be at least 1 for H to be smooth, not {gamma_obs}")
    size = 3 * (steps + 1)
    rng = np.random.default_rng(seed)
    background = rng.standard_normal(3)
    observations = rng.standard_normal(size)
    index = np.arange(size)
    earlier = index[:-3].reshape(steps, 3)

    def residuals(x: np.ndarray) -> np.ndarray:
        observed = x / 2 * (1 + np.abs(x) ** (gamma_obs - 1) / 10)
        return np.concatenate([x[:3] - background, observed - observations])

    def residual_jac(x: np.ndarray) -> sparse.csr_array:
        slope = (1 + gamma_obs * np.abs(x) ** (gamma_obs - 1) / 10) / 2
        return assemble((size + 3, size), (index[:3], index[:3], 1.0), (index + 3, index, slope))

    def constraints(x: np.ndarray) -> np.ndarray:
        return x[3:] - lorenz_field(x[earlier], LORENZ_PARAMETERS).ravel()

    def constraint_jac(x: np.ndarray) -> sparse.csr_array:
        blocks = lorenz_field_jac(x[earlier], LORENZ_PARAMETERS)
        return assemble(
            (size - 3, size),
            (earlier, earlier + 3, 1.0),
            (earlier[:, :, None], earlier[:, None, :], -blocks),
        )

    name = f"4dvar-T{steps}-gamma{gamma_obs:g}"
    x0 = rng.standard_normal(size)
    return Problem(name, x0, residuals, residual_jac, constraints, constraint_jac)
