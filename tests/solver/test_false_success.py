"""Starts, origins and units that can make a point look like a solution when it is not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, nnls, rosen, rosen_der
from scipy.signal import lfilter
from solving import Circles, assert_solved, each_form, eq, in_form, solve

from lmec_scipy import Status, SumOfSquares, curve_fit, least_squares

pytestmark = pytest.mark.filterwarnings("ignore:overflow:RuntimeWarning:(test_.*|solving)")


@pytest.mark.parametrize("stiffness", [1e8, 1e12, 1e16])
def test_a_stiff_variable_does_not_hide_the_others(stiffness):
    def cost(x):
        return stiffness * (x[1] - 0.5) ** 2 + np.hypot(1, x[0] + 4) + np.cosh(x[2] - 1)

    assert_solved(solve(cost, [2.0, 2.0, 2.0]), [-4, 0.5, 1], atol=1e-3)


def test_a_wall_that_is_steep_only_at_the_start():
    result = solve(lambda x: max(x[0], 0) ** 14 + (x[0] + 2) ** 2 + (x[1] - 5) ** 2, [9.0, 0.0])
    assert_solved(result, [-2, 5], atol=1e-4)


@pytest.mark.parametrize("power", [6.0, 12.0])
def test_huge_first_residuals_loosen_nothing(power):
    mass = np.geomspace(1, 3000, 25)
    result = least_squares(lambda p: p[0] * mass ** p[1] - 70 * mass**0.75, [1.0, power])
    assert not result.success or np.allclose(result.x, [70, 0.75], rtol=1e-5), result.x


def test_a_saturated_start_leaves_its_plateau():
    t = np.linspace(1, 12, 20)

    def charge(t, full, rate):
        return full * (1 - np.exp(-rate * t))

    found, _ = curve_fit(charge, t, charge(t, 5, 0.4), [1.0, 60.0])
    assert_allclose(found, [5, 0.4], rtol=1e-6)


@each_form
def test_a_flat_ridge_is_followed_to_its_end(form):
    t, truth = np.linspace(0.05, 1, 12), np.array([400, 0.01])

    def rise(p):
        return -p[0] * np.expm1(-p[1] * t)

    result = solve(in_form(lambda p: rise(p) - rise(truth), form), [10.0, 0.5])
    assert result.success or form == "scalar"
    assert not result.success or np.allclose(result.x, truth, rtol=0.05), result.x


@pytest.mark.parametrize("given_jacobian", [True, False])
def test_a_convex_cubic_in_raw_powers(given_jacobian):
    kelvin = np.linspace(280, 320, 17)
    u = (kelvin - 300) / 20
    y, design = np.abs(u - 0.5) + u**3, np.vander(kelvin, 4)
    ends = np.array([[6 * 280, 2, 0, 0], [6 * 320, 2, 0, 0]])
    # The same fit in centred terms, whose second derivatives at the ends are the last two weights.
    centred = np.column_stack([u**0, -(u**0), u, -u, (1 + u) ** 3, (1 - u) ** 3])
    result = least_squares(
        lambda c: design @ c - y,
        np.zeros(4),
        (lambda c: design) if given_jacobian else "2-point",
        constraints=LinearConstraint(ends, 0, np.inf),
    )
    assert result.success, result.message
    assert_allclose(design @ result.x, centred @ nnls(centred, y)[0], atol=1e-4)


def test_a_start_on_a_saddle():
    result = solve(lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 4) ** 2, [3.0, 0.0])
    assert result.success
    assert_allclose(np.abs(result.x), [1, 2], atol=1e-5)


@pytest.mark.parametrize("given", [True, False], ids=["jac", "differences"])
@pytest.mark.parametrize(
    "hessian", [[[1, 0], [0, -1]], [[0, 1], [1, 0]], [[1, 2], [2, 1]]], ids=str
)
def test_an_unbounded_problem_that_starts_on_its_saddle(hessian, given):
    hessian = np.array(hessian, dtype=float)
    result = solve(lambda x: 0.5 * x @ hessian @ x, [0.0, 0.0], jac=given and hessian.dot)
    assert result.status == Status.UNBOUNDED, result.message


@pytest.mark.parametrize("given", [True, False], ids=["jac", "differences"])
def test_a_budget_that_cuts_the_search_on_values_short(given):
    """The start is stationary, and only the last variable leads down from it."""

    def run(maxfev):
        return solve(
            lambda x: x[:2] @ x[:2] + (x[2] ** 2 - 1) ** 2,
            np.zeros(3),
            options={"maxfev": maxfev},
            jac=given and (lambda x: np.r_[2 * x[:2], 4 * x[2] * (x[2] ** 2 - 1)]),
        )

    assert run(10_000).success
    for maxfev in range(1, 40):
        result = run(maxfev)
        if result.status != Status.MAX_EVALUATIONS:
            assert result.success and result.fun < 1e-6, maxfev


@pytest.mark.parametrize(("constant", "given"), [(1e6, False), (1e9, True), (-1e9, True)])
def test_a_large_constant_term_does_not_end_a_run_early(constant, given):
    result = solve(
        lambda x: constant + rosen(x), np.full(8, -1.0) ** np.arange(8) / 2, jac=given and rosen_der
    )
    # The values resolve 2e-7 at worst, and the least curvature at the minimum is 0.5.
    assert_solved(result, np.ones(8), atol=3e-3)


def test_a_start_at_the_farthest_point_of_a_circle():
    result = solve(lambda x: x - [0, 3], [0.0, -1.0], constraints=eq(lambda x: x @ x - 1))
    assert_solved(result, [0, 1], atol=1e-4)


def test_twin_terms_with_equal_starts_part():
    t = np.linspace(0, 6, 30)

    def pair(rates):
        return np.exp(-np.outer(t, rates)).sum(axis=1)

    result = least_squares(lambda rates: pair(rates) - pair([0.3, 2.5]), [1.0, 1.0])
    assert result.success
    assert_allclose(np.sort(result.x), [0.3, 2.5], rtol=1e-6)


@each_form
@pytest.mark.parametrize("unit", [1e9, 1e15])
def test_a_start_at_zero_in_a_huge_unit(unit, form):
    result = solve(in_form(lambda x: x / [unit, 1] - [3, 2], form), [0.0, 0.0])
    assert result.success, result.message
    assert_allclose(result.x, [3 * unit, 2], rtol=1e-4)


BUDGET = {"maxiter": 200}


class Planted:
    """A strictly convex problem whose one solution is z = 0, for z = (x - origin) / unit."""

    def __init__(self, seed, constrained, origin=0.0, unit=1.0, weight=1.0):
        rng = np.random.default_rng(seed)
        self.size = n = int(rng.integers(2, 5))
        self.unit = unit ** rng.uniform(0, 1, n)
        self.answer = self.unit * (rng.normal(size=n) + origin * rng.uniform(-1, 1, n))
        self.direction, self._weight = rng.uniform(-1, 1, n), weight
        self._mix = np.linalg.qr(rng.normal(size=(n, n)))[0]
        # The slope of the cost at z = 0 is normal to the ball ‖z + centre‖ ≤ 1, and points into it.
        self._centre = np.linalg.qr(rng.normal(size=(n, 1)))[0][:, 0] * constrained
        ball = NonlinearConstraint(lambda x: np.sum((self.z(x) + self._centre) ** 2), -np.inf, 1)
        self.constraints = [ball] if constrained else []

    def z(self, x):
        return (x - self.answer) / self.unit

    def residuals(self, x, steep):
        z = self.z(x)
        wall = np.sinh(self._mix @ z) if steep else self._mix @ z
        return self._weight * np.concatenate([z - self._centre, wall])

    def check(self, form, distance=2.0, steep=False, must_succeed=True):
        def residuals(x):
            return self.residuals(x, steep)

        start = self.answer + distance * self.unit * self.direction
        result = solve(
            in_form(residuals, form), start, options=BUDGET, constraints=self.constraints
        )
        assert result.success or not must_succeed, result.message
        assert not result.success or np.abs(self.z(result.x)).max() < 1e-2, result.message


def powers_of_ten(least, most):
    return st.integers(least, most).map(lambda power: 10.0**power)


seeds = st.integers(0, 10_000)
fewer = settings(max_examples=max(8, settings().max_examples // 2))


@each_form
@fewer
@given(seeds, st.booleans(), powers_of_ten(1, 8))
def test_a_far_start(form, seed, constrained, distance):
    Planted(seed, constrained).check(form, distance, must_succeed=not constrained)


@each_form
@fewer
@given(seeds, st.booleans(), st.integers(5, 25))
def test_a_steep_start(form, seed, constrained, distance):
    Planted(seed, constrained).check(form, distance, steep=True, must_succeed=False)


@each_form
@fewer
@given(seeds, st.booleans(), powers_of_ten(1, 5))
def test_a_shifted_origin(form, seed, constrained, origin):
    Planted(seed, constrained, origin=origin).check(
        form, steep=True, must_succeed=form == "residuals"
    )


@each_form
@fewer
@given(seeds, st.booleans(), powers_of_ten(-9, 9), powers_of_ten(-6, 6))
def test_other_units(form, seed, constrained, unit, weight):
    Planted(seed, constrained, unit=unit, weight=weight).check(
        form, steep=True, must_succeed=form == "residuals"
    )


@pytest.mark.parametrize("seed", [2, 5, 7])
def test_a_learned_hessian_hides_no_gentle_valley_across_the_variables(seed):
    # Fitted to white noise, a GARCH(1, 1) likelihood barely depends on more than ω / (1 - β).
    noise = np.random.default_rng(seed).normal(size=1000)

    def cost(p):
        squares = (noise - p[0]) ** 2
        shocks = p[1] + p[2] * np.concatenate([[1.0], squares[:-1]])
        variances = lfilter([1], [1, -p[3]], shocks, zi=[p[3]])[0]
        return 0.5 * np.sum(np.log(2 * np.pi * variances) + squares / variances)

    bounds = [(None, None), (1e-6, 10), (0, 1), (0, 1)]
    result = solve(cost, [noise.mean(), 0.5 * noise.var(), 0.01, 0.49], bounds=bounds)
    further = minimize(cost, result.x, method="SLSQP", bounds=bounds, tol=1e-12)
    assert result.success and result.fun < further.fun + 1e-4


def test_a_large_problem_leaves_the_farthest_point_of_one_of_its_circles():
    circles = Circles(80)
    circles.target[:2], circles.x0[:2], circles.answer[:2] = [0, 3], [0, -1], [0, 1]
    cost = SumOfSquares(circles.residuals, circles.residual_jac)
    result = solve(cost, circles.x0, "sparse", constraints=circles.constraint())
    assert_solved(result, circles.answer, atol=1e-4)
