"""Recover the Lorenz system's parameters and two hidden states from noisy values of the third.

The data are simulated. Shooting fails here, since nearby solutions part within a few turns. Given a
file name, save the picture there.
"""

import sys

import numpy as np
from scipy.integrate import solve_ivp

from lmec_scipy import fit_ode

TRUTH, TIMES = (10, 28, 8 / 3), np.linspace(0, 10, 251)


def lorenz(t, state, sigma, rho, beta):
    x, y, z = state
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


path = solve_ivp(lorenz, (0, 10), [-4, -7, 15], t_eval=TIMES, args=TRUTH, rtol=1e-10, atol=1e-10).y
measured = np.random.default_rng(0).normal(path[0], 1.0)
result = fit_ode(lorenz, TIMES, measured, [5, 40, 1], [0, 0, 20], observe=[0], fit_y0=True)

if __name__ == "__main__":
    print(result)
    if sys.argv[1:]:
        from matplotlib.figure import Figure

        figure, fine = Figure((7, 4.5), layout="constrained"), np.linspace(0, 10, 2000)
        panels = figure.subplots(3, sharex=True)
        for panel, name, fitted in zip(panels, "xyz", result.states(fine).T, strict=True):
            panel.plot(fine, fitted, label="fitted")
            panel.set_ylabel(name)
        panels[0].plot(TIMES, measured, "k.", markersize=3, label="measured")
        for panel, true in zip(panels[1:], path[1:], strict=True):
            panel.plot(TIMES, true, "C1.", markersize=3, label="true, but not measured")
        panels[2].set_xlabel("t")
        shown = [*panels[0].lines, panels[1].lines[1]]
        figure.legend(handles=shown, loc="outside upper center", ncols=3, frameon=False)
        figure.savefig(sys.argv[1])
