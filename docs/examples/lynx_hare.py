"""Fit the Lotka-Volterra equations to lynx and hare pelts, from a start of all ones.

The data are the thousands of pelts that the Hudson's Bay Company collected each year from 1900 to
1920, as given by Howard (2009) and in Bob Carpenter's case study "Predator-Prey Population
Dynamics: the Lotka-Volterra model in Stan" (2018). Given a file name, save the picture there.
"""

import sys

import numpy as np

from lmec_scipy import fit_ode, plot

YEARS = np.arange(1900, 1921)
HARE = [30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1]
HARE += [40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7]
LYNX = [4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4]
LYNX += [8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6]
PELTS = np.column_stack([HARE, LYNX])


def predation(t, animals, birth, eaten, death, fed):
    hare, lynx = animals
    return hare * (birth - eaten * lynx), lynx * (fed * hare - death)


result = fit_ode(
    predation, YEARS, PELTS, [1, 1, 1, 1], PELTS[0], fit_y0=True, state_names=["hare", "lynx"]
)

if __name__ == "__main__":
    print(result)
    period = result.propagate(lambda p: 2 * np.pi / np.sqrt(p["birth"] * p["death"]))
    print("\nSmall cycles would last {:.2f} ± {:.2f} years.".format(*period))
    if sys.argv[1:]:
        plot.fit(result).savefig(sys.argv[1])
