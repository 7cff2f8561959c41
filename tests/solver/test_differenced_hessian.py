"""Sparse Hessians, from differences of a gradient or of a Jacobian."""

import numpy as np
import pytest
import scipy.sparse as sp
from linearised import point_at, pose
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint
from solving import Recorded, assert_solved, diagonal, solve

from benchmarks.problems.track import track
from lmec_scipy import SumOfSquares
from lmec_scipy._derivatives.sparse_only import SparseDifferences
from lmec_scipy._solver.curvature.differenced import PATIENCE, DifferencedHessian

N = 400
ONES, X = np.ones(N), np.linspace(0, 1, N)
#: The second difference, whose condition is 65,000.
STRING = sp.csr_array(sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(N, N)))


def energy(x):
    return 0.5 * x @ (STRING @ x) + np.sum(x**4) / 4


def gradient(x):
    return STRING @ x + x**3


def assert_hessian(matrix, x):
    assert abs(matrix - STRING - diagonal(3 * x**2)).max() < 1e-5


def searched(differences, function, x):
    return differences.jacobian(x, function(x), ONES, [], search=True)


def test_a_band_takes_a_call_for_each_diagonal_and_stays_within_the_bounds():
    fun = Recorded(gradient)
    differences = SparseDifferences(fun, 0 * ONES, ONES)
    assert_hessian(searched(differences, gradient, X), X)
    first = len(fun.points)
    assert_hessian(searched(differences, gradient, 1 - X), 1 - X)
    assert first < N / 2 and len(fun.points) == first + 3 + 1  # and one to check
    assert fun.points.min() >= 0 and fun.points.max() <= 1


@pytest.mark.parametrize(
    "function",
    [lambda x: x + x.sum(), lambda x: np.r_[x.sum(), x[0] + x[1:]]],
    ids=["dense", "arrowhead"],
)
def test_a_matrix_of_many_colours_is_refused(function):
    differences = SparseDifferences(function, -np.inf * ONES, np.inf * ONES)
    assert searched(differences, function, X) is None


def test_a_matrix_that_is_not_finite_is_refused():
    def function(x):
        return np.where(x < 5, x, np.nan)

    differences = SparseDifferences(function, -np.inf * ONES, np.inf * ONES)
    assert searched(differences, function, X) is not None
    assert differences.jacobian(9 * X, 9 * X, ONES, [], search=True) is None


def test_the_first_guess_that_holds_spares_the_search():
    fun = Recorded(gradient)
    differences = SparseDifferences(fun, 0 * ONES, ONES)
    assert differences.jacobian(X, gradient(X), ONES, [sp.identity(N)], search=False) is None
    before, guesses = len(fun.points), [sp.identity(N), STRING]
    assert_hessian(differences.jacobian(X, gradient(X), ONES, guesses, search=False), X)
    assert len(fun.points) == before + 1 + 1 + 3


def walk(problem, hessian, points):
    for old, new in zip(points, points[1:], strict=False):
        hessian.update(point_at(problem, old), point_at(problem, new), ONES)


def test_a_band_is_found_at_once_and_kept_until_it_misses_the_gradients_change():
    problem = pose(energy, gradient, X, backend="sparse")
    hessian, near = DifferencedHessian(problem), [X + 1e-4 * k for k in range(5)]
    walk(problem, hessian, near)
    assert_hessian(hessian.matrix, near[1])
    assert abs(hessian.matrix - hessian.matrix.T).max() == 0
    walk(problem, hessian, [X, 2 * X])
    assert_hessian(hessian.matrix, 2 * X)


#: Joins each variable to the one half the length away, which no narrow band covers.
PAIRS = sp.csr_array(sp.hstack([sp.identity(N // 2), -2 * sp.identity(N // 2)]))


def paired(**arguments):
    return pose(
        lambda x: np.sum((PAIRS @ x) ** 2) / 2,
        lambda x: PAIRS.T @ (PAIRS @ x),
        X,
        backend="sparse",
        **arguments,
    )


def test_terms_that_join_the_variables_of_a_constraint_are_found_at_once():
    problem = paired(constraints=LinearConstraint(abs(PAIRS), 1, 1))
    hessian = DifferencedHessian(problem)
    walk(problem, hessian, [X, 2 * X])
    assert abs(hessian.matrix - PAIRS.T @ PAIRS).max() < 1e-5


def test_any_other_pattern_waits_for_the_search():
    problem = paired()
    hessian, points = DifferencedHessian(problem), [X + k for k in range(PATIENCE + 1)]
    walk(problem, hessian, points[:-1])
    assert hessian.matrix is None
    walk(problem, hessian, points[-2:])
    assert abs(hessian.matrix - PAIRS.T @ PAIRS).max() < 1e-5


def test_a_dense_hessian_is_sought_only_once():
    jac = Recorded(lambda x: x + x.sum())
    problem = pose(lambda x: (x @ x + x.sum() ** 2) / 2, jac, X, backend="sparse")
    hessian, points = DifferencedHessian(problem), [X + k for k in range(PATIENCE + 1)]
    walk(problem, hessian, points)
    before = len(jac.points)
    walk(problem, hessian, points)
    assert hessian.matrix is None and len(jac.points) == before + 2 * PATIENCE


def test_an_ill_conditioned_objective_takes_fewer_steps_than_any_krylov_method_could():
    """A load at one end reaches one more variable with each gradient, so those need N steps."""
    load = np.eye(N)[0]
    result = solve(
        lambda x: x @ (0.5 * (STRING @ x) - load), 0 * X, "sparse", jac=lambda x: STRING @ x - load
    )
    assert_solved(result, np.arange(N, 0, -1) / (N + 1))
    assert result.nit < N / 4
    assert_allclose(result.fun, -0.5 * N / (N + 1))


def test_a_fit_under_thousands_of_curved_limits_needs_no_interior_point_method(monkeypatch):
    """The problem is convex, so a point that meets the first-order conditions is the solution."""
    monkeypatch.delattr("lmec_scipy._solver.qp.solve.interior_point")
    problem = track(6000)
    limits = NonlinearConstraint(problem.constraints, -np.inf, 0, problem.constraint_jac)
    fit = SumOfSquares(problem.residuals, problem.residual_jac)
    result = solve(fit, problem.x0, constraints=limits, options={"maxiter": 25})
    rows, multipliers = problem.constraints(result.x), result.v[0]
    assert result.success and rows.max() < 1e-8 and multipliers.min() >= 0
    assert abs(multipliers * rows).max() < 1e-6
    forces = problem.constraint_jac(result.x).T @ multipliers
    assert_allclose(problem.residuals(result.x), -forces, atol=1e-5)


def test_the_band_is_no_wider_than_a_single_variable():
    """Across the jump of this gradient no guess holds, so each is tried."""
    problem = pose(lambda x: abs(x[0]), np.sign, [-1.0], backend="sparse")
    hessian = DifferencedHessian(problem)
    hessian.update(problem.start, point_at(problem, [0.0]), np.ones(1))
    assert hessian.matrix is None
