import inspect

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from lmec_scipy import curve_fit

X = np.linspace(0, 4, 25)
TRUTH = np.array([2.0, 1.5, 0.5])
TIGHT = {"ftol": 1e-14, "xtol": 1e-14}
AREA = NonlinearConstraint(lambda p: p[0] * p[1], 3, 3)


def decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


def decay_jac(x, height, rate, floor):
    fall = np.exp(-rate * x)
    return np.column_stack([fall, -height * x * fall, np.ones(x.size)])


Y = np.random.default_rng(1).normal(decay(X, *TRUTH), 0.05)


def assert_same_fit(ours, theirs, rtol=1e-4):
    assert_allclose(ours[0], theirs[0], rtol=rtol)
    assert_allclose(ours[1], theirs[1], rtol=rtol)


def test_signature_has_scipys_order():
    ours = [name for name in inspect.signature(curve_fit).parameters if name != "constraints"]
    assert ours == list(inspect.signature(scipy.optimize.curve_fit).parameters)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("jac", [None, "cs", decay_jac, lambda *a: sp.csr_matrix(decay_jac(*a))])
@pytest.mark.parametrize("sigma", [None, 0.1 + X, 0.6 ** abs(X - X[:, None])])
def test_agrees_with_scipy(sigma, jac, absolute):
    weights = {"sigma": sigma, "absolute_sigma": absolute}
    theirs = scipy.optimize.curve_fit(decay, X, Y, jac=decay_jac, **weights, **TIGHT)
    assert_same_fit(curve_fit(decay, X, Y, jac=jac, **weights), theirs)


def test_robust_fit_agrees_with_scipy():
    robust = {"loss": "soft_l1", "f_scale": 0.05, "method": "trf"}
    theirs = scipy.optimize.curve_fit(decay, X, Y, **robust, **TIGHT)
    assert_same_fit(curve_fit(decay, X, Y, **robust), theirs)


@pytest.mark.parametrize("constraints", [AREA, [AREA, AREA]], ids=["once", "repeated"])
def test_constraint_agrees_with_elimination(constraints):
    (height, floor), reduced = scipy.optimize.curve_fit(
        lambda x, height, floor: decay(x, height, 3 / height, floor), X, Y, **TIGHT
    )
    chain = np.array([[1, 0], [-3 / height**2, 0], [0, 1]])
    expected = [height, 3 / height, floor], chain @ reduced @ chain.T
    assert_same_fit(curve_fit(decay, X, Y, constraints=constraints), expected)


@pytest.mark.parametrize(
    "holding",
    [
        {"bounds": ([-9, -9, 0.6], [9, 9, 0.6])},
        {"bounds": ([-9, -9, 0.6], 9)},
        {"constraints": LinearConstraint([0, 0, 1], 0.6, 2)},
        {"constraints": {"type": "ineq", "fun": lambda p: [p[2] ** 3 - 0.6**3, 50 - p[0]]}},
    ],
)
def test_a_held_parameter_agrees_with_leaving_it_out(holding):
    popt, pcov = scipy.optimize.curve_fit(lambda x, a, b: decay(x, a, b, 0.6), X, Y, **TIGHT)
    assert_same_fit(
        curve_fit(decay, X, Y, [1, 1, 1], **holding), ([*popt, 0.6], np.pad(pcov, (0, 1)))
    )


def test_slack_limits_change_nothing():
    slack = {"bounds": (0, 9), "constraints": NonlinearConstraint(lambda p: p @ p, 1, 50)}
    assert_same_fit(curve_fit(decay, X, Y, **slack), scipy.optimize.curve_fit(decay, X, Y, **TIGHT))


def test_intervals_cover_at_their_rate():
    """Five points leave three degrees of freedom, so a miscount would show in the variance."""
    random, x, trials, noise = np.random.default_rng(2), np.array([0, 0.4, 1, 2, 4]), 400, 0.02
    area = NonlinearConstraint(AREA.fun, 3, 3, jac=lambda p: [p[1], p[0], 0])
    misses, variances = np.empty((2, trials, 3))
    for trial in range(trials):
        y = random.normal(decay(x, *TRUTH), noise)
        popt, pcov = curve_fit(decay, x, y, TRUTH, jac=decay_jac, constraints=area)
        misses[trial], variances[trial] = popt - TRUTH, pcov.diagonal()
    covered = abs(misses) <= scipy.stats.t.ppf(0.975, 3) * np.sqrt(variances)
    assert_allclose(covered.mean(axis=0), 0.95, atol=3 * np.sqrt(0.95 * 0.05 / trials))
    assert_allclose(variances.mean(axis=0), (misses**2).mean(axis=0), rtol=0.25)


def test_redundant_parameters_are_named_and_the_rest_keep_their_errors():
    def model(x, gain, size, rate, floor):
        return decay(x, gain * size, rate, floor)

    with pytest.warns(OptimizeWarning, match=r"do not determine gain, size\.") as caught:
        pcov = curve_fit(model, X, Y, [1, 3, 1, 1])[1]
    assert caught[0].filename == __file__
    assert np.isinf(pcov[:2]).all() and np.isinf(pcov[:, :2]).all()
    expected = scipy.optimize.curve_fit(decay, X, Y, **TIGHT)[1]
    assert_allclose(pcov[2:, 2:], expected[1:, 1:], rtol=1e-4)


def test_no_degrees_of_freedom():
    line = lambda x, a, b: a * x + b, [0, 1], [1, 3]
    with pytest.warns(OptimizeWarning, match="no degrees of freedom"):
        assert np.isinf(curve_fit(*line)[1]).all()
    assert_allclose(curve_fit(*line, absolute_sigma=True)[1], [[2, -1], [-1, 1]], rtol=1e-6)


def test_several_predictors_as_lists():
    plane = lambda x, a, b: a * x[0] + b * x[1], [[1, 0, 1], [0, 1, 1]], [1, 2, 3.3]
    assert_allclose(curve_fit(*plane)[0], [1.1, 2.1])


@pytest.mark.parametrize("sigma", [0.1, 0.1 + X, 0.6 ** abs(X - X[:, None])])
def test_omitting_nans(sigma):
    x, y = X.copy(), Y.copy()
    x[0] = y[1] = np.nan
    rest = np.asarray(sigma)[(slice(2, None),) * np.ndim(sigma)]
    ours = curve_fit(decay, x, y, sigma=sigma, nan_policy="omit")
    assert_same_fit(ours, curve_fit(decay, X[2:], Y[2:], sigma=rest), rtol=1e-12)
    assert np.isnan(x[0]) and np.isnan(y[1])


def test_pandas():
    table = pytest.importorskip("pandas").DataFrame({"t": X, "y": Y}, index=np.arange(25)[::-1])
    table.iloc[0, 0] = np.nan
    expected = scipy.optimize.curve_fit(decay, X[1:], Y[1:], **TIGHT)
    assert_same_fit(curve_fit(decay, table.t, table.y, nan_policy="omit"), expected)
    by_name = curve_fit(lambda d, *p: decay(d.t, *p), table, table.y, TRUTH, nan_policy="omit")
    assert_same_fit(by_name, expected)
    with pytest.raises(ValueError, match="`xdata` must not contain"):
        curve_fit(decay, table.t, table.y)


def test_a_model_in_single_precision():
    ours = curve_fit(lambda x, *p: decay(x, *p).astype(np.float32), X, Y, [1, 1, 1])
    assert_same_fit(ours, scipy.optimize.curve_fit(decay, X, Y, **TIGHT), rtol=1e-2)


def test_full_output_and_leastsq_keywords():
    old = {"maxfev": 500, "epsfcn": 1e-12, "factor": 10, "diag": [1, 1, 1], "col_deriv": True}
    popt, _, info, message, code = curve_fit(
        decay, X, Y, sigma=2, jac=lambda *a: decay_jac(*a).T, full_output=True, **old
    )
    assert_array_equal(info["fvec"], (decay(X, *popt) - Y) / 2)
    assert code == 1 and message == info["result"].message and info["nfev"] > 1


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"maxfev": 2}, RuntimeError, "Optimal parameters not found"),
        ({"constrains": AREA}, TypeError, "Did you mean 'constraints'"),
        ({"f": lambda x, *p: x}, ValueError, "give `p0`"),
        ({"f": lambda x, a: a * x[:, None]}, ValueError, "`f` returned shape"),
        ({"p0": [1, 1, np.nan]}, ValueError, "`p0`"),
        ({"p0": [1, 1, 5], "bounds": (0, 2)}, ValueError, r"p0\[2\]"),
        ({"bounds": [(0, 5)] * 3}, ValueError, "pairs"),
        ({"ydata": []}, ValueError, "`ydata`"),
        ({"ydata": Y * np.inf}, ValueError, "`ydata` must not contain"),
        ({"ydata": Y * np.nan, "nan_policy": "raise"}, ValueError, "contains nan"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy"),
        ({"sigma": [1, 2]}, ValueError, "`sigma` has shape"),
        ({"sigma": X}, ValueError, "`sigma` has a zero"),
        ({"sigma": -np.eye(25)}, ValueError, "positive definite"),
        ({"sigma": np.eye(25) + np.eye(25, k=1)}, ValueError, "symmetric"),
        ({"args": (1,)}, ValueError, "`args`"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        curve_fit(**{"f": decay, "xdata": X, "ydata": Y, **arguments})
