"""Fit a circle to noisy points on part of a wheel, which is known to stand on the ground, y = 0.

Given a file name, save the picture there.
"""

import sys

import numpy as np

from lmec_scipy import fit_implicit, plot

NOISE = 0.06


def circle(points, x0, y0, radius):
    x, y = points
    return (x - x0) ** 2 + (y - y0) ** 2 - radius**2


def observe():
    angle = np.linspace(-0.3, 2.6, 30)
    exact = [1 + 1.5 * np.cos(angle), 1.5 + 1.5 * np.sin(angle)]
    return np.random.default_rng(0).normal(exact, NOISE)


if __name__ == "__main__":
    points = observe()
    on_the_ground = {"type": "eq", "fun": lambda p: p[1] - p[2]}
    result = fit_implicit(circle, points, [0, 1, 1], sigma=NOISE, constraints=on_the_ground)
    print(result)
    ((low, high),) = result.intervals(method="profile", indices=2)
    print(f"\nThe radius is between {low:.3f} and {high:.3f}, at 95 %.")
    if sys.argv[1:]:
        plot.fit(result).savefig(sys.argv[1])
