"""Pictures of simulated fits: the profiles of a short decay, an impedance, and an image."""

import numpy as np

from lmec_scipy import fit, plot


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def impedance(w, series, parallel, time):
    return series + parallel / (1 + 1j * w * time)


def spot(grid, height, row, column, width):
    return height * np.exp(-((grid[0] - row) ** 2 + (grid[1] - column) ** 2) / (2 * width**2))


random = np.random.default_rng(0)

t = np.linspace(0, 3, 12)
short = fit(decay, t, random.normal(decay(t, 2, 0.7, 0.4), 0.1), sigma=0.1, absolute_sigma=True)
plot.profile(short).savefig("profile.png")

w = np.logspace(0, 5, 30)
z = impedance(w, 20, 250, 4e-3) + random.normal(0, 4, 30) + 1j * random.normal(0, 4, 30)
plot.fit(fit(impedance, w, z, [10, 100, 1e-3], sigma=4)).savefig("complex.png")

grid = np.indices((12, 15))
image = random.normal(spot(grid, 9, 5.2, 8.1, 1.7), 0.3)
plot.fit(fit(spot, grid, image, [5, 6, 7, 2], sigma=0.3)).savefig("image.png")
