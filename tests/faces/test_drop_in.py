"""A call written for SLSQP or trust-constr gives the right answer with ``method=lmec``."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import (
    BFGS,
    SR1,
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    minimize,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from solving import (
    BACKENDS,
    Recorded,
    assert_solved,
    banana,
    distance_to,
    each_backend,
    each_backend_and_form,
    each_form,
    each_kind,
    eq,
    in_form,
    ineq,
    solve,
)

from lmec_scipy import SumOfSquares, lmec

TARGET, NEAREST, START = np.array([6.0, 8.0]), [3, 4], [1.0, -1.0]
CIRCLE = eq(lambda x: x @ x - 25)


@each_backend
@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (distance_to(TARGET), None),
        (distance_to(TARGET), False),
        (distance_to(TARGET), "3-point"),
        (distance_to(TARGET), lambda x: x - TARGET),
        (distance_to(TARGET), lambda x: list(x - TARGET)),
        (distance_to(TARGET), lambda x: (x - TARGET)[:, None]),
        (lambda x: [[distance_to(TARGET)(x)]], None),
        (lambda x: (distance_to(TARGET)(x), x - TARGET), True),
        (lambda x: x - TARGET, None),
        (lambda x: (x - TARGET, np.eye(2)), True),
        (lambda x: (x - TARGET, sp.eye(2)), True),
        (SumOfSquares(lambda x: x - TARGET), None),
        (SumOfSquares(lambda x: x - TARGET), lambda x: x - TARGET),
        (SumOfSquares(lambda x: np.linalg.norm(x - TARGET)), None),
    ],
)
def test_spellings_of_the_objective(fun, jac, backend):
    result = solve(fun, START, backend, jac=jac, constraints=CIRCLE)
    assert_solved(result, NEAREST)
    assert np.ndim(result.fun) == 0 and result.fun == pytest.approx(12.5)
    assert_allclose(result.jac, [-3, -4], atol=1e-4)


def test_one_number_is_an_objective_unless_declared_a_residual():
    assert_solved(solve(lambda x: x - 1, [3.0], bounds=[(-4, 4)]), [-4])
    assert_solved(solve(SumOfSquares(lambda x: x - 1), [3.0], bounds=[(-4, 4)]), [1])


@pytest.mark.parametrize("method", ["SLSQP", "BFGS", lmec])
def test_any_method_takes_a_sum_of_squares(method):
    cost = SumOfSquares(banana)
    assert_solved(minimize(cost, [-1.2, 1], jac=cost.gradient, method=method), [1, 1], 1e-2)


@each_backend_and_form
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "INEQ", "fun": lambda x: 8 - x.sum(), "jac": None},
        [ineq(lambda x, a, b: a - b * x.sum(), jac=lambda x, a, b: [-b, -b], args=(16, 2))],
        (LinearConstraint([1, 1], -np.inf, 8),),
        LinearConstraint([[-1, -1]], -8, 100),
        LinearConstraint(sp.coo_matrix([[1, 1], [1, -1]]), [8, -5], [8, 5]),
        NonlinearConstraint(np.sum, 0, 8, jac="cs"),
        NonlinearConstraint(np.sum, 8, 8, jac="3-point", hess="2-point"),
        NonlinearConstraint(lambda x: [x.sum(), x @ x], -np.inf, [8, 99], hess=SR1()),
        NonlinearConstraint(lambda x: x.sum() ** 3, [-1], [512], finite_diff_rel_step=1e-6),
        [ineq(lambda x: x + 9), LinearConstraint([1, 0], ub=3), NonlinearConstraint(np.sum, 8, 8)],
    ],
)
def test_spellings_of_constraints(constraints, form, backend):
    result = solve(distance_to(TARGET, form), [1.0, 2.0], backend, constraints=constraints)
    assert_solved(result, [3, 5])


@pytest.mark.parametrize("nothing", [None, (), [], {}])
def test_spellings_of_no_constraints(nothing):
    assert_solved(solve(distance_to(TARGET), START, constraints=nothing), TARGET)


@each_backend
@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 7), (None, 7)],
        [(-np.inf, np.inf), (0, 7)],
        [(0, 7)],
        np.array([[0, 9], [0, 7]]),
        [(np.array([0]), np.array([9])), (7, 7)],
        Bounds(0, 7),
        Bounds(ub=[np.inf, 7]),
        Bounds([0, 0], [7, 7], keep_feasible=True),
    ],
)
def test_spellings_of_bounds(bounds, backend):
    assert_solved(solve(distance_to(TARGET), [1, 1], backend, bounds=bounds), [6, 7])


@each_backend_and_form
class TestBounds:
    @pytest.mark.parametrize(
        "start", [[0.5, 0.5, 0.5], [0.1, 0.9, 0.1], [-7, 30, 4]], ids=["in", "on", "out"]
    )
    @pytest.mark.parametrize("scheme", [None, "3-point"])
    def test_no_call_is_outside_and_active_ones_are_met(self, scheme, start, form, backend):
        fun, row = Recorded(distance_to([5, -5, 1], form)), Recorded(lambda x: 0.98 - x @ x)
        options = {"diff_scheme": scheme}
        result = solve(fun, start, backend, options, bounds=Bounds(0.1, 0.9), constraints=ineq(row))
        assert_solved(result, [0.9, 0.1, 0.4])
        assert result.x[:2].tolist() == [0.9, 0.1]
        points = np.vstack([fun.points, row.points])
        assert points.min() >= 0.1 and points.max() <= 0.9
        assert row(result.x) >= 0

    def test_a_box_narrower_than_a_difference_step(self, form, backend):
        fun = Recorded(distance_to(TARGET, form))
        result = solve(fun, START, backend, bounds=[(3, 3 + 1e-11), (0, 9)], constraints=CIRCLE)
        assert_solved(result, NEAREST)
        assert fun.points[:, 0].min() >= 3 and fun.points[:, 0].max() <= 3 + 1e-11

    def test_fixed_variables_never_move(self, form, backend):
        fun = Recorded(distance_to([0, 6, 0, 8], form))
        bounds = [(12, 12), (None, None), (0, 0), (0, None)]
        sphere = eq(lambda x: x @ x - 169, jac=lambda x: 2 * x)
        result = solve(fun, np.ones(4), backend, bounds=bounds, constraints=sphere)
        assert_solved(result, [12, 3, 0, 4])
        assert (fun.points[:, [0, 2]] == [12, 0]).all() and result.jac.shape == (4,)

    def test_all_variables_fixed(self, form, backend):
        fun, bounds = distance_to(TARGET, form), Bounds(NEAREST, NEAREST)
        result = solve(fun, START, backend, bounds=bounds, constraints=CIRCLE)
        assert_solved(result, NEAREST, 0)
        assert result.fun == 12.5


@pytest.mark.parametrize(("seed", "backend"), list(enumerate(3 * BACKENDS)))
def test_convex_problems_agree_with_slsqp_and_end_feasible(seed, backend):
    rng = np.random.default_rng(seed)
    design, data, rows = rng.normal(size=(9, 6)), 4 * rng.normal(size=9), rng.normal(size=(4, 6))
    call = {
        "fun": lambda x: np.sum(np.sqrt(1 + (design @ x - data) ** 2)),
        "x0": 2 * rng.normal(size=6),
        "bounds": Bounds(-0.8, 0.7),
        "constraints": [ineq(lambda x: 0.3 - rows @ x), ineq(lambda x: 1 - x @ x), eq(np.sum)],
    }
    result = solve(**call, backend=backend)
    assert_solved(result, minimize(**call, method="SLSQP", tol=1e-13).x, 1e-4)
    assert (0.3 - rows @ result.x).min() >= 0 and 1 - result.x @ result.x >= 0


@each_backend_and_form
def test_hock_schittkowski_71_and_a_long_valley(form, backend):
    if form == "scalar":
        result = solve(
            lambda x: x[0] * x[3] * x[:3].sum() + x[2],
            [1, 5, 5, 1],
            backend,
            bounds=Bounds(1, 5),
            constraints=NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40]),
        )
        assert_solved(result, [1, 4.7429994, 3.8211503, 1.3794082])
    result = solve(in_form(banana, form), np.zeros(12), backend, bounds=Bounds(-2, 2))
    assert_solved(result, 1, 1e-4)


@each_backend
class TestHessians:
    @each_kind
    @pytest.mark.parametrize("bounds", [None, [(-2, 2), (1, 1), (0, 9), (0, 9)]])
    def test_hess(self, bounds, kind, backend):
        hess = Recorded(lambda x: kind(rosen_hess(x)))
        result = solve(rosen, np.full(4, 0.4), backend, jac=rosen_der, hess=hess, bounds=bounds)
        assert_solved(result, 1)
        assert result.nhev == len(hess.points) > 0

    def test_hessp(self, backend):
        hessp = Recorded(rosen_hess_prod)
        result = solve(rosen, np.full(4, 0.4), backend, jac=rosen_der, hessp=hessp)
        assert_solved(result, 1)
        assert result.nhev == len(hessp.points) > 0

    @pytest.mark.parametrize("hess", ["2-point", BFGS(), SR1()])
    def test_scipys_approximations_mean_a_learned_one(self, hess, backend):
        assert_solved(solve(rosen, [-1.2, 1], backend, jac=rosen_der, hess=hess), 1)

    def test_an_indefinite_one(self, backend):
        result = solve(
            lambda x: np.sum(x**4 / 4 - x**2 / 2),
            [0.01, -0.2],
            backend,
            jac=lambda x: x**3 - x,
            hess=lambda x: np.diag(3 * x**2 - 1),
        )
        assert_solved(result, [1, -1])

    def test_hess_saves_iterations(self, backend):
        stiffness = np.logspace(0, 4, 25)
        call = {
            "fun": lambda x: stiffness @ (x - 1) ** 2,
            "jac": lambda x: 2 * stiffness * (x - 1),
            "x0": np.zeros(25),
            "backend": backend,
        }
        result = solve(**call, hess=lambda x: np.diag(2 * stiffness))
        assert_solved(result, 1)
        assert result.nit < solve(**call).nit

    @each_kind
    @each_form
    @pytest.mark.parametrize("lower", [25, -np.inf])
    def test_constraint_hess_gets_the_multipliers(self, lower, form, kind, backend):
        weights = []

        def hess(x, v):
            weights.append(v[0])
            return kind(2 * v[0] * np.eye(2))

        circle = NonlinearConstraint(lambda x: x @ x, lower, 25, lambda x: 2 * x, hess)
        assert_solved(solve(distance_to(TARGET, form), START, backend, constraints=circle), NEAREST)
        # x - target + 2 v x = 0.
        assert weights[-1] == pytest.approx(0.5, abs=1e-2)
