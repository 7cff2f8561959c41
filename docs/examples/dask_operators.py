"""Fit data that stays on the workers of a Dask cluster, through products with the Jacobian.

The model is counts = exp(features @ x), and the coefficients x add up to 1. Each worker holds
shards of the features and counts. Only vectors travel: x, the residuals and the products.
"""

import numpy as np
from dask.distributed import Client, LocalCluster
from scipy.optimize import LinearConstraint, minimize
from scipy.sparse.linalg import LinearOperator

from lmec_scipy import lmec

SHARDS, ROWS = 2, 5000
TRUE_COEFFICIENTS = np.array([0.7, 0.5, -0.2])


def load_shard(number):
    """Simulate a shard. With real data, read its file here."""
    rng = np.random.default_rng(number)
    features = rng.uniform(-1, 1, (ROWS, TRUE_COEFFICIENTS.size))
    return features, rng.normal(np.exp(features @ TRUE_COEFFICIENTS), 0.1)


def shard_residuals(shard, x):
    features, counts = shard
    return np.exp(features @ x) - counts


def shard_product(shard, x, v):
    features, _ = shard
    return np.exp(features @ x) * (features @ v)


def shard_transposed_product(shard, w, x):
    features, _ = shard
    return (np.exp(features @ x) * w) @ features


def estimate(client):
    shards = client.map(load_shard, range(SHARDS))

    def on_shards(function, *pieces, **shared):
        return client.gather(client.map(function, shards, *pieces, pure=False, **shared))

    def residuals(x):
        return np.concatenate(on_shards(shard_residuals, x=x))

    def jacobian(x):
        def matvec(v):
            return np.concatenate(on_shards(shard_product, x=x, v=v.ravel()))

        def rmatvec(w):
            return sum(on_shards(shard_transposed_product, np.split(w.ravel(), SHARDS), x=x))

        return LinearOperator((SHARDS * ROWS, x.size), matvec, rmatvec, dtype=float)

    start = np.zeros(TRUE_COEFFICIENTS.size)
    total = LinearConstraint(np.ones(start.size), 1, 1)
    return minimize(residuals, start, method=lmec, jac=jacobian, constraints=total)


if __name__ == "__main__":
    with (
        LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        result = estimate(client)
    print(result.message)
    print(f"coefficients: {result.x.round(4)}, from {result.nprod} products")
