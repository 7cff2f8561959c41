"""Errors in x and implicit fits, against closed forms and fits with every unknown spelt out."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from lmec_scipy import fit, fit_implicit

TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
RANDOM = np.random.default_rng(7)
T = np.linspace(-2, 2, 15)
X, Y = RANDOM.normal([T, 3 * np.exp(-(T**2))], 0.05)
ANGLE = RANDOM.uniform(0, 2 * np.pi, 25)
RING = RANDOM.normal([2 * np.cos(ANGLE) + 1, 2 * np.sin(ANGLE) - 3], 0.2)


def line(x, slope, intercept):
    return slope * x + intercept


def peak(x, height, centre, width):
    return height * np.exp(-(((x - centre) / width) ** 2))


def circle(points, x0, y0, radius):
    return (points[0] - x0) ** 2 + (points[1] - y0) ** 2 - radius**2


def errors_of(peer, count):
    freedom = peer.fun.size - peer.x.size
    return np.sqrt(2 * peer.cost / freedom * np.linalg.inv(peer.jac.T @ peer.jac).diagonal())[
        :count
    ]


def spelt_out(model, x, y, start, sigma, x_sigma):
    def residuals(unknowns):
        p, moves = unknowns[: len(start)], unknowns[len(start) :]
        return np.r_[(model(x + x_sigma * moves.reshape(x.shape), *p) - y) / sigma, moves]

    return scipy.optimize.least_squares(residuals, np.r_[start, np.zeros(x.size)], **TIGHT)


def test_pearsons_data_with_yorks_weights():
    """The line of York (1966), a standard test of regression with errors in both variables."""
    x = [0.0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4]
    y = [5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5]
    x_weights = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1])
    y_weights = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500])
    result = fit(line, x, y, [-1, 5], y_weights**-0.5, True, x_sigma=x_weights**-0.5)
    assert_allclose(result.x, [-0.4805, 5.4799], atol=1e-4)
    assert_allclose(result.standard_errors(), [0.0580, 0.2950], atol=1e-4)


@pytest.mark.parametrize("x_sigma", [0.05, np.linspace(0, 0.1, 15)])
def test_a_peak(x_sigma):
    peer = spelt_out(peak, X, Y, [3, 0, 1], 0.05, x_sigma)
    result = fit(peak, X, Y, [2, 0.3, 1.5], 0.05, x_sigma=x_sigma)
    assert result.success and result.degrees_of_freedom() == 12
    assert_allclose(result.x, peer.x[:3], atol=1e-5)
    assert_allclose(result.adjusted, X + x_sigma * peer.x[3:], atol=1e-5)
    assert_allclose(result.standard_errors(), errors_of(peer, 3), rtol=1e-3)


@pytest.mark.parametrize(("offset", "unit"), [(1e6, 1.0), (0, 1e-9), (1.7e9, 100.0)])
def test_any_origin_and_unit_of_x(offset, unit):
    peer = spelt_out(peak, X, Y, [3, 0, 1], 0.05, 0.05).x[:3]
    start = [2, offset + 0.3 * unit, 1.5 * unit]
    result = fit(peak, offset + unit * X, Y, start, 0.05, x_sigma=0.05 * unit)
    assert_allclose((result.x - [0, offset, 0]) / [1, unit, unit], peer, atol=1e-3)


def test_a_model_in_single_precision():
    result = fit(lambda x, *p: peak(x, *p).astype("f4"), X, Y, [2, 0.3, 1.5], 0.05, x_sigma=0.05)
    assert result.success
    assert_allclose(result.x, spelt_out(peak, X, Y, [3, 0, 1], 0.05, 0.05).x[:3], atol=3e-3)


def test_two_predictors_and_a_given_jacobian():
    def model(x, a, b):
        return a * x[0] * x[1] + b

    x, x_sigma = np.array([X, np.cos(3 * T)]), np.array([0.1, 0.02])
    y = 2 * T * np.cos(3 * T) + 1
    peer = spelt_out(model, x, y, [2, 1], 0.1, x_sigma[:, None])
    for jac in None, lambda x, a, b: np.column_stack([x[0] * x[1], np.ones(15)]):
        result = fit(model, x, y, sigma=0.1, x_sigma=x_sigma, jac=jac)
        assert_allclose(result.x, peer.x[:2], rtol=1e-5)
        assert result.adjusted.shape == x.shape


def test_bounds_constraints_and_gaps():
    peer = spelt_out(lambda x, w: peak(x, 3 * w, 0.1, w), X[1:], Y[1:], [1], 0.05, 0.05)
    result = fit(
        peak,
        np.ma.masked_equal(X, X[0]),
        Y,
        sigma=0.05,
        x_sigma=np.full(15, 0.05),
        bounds={"centre": (0.1, 0.5), "width": (0.1, 9)},
        constraints=LinearConstraint([1, 0, -3], 0, 0),
        nan_policy="omit",
    )
    assert_allclose(result.x, [3 * peer.x[0], 0.1, peer.x[0]], rtol=1e-5)
    assert_allclose(result.standard_errors(), np.array([3, 0, 1]) * errors_of(peer, 1), rtol=1e-3)


@pytest.mark.parametrize("start", [[0, 0, 1], [9, 9, 0.5], [*RING[:, 0], 1]])
def test_a_circle_from_near_far_and_a_point_at_its_centre(start):
    def distances(p):
        return np.hypot(*(RING - p[:2, None])) - p[2]

    peer = scipy.optimize.least_squares(distances, [1, -3, 2], **TIGHT)
    result = fit_implicit(circle, RING, start, bounds={"radius": (0.01, None)})
    assert result.success
    assert_allclose(result.x, peer.x, atol=1e-5)
    assert_allclose(result.fun, peer.fun, atol=1e-5)
    assert_allclose(result.standard_errors(), errors_of(peer, 3), rtol=1e-3)
    assert_allclose(circle(result.adjusted, *result.x), 0, atol=1e-6)


def test_a_relation_agrees_with_its_explicit_form():
    peer = spelt_out(peak, X, Y, [3, 0, 1], 0.05, 0.02)
    result = fit_implicit(lambda q, *p: peak(q[0], *p) - q[1], [X, Y], [3, 0, 1], [0.02, 0.05])
    assert_allclose(result.x, peer.x[:3], atol=1e-5)
    assert_allclose(result.standard_errors(), errors_of(peer, 3), rtol=1e-3)


def test_two_conditions_give_the_principal_axis():
    points = np.random.default_rng(1).normal([T, 2 * T + 1, 3 - T], 0.1)
    centre = points.mean(axis=1)
    axis = np.linalg.svd(points.T - centre)[2][0]
    slopes = axis[1:] / axis[0]
    result = fit_implicit(lambda q, a, b, c, d: [a * q[0] + c - q[1], b * q[0] + d - q[2]], points)
    assert_allclose(result.x, [*slopes, *(centre[1:] - slopes * centre[0])], atol=1e-5)
    assert result.degrees_of_freedom() == 26


def test_a_profile_with_exact_x_is_students_interval():
    result = fit(line, X, Y, x_sigma=0)
    assert_allclose(result.x, np.polyfit(X, Y, 1), atol=1e-6)
    assert_allclose(result.intervals(method="profile"), fit(line, X, Y).intervals(), rtol=1e-3)


def test_calls_do_not_grow_with_the_points():
    def calls(copies):
        seen = []
        fit_implicit(
            lambda q, *p: seen.append(0) or circle(q, *p), np.tile(RING, copies), [0, 0, 1]
        )
        return len(seen)

    assert calls(200) < 2 * calls(1)


def test_a_curve_that_does_not_exist_is_no_success():
    result = fit_implicit(lambda q, a: q[0] ** 2 + q[1] ** 2 + 1 + a**2, RING, [1], max_nfev=5)
    assert not result.success


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x_sigma": -1}, "`x_sigma` must be finite"),
        ({"x_sigma": [1, 2]}, "`x_sigma` has shape"),
        ({"x_sigma": 0, "sigma": 0}, "both zero"),
        ({"sigma": np.eye(15)}, "not a matrix"),
        ({"x": X[:5]}, "`x` must have shape"),
        ({"model": lambda x, a: a * (x - x.mean())}, "depends on the other points"),
        ({"model": lambda x, a: a * x[:3]}, "`model` returned shape"),
        ({"model": lambda x, a: x * np.nan}, "At `p0`"),
    ],
)
def test_bad_input_with_errors_in_x(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit(**{"model": line, "x": X, "y": Y, "x_sigma": 0.1, **arguments})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"points": RING.T}, "transposed"),
        ({"points": np.ones((2, 3, 4))}, "`points` must have a row"),
        ({"points": np.ma.masked_less(RING, -4)}, "masked"),
        ({"sigma": 0}, "`sigma` is zero"),
        ({"sigma": [1, 2, 3]}, "`sigma` has shape"),
    ],
)
def test_bad_input_to_an_implicit_fit(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit_implicit(**{"relation": circle, "points": RING, **arguments})


def nearest_on_a_grid(x, y, start, edge):
    """The fit of a √(x - edge) + b, with each foot found among many along the curve."""
    roots = np.linspace(0, 2.2, 4001)

    def distances(p):
        squares = (roots**2 + edge(p) - x[:, None]) ** 2 + (p[0] * roots + p[1] - y[:, None]) ** 2
        return np.sqrt(squares.min(axis=1)) / 0.04

    return scipy.optimize.least_squares(distances, start, diff_step=1e-3)


@pytest.mark.parametrize("first", [0.0, 0.03, -0.03])
def test_a_foot_on_the_vertical_end_of_a_curve(first):
    """The first point lies below the end, and its x on, inside or outside the domain."""
    x = np.r_[first, 0.4, 1.1, 1.9, 3.1, 4.0]
    y = np.array([0.85, 2.93, 4.10, 5.18, 6.25, 7.04])
    peer = nearest_on_a_grid(x, y, [3, 1], lambda p: 0.0)
    result = fit(lambda x, a, b: a * np.sqrt(x) + b, x, y, [2.7, 1.2], 0.04, x_sigma=0.04)
    assert result.success and abs(result.adjusted[0]) < 1e-12
    assert_allclose([*result.x, result.cost], [*peer.x, peer.cost], rtol=2e-3)


def test_a_foot_on_a_corner_that_moves():
    """By symmetry the corner is at 0. It is the foot of the middle point alone."""
    x, y = np.array([-2.0, -1, 0, 1, 2]), np.array([2.0, 1, -0.3, 1, 2])
    result = fit(lambda x, at, low: abs(x - at) + low, x, y, [0.2, 0.1], 1, x_sigma=1)
    # The squared distances add up to 4 low² / 2 + (low + 0.3)².
    assert result.success
    assert_allclose(result.x, [0, -0.1], atol=1e-4)


def test_an_exact_y_gives_the_regression_of_x_on_y():
    result = fit(lambda x, a, b: np.exp(a * x + b), X, np.exp(T), sigma=0, x_sigma=0.05)
    slope, intercept = np.polyfit(T, X, 1)
    assert result.success and result.adjusted.shape == X.shape
    assert_allclose(result.x, [1 / slope, -intercept / slope], atol=1e-6)


def test_some_exact_ys_and_some_blank_ones():
    sigma = np.r_[0, 0, np.inf, np.full(12, 0.3)]
    y, kept = 2 * T + np.cos(9 * T) / 3, np.isfinite(sigma)

    def distances(p):
        return ((line(X, *p) - y) / np.hypot(sigma, 0.05 * p[0]))[kept]

    peer = scipy.optimize.least_squares(distances, [2, 0], **TIGHT)
    result = fit(line, X, y, sigma=sigma, x_sigma=0.05)
    assert_allclose(result.x, peer.x, atol=1e-6)
    assert_allclose(result.standard_errors(), errors_of(peer, 2), rtol=1e-3)


def test_a_rounded_model_takes_few_calls():
    calls = []

    def rounded(x, *p):
        calls.append(0)
        return np.array([float(f"{value:.5g}") for value in peak(x, *p)])

    peer = spelt_out(peak, X, Y, [3, 0, 1], 0.05, 0.05)
    result = fit(rounded, X, Y, [2, 0.3, 1.5], 0.05, x_sigma=0.05)
    assert result.success and len(calls) < 1000
    assert (abs(result.x - peer.x[:3]) < 0.1 * errors_of(peer, 3)).all()
    assert_allclose(result.standard_errors(), errors_of(peer, 3), rtol=0.05)


def test_names_fixed_values_and_priors():
    def residuals(q):
        return np.r_[
            (peak(X + 0.05 * q[1:], 3 * q[0], 0, q[0]) - Y) / 0.05, q[1:], (q[0] - 1.1) / 0.01
        ]

    peer = scipy.optimize.least_squares(residuals, np.r_[1, np.zeros(15)], **TIGHT)
    keywords = {
        "fixed": {"centre": 0},
        "priors": {"width": (1.1, 0.01)},
        "constraints": {"type": "eq", "fun": lambda p: p["height"] - 3 * p["width"]},
        "absolute_sigma": True,
    }

    def relation(points, height, centre, width):
        return peak(points[0], height, centre, width) - points[1]

    for result in (
        fit(peak, X, Y, {"height": 3}, 0.05, x_sigma=0.05, **keywords),
        fit_implicit(relation, [X, Y], {"height": 3}, 0.05, **keywords),
    ):
        assert_allclose([*result.x, result.cost], [3 * peer.x[0], 0, peer.x[0], peer.cost], 1e-5)
