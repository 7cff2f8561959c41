"""Finite differences against derivatives worked out by hand."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmec_scipy._derivatives.differences import Differences
from lmec_scipy._derivatives.protocol import Accuracy

X = np.array([0.7, 1.3, -0.4])
T = np.linspace(0.1, 3.0, 200)


def curved(x):
    return np.array([np.exp(x[0]) * x[1], np.sin(x[1] * x[2]), x[0] ** 3 + x[2]])


def curved_jac(x):
    e, c = np.exp(x[0]), np.cos(x[1] * x[2])
    return np.array([[e * x[1], e, 0], [0, c * x[2], c * x[1]], [3 * x[0] ** 2, 0, 1]])


def decay(x):
    return x[1] * np.exp(-x[0] * T) + x[2]


def decay_jac(x):
    return np.column_stack([-T * x[1] * np.exp(-x[0] * T), np.exp(-x[0] * T), np.ones(T.size)])


def stages(fun, x, lower=-np.inf, upper=np.inf, typical=None, **options):
    """The differences and their Jacobian, at first and after each refining."""
    x = np.array(x, dtype=float)
    lower, upper = np.broadcast_to(lower, x.shape), np.broadcast_to(upper, x.shape)
    typical = np.where(x == 0, 1.0, abs(x)) if typical is None else typical
    calls = []

    def fenced(point):
        assert np.all((lower <= point.real) & (point.real <= upper))
        calls.append(point)
        return fun(point)

    differences, value = Differences(fenced, lower, upper, **options), fun(x)
    for accuracy in Accuracy.FORWARD, Accuracy.CENTRAL, Accuracy.REFINED:
        yield differences, differences.jacobian(x, value, typical, accuracy)
        assert differences.budget.spent == len(calls)


def error_of(differences, weights):
    """The expected error of the transposed Jacobian times the weights."""
    return np.sqrt(weights**2 @ differences.errors() ** 2)


def first(*args, **options):
    return next(stages(*args, **options))[1]


def last(*args, **options):
    return list(stages(*args, **options))[-1][1]


@pytest.mark.parametrize("scheme, tolerance", [(None, 1e-6), ("3-point", 1e-9), ("cs", 1e-14)])
@pytest.mark.parametrize("units", [1.0, np.array([1e-8, 1e6, 1.0])])
def test_each_scheme_has_its_accuracy_in_any_units(scheme, tolerance, units):
    found = first(lambda x: curved(x / units), X * units, scheme=scheme)
    assert_allclose(found * units, curved_jac(X), atol=tolerance)


@pytest.mark.parametrize("factor", [1e-3, 1.0, 1e3])
def test_refining_resolves_a_narrow_peak_whatever_the_typical_size(factor):
    t, x = np.linspace(430, 470, 41), np.array([4.0, 450.0])
    z = (t - x[1]) / x[0]
    exact = np.column_stack([z * z, z]) * (np.exp(-z * z / 2) / x[0])[:, None]
    found = last(lambda x: np.exp(-(((t - x[1]) / x[0]) ** 2) / 2), x, typical=factor * x)
    assert_allclose(found, exact, atol=2e-9 * abs(exact).max())


@pytest.mark.parametrize(
    "below, above, tolerance",
    [(0, 1, 1e-8), (1, 0, 1e-8), (1e-7, 1, 1e-8), (1e-9, 3e-9, 1e-5), (0, 1e-12, 1e-2)],
)
def test_bounds_are_respected(below, above, tolerance):
    assert_allclose(last(curved, X, X - below, X + above), curved_jac(X), atol=tolerance)


def test_a_box_of_two_numbers():
    assert_allclose(last(lambda x: 2 * x, [1.0], 1.0, np.nextafter(1.0, 2.0)), [[2.0]])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("side", [1, -1])
def test_an_undefined_side_is_avoided(bad, side):
    for _, found in stages(lambda x: np.where(side * (x[1] - X[1]) > 0, bad, curved(x)), X):
        assert_allclose(found, curved_jac(X), atol=1e-6)


def test_two_undefined_sides_give_nan():
    for _, found in stages(lambda x: np.where(x[1] != X[1], np.inf, curved(x)), X):
        assert np.isnan(found[:, 1]).all()
        assert_allclose(found[:, ::2], curved_jac(X)[:, ::2], atol=1e-6)


SPOILT = {
    "single precision inside": lambda f: lambda x: f(x.astype(np.float32).astype(float)),
    "offset": lambda f: lambda x: f(x) + 1e9,
    "hidden offset": lambda f: lambda x: (f(x) + 1e9) - 1e9,
    "six decimals": lambda f: lambda x: np.round(f(x), 6),
    "four decimals": lambda f: lambda x: np.round(f(x), 4),
    "jitter": lambda f: lambda x: f(x) + 1e-7 * np.sin(1e13 * (x @ X) + 1e13 * f(x)),
}
MODELS = {
    "square": (curved, curved_jac),
    "tall": (decay, decay_jac),
    "scalar": (lambda x: curved(x).sum(keepdims=True), lambda x: curved_jac(x).sum(0)[None]),
}


@pytest.mark.parametrize("spoil", SPOILT)
@pytest.mark.parametrize("model", MODELS)
def test_steps_lost_in_noise_are_enlarged(spoil, model):
    fun, jac = MODELS[model]
    for x in X + 0.1 * np.random.default_rng(0).standard_normal((5, 3)):
        found = [matrix for _, matrix in stages(SPOILT[spoil](fun), x)]
        assert_allclose(found[-1], jac(x), atol=2e-2 if spoil == "four decimals" else 1e-3)


def test_single_precision_values():
    found = last(lambda x: curved(x.astype(np.float32)).astype(float), X, precision=2.0**-23)
    assert_allclose(found, curved_jac(X), atol=3e-4)


@pytest.mark.parametrize("tiny", [1e-7, 1e-12, -1e-30, 1e-300])
def test_a_variable_that_is_tiny_by_accident(tiny):
    assert_allclose(first(lambda x: np.exp(x[:1]) + x[1], [tiny, 1]), [[1, 1]], rtol=1e-4)
    # Here the first row feels the short step, and only the second misses it.
    found = last(lambda x: np.array([x[0], x[0] + x[1] - 1]), [tiny, 1])
    assert_allclose(found, [[1, 0], [1, 1]], rtol=1e-4)


@pytest.mark.parametrize("x", [0.95, 0.999])
def test_a_nearby_kink_is_not_taken_for_a_lost_step(x):
    for _, found in stages(lambda x: 1 + np.maximum(x - 1, 0), [x]):
        assert found == 0


def test_unused_variables_cost_little():
    x = np.linspace(1, 2, 50)
    differences, found = next(stages(lambda x: x[:1] ** 2, x))
    assert not found[0, 1:].any()
    before, expected = differences.budget.spent, differences.cost(Accuracy.FORWARD)
    differences.jacobian(2 * x, 4 * x[:1] ** 2, x)
    assert before <= 53
    assert differences.budget.spent - before == 50 <= expected


@pytest.mark.parametrize("spoil", [None, *SPOILT])
def test_the_error_estimate_is_realistic(spoil):
    weights = np.random.default_rng(1).standard_normal(T.size)
    every = stages(SPOILT[spoil](decay) if spoil else decay, X)
    # Noise is unknown until it is measured.
    for differences, found in islice(every, 2 if spoil else 0, None):
        actual = np.linalg.norm((found - decay_jac(X)).T @ weights)
        assert 1 / 30 < np.linalg.norm(error_of(differences, weights)) / actual < 100


def test_a_central_difference_shows_the_second_derivative():
    differences, _ = list(stages(lambda x: np.exp(2 * x), [0.5]))[-1]
    assert_allclose(differences.second_derivatives(np.ones(1)), 4 * np.e, rtol=1e-3)


def test_noise_is_measured():
    differences, _ = list(stages(SPOILT["six decimals"](decay), X))[-1]
    assert_allclose(np.median(differences.noise), 1e-6 / np.sqrt(12), rtol=0.3)


@pytest.mark.parametrize("step", [{"absolute_step": [0.02, 0.04]}, {"relative_step": 0.01}])
def test_given_steps_are_used(step):
    assert_allclose(first(np.square, [2, 4], **step), np.diag([4.02, 8.04]))  # 2x + h


def test_workers_get_batches():
    batches = []

    def workers(fun, points):
        batches.append(len(points))
        return [fun(point) for point in points]

    x = np.linspace(1, 2, 200)
    assert_allclose(first(np.square, x, workers=workers), np.diag(2 * x), atol=1e-6)
    assert 1 < max(batches) < x.size


def test_an_unknown_scheme_is_refused():
    with pytest.raises(ValueError, match="'5-point'"):
        first(curved, X, scheme="5-point")


GRID = np.linspace(-3, 3, 41)


def peak(centre, width):
    t = centre + width * GRID
    return lambda x: x[1] * np.exp(-(((t - x[0]) / width) ** 2) / 2), [centre + 0.3 * width, 2.0]


def misfit(fun, x):
    """One value, whose slope is small beside its curvature."""
    data = fun(np.array(x)) + 1e-3 * GRID
    return lambda x: ((fun(x) - data) ** 2).sum(keepdims=True), x


# Functions whose first variable has a length of curvature far below its size, and a point.
NARROW = {
    "peak of width 1e-2": peak(574.0, 1e-2),
    "peak of width 1e-4": peak(574.0, 1e-4),
    "peak of width 1e-6": peak(574.0, 1e-6),
    "time stamp": (lambda x: x[1] * np.exp(x[0] / 10 - 1.7e8 - T), [1.7e9, 2.0]),
    "many periods": (lambda x: x[1] * np.sin(x[0] * 100 * T), [1e3, 2.0]),
    "large exponent": (lambda x: x[1] * np.exp(x[0] - T), [300.0, 2.0]),
    "tiny unit": (lambda x: x[1] * np.exp(T * x[0] / 1e-7), [0.0, 2.0]),
    "tinier unit": (lambda x: x[1] * np.tanh(T + x[0] / 1e-12), [0.0, 2.0]),
    "scalar": misfit(*peak(574.0, 1e-2)),
}


def by_complex_step(fun, x):
    return np.column_stack([fun(x + 1e-40j * unit).imag / 1e-40 for unit in np.eye(len(x))])


def column_errors(found, exact):
    return np.linalg.norm(found - exact, axis=0) / np.linalg.norm(exact, axis=0)


@pytest.mark.parametrize("scheme", [None, "3-point"])
@pytest.mark.parametrize("case", NARROW)
def test_steps_shrink_to_a_short_length_of_curvature(case, scheme):
    fun, x = NARROW[case]
    exact = by_complex_step(fun, x)
    errors = [column_errors(found, exact).max() for _, found in stages(fun, x, scheme=scheme)]
    assert errors[-1] < 2e-5


@pytest.mark.parametrize("case", NARROW)
def test_curvature_is_not_taken_for_noise(case):
    fun, x = NARROW[case]
    differences, _ = list(stages(fun, x))[-1]
    terms = abs(fun(np.array(x))) + abs(by_complex_step(fun, x)) @ np.abs(x)
    assert np.max(differences.noise) < 1e-14 * terms.max()


@pytest.mark.parametrize("case", NARROW)
def test_the_error_estimate_is_realistic_for_short_lengths(case):
    fun, x = NARROW[case]
    exact = by_complex_step(fun, x)[:, 0]
    for differences, found in stages(fun, x, scheme="3-point"):
        expected = np.linalg.norm(differences.errors()[:, 0])
        ratio = expected / np.linalg.norm(found[:, 0] - exact)
        assert ratio > 1 / 30
        assert ratio < 30 or exact.size == 1  # a single error may be small by chance


def test_a_root_on_its_bound_is_not_taken_for_noise():
    differences, _ = next(stages(lambda x: 1 + np.sqrt(x), [0.0], lower=0.0))
    assert np.max(differences.noise) < 1e-12


def test_a_typical_size_that_is_far_too_large():
    def fun(x):
        return x[1] * np.exp(-((1e-6 * GRID / x[0]) ** 2))

    x = [1e-6, 2.0]
    assert column_errors(last(fun, x, typical=np.ones(2)), by_complex_step(fun, x)).max() < 1e-8


def test_a_short_length_is_forgotten_far_away():
    def fun(x):
        return np.log(x - 1)

    differences, found = list(stages(fun, [1 + 1e-7], lower=1 + 1e-7))[-1]
    assert_allclose(found, [[1e7]], rtol=1e-3)
    x = np.array([3.0])
    assert_allclose(differences.jacobian(x, fun(x), x), [[0.5]], rtol=1e-7)
    assert error_of(differences, np.ones(1)) < 1e-4


@pytest.mark.parametrize("below, above", [(0, 1), (1, 0)])
def test_steps_shrink_on_a_bound(below, above):
    fun, x = peak(574.0, 1e-4)
    found = last(fun, x, np.subtract(x, below), np.add(x, above))
    assert column_errors(found, by_complex_step(fun, x)).max() < 1e-5


@pytest.mark.parametrize("scheme", [None, "3-point"])
def test_a_peak_that_narrows_later(scheme):
    def fun(x):
        return np.exp(-(((574 + 1e-3 * GRID - x[0]) / x[1]) ** 2))

    differences, _ = next(stages(fun, [570.0, 10.0], scheme=scheme))
    x = np.array([574.0, 1e-3])
    found = differences.jacobian(x, fun(x), x, Accuracy.CENTRAL)
    assert column_errors(found, by_complex_step(fun, x)).max() < 1e-5


def test_a_narrow_peak_with_noise():
    fun, x = peak(574.0, 1e-3)
    differences, found = list(stages(SPOILT["six decimals"](fun), x))[-1]
    assert column_errors(found, by_complex_step(fun, x)).max() < 3e-3
    assert 0.5 < np.median(differences.noise) / (1e-6 / np.sqrt(12)) < 10


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda x: decay(x) + 1e-7 * np.sin(1e8 * x.sum() + 50 * T),
        lambda x: (decay(x) + decay(x.astype(np.float32))) / 2,
    ],
    ids=["ripple", "stairs on a slope"],
)
def test_fine_detail_on_a_trend_stays_noise(spoilt):
    differences, _ = list(stages(spoilt, X))[-1]
    again = differences.jacobian(X, spoilt(X), abs(X), Accuracy.REFINED)
    assert_allclose(again, decay_jac(X), atol=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_a_well_scaled_function_pays_for_no_search(model):
    calls = [differences.budget.spent for differences, _ in stages(MODELS[model][0], X)]
    assert calls[:2] == [X.size, 3 * X.size]  # forward, then central


def test_a_step_does_not_grow_past_the_curvature_at_an_inflection():
    assert_allclose(last(lambda x: np.sin(x - 2) + 1, [2.0]), [[1.0]], rtol=1e-7)


def test_a_step_that_overflows_on_both_sides():
    with np.errstate(over="ignore"):
        found = last(lambda x: np.cosh(1 + x / 1e-12), [0.0])
    assert_allclose(found, [[1e12 * np.sinh(1)]], rtol=1e-6)
