"""An enzyme's rate against its substrate, at four doses of a competitive inhibitor.

The top rate is the same in all four, and the apparent Michaelis constant is K (1 + dose / Ki).
Given a file name, save the picture there.
"""

import sys

import numpy as np

from lmec_scipy import fit_global, plot

INHIBITOR = np.array([0.0, 1.0, 2.0, 3.0])


def michaelis_menten(substrate, top, half):
    return top * substrate / (half + substrate)


def observe():
    """Series of unequal length, with a top rate of 12, K = 2 and Ki = 0.8."""
    rng = np.random.default_rng(0)
    substrates = [np.geomspace(0.5, 20, count) for count in (12, 10, 9, 7)]
    halves = 2 * (1 + INHIBITOR / 0.8)
    clean = [michaelis_menten(s, 12, half) for s, half in zip(substrates, halves, strict=True)]
    return substrates, [rng.normal(each, 0.25) for each in clean]


if __name__ == "__main__":
    substrates, rates = observe()
    # The doses are evenly spaced, so constants that are linear in them have no second difference.
    linear = {"type": "eq", "fun": lambda p: np.diff(p["half"], 2)}
    result = fit_global(michaelis_menten, substrates, rates, shared="top", constraints=linear)
    print(result)
    constant = result.propagate(lambda p: p["half[0]"] / (p["half[1]"] - p["half[0]"]))
    print("\nThe inhibition constant is {:.3f} +/- {:.3f}.".format(*constant))
    if sys.argv[1:]:
        plot.fit(result).savefig(sys.argv[1])
