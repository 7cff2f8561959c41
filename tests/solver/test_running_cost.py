"""Optimal control with the cost as a state, from zeros: a start that is far from feasible."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from lmec_scipy import lmec


def stopping(steps, duration, position):
    """Bring a mass to rest at the origin for the least ∫u², and that least value."""
    h, ends = duration / steps, (steps + 1) * np.arange(1, 4)
    change, now = sp.eye(steps, steps + 1, 1) - sp.eye(steps, steps + 1), sp.eye(steps, steps + 1)

    def euler(z):
        p, v, w, u = np.split(z, ends)
        return np.r_[np.diff(p) - h * v[:-1], np.diff(v) - h * u, np.diff(w) - h * u**2]

    def jacobian(z):
        blocks = [
            [change, -h * now, None, None],
            [None, change, None, -h * sp.eye(steps)],
            [None, None, change, sp.diags(-2 * h * z[ends[2] :])],
        ]
        return sp.bmat(blocks, format="csr")

    size = 4 * steps + 3
    lower, upper, cost = np.full(size, -np.inf), np.full(size, np.inf), np.eye(size)[ends[2] - 1]
    fixed = [0, ends[0] - 1, ends[0], ends[1] - 1, ends[1]]
    lower[fixed] = upper[fixed] = [position, 0, 0, 0, 0]
    problem = {
        "fun": cost.dot,
        "x0": np.zeros(size),
        "jac": lambda z: cost,
        "bounds": Bounds(lower, upper),
        "constraints": NonlinearConstraint(euler, 0, 0, jacobian),
    }
    effects = np.array([h * h * np.arange(steps)[::-1], np.full(steps, h)])
    control = np.linalg.lstsq(effects, [-position, 0], rcond=None)[0]
    return problem, h * control @ control


@pytest.mark.parametrize(("steps", "duration", "position"), [(20, 100, 1000), (10, 1000, 300)])
def test_a_slow_but_steady_way_to_feasibility_is_no_stall(steps, duration, position):
    problem, least = stopping(steps, duration, position)
    result = minimize(method=lmec, **problem)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6)
