"""Resolve a doublet on a flat background, where theory says that its areas are as 2 to 1.

Given a file name, save the picture there.
"""

import sys

import numpy as np

from lmec_scipy import fit, plot

TRUTH = [60.0, 588.995, 30.0, 589.592, 0.2, 12.0]


def doublet(wavelength, area1, centre1, area2, centre2, width, background):
    def line(centre):
        return np.exp(-0.5 * ((wavelength - centre) / width) ** 2) / (width * np.sqrt(2 * np.pi))

    return area1 * line(centre1) + area2 * line(centre2) + background


def observe():
    """Counts at each wavelength, with the noise of counting."""
    wavelength = np.linspace(587.8, 590.8, 76)
    noise = np.sqrt(doublet(wavelength, *TRUTH))
    return wavelength, np.random.default_rng(0).normal(doublet(wavelength, *TRUTH), noise), noise


if __name__ == "__main__":
    wavelength, counts, noise = observe()
    result = fit(
        doublet,
        wavelength,
        counts,
        p0={"area1": 40, "centre1": 588.9, "area2": 40, "centre2": 589.7, "width": 0.3},
        sigma=noise,
        absolute_sigma=True,
        bounds={"width": (0.01, 1), "background": (0, None)},
        constraints={"type": "eq", "fun": lambda p: p[0] - 2 * p[2]},
    )
    print(result)
    splitting, error = result.propagate(lambda p: p[3] - p[1])
    print(f"\nThe lines are {splitting:.3f} +/- {error:.3f} nm apart.")
    if sys.argv[1:]:
        figure = plot.fit(result)
        figure.axes[0].set_ylabel("Counts")
        figure.axes[1].set_xlabel("Wavelength (nm)")
        figure.savefig(sys.argv[1])
