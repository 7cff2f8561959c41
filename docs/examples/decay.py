"""Fit a decay whose area is known. Given a file name, save the picture there."""

import sys

import numpy as np
from scipy.optimize import NonlinearConstraint

from lmec_scipy import fit, plot


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


t = np.arange(10.0)
y = [2.53, 1.8, 1.27, 0.82, 0.86, 0.71, 0.55, 0.62, 0.57, 0.55]
area = NonlinearConstraint(lambda p: p[0] / p[1], 4, 4)
result = fit(decay, t, y, sigma=0.1, bounds={"rate": (0.01, None)}, constraints=area)

if __name__ == "__main__":
    print(result)
    if sys.argv[1:]:
        plot.fit(result).savefig(sys.argv[1])
