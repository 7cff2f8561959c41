"""`fit`: its arguments by name, and its report."""

import copy
import pickle
from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lmec_scipy import fit, least_squares

X = np.linspace(0.5, 8, 12)
Y = np.random.default_rng(5).normal(4 * X / (1.5 + X), 0.1)
LINE = np.polyfit(X, Y, 1)


def uptake(x, most, half=2.0):
    return most * x / (half + x)


def line(x, slope, intercept):
    return slope * x + intercept


def row_of(result, start):
    return next(row for row in str(result).splitlines() if row.startswith(start)).split()


@pytest.mark.parametrize("absolute", [False, True])
def test_agrees_with_scipy_and_remembers_absolute_sigma(absolute):
    popt, pcov = scipy.optimize.curve_fit(
        uptake, X, Y, None, X / 9, absolute, xtol=1e-14, ftol=1e-14
    )
    result = fit(uptake, X, Y, None, X / 9, absolute)
    assert result.params == pytest.approx({"most": popt[0], "half": popt[1]}, rel=1e-5)
    for same in result, pickle.loads(pickle.dumps(result)):
        assert_allclose(same.covariance(), pcov, rtol=1e-4)
        assert same.names == ("most", "half") and ("true noise" in str(same)) == absolute


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        ({"p0": {"half": 3, "most": np.array(5)}}, {"most": 5, "half": 3}),
        ({"p0": {}, "bounds": {"most": (2, None)}}, {"most": 3, "half": 2}),
        ({"bounds": {"half": (4, 4)}}, {"most": 1, "half": 4}),
        ({"p0": [7]}, {"most": 7}),
        ({"p0": {"k": 3}, "names": ["v", "k"]}, {"v": 1, "k": 3}),
        ({"model": lambda x, a, *b: uptake(x, a, *b), "p0": {"k": 3}}, {"a": 1, "k": 3}),
        ({"model": lambda x, *p: uptake(x, *p), "p0": [2, 3]}, {"p[0]": 2, "p[1]": 3}),
    ],
)
def test_the_start(arguments, start):
    assert fit(**{"model": uptake, "x": X, "y": Y, **arguments}, maxiter=0).params == start


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"p0": {"halve": 1}}, ValueError, "`p0` names 'halve'.*most, half"),
        ({"p0": {"half": [1, 2]}}, ValueError, "one number"),
        ({"p0": {"half": 5}, "bounds": {"half": (0, 1)}}, ValueError, r"p0\['half'\] is 5"),
        ({"bounds": {"top": (0, 1)}}, ValueError, "`bounds` names 'top'"),
        ({"bounds": {"half": (2, 1)}}, ValueError, r"`bounds\['half'\]`"),
        ({"bounds": {"half": 2}}, ValueError, r"`bounds\['half'\]`"),
        ({"names": ["a", "a"]}, ValueError, "more than once"),
        ({"names": ["a"], "p0": [1, 1]}, ValueError, "`names` has 1"),
        ({"names": [1, 2]}, TypeError, "`names`"),
        ({"model": 3}, TypeError, "`model`"),
        ({"y": Y[:5]}, ValueError, "`model` returned shape.*`y`"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        fit(**{"model": uptake, "x": X, "y": Y, **arguments})


@pytest.mark.parametrize(
    ("mean", "error", "shown"),
    [
        (1.23456, 0.01234, "1.235 ± 0.012"),
        (1.23456, 0.0996, "1.23 ± 0.10"),
        (-12345.6, 234.0, "-12350 ± 230"),
        (-0.001, 5.0, "0.0 ± 5.0"),
        (6.02214e23, 3.14e19, "6.02214e+23 ± 3.1e+19"),
        (1.602e-19, 2e-21, "1.602e-19 ± 2.0e-21"),
    ],
)
def test_digits_follow_the_error(mean, error, shown):
    result = fit(lambda x, level: level, [0], [mean], [mean], sigma=error, absolute_sigma=True)
    assert " ".join(row_of(result, "level")[1:]) == shown


def test_the_report_says_what_holds_each_parameter():
    def model(x, a, b, fixed, low, tied, unused):
        return a * x + b + fixed + 0 * unused + np.sin(x) * (low + 5) + tied * 1e-3

    bounds = {"fixed": (0, 0), "low": (-4, 9)}
    result = fit(model, X, Y, bounds=bounds, constraints=LinearConstraint(np.eye(6)[4], 2, 2))
    notes = {
        "fixed": "fixed",
        "low": "lower bound",
        "tied": "constraints",
        "unused": "undetermined",
    }
    for name, note in notes.items():
        assert " ".join(row_of(result, name)).endswith(note)
    design = np.column_stack([X, X**0])
    (squares,) = np.linalg.lstsq(design, Y - np.sin(X), rcond=None)[1]
    assert f"chi-squared is {squares:.4g} with 10 degrees" in str(result)
    assert row_of(result, "a, b")[-1] == f"{-X.mean() / np.sqrt(np.mean(X**2)):+.3f}"


def test_active_constraints_are_named_by_their_place():
    rows = [{"type": "ineq", "fun": lambda x: x[0]}, LinearConstraint(np.eye(2), -9, [9, 1])]
    result = least_squares(lambda x: [x[0] - 3, x[0] - 5, x[1] - 4], [1, 0], constraints=rows)
    assert row_of(result, "constraints") == ["constraints[1],", "row", "1", "<=", "1", "3"]


def test_a_failure_is_returned_and_comes_first():
    result = fit(line, X, Y, constraints=NonlinearConstraint(lambda p: p @ p, -1, -1))
    assert (
        not result.success and str(result).startswith("The fit FAILED") and "±" not in str(result)
    )


def test_html_holds_names_as_text():
    names, cells = ["<script>x</script>", 'a&"τ'], []
    parser = HTMLParser()
    parser.handle_data = cells.append
    parser.feed(least_squares(lambda p: line(X, *p) - Y, [0, 0], names=names)._repr_html_())
    assert set(names) <= set(cells)


def test_a_large_fit_prints_briefly_and_gives_errors_when_asked():
    twice = sp.vstack([sp.identity(700)] * 2, format="csr")
    result = least_squares(lambda x: np.r_[x - 1, x - 5], np.zeros(700), lambda x: twice)
    assert len(str(result).splitlines()) < 45 and "±" not in str(result)
    assert "x[699]       3.0  ± 2.0" in result.summary(-1)
    assert_allclose(result.propagate(lambda x: x[3] - x[600]), [0, 8**0.5], atol=1e-6)


def test_a_pickle_loses_the_model_and_a_copy_keeps_it():
    result = fit(lambda x, a, b: a * x + b, X, Y)
    again = pickle.loads(pickle.dumps(result))
    assert repr(again) == repr(result) and again.propagate(np.sum) == result.propagate(np.sum)
    for needs_model in lambda r: r.band(X), lambda r: r.intervals(method="profile"):
        with pytest.raises(ValueError, match="pickled"):
            needs_model(again)
        for twin in copy.copy(result), copy.deepcopy(result):
            assert_allclose(needs_model(twin), needs_model(result))


def test_the_callers_data_may_change_afterwards():
    x, y = X.copy(), Y.copy()
    result = fit(line, x, y)
    x[:] = y[:] = result.jac[:] = 0
    assert_allclose(result.intervals(method="profile").mean(axis=1), LINE, rtol=1e-4)
