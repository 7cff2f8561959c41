"""Measure a faint line in counts with many empty bins, and compare with a sigma of sqrt(n).

Given a file name, save the picture there.
"""

import sys

import numpy as np

from lmec_scipy import fit, plot

TRUTH = {"area": 40.0, "centre": 30.0, "width": 4.0, "background": 0.4}


def line(channel, area, centre, width, background):
    shape = np.exp(-0.5 * ((channel - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))
    return area * shape + background


channel = np.arange(60.0)
counts = np.random.default_rng(1).poisson(line(channel, **TRUTH))
common = {
    "p0": {"area": 20, "centre": 28},
    "fixed": {"width": 4},
    "bounds": {"area": (0, None), "background": (0, None)},
}
result = fit(line, channel, counts, loss="poisson", **common)

if __name__ == "__main__":
    print(result)
    ((low, high),) = result.intervals(method="profile", indices="area")
    print(f"\nThe area is between {low:.0f} and {high:.0f} counts, at 95 %.")
    weighted = fit(line, channel, counts, sigma=np.sqrt(np.maximum(counts, 1)), **common)
    print(
        f"The curve holds {result.predict().sum():.0f} of the {counts.sum()} counts. "
        f"With a sigma of sqrt(n) it holds {weighted.predict().sum():.0f}."
    )
    if sys.argv[1:]:
        figure = plot.fit(result)
        figure.axes[0].set_ylabel("Counts")
        figure.axes[1].set_xlabel("Channel")
        figure.savefig(sys.argv[1])
