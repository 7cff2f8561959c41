"""Take exact sparse Jacobians from JAX, with no derivative written.

The problem is to smooth a noisy field of directions in the plane. Each stays a unit vector.
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from lmec_scipy import lmec

POINTS, SMOOTHING = 1000, 2.0
ANGLES = np.linspace(0, 4 * np.pi, POINTS)
MEASURED = np.random.default_rng(0).normal(np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), 0.2)


def residuals(x):
    vectors = x.reshape(-1, 2)
    return jnp.concatenate([vectors - MEASURED, SMOOTHING * jnp.diff(vectors, axis=0)]).ravel()


def squared_lengths(x):
    return jnp.sum(x.reshape(-1, 2) ** 2, axis=1)


if __name__ == "__main__":
    unit = NonlinearConstraint(squared_lengths, 1, 1)
    options = {"derivatives": "jax"}
    result = minimize(residuals, MEASURED.ravel(), method=lmec, constraints=unit, options=options)
    print(result.message)
    print(f"objective {result.fun:.6f}, by the {result.linear_solver} back end")
