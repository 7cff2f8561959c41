"""Six sparse problems of any size, each with a structure of its own.

=============  ==============================================
`lorenz`       a chain in time, bordered by three parameters
`cassini`      independent points, bordered by four parameters
`pendulum`     a chain in time, with bounds that are active
`absorption`   a 2-D grid, whose factorisations fill in
`poses`        a pose graph: a chain with loops
`track`        a chain, with many active inequalities
=============  ==============================================

Each takes `n`, and has the most unknowns that its layout allows without exceeding n.
`SCALABLE` maps their names to them.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator, spsolve

from .assembly import assemble, symmetric
from .assimilation import LORENZ_PARAMETERS, lorenz_field, lorenz_field_jac
from .poses import poses
from .problem import Problem
from .sizes import check_size
from .track import track


def _leading(count: int, size: int) -> sparse.csr_array:
    """The matrix that picks the first `count` of `size` unknowns."""
    return assemble((count, size), (np.arange(count), np.arange(count), 1.0))


def lorenz(n: int, seed: int = 0) -> Problem:
    """Estimate a Lorenz-63 trajectory and σ, ρ, β from noisy observations of every state.

    The constraints are the Euler steps that made the data, so a larger n is a longer trajectory.
    The start is the observations, with each parameter 20% off.

    Examples
    --------
    >>> lorenz(3000).x0.size
    3000
    """
    check_size(n)
    time_step, noise = 0.005, 0.5
    count = n // 3 - 1
    size = 3 * count + 3
    earlier = np.arange(3 * count - 3).reshape(-1, 3)

    path = np.empty((count, 3))
    path[0] = -6.0, -8.0, 22.0  # near the attractor, so there is no transient
    for k in range(count - 1):
        path[k + 1] = path[k] + time_step * lorenz_field(path[k], LORENZ_PARAMETERS)
    data = np.random.default_rng(seed).normal(path.ravel(), noise)
    observation = _leading(data.size, size)

    def constraints(x: np.ndarray) -> np.ndarray:
        states = x[:-3].reshape(-1, 3)
        return (np.diff(states, axis=0) - time_step * lorenz_field(states[:-1], x[-3:])).ravel()

    def constraint_jac(x: np.ndarray) -> sparse.csr_array:
        states = x[earlier]
        by_state = np.eye(3) + time_step * lorenz_field_jac(states, x[-3:])
        # Each parameter enters one component of the field.
        by_parameter = np.column_stack([states[:, 1] - states[:, 0], states[:, 0], -states[:, 2]])
        return assemble(
            (earlier.size, size),
            (earlier, earlier + 3, 1.0),
            (earlier[:, :, None], earlier[:, None, :], -by_state),
            (earlier, np.arange(size - 3, size), -time_step * by_parameter),
        )

    def constraint_hess(x: np.ndarray, multipliers: np.ndarray) -> sparse.csr_array:
        (u, v, w), (sigma, rho, beta) = earlier.T, range(size - 3, size)
        first, second, third = -time_step * multipliers.reshape(-1, 3).T
        return symmetric(
            size,
            (sigma, v, first),
            (sigma, u, -first),
            (rho, u, second),
            (u, w, -second),
            (u, v, third),
            (beta, w, -third),
        )

    return Problem(
        f"lorenz-{size}",
        np.concatenate([data, LORENZ_PARAMETERS * [0.8, 1.2, 0.8]]),
        residuals=lambda x: x[:-3] - data,
        residual_jac=lambda x: observation,
        constraints=constraints,
        constraint_jac=constraint_jac,
        constraint_hess=constraint_hess,
        truth=np.concatenate([path.ravel(), LORENZ_PARAMETERS]),
    )


def cassini(n: int, seed: int = 0) -> Problem:
    """Fit a Cassini oval to noisy points by orthogonal distance.

    The unknowns are a foot point for each datum, then the oval's centre, a and b. With (p, q)
    measured from the centre, a foot point obeys (p² + q² + a²)² − 4a²p² = b⁴.

    Examples
    --------
    >>> cassini(3000).x0.size
    3000
    """
    check_size(n)
    centre, a, b = np.array([0.3, -0.2]), 1.0, 1.2  # a < b < √2 a: one loop, with a waist
    guess, noise = [0.0, 0.0, 0.8, 1.4], 0.03
    count = n // 2 - 2
    size = 2 * count + 4
    rows = np.arange(count)[:, None]

    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 2 * np.pi, count)
    radius = np.sqrt(a**2 * np.cos(2 * angle) + np.sqrt(b**4 - a**4 * np.sin(2 * angle) ** 2))
    points = centre + np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    data = rng.normal(points.ravel(), noise)
    observation = _leading(data.size, size)

    def split(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        p, q = (x[:-4].reshape(-1, 2) - x[-4:-2]).T
        return p, q, x[-2], x[-1]

    def constraints(x: np.ndarray) -> np.ndarray:
        p, q, a, b = split(x)
        return (p**2 + q**2 + a**2) ** 2 - 4 * a**2 * p**2 - b**4

    def constraint_jac(x: np.ndarray) -> sparse.csr_array:
        p, q, a, b = split(x)
        total = p**2 + q**2 + a**2
        by_point = 4 * np.column_stack([p * (total - 2 * a**2), q * total])
        return assemble(
            (count, size),
            (rows, 2 * rows + [0, 1], by_point),
            (rows, [size - 4, size - 3], -by_point),
            (rows[:, 0], size - 2, 4 * a * (total - 2 * p**2)),
            (rows, size - 1, -4 * b**3),
        )

    def constraint_hess(x: np.ndarray, multipliers: np.ndarray) -> sparse.csr_array:
        p, q, a, b = split(x)
        total = p**2 + q**2 + a**2
        pp, pq, qq = 4 * total + 8 * (p**2 - a**2), 8 * p * q, 4 * total + 8 * q**2
        by_points = multipliers[:, None, None] * np.array([[pp, pq], [pq, qq]]).T
        with_a = 8 * a * multipliers[:, None] * np.column_stack([-p, q])
        by_a = multipliers @ (4 * total + 8 * (a**2 - p**2))
        point, middle = 2 * rows + [0, 1], np.array([size - 4, size - 3])
        return symmetric(
            size,
            (point[:, :, None], point[:, None, :], by_points / 2),
            (point[:, :, None], middle, -by_points),
            (middle[:, None], middle, by_points.sum(axis=0) / 2),
            (point, size - 2, with_a),
            (middle, size - 2, -with_a.sum(axis=0)),
            (size - 2, size - 2, by_a / 2),
            (size - 1, size - 1, -6 * b**2 * multipliers.sum()),
        )

    return Problem(
        f"cassini-{size}",
        np.concatenate([data, guess]),
        residuals=lambda x: x[:-4] - data,
        residual_jac=lambda x: observation,
        constraints=constraints,
        constraint_jac=constraint_jac,
        constraint_hess=constraint_hess,
        truth=np.concatenate([points.ravel(), centre, [a, b]]),
    )


def pendulum(n: int) -> Problem:
    """Make a damped pendulum track an angle, with a torque too weak to follow it everywhere.

    The model is φ'' = u − sin φ − friction φ', from rest, by semi-implicit Euler steps; a larger n
    is a longer horizon. The unknowns are φ, φ' and u at each step, and the start is zero.

    Examples
    --------
    >>> pendulum(3000).bounds.ub[:3]
    array([inf, inf, 0.7])
    """
    check_size(n)
    time_step, friction, max_torque, torque_weight = 0.05, 0.3, 0.7, 0.1
    count = n // 3
    size = 3 * count
    steps = np.arange(count)
    angle, speed, torque = 3 * steps, 3 * steps + 1, 3 * steps + 2  # columns
    turning, pushing = 2 * steps, 2 * steps + 1  # rows

    time = time_step * (steps + 1)
    target = np.zeros(2 * count)
    # The two frequencies have an irrational ratio, so the target never repeats.
    target[turning] = 0.8 * np.sin(0.5 * time) + 0.3 * np.sin(np.sqrt(2) * time)
    observation = assemble(
        (2 * count, size), (turning, angle, 1.0), (pushing, torque, torque_weight)
    )

    def constraints(x: np.ndarray) -> np.ndarray:
        old_angle, old_speed = np.r_[0.0, x[angle[:-1]]], np.r_[0.0, x[speed[:-1]]]
        acceleration = x[torque] - np.sin(old_angle) - friction * old_speed
        defects = np.empty(2 * count)
        defects[turning] = x[angle] - old_angle - time_step * x[speed]
        defects[pushing] = x[speed] - old_speed - time_step * acceleration
        return defects

    def constraint_jac(x: np.ndarray) -> sparse.csr_array:
        return assemble(
            (2 * count, size),
            (turning, angle, 1.0),
            (turning[1:], angle[:-1], -1.0),
            (turning, speed, -time_step),
            (pushing, speed, 1.0),
            (pushing[1:], speed[:-1], time_step * friction - 1),
            (pushing[1:], angle[:-1], time_step * np.cos(x[angle[:-1]])),
            (pushing, torque, -time_step),
        )

    def constraint_hess(x: np.ndarray, multipliers: np.ndarray) -> sparse.csr_array:
        curvature = -time_step * np.sin(x[angle[:-1]]) * multipliers[pushing[1:]]
        return assemble((size, size), (angle[:-1], angle[:-1], curvature))

    limit = np.tile([np.inf, np.inf, max_torque], count)
    return Problem(
        f"pendulum-{size}",
        np.zeros(size),
        residuals=lambda x: observation @ x - target,
        residual_jac=lambda x: observation,
        constraints=constraints,
        constraint_jac=constraint_jac,
        constraint_hess=constraint_hess,
        bounds=Bounds(-limit, limit),
    )


def absorption(n: int, seed: int = 0) -> Problem:
    """Recover q in −Δu + κ exp(q) u = κ on the unit square from noisy values of u.

    u and q vanish on the boundary, and the cost penalises ∇q. The unknowns are u and then q on a
    five-point grid, which a larger n refines. The start is the data, with q = 0. The
    preconditioner is (J_u J_uᵀ)⁻¹ at q = 0, by sine transforms.

    Examples
    --------
    >>> absorption(3200).x0.size
    3200
    """
    check_size(n)
    kappa, noise, smoothing = 100.0, 0.01, 0.003
    side = math.isqrt(n // 2)
    count, spacing = side**2, 1 / (side + 1)
    nodes = np.arange(count)
    reaction = kappa * spacing**2  # the equation is multiplied by the area of a cell

    difference = sparse.eye(side + 1, side) - sparse.eye(side + 1, side, k=-1)
    identity = sparse.identity(side)
    gradient = sparse.vstack(
        [sparse.kron(difference, identity, "csr"), sparse.kron(identity, difference, "csr")]
    )
    laplacian = (gradient.T @ gradient).tocoo()

    ticks = spacing * np.arange(1, side + 1)
    true_q = 1.5 * np.outer(np.sin(2 * np.pi * ticks), np.sin(np.pi * ticks)).ravel()
    system = laplacian + sparse.diags(reaction * np.exp(true_q))
    true_u = spsolve(system.tocsc(), np.full(count, reaction))
    data = np.random.default_rng(seed).normal(true_u, noise)

    # Dividing by the spacing keeps the balance of misfit and penalty as the grid is refined.
    observation = sparse.csr_array(
        sparse.block_diag([sparse.identity(count), smoothing / spacing * gradient])
    )
    target = np.concatenate([data, np.zeros(gradient.shape[0])])

    def constraints(x: np.ndarray) -> np.ndarray:
        u, q = np.split(x, 2)
        return laplacian @ u + reaction * (np.exp(q) * u - 1)

    def constraint_jac(x: np.ndarray) -> sparse.csr_array:
        u, q = np.split(x, 2)
        rate = reaction * np.exp(q)
        return assemble(
            (count, 2 * count),
            (laplacian.row, laplacian.col, laplacian.data),
            (nodes, nodes, rate),
            (nodes, count + nodes, rate * u),
        )

    def constraint_hess(x: np.ndarray, multipliers: np.ndarray) -> sparse.csr_array:
        u, q = np.split(x, 2)
        weight, of_q = reaction * np.exp(q) * multipliers, count + nodes
        return symmetric(2 * count, (nodes, of_q, weight), (of_q, of_q, weight * u / 2))

    along_axis = 2 - 2 * np.cos(np.pi * ticks)
    eigenvalues = np.add.outer(along_axis, along_axis) + reaction

    def solve(vector: np.ndarray) -> np.ndarray:
        modes = fft.dstn(vector.reshape(side, side), type=1)
        return fft.idstn(modes / eigenvalues**2, type=1).ravel()

    return Problem(
        f"absorption-{2 * count}",
        np.concatenate([data, np.zeros(count)]),
        residuals=lambda x: observation @ x - target,
        residual_jac=lambda x: observation,
        constraints=constraints,
        constraint_jac=constraint_jac,
        constraint_hess=constraint_hess,
        preconditioner=lambda x: LinearOperator((count, count), solve, solve, dtype=float),
        truth=np.concatenate([true_u, true_q]),
    )


SCALABLE = {
    build.__name__: build for build in (lorenz, cassini, pendulum, absorption, poses, track)
}
