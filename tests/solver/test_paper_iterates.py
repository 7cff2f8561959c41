"""The paper preset takes the steps of a plain Algorithm 2, on every back end.

No comparison of iterates can show the test pred^l >= ρ2 pred^t. With exact solves,
pred^l = pred^t - ½ ∇Lᵀn; least-squares multipliers put ∇L in the null space of J, to which n is
orthogonal; so the two predictions are equal, and the test always passes.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from algorithm_2 import iterates
from numpy.testing import assert_allclose
from solving import each_backend, eq, solve

from benchmarks.problems.problem import Problem
from benchmarks.problems.small import SMALL
from lmec_scipy import SumOfSquares

ITERATIONS = {"dense": 30, "sparse": 10, "matrix-free": 10}
#: Direct solves differ by rounding. The paper lets a Krylov solve leave a residual of 1e-4.
DIRECT, KRYLOV = 1e-8, 1e-4


def in_the_plane(name, residuals, slopes, constraint, constraint_slopes):
    return Problem(
        name,
        np.zeros(2),
        lambda x: np.array([residuals(*x)]),
        lambda x: np.array([slopes(*x)], dtype=float),
        lambda x: np.array([constraint(*x)]),
        lambda x: np.array([constraint_slopes(*x)], dtype=float),
    )


# On 1 + u + c u² from u = 0, with γ = 1, the step is -1/2 and predicts a decrease of 1/4. Of that,
# 0.5 % comes true for c = 1.995 and 1.5 % for c = 1.985: one on each side of ρ1.
def near_rho_1(c):
    def curve(u, v):
        return 1 + u + c * u**2

    def slopes(u, v):
        return [1 + 2 * c * u, 0]

    flat = lambda u, v: v, lambda u, v: [0, 1]
    return [
        in_the_plane(f"lagrangian-{c}", curve, slopes, *flat),
        in_the_plane(f"violation-{c}", *flat, curve, slopes),
    ]


def assert_same_run(problem, backend, iterations):
    found = []
    result = solve(
        SumOfSquares(problem.residuals, problem.residual_jac),
        problem.x0,
        backend,
        {"preset": "paper", "maxiter": iterations},
        constraints=eq(problem.constraints, jac=problem.constraint_jac),
        callback=found.append,
    )
    assert result.success or len(found) == iterations
    parts = problem.residuals, problem.residual_jac, problem.constraints, problem.constraint_jac
    points, gammas = zip(*islice(iterates(*parts, problem.x0), len(found)), strict=True)
    tolerance = KRYLOV if backend == "matrix-free" else DIRECT
    assert_allclose(found, points, rtol=tolerance, atol=tolerance)
    assert_allclose(result.history["gamma"][1:], gammas, rtol=1e-12)


@each_backend
@pytest.mark.parametrize("name", SMALL)
def test_the_papers_problems(name, backend):
    # The rows of tp373 are nearly dependent, so a small residual soon leaves a large error.
    brief = (name, backend) == ("tp373", "matrix-free")
    assert_same_run(SMALL[name], backend, 2 if brief else ITERATIONS[backend])


@each_backend
@pytest.mark.parametrize("problem", near_rho_1(1.995) + near_rho_1(1.985), ids=lambda p: p.name)
def test_a_step_that_rho_1_decides(problem, backend):
    assert_same_run(problem, backend, 1)


@each_backend
@pytest.mark.parametrize(("name", "x0"), [("tp216", [2.1, -0.9]), ("tp316", [2.5, -2.1])])
def test_rho_1_decides_against_a_relaxed_lagrangian(name, x0, backend):
    assert_same_run(replace(SMALL[name], x0=np.array(x0)), backend, 8)
