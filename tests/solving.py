"""What the tests of whole runs share: short spellings, a few problems, and the verdict."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

from lmec_scipy import SumOfSquares, lmec

BACKENDS = "dense", "sparse", "matrix-free"
KINDS = {"array": np.asarray, "sparse": sp.csr_array, "operator": aslinearoperator}

each_backend = pytest.mark.parametrize("backend", BACKENDS)
each_form = pytest.mark.parametrize("form", ["scalar", "residuals"])
#: For slow tests: each back end and each form, but not each pair of them.
each_backend_and_form = pytest.mark.parametrize(
    ("backend", "form"),
    [("dense", "scalar"), ("sparse", "residuals"), ("matrix-free", "residuals")],
)
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=list(KINDS))


def solve(fun, x0, backend="auto", options=None, **keywords):
    options = {"linear_solver": backend, **(options or {})}
    return minimize(fun, x0, method=lmec, options=options, **keywords)


def solve_benchmark(problem, backend="auto", **options):
    return solve(
        SumOfSquares(problem.residuals, problem.residual_jac),
        problem.x0,
        backend,
        options,
        bounds=problem.bounds,
        constraints=eq(problem.constraints, jac=problem.constraint_jac),
    )


def eq(fun, **more):
    return {"type": "eq", "fun": fun, **more}


def ineq(fun, **more):
    return {"type": "ineq", "fun": fun, **more}


def in_form(residuals, form):
    """½‖F‖² as residuals, or as a plain function that hides them."""
    return residuals if form == "residuals" else lambda x: 0.5 * np.sum(residuals(x) ** 2)


def distance_to(target, form="scalar"):
    target = np.asarray(target, dtype=float)
    return in_form(lambda x: x - target, form)


def banana(x):
    """Rosenbrock's residuals, chained. They vanish where every variable is 1."""
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def assert_solved(result, expected, atol=1e-5):
    assert result.success, result.message
    assert_allclose(result.x, expected, rtol=0, atol=atol)


class Recorded:
    """A function that keeps the points it is called at."""

    def __init__(self, fun):
        self._fun, self._points = fun, []

    def __call__(self, x, *args):
        self._points.append(x.copy())
        return self._fun(x, *args)

    @property
    def points(self):
        return np.array(self._points)


class Circles:
    """Move each of `count` points of the plane to the unit circle. The answer is its direction."""

    def __init__(self, count):
        rng = np.random.default_rng(count)
        angles = rng.uniform(0, 2 * np.pi, count)
        self.size = 2 * count
        self.answer = np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
        self.target = self.answer * np.repeat(rng.uniform(1.3, 3, count), 2)
        self.x0 = self.answer + rng.uniform(-0.4, 0.4, self.size)

    def residuals(self, x):
        return x - self.target

    def residual_jac(self, x):
        return diagonal(np.ones(self.size))

    def cost(self, x):
        return 0.5 * np.sum((x - self.target) ** 2)

    def radii(self, x):
        return x[::2] ** 2 + x[1::2] ** 2

    def radii_jac(self, x):
        return sp.csr_array((2 * x, np.arange(self.size), np.arange(0, self.size + 1, 2)))

    def radii_hess(self, x, v):
        return diagonal(2 * np.repeat(v, 2))

    def constraint(self, lower=1, **more):
        return NonlinearConstraint(self.radii, lower, 1, **{"jac": self.radii_jac, **more})


def diagonal(values):
    return sp.csr_array(sp.diags(values))
