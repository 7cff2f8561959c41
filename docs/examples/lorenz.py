"""Recover a Lorenz-63 trajectory and its three parameters from 10,000 noisy observations.

The unknowns are the state at every time, then sigma, rho and beta. The residuals are the misfits
to the observations, and the constraints are the Euler steps, which must hold exactly.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from lmec_scipy import least_squares

TIMES, TIME_STEP, NOISE = 10_000, 0.005, 0.5
TRUE_PARAMETERS = np.array([10.0, 28.0, 8 / 3])


def advance(states, parameters):
    """One Euler step from a state, or from each row of `states`."""
    (x, y, z), (sigma, rho, beta) = states.T, parameters
    field = np.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])
    return states + TIME_STEP * field.T


def observe():
    """A true trajectory, with noise added to each of its components."""
    states = [np.array([-6.0, -8.0, 22.0])]
    while len(states) < TIMES:
        states.append(advance(states[-1], TRUE_PARAMETERS))
    return np.random.default_rng(0).normal(states, NOISE)


def defects(unknowns):
    """How far each state lies from the step that should lead to it."""
    states, parameters = unknowns[:-3].reshape(-1, 3), unknowns[-3:]
    return (advance(states[:-1], parameters) - states[1:]).ravel()


def defects_jacobian(unknowns):
    """Two diagonals of 3 x 3 blocks, bordered by a full column for each parameter."""
    (x, y, z), (sigma, rho, beta) = unknowns[:-6].reshape(-1, 3).T, unknowns[-3:]
    one, zero, steps = np.ones_like(x), np.zeros_like(x), np.arange(TIMES)
    by_state = [[-sigma * one, sigma * one, zero], [rho - z, -one, -x], [y, x, -beta * one]]
    by_parameter = [[y - x, zero, zero], [zero, x, zero], [zero, zero, -z]]
    shape = 3 * (TIMES - 1), 3 * TIMES
    blocks = np.eye(3) + TIME_STEP * np.moveaxis(by_state, -1, 0)
    chain = sparse.bsr_array((blocks, steps[:-1], steps), shape) - sparse.eye(*shape, k=3)
    border = TIME_STEP * np.moveaxis(by_parameter, -1, 0).reshape(-1, 3)
    return sparse.hstack([chain, sparse.csr_array(border)], format="csr")


def estimate(observations):
    """Start at the observations, which break the dynamics, with each parameter 20% off."""
    data = observations.ravel()
    start = np.concatenate([data, TRUE_PARAMETERS * [1.2, 0.8, 1.2]])
    pick_states = sparse.eye(data.size, start.size, format="csr")
    return least_squares(
        lambda unknowns: unknowns[:-3] - data,
        start,
        jac=lambda unknowns: pick_states,
        constraints=NonlinearConstraint(defects, 0, 0, jac=defects_jacobian),
    )


if __name__ == "__main__":
    fit = estimate(observe())
    print(fit.message)
    print(f"{fit.x.size} unknowns, {fit.nit} iterations, largest defect {fit.constr_violation:.0e}")
    errors = fit.standard_errors([-3, -2, -1])
    rows = zip(["sigma", "rho", "beta"], fit.x[-3:], errors, TRUE_PARAMETERS, strict=True)
    for name, value, error, truth in rows:
        print(f"{name:>5} = {value:8.5f} +/- {error:.5f}   (true {truth:.5f})")
