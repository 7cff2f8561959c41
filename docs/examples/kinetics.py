"""Fit the rates of the reactions A -> B -> C to measurements of B, by solving their equations.

The two rates can swap with no change but in the amount, so an inequality says which is the faster.
Given a file name, save the picture there.
"""

import sys

import numpy as np
from scipy.integrate import odeint

from lmec_scipy import fit, plot

TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10])
#: Simulated from (2, 1.2, 0.3), with noise of 0.06.
MEASURED = np.array([0.51, 0.8, 1.15, 1.11, 1.33, 1.08, 0.76, 0.63, 0.46, 0.21, 0.19])


def intermediate(times, amount, forming, decaying):
    """B at the given times, which rise."""

    def rates(state, _):
        a, b = state
        return -forming * a, forming * a - decaying * b

    # Finite differences want a model that is smooth to many digits.
    return odeint(rates, [amount, 0], np.append(0, times), rtol=1e-11, atol=1e-12)[1:, 1]


if __name__ == "__main__":
    forming_is_faster = {"type": "ineq", "fun": lambda p: p[1] - p[2]}
    result = fit(
        intermediate, TIMES, MEASURED, [1, 2, 0.5], bounds=(0, 50), constraints=forming_is_faster
    )
    print(result)
    (low, high), (least, most) = (
        result.intervals(method=method, indices=1)[0] for method in ("linear", "profile")
    )
    print(f"\nforming, at 95 %: {low:.2f} to {high:.2f}; by profile, {least:.2f} to {most:.2f}")
    if sys.argv[1:]:
        figure = plot.fit(result)
        figure.axes[0].set_ylabel("B")
        figure.axes[1].set_xlabel("Time")
        figure.savefig(sys.argv[1])
