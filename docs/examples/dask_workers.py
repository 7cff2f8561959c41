"""Spread finite differences over a Dask cluster, for a model that is costly to evaluate.

The model is a reaction A -> B -> C. Its two rates are fitted to measurements of B, given that
they add up to 2.
"""

import numpy as np
from dask.distributed import Client, LocalCluster
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, minimize

from lmec_scipy import lmec

TIMES = np.array([0.25, 0.5, 1.0, 2.0, 3.0, 5.0])
MEASURED = np.array([0.30, 0.45, 0.58, 0.47, 0.32, 0.12])


def residuals(rates):
    def change(time, amounts):
        first, second = rates * amounts
        return [-first, first - second]

    path = solve_ivp(change, (0, TIMES[-1]), [1, 0], "DOP853", TIMES, rtol=1e-11, atol=1e-13)
    return path.y[1] - MEASURED


def estimate(client):
    def cluster_map(function, points):
        # Client.map returns futures, where `workers` must return values.
        return client.gather(client.map(function, list(points), pure=False))

    total = LinearConstraint([1, 1], 2, 2)
    options = {"workers": cluster_map}
    return minimize(residuals, [1.0, 1.0], method=lmec, constraints=total, options=options)


if __name__ == "__main__":
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        result = estimate(client)
    print(result.message)
    print("rates:", result.x.round(4))
