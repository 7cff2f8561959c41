"""What each tolerance and difference option does, and what a success says of itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solving import Recorded, assert_solved, banana, distance_to, each_form, eq, in_form, solve

from lmec_scipy import curve_fit, least_squares

T = np.linspace(0, 3, 12)
Y = 2 * np.exp(-T) + 0.1 * np.cos(9 * T)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def misfit(p):
    return decay(T, *p) - Y


@pytest.mark.parametrize(
    ("fun", "jac", "words"),
    [
        (np.sum, np.ones_like, "stationary in each variable"),
        (misfit, None, "the undamped step predicts less decrease"),
        (banana, None, "the residuals have vanished"),
        (
            lambda x: 1 + np.abs(x - 1).sum(),
            lambda x: np.where(x > 1, 1, -1),
            "a search on their values",
        ),
    ],
    ids=["stationary", "no decrease", "vanished", "no way down"],
)
def test_a_success_names_its_test(fun, jac, words):
    result = solve(fun, [0.7, 1.6], jac=jac, bounds=[(0.1, 5)] * 2)
    assert result.success
    assert words in result.message


@pytest.mark.parametrize("name", ["ftol", "tol"])
@each_form
def test_a_loose_tolerance_saves_calls(form, name):
    # The minimum is flat to fourth order, so every digit is slow.
    fun = in_form(lambda x: np.append((x - [1, 2, 3]) ** 2, 1), form)
    loose, tight = (solve(fun, [3.0, 0.5, 0.0], options={name: each}) for each in (1e-3, 1e-10))
    assert loose.success and tight.success
    assert loose.nfev < 0.7 * tight.nfev
    assert loose.fun - 0.5 < 1e-2


def test_ftol_is_relative_for_a_sum_of_squares():
    least = least_squares(misfit, [1.0, 3.0]).cost
    for weight in 1e-4, 1e4:
        result = least_squares(lambda p, w: w * misfit(p), [1.0, 3.0], ftol=1e-3, args=[weight])
        assert result.success
        assert result.cost / weight**2 <= (1 + 1e-3) * least


@each_form
def test_a_loose_ftol_never_loosens_feasibility(form):
    curve = eq(lambda x: np.sum(x**4) - 1)
    result = solve(distance_to([3, 1], form), [2.0, 2.0], constraints=curve, options={"ftol": 0.1})
    assert result.success
    assert abs(np.sum(result.x**4) - 1) <= 1e-8


def test_ctol_bounds_the_violation():
    # At a double root each step only quarters the violation, so the run ends just within `ctol`.
    double = eq(lambda x: (x[0] - 1) ** 2, jac=lambda x: [2 * (x[0] - 1), 0])
    iterations = []
    for ctol in 1e-2, 1e-5, 1e-10:
        options = {"ctol": ctol, "ftol": 1e-2}
        result = solve(lambda x: (x[1] - 2) ** 2, [3.0, 0.0], constraints=double, options=options)
        assert result.success
        assert result.constr_violation <= ctol
        iterations.append(result.nit)
    assert iterations[0] < iterations[1] < iterations[2]


def test_a_given_eps_is_kept_and_its_bias_is_no_failure():
    fun = Recorded(in_form(misfit, "scalar"))
    result = solve(fun, [1.0, 3.0], options={"eps": [4e-3, 2e-3]})
    assert_solved(result, least_squares(misfit, [1.0, 3.0]).x, atol=1e-2)
    assert_allclose(fun.points[1:3] - fun.points[0], np.diag([4e-3, 2e-3]))
    # The gradient at the answer is a difference over those steps too.
    central = [
        (fun(result.x + h) - fun(result.x - h)) / (2 * h.sum()) for h in np.diag([4e-3, 2e-3])
    ]
    assert_allclose(result.jac, central, atol=1e-6)


def test_diff_step_is_relative_and_is_kept():
    fun = Recorded(misfit)
    result = least_squares(fun, [4.0, 0.5], diff_step=[1e-2, 2e-2])
    assert result.success
    assert_allclose(fun.points[1:3] - fun.points[0], np.diag([4e-2, 1e-2]))
    # A central difference of exp(-rate t) over h is too large by sinh(h t) / (h t).
    (height, rate), reach = result.x, 2e-2 * result.x[1] * T[1:]
    exact = -T[1:] * decay(T[1:], height, rate)
    assert_allclose(result.jac[1:, 1] / exact - 1, np.sinh(reach) / reach - 1, atol=1e-5)


def test_epsfcn_is_the_square_of_the_step_and_steps_over_a_staircase():
    points = []

    def table(t, height, rate):
        points.append([height, rate])
        return decay(t, round(height, 3), round(rate, 3))

    found, _ = curve_fit(table, T, Y, [1.0, 3.0], epsfcn=1e-3)
    assert_allclose(np.subtract(points[1:3], points[0]), np.diag([1, 3]) * 1e-3**0.5)
    assert_allclose(found, curve_fit(decay, T, Y)[0], atol=5e-3)


def test_check_finite():
    """An infinite time is a fair datum for a decay, but only if the check is off."""
    t, y = np.append(T, np.inf), np.append(Y, 0.0)
    with pytest.raises(ValueError, match="xdata"):
        curve_fit(decay, t, y)
    found, _ = curve_fit(decay, t, y, check_finite=False)
    assert_allclose(found, curve_fit(decay, T, Y)[0], rtol=1e-6)
