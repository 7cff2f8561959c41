"""Problems whose matrices are ill-conditioned, or whose factors are costly."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, brentq, minimize, nnls
from scipy.sparse.linalg import aslinearoperator
from solving import solve_benchmark

from benchmarks.problems.scalable import absorption
from lmec_scipy import least_squares, lmec
from lmec_scipy._linalg import factorization


def differences(n, order):
    matrix = sp.identity(n, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


@pytest.mark.parametrize(("n", "order"), [(5000, 2), (1000, 3), (400, 4)])
def test_vanishing_differences_give_the_polynomial_fit(n, order):
    t = np.linspace(-1, 1, n)
    y = np.cos(2 * t) + np.sin(4 * t)
    result = minimize(
        lambda x: x - y,
        y,
        jac=lambda x: sp.identity(n),
        method=lmec,
        constraints=LinearConstraint(differences(n, order), 0, 0),
    )
    assert result.success
    np.testing.assert_allclose(result.x, np.polyval(np.polyfit(t, y, order - 1), t), atol=1e-5)


@pytest.mark.parametrize(("degree", "first", "last"), [(3, 1990, 2010), (13, 0, 1)])
def test_polynomial_in_raw_powers(degree, first, last):
    t = np.linspace(first, last, 120)
    y = np.cos(6 * (t - first) / (last - first)) + np.random.default_rng(1).normal(0, 0.01, t.size)
    powers = np.vander(t, degree + 1)
    result = least_squares(lambda p: powers @ p - y, np.zeros(degree + 1), lambda p: powers)
    assert result.success
    np.testing.assert_allclose(
        powers @ result.x, np.polynomial.Chebyshev.fit(t, y, degree)(t), atol=1e-4
    )


def test_large_separable_objective_with_unlike_curvatures():
    t = np.linspace(0, 1, 800)

    def gibbs(rate):
        return np.exp(rate * t) / np.exp(rate * t).sum()

    result = minimize(
        lambda x: x @ np.log(x),
        gibbs(0.0),
        jac=lambda x: np.log(x) + 1,
        method=lmec,
        bounds=Bounds(1e-15, 1),
        constraints=LinearConstraint([t**0, t], [1, 0.12], [1, 0.12]),
    )
    assert result.success
    answer = gibbs(brentq(lambda rate: gibbs(rate) @ t - 0.12, -50, 0))
    np.testing.assert_allclose(result.x, answer, rtol=1e-4, atol=1e-9)


def test_stiff_quadratic_through_hessp():
    n = 1000
    stiffness, t = -differences(n + 2, 2)[:, 1:-1] * (n + 1), np.arange(1, n + 1) / (n + 1)
    result = minimize(
        lambda u: 0.5 * u @ (stiffness @ u) - u.sum() / (n + 1),
        np.zeros(n),
        jac=lambda u: stiffness @ u - 1 / (n + 1),
        hessp=lambda u, v: stiffness @ v,
        method=lmec,
    )
    assert result.success
    np.testing.assert_allclose(result.x, t * (1 - t) / 2, atol=1e-6)


def test_non_negative_deconvolution_through_products():
    n, random = 300, np.random.default_rng(2)
    blur = sp.diags([0.25, 0.5, 0.25], [-1, 0, 1], shape=(n, n)).tocsr()
    y = blur @ (random.random(n) * (random.random(n) < 0.1)) + random.normal(0, 0.01, n)
    result = least_squares(
        lambda x: blur @ x - y, np.zeros(n), lambda x: aslinearoperator(blur), (0, np.inf)
    )
    assert result.success
    np.testing.assert_allclose(result.x, nnls(blur.toarray(), y)[0], atol=1e-6)


def test_heavy_factors_serve_several_points(monkeypatch):
    problem, calls = absorption(800), []
    fresh = solve_benchmark(problem, "dense")
    refactor = factorization.SuperLU.refactor
    monkeypatch.setattr("lmec_scipy._linalg.sparse.HEAVY_WIDTH", 10)
    monkeypatch.setattr("lmec_scipy._linalg.sparse.HEAVY_WORK", 0)
    monkeypatch.setattr(factorization, "SUPERNODAL_WIDTH", 10)
    monkeypatch.setattr(factorization, "SUPERNODAL_COLUMN", 0)
    monkeypatch.setattr(
        factorization.SuperLU, "refactor", lambda *parts: calls.append(1) or refactor(*parts)
    )
    result = solve_benchmark(problem, "sparse")
    assert result.success and problem.projected_gradient(result.x) < 1e-6
    assert result.fun == pytest.approx(fresh.fun, rel=1e-7)
    assert 0 < len(calls) < result.nit / 2


@pytest.mark.parametrize("seed", range(3))
def test_thin_ellipse_from_its_centre(seed):
    # The nearest point of an ellipse with this ratio of axes is all but the end of its long one.
    weights = np.array([1e-2, 10.0 ** (2 + seed)])
    ellipse = {"type": "eq", "fun": lambda x: weights @ x**2 - 1, "jac": lambda x: 2 * weights * x}
    result = minimize(lambda x: x - [25, -15], [0.0, 0.0], method=lmec, constraints=ellipse)
    assert result.success
    np.testing.assert_allclose(result.x, [10, 0], atol=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_products_alone_find_the_offsets_of_weakly_linked_groups(seed):
    """The long move between groups leaves more rounding than the residual that called for it."""
    random, n = np.random.default_rng(seed), 240
    tails, heads = random.integers(n, size=(2, 4 * n))
    tails, heads = np.r_[tails, np.arange(n - 1)], np.r_[heads, np.arange(1, n)]
    weights = np.where(tails % 4 == heads % 4, 1.0, 2e-5)
    links = (np.eye(n)[tails] - np.eye(n)[heads]) * weights[:, None]
    truth = random.normal(size=n) + 3 * random.normal(size=4)[np.arange(n) % 4]
    seen = links @ truth + 1e-3 * weights * random.normal(size=weights.size)
    operator = aslinearoperator(sp.csr_array(links))
    result = minimize(
        lambda x: links @ x - seen,
        truth + random.normal(size=n),
        jac=lambda x: operator,
        method=lmec,
        constraints=LinearConstraint(sp.csr_array(np.eye(1, n)), 0, 0),
    )
    assert result.success
    least = np.linalg.lstsq(links[:, 1:], seen, rcond=None)[1][0] / 2
    assert result.fun == pytest.approx(least, rel=1e-7)
