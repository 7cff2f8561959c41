"""Adjust a plant's flow meters so that its mass balances hold, and find the flow with no meter.

feed --> mixer --mixed--> column --top-->
           ^                 |
        recycle           bottom
           |                 v
           +------------- splitter --purge-->
"""

import numpy as np
from scipy.optimize import LinearConstraint

from lmec_scipy import least_squares

STREAMS = ["feed", "mixed", "top", "bottom", "purge", "recycle"]
#: In less out, for the mixer, the column and the splitter.
BALANCES = np.array([[1, -1, 0, 0, 0, 1], [0, 1, -1, -1, 0, 0], [0, 0, 0, 1, -1, -1]])
#: Tonnes an hour. The recycle has no meter.
READINGS = np.array([101.9, 138.4, 79.1, 61.3, 19.6])
SIGMA = np.array([2.0, 3.0, 1.0, 1.5, 0.5])

if __name__ == "__main__":
    result = least_squares(
        lambda flows: (flows[:-1] - READINGS) / SIGMA,
        np.append(READINGS, 30.0),
        bounds=(0, np.inf),
        constraints=LinearConstraint(BALANCES, 0, 0),
        names=STREAMS,
    )
    print(result.summary(absolute_sigma=True))
    share, error = result.propagate(lambda flows: flows[2] / flows[0], absolute_sigma=True)
    print(f"\nThe yield is {100 * share:.1f} +/- {100 * error:.1f} %.")
