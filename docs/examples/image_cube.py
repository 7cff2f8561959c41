"""Map the lifetime in a fluorescence image, from the photons counted in each pixel over time.

Given a file name, save the maps there.
"""

import sys

import numpy as np

from lmec_scipy import fit_many

TIMES = np.linspace(0.2, 12, 32)


def decay(t, height, lifetime, background):
    return height * np.exp(-t / lifetime) + background


def observe(size=64):
    """A cell with a longer lifetime in its nucleus. Time is the first axis, and NaN is outside."""
    down, across = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    radius = np.hypot(across / 0.95, down / 0.8)
    lifetime = 1.8 + 1.2 / (1 + np.exp(40 * (np.hypot(across - 0.25, down - 0.1) - 0.35)))
    means = decay(TIMES[:, None, None], 100 + 500 * np.exp(-2 * radius**2), lifetime, 12)
    return np.where(radius < 1, np.random.default_rng(0).poisson(means), np.nan), lifetime


def draw(result, path):
    from matplotlib.figure import Figure

    maps = {
        "Height (counts)": result.params["height"],
        "Lifetime (ns)": result.params["lifetime"],
        "Error of the lifetime (ns)": result.standard_errors("lifetime"),
    }
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        figure.colorbar(axes.imshow(values), shrink=0.8)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    cube, truth = observe()
    start = {"height": cube[0], "lifetime": 2, "background": 10}
    result = fit_many(decay, TIMES, cube, start, axis=0, loss="poisson", bounds=(0, np.inf))
    print(result)
    if sys.argv[1:]:
        draw(result, sys.argv[1])
