"""A result's figures of merit, its profiles and plain data, and what its report admits."""

import inspect
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, OptimizeWarning

from lmec_scipy import fit

X = np.linspace(1, 4, 11)
SIGMA = 0.05 * X
Y = np.random.default_rng(8).normal(3 * X - 1, SIGMA)
LINE, COVARIANCE = np.polyfit(X, Y, 1, w=1 / SIGMA, cov="unscaled")
SQUARES = np.sum(((np.polyval(LINE, X) - Y) / SIGMA) ** 2)


def line(x, slope, intercept):
    return slope * x + intercept


@pytest.mark.parametrize("sigma", [SIGMA, np.diag(SIGMA**2)])
@pytest.mark.parametrize("absolute", [False, True])
def test_criteria_come_from_the_likelihood(sigma, absolute):
    result = fit(lambda x, a, b, twin: line(x, a, b + twin), X, Y, None, sigma, absolute)
    likeliest = SIGMA if absolute else SIGMA * (SQUARES / 11) ** 0.5
    misfit = -2 * stats.norm.logpdf(Y, np.polyval(LINE, X), likeliest).sum()
    for same in result, pickle.loads(pickle.dumps(result)):
        assert_allclose([same.aic, same.bic], [misfit + 4, misfit + 2 * np.log(11)], rtol=1e-6)


def test_the_p_value_needs_known_noise():
    assert_allclose(fit(line, X, Y, None, SIGMA, True).p_value, stats.chi2.sf(SQUARES, 9))
    with pytest.raises(ValueError, match="absolute_sigma"):
        _ = fit(line, X, Y, None, SIGMA).p_value
    robust = fit(line, X, Y, loss="huber")
    with pytest.raises(ValueError, match="robust"):
        _ = robust.aic
    assert {"x", "band", "predict", "to_dict"} <= dict(inspect.getmembers(robust)).keys()


@pytest.mark.parametrize("absolute", [False, True])
def test_the_profile_of_a_line_is_a_parabola(absolute):
    result = fit(line, X, Y, None, SIGMA, absolute)
    values, rises = result.profile("intercept")
    variance = COVARIANCE[1, 1] * (1 if absolute else SQUARES / 9)
    assert_allclose(rises, (values - LINE[1]) ** 2 / variance, atol=1e-5)
    (low, high), rising = result.intervals(indices=1)[0], np.diff(values) > 0
    assert rising.all() and values[0] < low and high < values[-1]
    with pytest.raises(ValueError, match="one parameter"):
        result.profile(["slope", "intercept"])


def test_plain_data():
    def model(x, slope, intercept, unused, held):
        return line(x, slope, intercept) + held

    result = fit(model, X, Y, None, SIGMA, True, bounds={"slope": (0, None)}, fixed={"held": 0})
    stored = result.to_dict()
    assert json.loads(json.dumps(stored, allow_nan=False)) == stored
    slope, _, unused, held = stored["parameters"]
    assert_allclose([slope["value"], slope["error"] ** 2], [LINE[0], COVARIANCE[0, 0]], rtol=1e-5)
    assert (slope["name"], slope["lower"], slope["upper"]) == ("slope", 0, None)
    assert (unused["error"], unused["note"], held["note"]) == (None, "undetermined", "fixed")
    assert stored["degrees_of_freedom"] == 9 and stored["p_value"] == result.p_value
    failed = fit(line, X, Y, maxiter=0).to_dict()
    assert failed["success"] is False and failed["parameters"][0]["error"] is failed["aic"] is None


def test_a_table_and_correlated_numbers():
    pandas, uncertainties = pytest.importorskip("pandas"), pytest.importorskip("uncertainties")
    result = fit(line, X, Y, None, SIGMA, True)
    table = pandas.DataFrame(result.to_dict()["parameters"]).set_index("name")
    slope, intercept = uncertainties.correlated_values(result.x, result.covariance())
    assert_allclose(table.loc["intercept", "value"], LINE[1], rtol=1e-6)
    assert_allclose((slope + intercept).std_dev, COVARIANCE.sum() ** 0.5, rtol=1e-5)


def test_a_prediction_band_takes_the_fits_sigma():
    _, (squares,), *_ = np.polyfit(X, Y, 1, full=True)
    width = 2 * stats.t.ppf(0.975, 9) * (squares / 9 * (1 + 1 / 11)) ** 0.5
    for sigma in None, 30, np.full(11, 0.2), 4 * np.eye(11):
        assert_allclose(np.ptp(fit(line, X, Y, sigma=sigma).band(2.5, prediction=True)), width)
    with pytest.warns(OptimizeWarning, match="Give it as `sigma`"):
        fit(line, X, Y, sigma=SIGMA).band(2.5, prediction=True)


def test_a_band_refuses_another_x_for_a_model_that_reads_all_x():
    result = fit(lambda x, a, b: a * np.cumsum(x) + b, X, Y)
    assert_allclose(np.mean(result.band(list(X)), axis=0), result.predict())
    with pytest.raises(ValueError, match="depends on the other x"):
        result.band(np.linspace(1, 4, 50))


@pytest.mark.parametrize(
    "limit", [{"bounds": {"slope": (0, 2)}}, {"constraints": LinearConstraint([2, 0], -np.inf, 4)}]
)
def test_the_report_points_from_a_zero_error_to_the_profile(limit):
    assert "profile" in str(fit(line, X, Y, **limit))
    assert "profile" not in str(fit(line, X, Y, fixed={"slope": 2}))


@pytest.mark.parametrize("priors", [None, {"rate": (1, 9)}])
def test_an_interrupt_keeps_the_best_point(priors):
    costs = []

    def growth(x, size, rate):
        if len(costs) == 12:
            raise KeyboardInterrupt
        costs.append(0.5 * np.sum((size * np.exp(rate * x) - Y) ** 2))
        return size * np.exp(rate * x)

    with pytest.raises(KeyboardInterrupt) as caught:
        fit(growth, X, Y, [1, 1], priors=priors)
    best = caught.value.result
    assert not best.success and best.cost < costs[0] / 10 and "interrupted" in str(best)
    assert best.fun[:11] == pytest.approx(best.x[0] * np.exp(best.params["rate"] * X) - Y)


def test_a_name_stays_on_one_line_and_repr_lists_the_fields():
    result = fit(line, X, Y, names=["rate\r\n(1/s)", "b"])
    assert "rate (1/s)  " in str(result)
    assert all(f"{name}: " in repr(result) for name in result)
