"""Redundancy changes nothing: not the fitted values, nor the verdict, nor the size of x."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.optimize import NonlinearConstraint

from lmec_scipy import least_squares, testing

each_way = pytest.mark.parametrize(
    ("backend", "differences"),
    [("auto", True), ("dense", False), ("sparse", False), ("sparse", True), ("matrix-free", False)],
)
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
#: Kinds whose rank is beyond doubt, so that the solutions are too.
CLEAR = "well-conditioned", "rank-deficient", "repeated-row", "sparse", "zero"


def solved(problem, backend, differences, maxiter=None):
    rows = problem["constraints"]
    if differences:
        rows = NonlinearConstraint(rows.fun, rows.lb, rows.ub)
    return least_squares(
        problem["residuals"],
        problem["x"],
        "2-point" if differences else problem["jac"],
        problem.get("bounds", (-np.inf, np.inf)),
        constraints=rows,
        linear_solver=backend,
        maxiter=maxiter,
    )


def planted(random, mixing, repeats=0):
    """Curved functions of z = mixing @ x, built around a strict minimum; and its residuals.

    The residuals there are balanced by the constraints alone, which makes it stationary.
    """
    size = len(mixing)
    fit = np.linalg.qr(random.normal(size=(size + 3, size)))[0]
    rows = np.linalg.qr(random.normal(size=(size, size)))[0][: size // 2]
    best = random.uniform(-1, 1, size)

    def curved(matrix, x):
        return matrix @ mixing @ x + 0.1 * np.sin(matrix @ mixing @ x)

    def slopes(matrix, z):
        return (1 + 0.1 * np.cos(matrix @ z))[:, None] * matrix

    along = slopes(fit, best) @ null_space(slopes(rows, best))
    left = null_space(along.T) @ random.uniform(-0.3, 0.3, size + 3 - along.shape[1])
    rows, at = np.vstack([rows, rows[:repeats]]), np.linalg.pinv(mixing) @ best
    limits, data = curved(rows, at), curved(fit, at) - left
    return left, {
        "residuals": lambda x: curved(fit, x) - data,
        "x": np.ones(mixing.shape[1]),
        "jac": lambda x: slopes(fit, mixing @ x) @ mixing,
        "constraints": NonlinearConstraint(
            lambda x: curved(rows, x), limits, limits, lambda x: slopes(rows, mixing @ x) @ mixing
        ),
    }


@each_way
@given(generators, st.integers(2, 6), st.sets(st.sampled_from(["column", "row", "unfelt"])))
def test_redundancy_changes_nothing(backend, differences, random, size, added):
    dependent = random.uniform(-1, 1, (size, int("column" in added)))
    mixing = np.hstack([np.eye(size), dependent, np.zeros((size, int("unfelt" in added)))])
    residuals, problem = planted(random, mixing, int("row" in added))
    result = solved(problem, backend, differences)
    assert result.success, result.message
    assert_allclose(result.fun, residuals, atol=1e-4)
    assert abs(result.x).max() < 10
    assert "unfelt" not in added or result.x[-1] == pytest.approx(1)


@each_way
@given(testing.problems(5, CLEAR, singular=True))
def test_a_singular_linear_fit_has_the_residuals_of_lstsq(backend, differences, problem):
    x, rows = problem["x"], problem["constraints"]
    fit, matrix = problem["jac"](x), rows.jac(x)
    feasible = np.linalg.lstsq(matrix, rows.lb, rcond=1e-10)[0]
    along, start = null_space(matrix, rcond=1e-10), problem["residuals"](feasible)
    # The directions that nothing feels leave only rounding in this product.
    left, values, right = np.linalg.svd(fit @ along, full_matrices=False)
    felt = values > 1e-10
    least = feasible - along @ right[felt].T @ (left[:, felt].T @ start / values[felt])
    result = solved(problem, backend, differences)
    assert result.success, result.message
    assert_allclose(result.fun, problem["residuals"](least), atol=1e-3)
    assert abs(result.x).max() < 10 * (1 + abs(least).max())


@each_way
@given(
    st.booleans().flatmap(
        lambda singular: testing.problems(4, bounds=True, inequalities=True, singular=singular)
    )
)
def test_a_success_is_feasible_in_the_users_units(backend, differences, problem):
    """`ctol` is 1e-8, and 100 times that is accepted where the steps have stalled."""
    result = solved(problem, backend, differences, maxiter=25)  # The infeasible ones take long.
    rows, bounds = problem["constraints"], problem["bounds"]
    values = rows.fun(result.x)
    assert (bounds.lb <= result.x).all() and (result.x <= bounds.ub).all()
    assert not result.success or np.maximum(rows.lb - values, values - rows.ub).max() <= 1e-6
