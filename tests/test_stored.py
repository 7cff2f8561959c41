"""What users have pickled goes on opening. Never write the files in stored/ again.

Those in stored/0.1.0 were written by commit dedad5f, under NumPy 2. Its problems were the point of
the unit circle nearest to (3, 4), three angles that must add up, and a straight line. Those in
stored/0.1.0-2 were written by commit aa6afa1, whose results also hold names and `absolute_sigma`.
"""

import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint, minimize

import lmec_scipy
from lmec_scipy import Status, conditions, least_squares, lmec

FOLDER = Path(__file__).with_name("stored")
FIRST, SECOND = FOLDER / "0.1.0", FOLDER / "0.1.0-2"
X = np.arange(8.0)
Y = 2 * X + 1 + 0.1 * np.cos(3 * X)


def stored(name, folder=FIRST):
    try:
        return pickle.loads((folder / f"{name}.pickle").read_bytes())
    except ModuleNotFoundError as error:
        if error.name.startswith("numpy."):
            pytest.skip("this NumPy cannot read the arrays of NumPy 2")
        raise


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.pickle")), ids=lambda path: f"{path.parent.name}/{path.stem}"
)
def test_each_opens_prints_and_pickles_again(path):
    kept = stored(path.stem, path.parent)
    assert str(kept) and repr(kept)
    assert type(pickle.loads(pickle.dumps(kept))) is type(kept)


@pytest.mark.parametrize(
    "name", ["least_squares", "least_squares_sparse", "least_squares_operator"]
)
def test_a_fit_keeps_its_error_bars_and_gains_a_report(name):
    fit = stored(name)
    assert_allclose(fit.covariance(), 3 * np.eye(3) - 1, atol=1e-5)
    assert_allclose(fit.propagate(lambda p: p[0] + p[1]), [118, 2**0.5], rtol=1e-5)
    assert fit.names == ("x[0]", "x[1]", "x[2]") and "60.0  ± 1.4" in fit.summary()
    closed = LinearConstraint([1, 1, 1], 180, 180)
    again = least_squares(lambda x: x - [62, 60, 61], fit.x, constraints=closed, warm_start=fit)
    assert_allclose(again.x, [61, 59, 60], rtol=1e-6)


def test_a_curve_fit():
    line, covariance = np.polyfit(X, Y, 1, cov=True)
    info = stored("curve_fit")[2]
    assert_allclose(info["result"].x, line, rtol=1e-6)
    assert_allclose(info["result"].covariance(), covariance, rtol=1e-4)


def test_results_of_minimize_start_another_run():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    for name, status in ("minimize", Status.SUCCESS), ("minimize_infeasible", Status.INFEASIBLE):
        earlier = stored(name)
        assert earlier.status is status
        warm = {"constraints": circle, "options": {"warm_start": earlier}}
        result = minimize(lambda x: x - [5, 12], [0, 1], method=lmec, **warm)
        assert_allclose(result.x, [5 / 13, 12 / 13], atol=1e-6)


def test_functions_and_small_objects():
    assert stored("method_and_statuses")["method"] is lmec
    assert stored("functions") == [
        least_squares,
        lmec_scipy.curve_fit,
        lmec_scipy.check_derivatives,
    ]
    assert isinstance(stored("condition_error"), conditions.ConditionError)
    assert stored("sides") == (25, 30)
    assert (stored("derivative_check").row, stored("derivative_check").column) == (1, 1)
    assert stored("sum_of_squares")([0, 0]) == 12.5


def test_a_named_fit_gains_the_figures_for_a_paper():
    fit, (line, covariance) = stored("fit", SECOND), np.polyfit(X, Y, 1, cov=True)
    misfits = np.polyval(line, X) - Y
    assert_allclose(fit.standard_errors("slope"), covariance[0, 0] ** 0.5, rtol=1e-5)
    assert_allclose(fit.propagate(lambda p: p["intercept"])[0], line[1], rtol=1e-6)
    assert_allclose(fit.aic, 4 - 2 * stats.norm.logpdf(misfits, 0, misfits.std()).sum())
    chance = stats.chi2.sf(100 * misfits @ misfits, 6)
    assert_allclose(stored("fit_known_noise", SECOND).p_value, chance)
    for needs_model in fit.predict, lambda: fit.profile("slope"):
        with pytest.raises(ValueError, match="pickled"):
            needs_model()


def test_a_robust_fit_is_still_known_as_one():
    fit = stored("fit_robust", SECOND)
    assert "robust cost" in str(fit) and fit.to_dict()["aic"] is None
    with pytest.raises(ValueError, match="robust"):
        _ = fit.bic


def test_fits_with_errors_in_x_become_plain_data():
    (radius,) = json.loads(json.dumps(stored("fit_implicit", SECOND).to_dict()))["parameters"]
    assert_allclose([radius["value"], radius["error"]], [3.05, stats.sem([3.1, 3.2, 2.9, 3])], 1e-5)
    # With equal sigmas, the line runs along the first principal axis.
    run, rise = np.linalg.eigh(np.cov(X, Y))[1][:, -1]
    slope = stored("fit_errors_in_x", SECOND).to_dict()["parameters"][0]
    assert slope["name"] == "slope" and slope["value"] == pytest.approx(rise / run)


def test_later_functions_and_a_swapped_result():
    assert stored("functions", SECOND) == [
        *(lmec_scipy.fit, lmec_scipy.fit_implicit, lmec_scipy.patch_scipy),
        *(lmec_scipy.plot.fit, lmec_scipy.plot.convergence, lmec_scipy.testing.problems),
    ]
    assert_allclose(stored("swapped_minimize", SECOND).x, [0.6, 0.8], atol=1e-6)


def test_new_pickles_name_no_module_that_may_move():
    fit = lmec_scipy.fit(lambda x, a, b: a * x + b, X, Y, x_sigma=0.1)
    things = fit, least_squares(np.sin, 1.0), lmec_scipy.fit, lmec_scipy.fit_implicit
    things += (
        lmec_scipy.fit(
            lambda x, a: a * x + 1, X, Y.round(), loss="poisson", priors={"a": (2, 1)}, starts=2
        ),
        lmec_scipy.fit_global(lambda x, a, b: a * x + b, [X, X], [Y, Y + 1], shared=["a"]),
        lmec_scipy.fit_ode(lambda t, state, rate: [rate], X, Y, [1], [1]),
    )
    words = {str(word) for _, word, _ in pickletools.genops(pickle.dumps(things))}
    assert {word for word in words if word.startswith("lmec_scipy.")} == {"lmec_scipy._stored"}
