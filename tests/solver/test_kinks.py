"""Convex objectives with many kinks at their minimum, which other methods give exactly."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, minimize
from scipy.special import expit
from solving import solve

each_gradient = pytest.mark.parametrize("given", [True, False], ids=["jac", "differences"])


@each_gradient
@pytest.mark.parametrize("seed", [0, 1])
def test_the_least_largest_error(seed, given):
    rng = np.random.default_rng(seed)
    design, y = rng.normal(size=(25, 3)), rng.normal(size=25)
    rows = np.c_[np.r_[design, -design], -np.ones(50)]
    least = linprog([0, 0, 0, 1], rows, np.r_[y, -y], bounds=(None, None)).fun

    def gradient(p):
        worst = np.abs(misses := design @ p - y).argmax()
        return np.sign(misses[worst]) * design[worst]

    result = solve(lambda p: np.abs(design @ p - y).max(), np.ones(3), jac=given and gradient)
    assert result.success and result.fun < least + 1e-4


@each_gradient
def test_a_logistic_regression_with_an_l1_penalty(given):
    rng = np.random.default_rng(5)
    design = rng.normal(size=(120, 6)) + 0.5
    seen = rng.random(120) < expit(design @ [1.5, -1, 0.1, 0, 0, 0.4])

    def loss(p):
        return np.mean(np.logaddexp(0, design @ p) - seen * (design @ p))

    def slope(p):
        return (expit(design @ p) - seen) @ design / 120

    # With each weight as a difference of two that are positive, the problem is smooth.
    split = minimize(
        lambda v: loss(v[:6] - v[6:]) + 0.06 * v.sum(), np.ones(12), bounds=[(0, 9)] * 12, tol=1e-13
    )
    result = solve(
        lambda p: loss(p) + 0.06 * np.abs(p).sum(),
        np.zeros(6),
        jac=given and (lambda p: slope(p) + 0.06 * np.sign(p)),
    )
    assert result.success and result.fun < split.fun + 1e-5


def test_kinks_on_a_plane():
    # The variable of least weight makes up the total.
    target, weights = np.array([1.0, 2, 3, 4]), np.array([3.0, 1, 4, 2])
    total = LinearConstraint(np.ones(4), 12, 12)
    result = solve(lambda x: weights @ np.abs(x - target), np.full(4, 3.0), constraints=total)
    assert result.success and np.allclose(result.x, [1, 4, 3, 4], atol=1e-4)


@pytest.mark.parametrize("start", [[-0.5, 2.0], *np.random.default_rng(1).normal(size=(3, 2))])
def test_a_curved_kink_is_followed_as_far_as_differences_resolve_it(start):
    result = solve(lambda x: (1 - x[0]) ** 2 / 4 + abs(x[1] - 2 * x[0] ** 2 + 1), start)
    assert result.fun < 1e-4
