"""Intervals, bands and propagated errors, against closed forms.

Run as a script, it prints the coverage over 1,000 trials.
"""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from lmec_scipy import fit, least_squares

X = np.linspace(1, 6, 9)
Y = np.random.default_rng(4).normal(0.7 * X + 2, 0.4)
LINE, COVARIANCE = np.polyfit(X, Y, 1, cov=True)
T = stats.t.ppf(0.975, 7)
ENDS = LINE[:, None] + T * np.outer(np.sqrt(COVARIANCE.diagonal()), [-1, 1])
each_method = pytest.mark.parametrize("method", ["linear", "profile"])


def line(x, slope, intercept):
    return slope * x + intercept


def half_band(x):
    design = np.column_stack([x, np.ones(len(x))])
    return T * np.sqrt(np.sum(design @ COVARIANCE * design, axis=1))


@each_method
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_line_in_any_unit(method, unit):
    result = fit(lambda x, a, b: line(x, a / unit, b), X, Y, [unit, 1])
    assert_allclose(result.intervals(method=method) / [[unit], [1]], ENDS, rtol=1e-4)
    assert_allclose(result.intervals(0.95, method, indices=-1), ENDS[1:], rtol=1e-4)


@each_method
def test_known_noise_takes_the_normal_quantile(method):
    result = least_squares(lambda p: (p - Y) / 3, 0.0)
    found = result.intervals(0.8, method, absolute_sigma=True)
    assert_allclose(found, [stats.norm.interval(0.8, Y.mean(), 1)], rtol=1e-4)


def test_a_profile_follows_a_change_of_parameter(capsys):
    result = fit(lambda x, log, b: line(x, np.exp(log), b), X, Y)
    found = result.intervals(method="profile", progress=True)
    assert_allclose([np.exp(found[0]), found[1]], ENDS, rtol=1e-3)
    assert "2 of 2, b" in capsys.readouterr().err


def test_a_profile_keeps_to_a_constraint():
    tied = NonlinearConstraint(lambda p: p[0] * p[2], 1, 1)
    result = fit(lambda x, a, b, inverse: line(x, a, b), X, Y, constraints=tied)
    assert_allclose(result.intervals(method="profile"), [*ENDS, 1 / ENDS[0, ::-1]], rtol=1e-3)


@each_method
def test_an_end_on_a_bound_is_named(method):
    most = (LINE[0] + ENDS[0, 1]) / 2
    result = fit(line, X, Y, bounds={"slope": (None, most)})
    with pytest.warns(OptimizeWarning, match="slope ends on a bound") as caught:
        assert_allclose(result.intervals(0.95, method, 0), [[ENDS[0, 0], most]], rtol=1e-4)
    assert caught[0].filename == __file__


def test_an_end_on_a_constraint_is_named():
    most = (LINE[0] + ENDS[0, 1]) / 2
    result = fit(line, X, Y, constraints=NonlinearConstraint(lambda p: p[0] ** 3, -9, most**3))
    with pytest.warns(OptimizeWarning, match="slope ends on a constraint"):
        assert_allclose(result.intervals(0.95, "profile", 0), [[ENDS[0, 0], most]], rtol=1e-4)


def test_a_profile_gives_width_to_a_parameter_on_its_bound():
    result = least_squares(lambda p: p + 1, 1.0, bounds=(0, 9))
    with pytest.warns(OptimizeWarning, match="no width"):
        result.intervals(absolute_sigma=True)
    with pytest.warns(OptimizeWarning, match="ends on a bound"):
        found = result.intervals(method="profile", absolute_sigma=True)
    assert_allclose(found, [[0, np.hypot(1, stats.norm.ppf(0.975)) - 1]], rtol=1e-3)


def test_a_profile_that_never_closes():
    """1 / p is 1 ± 1, which allows zero."""
    result = least_squares(lambda p: 1 / p - 1, 2.0, bounds=(1e-3, np.inf))
    with pytest.warns(OptimizeWarning, match="never closes"):
        found = result.intervals(method="profile", absolute_sigma=True)
    assert_allclose(found, [[1 / (1 + stats.norm.ppf(0.975)), np.inf]], rtol=1e-3)


def test_a_profile_says_if_it_finds_a_lower_minimum():
    result = least_squares(lambda p: np.r_[p, 1] * np.exp(-(p**4) / 9), 0.1)
    with pytest.warns(OptimizeWarning, match="lower cost"):
        result.intervals(method="profile", absolute_sigma=True)


def test_a_profile_refuses_data_that_have_changed():
    y = Y.copy()
    result = least_squares(lambda p: line(X, *p) - y, [1, 1])
    y += 1
    with pytest.raises(ValueError, match="have changed"):
        result.intervals(method="profile")


@pytest.mark.parametrize("bad", [{"level": 95}, {"level": "high"}, {"method": "bootstrap"}])
def test_bad_arguments(bad):
    with pytest.raises(ValueError, match=f"`{next(iter(bad))}`"):
        fit(line, X, Y).intervals(**bad)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_bands(offset):
    at = np.array([-2.0, 3.5, 20])
    result = fit(line, X + offset, Y, [LINE[0], LINE[1] - offset * LINE[0]], sigma=2.0)
    middle, scatter = line(at, *LINE), np.sum((line(X, *LINE) - Y) ** 2) / 7
    for half, keywords in (
        (half_band(at), {}),
        (np.hypot(half_band(at), T * 3 * scatter**0.5), {"prediction": True, "sigma": 6}),
    ):
        found = result.band(at + offset, **keywords)
        assert_allclose(found, [middle - half, middle + half], rtol=1e-3)


def test_a_band_takes_dates_in_any_unit():
    days = np.arange(9).astype("datetime64[D]")
    result = fit(line, days, Y)
    noon = np.array(["1970-01-03T12"], dtype="datetime64[s]")
    assert_allclose(result.band(noon), result.band([2.5]))


def test_redundant_parameters_leave_what_they_determine_together():
    result = fit(lambda x, gain, size, b: line(x, gain * size, b), X, Y, [1, 2, 1])
    assert_allclose(np.diff(result.band(X), axis=0)[0], 2 * half_band(X), rtol=1e-3)
    with pytest.warns(OptimizeWarning, match="do not determine"):
        errors = result.propagate(lambda p: [p[0] * p[1], p[0]])[1]
    assert_allclose(errors, [COVARIANCE[0, 0] ** 0.5, np.inf], rtol=1e-3)


def test_propagation_respects_constraints_and_bounds():
    def checked(p):
        assert p[3] >= 1
        return [p[:3].sum(), p[0] * p[3], np.log(p[1])]

    result = least_squares(
        lambda p: p - [61, 59, 63, 0],
        [60, 60, 60, 2],
        bounds=(1, 99),
        constraints=LinearConstraint([1, 1, 1, 0], 180, 180),
    )
    error = (2 / 3) ** 0.5
    found = result.propagate(checked, absolute_sigma=True)
    assert_allclose(found, [[180, 60, np.log(58)], [0, error, error / 58]], atol=1e-6)


def test_an_inequality_that_holds_a_value_is_named():
    below = LinearConstraint([[1, 0, 0], [0, 1, 1]], -np.inf, [0, 3])
    result = least_squares(lambda p: p - [1, 2, 3], [0, 0, 0], constraints=below)
    with pytest.warns(OptimizeWarning, match=r"x\[0\] has no width.*profile") as caught:
        result.intervals(absolute_sigma=True)
    assert "x[1]" not in str(caught[0].message)
    with pytest.warns(OptimizeWarning, match="holds the value of `f`.*profile"):
        assert result.propagate(lambda p: p[1] + p[2], absolute_sigma=True)[1] < 1e-9
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = result.propagate(lambda p: [p[0] + p[1], 7.0], absolute_sigma=True)[1]
    assert_allclose(found, [0.5**0.5, 0])


@pytest.mark.parametrize(
    "f",
    [
        lambda p: 3e13 + p[0],
        lambda p: round(p[0], 2),
        lambda p: np.float32(1e4 + p[0]),
        lambda p: p[0] + 1e-3 * np.sin(1e9 * p[0]),
    ],
    ids=["offset", "rounded", "single", "noisy"],
)
def test_propagation_through_a_rough_function(f):
    assert_allclose(fit(line, X, Y).propagate(f)[1], COVARIANCE[0, 0] ** 0.5, rtol=0.05)


def test_an_offset_does_not_hide_an_undetermined_value():
    result = fit(lambda x, gain, size, b: line(x, gain * size, b), X, Y, [1, 2, 1])
    with pytest.warns(OptimizeWarning, match="do not determine"):
        assert result.propagate(lambda p: 1e9 + p[0])[1] == np.inf


def test_the_profile_of_a_line_is_a_parabola():
    values, rises = fit(line, X, Y).profile("slope")
    assert (np.diff(values) > 0).all() and values[0] < ENDS[0, 0] < ENDS[0, 1] < values[-1]
    assert_allclose(rises, (values - LINE[0]) ** 2 / COVARIANCE[0, 0], atol=1e-5)


def test_a_profile_stops_at_a_bound_and_follows_an_open_side():
    result = least_squares(lambda p: [1 / p[0] - 1] * 2, 2.0, bounds=(0.6, np.inf))
    values, rises = result.profile(0, absolute_sigma=True)
    assert values[0] == 0.6 and 10 < values[-1] < np.inf
    assert_allclose(rises, 2 * (1 / values - 1) ** 2, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b: a * np.cumsum(x) + b,
        lambda x, a, b: a * np.convolve(x, [0.25, 0.5, 0.25], "same") + b,
        lambda x, a, b: a * (x - x.mean()) + b,
    ],
)
def test_a_band_refuses_a_model_that_reads_all_of_x(model):
    result = fit(model, X, Y)
    with pytest.raises(ValueError, match="depends on the other x"):
        result.band(np.geomspace(1, 6, 9))
    assert_allclose(np.mean(result.band(X), axis=0), model(X, *result.x))


def test_a_band_refuses_it_with_several_predictors_too():
    x = np.array([X, X**2])
    result = fit(lambda x, a, b: a * x[0] + b * x[1] / x[1].sum(), x, Y)
    with pytest.raises(ValueError, match="depends on the other x"):
        result.band(x[:, :3])


def coverage(trials):
    """How often 95 % profiles, bands and prediction bands hold the truth, under a constraint."""

    def decay(t, height, rate, floor):
        return height * np.exp(-rate * t) + floor

    def slopes(t, height, rate, floor):
        return np.column_stack([fall := np.exp(-rate * t), -height * t * fall, np.ones(t.size)])

    random, truth, noise = np.random.default_rng(0), np.array([2.0, 0.8, 0.5]), 0.15
    t, at = np.linspace(0, 5, 10), np.array([0.3, 2.0, 6.0])
    area, curve = LinearConstraint([1, -2.5, 0], 0, 0), decay(at, *truth)
    hits = []
    for _ in range(trials):
        y = random.normal(decay(t, *truth), noise)
        result = fit(decay, t, y, truth, jac=slopes, constraints=area)
        ends = [result.intervals(method="profile").T, result.band(at), result.band(at, 0.95, True)]
        (low, high), held = np.swapaxes(ends, 0, 1), [truth, curve, random.normal(curve, noise)]
        hits.append((low <= held) & (held <= high))
    return np.mean(hits, axis=0)


def test_coverage():
    """Forty trials have a standard error of 0.035."""
    shares = coverage(40)
    assert (shares > 0.95 - 3 * 0.035).all() and 0.9 < shares.mean() < 0.99


if __name__ == "__main__":
    for name, shares in zip(("profiles", "bands", "predictions"), coverage(1000), strict=True):
        print(name, shares)
