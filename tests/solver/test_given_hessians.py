"""Sparse problems with their Hessians: the answers, and the work that they take."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, nnls
from solving import assert_solved, diagonal, solve

from lmec_scipy._linalg.sparse import SparseBackend


@pytest.fixture
def factorisations(monkeypatch):
    calls, factorise = [], SparseBackend._factorise
    monkeypatch.setattr(
        SparseBackend, "_factorise", lambda *parts: calls.append(1) or factorise(*parts)
    )
    return calls


def nearest(target, x0, **limits):
    return solve(
        lambda x: 0.5 * (x - target) @ (x - target),
        x0,
        "sparse",
        jac=lambda x: x - target,
        hess=lambda x: diagonal(np.ones(x.size)),
        **limits,
    )


def test_the_first_step_solves_a_quadratic_programme():
    target, points = np.sin(np.arange(300.0)), []
    result = nearest(
        target,
        np.zeros(300),
        constraints=LinearConstraint(sp.csr_array(np.ones((1, 300))), 30, 30),
        callback=lambda x: points.append(x.copy()),
    )
    answer = target - target.mean() + 0.1
    assert_solved(result, answer, 1e-9)
    assert_allclose(points[0], answer, atol=1e-6)


def test_a_convex_regression_from_a_start_on_every_limit(factorisations):
    size = 200
    t = np.linspace(0, 1, size)
    target = np.sin(5 * t) + 0.1 * np.sin(np.arange(size))
    second = np.diff(np.eye(size), 2, axis=0)
    result = nearest(
        target, np.zeros(size), constraints=LinearConstraint(sp.csr_array(second), 0, np.inf)
    )
    # The dual is a non-negative least-squares problem in the multipliers.
    multipliers = nnls(second.T, -target, maxiter=100 * size)[0]
    assert_solved(result, target + second.T @ multipliers, 1e-6)
    assert len(factorisations) < 150


def test_a_concave_programme_ends_on_its_vertex(factorisations):
    rng = np.random.default_rng(0)
    weights, x0 = rng.uniform(1, 2, 300), rng.choice([-1, 1], 300) * rng.uniform(0.2, 0.5, 300)
    result = solve(
        lambda x: -0.5 * weights @ x**2,
        x0,
        "sparse",
        jac=lambda x: -weights * x,
        hess=lambda x: diagonal(-weights),
        bounds=Bounds(-1, 1),
    )
    assert result.success and result.fun == pytest.approx(-0.5 * weights.sum())
    assert len(factorisations) < 100


def test_a_minimum_that_is_flat_in_some_variables_ends():
    powers = np.tile([2, 4, 6], 100)
    result = solve(
        lambda x: np.sum((x - 1) ** powers),
        np.full(300, 2.5),
        "sparse",
        jac=lambda x: powers * (x - 1) ** (powers - 1),
        hess=lambda x: diagonal(powers * (powers - 1) * (x - 1) ** (powers - 2)),
    )
    assert result.success and result.fun < 1e-12 and result.nit < 60


def test_fixed_variables_leave_a_sparse_hessian():
    size, rng = 300, np.random.default_rng(1)
    hessian = sp.csr_array(sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(size, size)))
    force, fixed = rng.normal(size=size), rng.random(size) < 0.2
    fixed[[0, -1]] = True
    result = solve(
        lambda x: 0.5 * x @ (hessian @ x) - force @ x,
        np.zeros(size),
        "sparse",
        jac=lambda x: hessian @ x - force,
        hess=lambda x: hessian,
        bounds=Bounds(np.where(fixed, 0, -np.inf), np.where(fixed, 0, np.inf)),
    )
    answer = np.zeros(size)
    answer[~fixed] = np.linalg.solve(hessian.toarray()[~fixed][:, ~fixed], force[~fixed])
    assert_solved(result, answer, 1e-9)
