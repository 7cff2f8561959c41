"""The way to a bound: its rule, and the fits that a jump onto a bound would ruin."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint
from solving import Recorded, assert_solved, each_backend, each_form, in_form, ineq, solve

from lmec_scipy import curve_fit, least_squares
from lmec_scipy._solver.boundary import MOST_LEFT, NEAR, Boundary

LOWER, UPPER = np.array([0.0, -np.inf]), np.array([10.0, 3.0])
X, SIZES = np.array([2.0, 1.0]), np.ones(2)


@pytest.fixture
def boundary():
    with np.errstate(all="ignore"):  # As in a run.
        yield Boundary(SimpleNamespace(lower=LOWER, upper=UPPER))


def test_the_first_box_leaves_a_share_of_each_gap(boundary):
    expected = [[2 * MOST_LEFT, -np.inf], [10 - 8 * MOST_LEFT, 3 - 2 * MOST_LEFT]]
    assert_allclose(boundary.box(X, SIZES), expected)


def test_the_share_vanishes_as_the_steps_shrink(boundary):
    left = []
    for gap in 2.0, 0.1, 1e-2, 1e-5:
        boundary.moved(np.array([gap, 0.0]), gain_ratio=0.5)
        left.append(boundary.box(np.array([gap, 1.0]), SIZES)[0, 0] / gap)
    assert left[0] == MOST_LEFT
    assert (np.diff(left) < 0).all()
    assert left[-1] == 0


def test_a_good_short_step_does_not_vouch_for_a_long_one(boundary):
    boundary.moved(np.array([0.02, 0.1]), gain_ratio=0.997)
    assert boundary.box(X, SIZES)[0, 0] == 2 * MOST_LEFT


def test_an_exact_model_may_go_all_the_way(boundary):
    boundary.moved(X, gain_ratio=1.0)
    assert_array_equal(boundary.box(X, SIZES), [LOWER, UPPER])


def test_a_gap_is_closed_only_if_small_beside_its_variable(boundary):
    x = np.array([NEAR, 1.0])
    assert boundary.box(x, SIZES)[0, 0] == 0
    assert boundary.box(x, x)[0, 0] > 0


def test_landing_opens_the_box_until_a_restart(boundary):
    first = boundary.box(X, SIZES)
    assert boundary.start_landing()
    assert not boundary.start_landing()
    assert_array_equal(boundary.box(X, SIZES), [LOWER, UPPER])
    boundary.restart()
    assert_array_equal(boundary.box(X, SIZES), first)


def test_a_bound_that_proved_undefined_stays_out_of_reach(boundary):
    assert not boundary.avoid(X, np.array([1.0, 2.0]))
    assert boundary.avoid(X, np.array([0.0, 2.0]))
    assert not boundary.avoid(X, np.array([0.0, 2.0]))
    boundary.start_landing()
    lower, upper = boundary.box(np.array([1e-30, 1.0]), SIZES)
    assert 0 < lower[0] < 1e-30
    assert_array_equal(upper, UPPER)
    step = SimpleNamespace(sides=np.array([-1, 1]))
    assert_array_equal(boundary.approached(X, step, undefined=True), [-1, 0])
    assert_array_equal(boundary.approached(X, step, undefined=False), [0, 1])


@each_backend
@each_form
def test_steps_go_part_of_the_way_and_an_active_bound_is_met_exactly(form, backend):
    fun, iterates = Recorded(in_form(lambda x: np.sinh(x - [-2, 1]), form)), []
    bounds = [(0.1, 7), (-3, 3)]
    result = solve(fun, [2.0, 2.0], backend, bounds=bounds, callback=iterates.append)
    assert_solved(result, [0.1, 1], atol=1e-3)
    assert iterates[0][0] > 0.1
    assert result.x[0] == fun.points[:, 0].min() == 0.1


def lorentzian(x, height, centre, width):
    return height / (1 + ((x - centre) / width) ** 2)


def hill(x, top, half, power):
    return top * x**power / (half**power + x**power)


def pulse(x, dose, lifetime, floor):
    return dose * x * np.exp(-x / lifetime) + floor


@pytest.mark.parametrize(
    ("model", "truth", "start"),
    [
        (lorentzian, [0.3, 4, 0.8], [5, 2, 3]),
        (hill, [0.2, 3, 2.5], [10, 1, 1]),
        (pulse, [0.5, 1.5, 0.1], [8, 9, 1]),
    ],
)
def test_a_fit_is_not_trapped_where_a_zero_hides_the_other_parameters(model, truth, start):
    x = np.linspace(0.25, 10, 40)
    with np.errstate(all="ignore"):
        found, _ = curve_fit(model, x, model(x, *truth), start, bounds=(0, np.inf))
    assert_allclose(found, truth, rtol=1e-5)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("root", [0.1, 1e-3])
def test_a_root_at_a_zero_bound(root, start):
    def cost(x):
        return (np.sqrt(x[0]) / root - 1) ** 2 + (x[1] - 2) ** 2

    result = solve(cost, [start, 0.0], bounds=[(0, None)] * 2)
    assert result.success, result.message
    assert_allclose(result.x, [root**2, 2], rtol=1e-3)


def test_x_log_x_at_a_zero_bound():
    prior = np.array([1, 0.2, 1e-4, 1e-9])
    with np.errstate(all="ignore"):
        result = solve(
            lambda p: p @ np.log(p / prior),
            np.full(4, 0.25),
            bounds=[(0, 1)] * 4,
            constraints=LinearConstraint(np.ones(4), 1, 1),
        )
    assert_solved(result, prior / prior.sum())


@pytest.mark.parametrize(
    "zero",
    [lambda a: 0.0 if a else np.nan, lambda a: 0.0 if a else np.inf, lambda a: 0 / float(a)],
    ids=["nan", "inf", "ZeroDivisionError"],
)
def test_a_bound_on_which_the_model_is_undefined_still_counts_as_active(zero):
    def residuals(p):
        return np.array([p[0] + 1 + zero(p[0]), p[1] - 2, p[1] - 4])

    fit = least_squares(residuals, [3.0, 0.0], bounds=([0, -np.inf], np.inf))
    assert_solved(fit, [0, 3])
    assert fit.x[0] > 0
    assert_array_equal(fit.active_mask, [-1, 0])
    assert fit.standard_errors()[0] == 0
    result = solve(residuals, [3.0, 0.0], bounds=[(0, None), (None, None)])
    assert_allclose(result.v[-1], [-1, 0], atol=1e-5)
    assert result.optimality < 1e-5


@each_form
@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_math_log_may_raise_on_a_bound_that_a_step_lands_on(where, form):
    def entropy(p):
        return p[0] * math.log(p[0])

    def residuals(p):
        return np.array([p[0] + 1 + (0 * entropy(p) if where == "objective" else 0), p[1] - 2])

    fun, row = Recorded(in_form(residuals, form)), Recorded(lambda p: 5 - entropy(p))
    rows = [ineq(row)] if where == "constraint" else []
    result = solve(fun, [3.0, 0.0], bounds=[(0, None), (None, None)], constraints=rows)
    assert_solved(result, [0, 2])
    assert (row if rows else fun).points[:, 0].min() == 0 < result.x[0]


def test_a_value_error_is_the_users_to_see_though_a_variable_rests_on_its_bound():
    def cost(x):
        return (x[0] - 5) ** 2 + 0 * math.log(2 - x[0]) + x[1]

    with pytest.raises(ValueError, match="math domain|positive input"):
        solve(cost, [1.0, 0.0], bounds=[(0, 100)] * 2)


def test_an_arithmetic_error_away_from_the_bounds_is_the_users_to_see():
    def cost(x):
        return (x[0] - 5) ** 2 + (math.exp(1e3) if x[0] > 2 else 0)

    with pytest.raises(OverflowError):
        solve(cost, [1.0], bounds=[(0, 100)])
