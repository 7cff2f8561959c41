"""Three ways to fit a trial. Each gives its claim, the parameters, and the states from time 0."""

from __future__ import annotations

import numpy as np
from scipy.optimize import least_squares

from lmec_scipy import fit_ode

from .systems import Array, Trial

Answer = tuple[bool, Array, Array]
#: What keeps a peer that is lost from taking minutes.
MOST_SHOTS, MOST_SECONDS = 60, 4.0


def lmec(trial: Trial) -> Answer:
    system = trial.system
    result = fit_ode(
        *(system.rhs, system.times, trial.y, trial.p0, trial.y0),
        t0=0,
        observe=system.observe,
        fit_y0=system.fit_y0,
        sigma=trial.sigma,
        bounds=(0, np.inf),
    )
    return result.success, result.x[: trial.p0.size], result.states(np.r_[0, system.times])


def shooting(trial: Trial) -> Answer:
    """SciPy's ``least_squares`` around ``odeint``."""
    system, count = trial.system, trial.p0.size

    def states(x: Array) -> Array:
        y0 = x[count:] if system.fit_y0 else trial.y0
        return system.solution(y0, x[:count], np.r_[0, system.times])

    def misfits(x: Array) -> Array:
        return ((states(x)[1:, system.observe] - trial.y) / trial.sigma).ravel()

    start = np.r_[trial.p0, trial.y0[: trial.y0.size * system.fit_y0]]
    lower = np.r_[np.zeros(count), np.full(start.size - count, -np.inf)]
    options = {"x_scale": "jac", "diff_step": 1e-6, "max_nfev": MOST_SHOTS}
    result = least_squares(misfits, start, bounds=(lower, np.inf), **options)
    return result.success, result.x[:count], states(result.x)


def casadi(trial: Trial) -> Answer:
    """Three-stage Radau collocation on a given even mesh, by IPOPT with exact Hessians."""
    import casadi as ca

    system, n = trial.system, trial.y0.size
    elements, points = system.count * system.pieces, ca.collocation_points(3, "radau")
    width = system.end / elements
    times = width * np.r_[0, np.add.outer(np.arange(elements), points).ravel()]
    guess = np.outer(trial.y0, np.ones(times.size))
    for state, measured in zip(system.observe, trial.y.T, strict=True):
        guess[state] = np.interp(times, np.r_[0, system.times], np.r_[trial.y0[state], measured])

    # One element's defects, from its first time, its four nodes, and the factors on the start.
    now, nodes, factors = ca.SX.sym("t"), ca.SX.sym("y", n, 4), ca.SX.sym("p", trial.p0.size)
    p, slopes = ca.vertsplit(factors * trial.p0), nodes @ ca.collocation_coeff(points)[0]
    rates = (system.rhs(now + width * c, nodes[:, j], *p) for j, c in enumerate(points, 1))
    defects = slopes - width * ca.horzcat(*(ca.vertcat(*each) for each in rates))
    arguments = [now, nodes[:, 0], nodes[:, 1:], factors]
    everywhere = ca.Function("defects", arguments, [defects]).map(elements)

    states, factors = ca.MX.sym("states", n, times.size), ca.MX.sym("factors", trial.p0.size)
    rows = [ca.vec(everywhere(times[None, :-1:3], states[:, :-1:3], states[:, 1:], factors))]
    rows += [] if system.fit_y0 else [states[:, 0] - trial.y0]
    every = 3 * system.pieces
    misfits = ca.diag(1 / trial.sigma) @ (states[list(system.observe), every::every] - trial.y.T)
    problem = {"x": ca.veccat(factors, states), "f": ca.sumsqr(misfits), "g": ca.vertcat(*rows)}
    ipopt = {
        "print_level": 0,
        "sb": "yes",
        "mumps_permuting_scaling": 0,
        "max_cpu_time": MOST_SECONDS,
    }
    options = {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False}
    solver = ca.nlpsol("fit", "ipopt", problem, options)
    count = trial.p0.size
    start = np.r_[np.ones(count), guess.T.ravel()]
    lower = np.r_[np.zeros(count), np.full(guess.size, -np.inf)]
    x = np.ravel(solver(x0=start, lbx=lower, lbg=0, ubg=0)["x"])
    return solver.stats()["success"], x[:count] * trial.p0, x[count:].reshape(-1, n)[::every]


SOLVERS = {"lmec": lmec, "shooting": shooting, "casadi": casadi}
