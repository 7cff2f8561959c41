"""Take Jacobian products from JAX, with no derivative written and no matrix formed.

The problem is to smooth a noisy field of directions in the plane. Each stays a unit vector.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint, minimize
from scipy.sparse.linalg import LinearOperator

from lmec_scipy import lmec

jax.config.update("jax_enable_x64", True)  # single precision cannot meet the default tolerances

POINTS, SMOOTHING = 1000, 2.0
ANGLES = np.linspace(0, 4 * np.pi, POINTS)
MEASURED = np.random.default_rng(0).normal(np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), 0.2)


def jacobian_of(function):
    """Return x -> the Jacobian of `function` at x, as an operator. Each product compiles once."""
    forward = jax.jit(lambda x, v: jax.jvp(function, (x,), (v,))[1])
    backward = jax.jit(lambda x, w: jax.vjp(function, x)[1](w)[0])

    def jacobian(x):
        x = jnp.array(x)
        return LinearOperator(
            (jax.eval_shape(function, x).size, x.size),
            matvec=lambda v: np.array(forward(x, v.ravel())),
            rmatvec=lambda w: np.array(backward(x, w.ravel())),
            dtype=float,
        )

    return jacobian


@jax.jit
def residuals(x):
    vectors = x.reshape(-1, 2)
    return jnp.concatenate([vectors - MEASURED, SMOOTHING * jnp.diff(vectors, axis=0)]).ravel()


@jax.jit
def squared_lengths(x):
    return jnp.sum(x.reshape(-1, 2) ** 2, axis=1)


def estimate():
    unit = NonlinearConstraint(squared_lengths, 1, 1, jac=jacobian_of(squared_lengths))
    start = MEASURED.ravel()
    return minimize(residuals, start, method=lmec, jac=jacobian_of(residuals), constraints=unit)


if __name__ == "__main__":
    result = estimate()
    print(result.message)
    print(f"objective {result.fun:.6f}, from {result.nprod} products")
