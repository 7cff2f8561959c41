"""Differences are kept where a function is linear, and nowhere else."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from lmec_scipy import lmec
from lmec_scipy._derivatives.differences import Differences
from lmec_scipy._derivatives.protocol import Accuracy

N = 12
A = np.random.default_rng(0).normal(size=(3, N))


def along(fun, path, accuracy=Accuracy.FORWARD):
    """The Jacobian at the last point of a path, and the calls that it took."""
    differences = Differences(fun, np.full(N, -np.inf), np.full(N, np.inf))
    for x in path:
        before = differences.budget.spent
        jacobian = differences.jacobian(x, fun(x), np.ones(N), accuracy)
    return jacobian, differences.budget.spent - before


@pytest.mark.parametrize("accuracy", [Accuracy.FORWARD, Accuracy.CENTRAL])
def test_a_linear_function_costs_one_call(accuracy):
    path = np.random.default_rng(1).uniform(1, 2, (4, N))
    jacobian, calls = along(lambda x: A @ x - 1, path, accuracy)
    assert calls == 1
    assert_allclose(jacobian, A, atol=1e-6)


def test_a_product_is_straight_along_each_variable_yet_its_slope_changes():
    path = np.ones((3, N))
    path[1, 5], path[2, 5], path[2, 0] = 2.0, 2.0, 3.0
    jacobian, _ = along(lambda x: np.array([x[0] * x[1] + x[2:].sum()]), path)
    assert_allclose(jacobian[0], [1.0, 3.0] + [1.0] * (N - 2), rtol=1e-6)


def test_the_far_side_of_a_kink_has_its_own_slope():
    path = np.array([np.full(N, 3.0), np.full(N, 2.0), np.full(N, 2.0)])
    path[2, 4] = 1 - 1e-5
    jacobian, _ = along(lambda x: np.abs(x - 1).sum(keepdims=True), path)
    assert_allclose(jacobian[0], np.where(np.arange(N) == 4, -1.0, 1.0), rtol=1e-6)


def test_slopes_taken_among_huge_terms_are_replaced_among_small_ones():
    path = np.ones((2, N))
    path[0, 0] = 1e4
    jacobian, _ = along(lambda x: A @ x, path)
    assert_allclose(jacobian, A, atol=1e-6)


def test_a_linear_constraint_given_as_a_function_is_seldom_called():
    """The greatest entropy under a given mean is a geometric distribution."""
    weights = 0.8 ** np.arange(N) / np.sum(0.8 ** np.arange(N))
    rows, calls = np.array([np.ones(N), np.arange(N)]), []

    def moments(p):
        calls.append(p)
        return rows @ (p - weights)

    limits = {"constraints": {"type": "eq", "fun": moments}, "bounds": [(1e-9, 1)] * N}
    result = minimize(lambda p: p @ np.log(p), np.full(N, 1 / N), method=lmec, **limits)
    assert result.success
    assert_allclose(result.x, weights, atol=1e-5)
    assert len(calls) < result.nfev / 2


def test_a_staircase_does_not_pass_for_a_function_of_its_amplitude_alone():
    """The kernel's steps are too short to meet a stair, and the run then moves the amplitude."""

    def stairs(x):
        return x[0] * np.round(x[1] * t, 5)

    t, x, open_side = np.linspace(0.3, 1.7, 30), np.array([2.0, 0.7123456]), np.full(2, np.inf)
    differences = Differences(stairs, -open_side, open_side)
    differences.adopt(x, stairs(x), np.c_[stairs(x) / 2, 0 * t], 1.5e-8 * x)
    x = x + np.array([0.5, 0.0])
    assert_allclose(differences.jacobian(x, stairs(x), x)[:, 1], 2.5 * t, rtol=0.05)
