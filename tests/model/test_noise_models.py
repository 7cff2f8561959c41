"""Counts, outliers and infinite sigmas. Run as a script, this makes the long Poisson simulation."""

import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import OptimizeWarning
from scipy.special import xlogy

from lmec_scipy import curve_fit, fit

X = np.linspace(0, 4, 41)
DESIGN = np.column_stack([X, X**0])
NOISE = np.random.default_rng(3).normal(0, 0.1, X.size)
SHAPE = np.exp(-((X - 2) ** 2))
COUNTS = np.random.default_rng(4).poisson(3 * SHAPE)


def line(x, slope, intercept):
    return slope * x + intercept


def half_deviance(mean, counts=COUNTS):
    return np.sum(mean - counts + xlogy(counts, counts) - xlogy(counts, mean))


@pytest.mark.parametrize("jac", [None, lambda x, height: SHAPE[:, None]])
def test_the_height_of_counts_is_their_total_over_the_shapes(jac):
    result = fit(lambda x, height: height * SHAPE, X, COUNTS, [50], jac=jac, loss="poisson")
    height = COUNTS.sum() / SHAPE.sum()
    assert (COUNTS == 0).sum() > 10 and result.success
    assert_allclose(result.x, height, rtol=1e-5)
    assert_allclose(result.standard_errors(), height / COUNTS.sum() ** 0.5, rtol=1e-5)
    assert_allclose(result.cost, half_deviance(height * SHAPE))
    assert_allclose(result.aic, 2 - 2 * stats.poisson.logpmf(COUNTS, height * SHAPE).sum())
    for end in result.intervals(method="profile")[0]:
        assert_allclose(2 * (half_deviance(end * SHAPE) - result.cost), 1.96**2, rtol=1e-3)
    assert "deviance" in str(pickle.loads(pickle.dumps(result)))
    lower, upper = result.band(X, prediction=True)
    spread = np.sqrt(height * SHAPE + (height * SHAPE) ** 2 / COUNTS.sum())
    assert_allclose([lower, upper - height * SHAPE], [0 * X, 1.96 * spread], rtol=1e-3)


def test_a_background_of_counts_ends_on_zero_and_has_an_upper_limit():
    counts = np.where(abs(X - 2) < 1, COUNTS, 0)
    shape = np.where(abs(X - 2) < 1.5, SHAPE, 0)
    result = fit(lambda x, a, b: a * shape + b, X, counts, bounds=(0, np.inf), loss="poisson")
    assert result.success
    assert_allclose(result.x, [counts.sum() / shape.sum(), 0], rtol=1e-5)
    with pytest.warns(OptimizeWarning, match="bound"):
        ((low, high),) = result.intervals(method="profile", indices="b")
    least = scipy.optimize.minimize_scalar(
        lambda a: half_deviance(a * shape + high, counts), bounds=(0.1, 9), method="bounded"
    )
    assert low == 0 and 2 * (least.fun - result.cost) == pytest.approx(1.96**2, rel=1e-3)


def test_a_negative_mean_is_never_accepted():
    """The best straight line would be negative in the last, empty bins."""
    counts, least = np.r_[30, 22, 14, 5, 2, np.zeros(7)], []
    result = fit(
        line,
        X[:12],
        counts,
        [-1, 20],
        loss="poisson",
        callback=lambda p: least.append(line(X[:12], *p).min()),
    )
    assert min(least) >= 0 and result.predict().min() >= 0
    assert result.success or "as a bound or a constraint" in result.message


@pytest.mark.parametrize("width", [0.12, 1.0])
def test_counts_far_out_in_the_tail_pull_with_their_full_weight(width):
    """The likeliest normal curve has the counts' own mean and deviation. One is 12 of them out."""
    x = np.linspace(-4, 4, 161)
    counts = np.round(400 * np.exp(-0.5 * (x / 0.2) ** 2)) + (np.arange(161) == 130)
    result = fit(
        lambda x, a, mean, width: a * np.exp(-0.5 * ((x - mean) / width) ** 2),
        x,
        counts,
        [100, 0.2, width],
        loss="poisson",
    )
    sample = np.repeat(x, counts.astype(int))
    assert_allclose(result.x[1:], [sample.mean(), sample.std()], atol=1e-6)
    assert_allclose(result.fun, result.predict() - counts, atol=1e-9)


def test_a_prior_on_counts():
    result = fit(lambda x, a: a * SHAPE, X, COUNTS, loss="poisson", priors={"a": (2, 0.25)})
    # Where sum(SHAPE) - sum(COUNTS) / a + 16 (a - 2) is zero.
    height = np.roots([16, SHAPE.sum() - 32, -COUNTS.sum()]).max()
    assert_allclose(result.x, height, rtol=1e-5)
    assert_allclose(result.standard_errors(), (SHAPE.sum() / height + 16) ** -0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": COUNTS - 1}, "must hold counts"),
        ({"sigma": 1}, "leave out `sigma`"),
        ({"x_sigma": 1}, "`x_sigma`"),
        ({"y": COUNTS + 0j}, "real counts"),
        ({"p0": [1, -1]}, "must not be negative"),
        ({"loss": "Poisson"}, "'poisson'"),
    ],
)
def test_bad_counts(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit(**{"model": line, "x": X, "y": COUNTS, "loss": "poisson", **arguments})


def test_curve_fit_sends_counts_to_fit():
    with pytest.raises(ValueError, match="lmec_scipy.fit"):
        curve_fit(line, X, COUNTS, loss="poisson")


@pytest.mark.parametrize("absolute", [False, True])
def test_error_bars_with_outliers_are_hubers(absolute):
    y = line(X, 1, 2) + NOISE + 30 * (np.arange(X.size) % 7 == 3)
    robust = {"sigma": np.full(X.size, 0.1), "loss": "soft_l1", "f_scale": 1.5}
    result = fit(line, X, y, absolute_sigma=absolute, **robust)
    popt, pcov = scipy.optimize.curve_fit(line, X, y, method="trf", ftol=1e-14, **robust)
    r = (line(X, *popt) - y) / 0.1
    influence, slope = r / np.hypot(1, r / 1.5), np.hypot(1, r / 1.5) ** -3
    correction = 1 + 2 / 41 * slope.var() / slope.mean() ** 2
    variance = (0.1 * correction / slope.mean()) ** 2 * (influence @ influence) / 39
    huber = variance * np.linalg.inv(DESIGN.T @ DESIGN)
    assert_allclose(pickle.loads(pickle.dumps(result)).covariance(), huber, rtol=1e-3)
    assert_allclose(
        *(np.ptp(result.intervals(0.95, way), 1) for way in ("profile", "linear")), 0.15
    )
    width = 2 * stats.t.ppf(0.975, 39) * (variance * (1 + 1 / 41)) ** 0.5
    assert_allclose(np.ptp(result.band([2.0], prediction=True)), width, rtol=1e-3)
    assert "Huber" in str(result)
    assert_allclose(curve_fit(line, X, y, **robust)[1], pcov, rtol=1e-3)


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_an_infinite_sigma_is_no_observation(loss):
    y, kept = line(X, 1, 2) + NOISE, np.arange(X.size) % 3 > 0
    sigma = np.where(kept, 0.1, np.inf)
    result = fit(line, X, y, sigma=sigma, loss=loss)
    without = fit(line, X[kept], y[kept], sigma=0.1, loss=loss)
    assert result.degrees_of_freedom() == kept.sum() - 2
    assert_allclose(result.covariance(), without.covariance(), rtol=1e-4)
    assert_allclose(result.band([1], 0.9, True), without.band([1], 0.9, True), rtol=1e-5)
    if loss == "linear":
        assert_allclose(
            result.covariance(), np.polyfit(X[kept], y[kept], 1, cov=True)[1], rtol=1e-5
        )
        theirs = scipy.optimize.curve_fit(line, X, y, sigma=sigma)[1]
        assert_allclose(curve_fit(line, X, y, sigma=sigma)[1], theirs, rtol=1e-4)
    with pytest.raises(ValueError, match="every observation"):
        fit(line, X, y, sigma=np.inf, loss=loss)


def test_the_gallerys_line_holds_all_the_counts():
    """That follows from a zero slope of the likelihood in the area and the background."""
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "counts.py"))
    assert_allclose(example["result"].predict().sum(), example["counts"].sum(), rtol=1e-5)


def faint_peak(trials):
    """The mean fitted area, its standard error, and how often a 95 % profile holds the true 40.

    About half of the 60 bins are empty. Last comes the mean area with a sigma of √n instead.
    """
    x, truth, random = np.arange(60.0), [40, 30, 0.4], np.random.default_rng(0)

    def peak(x, area, centre, background):
        return area * np.exp(-0.5 * ((x - centre) / 4) ** 2) / (32 * np.pi) ** 0.5 + background

    areas, weighted, hits = [], [], []
    box = [0, 15, 0], [np.inf, 45, np.inf]
    for counts in random.poisson(peak(x, *truth), (trials, x.size)):
        result = fit(peak, x, counts, [30, 28, 1], bounds=box, loss="poisson")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", OptimizeWarning)
            ((low, high),) = result.intervals(method="profile", indices="area")
        areas.append(result.x[0])
        hits.append(low <= truth[0] <= high)
        sigma = np.sqrt(np.maximum(counts, 1))
        weighted.append(scipy.optimize.curve_fit(peak, x, counts, truth, sigma)[0][0])
    return np.mean(areas), stats.sem(areas), np.mean(hits), np.mean(weighted)


def test_a_faint_peak_is_unbiased_and_covered():
    mean, error, covered, _ = faint_peak(30)
    assert abs(mean - 40) < 3 * error and covered >= 0.95 - 3 * (0.05 * 0.95 / 30) ** 0.5


@pytest.mark.parametrize("loss", ["huber", "soft_l1"])
def test_a_loss_far_narrower_than_the_noise_has_the_medians_error(loss):
    # The median of m normal values has the standard error sigma √(π / 2m).
    y = np.random.default_rng(5).normal(0, 3000, 301)
    result = fit(lambda x, level: level, np.arange(301), y, [100], loss=loss)
    assert result.standard_errors()[0] == pytest.approx(3000 * (np.pi / 602) ** 0.5, rel=0.2)


def test_an_interrupt_while_priors_are_weighted_keeps_the_curve():
    calls = iter(range(9))

    def growth(x, rate):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return np.exp(rate * x)

    with pytest.raises(KeyboardInterrupt) as stop:
        fit(growth, [0, 1, 2], [1, 3, 8], [-2], priors={"rate": (1, 0.1)})
    calls, result = iter(range(9)), stop.value.result
    assert result.predict([2.0]) == pytest.approx(np.exp(2 * result.x))


if __name__ == "__main__":
    print("area {:.2f} ± {:.2f}, covered {:.1%}; with weights, {:.2f}".format(*faint_peak(1000)))
