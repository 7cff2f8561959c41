"""Fit an epidemic to counts of the sick alone, and find its reproduction number.

The data are the boys in bed on each of 14 days, of 763 at an English boarding school in 1978. They
are from "Influenza in a boarding school" (British Medical Journal, 1978), as read from its figure
by De Vries, Hillen, Lewis, Müller and Schönfisch (A Course in Mathematical Biology, 2006). Given a
file name, save the picture there.
"""

import sys

import numpy as np

from lmec_scipy import fit_ode, plot

BOYS, DAYS = 763, np.arange(1, 15)
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def epidemic(t, boys, contact, recovery):
    susceptible, sick = boys
    infected = contact * susceptible * sick / BOYS
    return -infected, infected - recovery * sick


result = fit_ode(
    epidemic,
    DAYS,
    IN_BED,
    p0={"contact": 1, "recovery": 1},
    y0=[BOYS - 1, 1],
    t0=0,
    state_names=["susceptible", "sick"],
    observe=["sick"],
    loss="poisson",
)

if __name__ == "__main__":
    print(result)
    # The deviance is far above its degrees of freedom, so the errors should follow the scatter.
    number = result.propagate(lambda p: p["contact"] / p["recovery"], absolute_sigma=False)
    print("\nThe reproduction number is {:.2f} ± {:.2f}.".format(*number))
    if sys.argv[1:]:
        plot.fit(result).savefig(sys.argv[1])
