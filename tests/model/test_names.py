"""Parameters by name: in constraints and indices, fixed, with priors, labelled, and flags."""

import functools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

from lmec_scipy import curve_fit, fit, least_squares

X = np.linspace(-1, 3, 14)
DESIGN = np.column_stack([X**0, X, X**2])
Y = np.random.default_rng(2).normal(DESIGN @ [1, -2, 0.5], 0.2)


def parabola(x, level, slope, bend):
    return level + slope * x + bend * x**2


def slopes(x, level, slope, bend):
    return np.column_stack([x**0, x, x**2])


def regression(design, y):
    return np.linalg.lstsq(design, y, rcond=None)[0]


def opposite(p):
    return p["slope"] + 3 * p["bend"]


@pytest.mark.parametrize(
    "rule",
    [
        NonlinearConstraint(opposite, 0, 0),
        [{"type": "eq", "fun": lambda p, k: p["slope"] + k * p[2], "args": (3,)}],
        {"type": "eq", "fun": opposite, "jac": lambda p: [0 * p["level"], 1, 3]},
    ],
)
def test_constraints_use_names(rule):
    level, bend = regression(np.column_stack([X**0, X**2 - 3 * X]), Y)
    names = "level", "slope", "bend"
    direct = least_squares(lambda p: DESIGN @ p - Y, [1, 1, 1], constraints=rule, names=names)
    for result in fit(parabola, X, Y, constraints=rule), direct:
        assert_allclose(result.x, [level, -3 * bend, bend], rtol=1e-6)


def test_what_is_made_of_the_named_array_is_plain():
    kinds = set()

    def rule(p):
        kinds.update(map(type, (p[::-1], 2 * p, p.sum(), p @ p, p["bend"])))
        return p["bend"]

    fit(parabola, X, Y, constraints={"type": "ineq", "fun": rule})
    assert kinds == {np.ndarray, np.float64}


def test_a_name_serves_as_an_index():
    result = pickle.loads(pickle.dumps(fit(parabola, X, Y)))
    exact = np.polyfit(X, Y, 2, cov=True)[1][::-1, ::-1]
    assert_allclose(result.covariance(["bend", 0]), exact[np.ix_([2, 0], [2, 0])], rtol=1e-5)
    assert_allclose(result.standard_errors("slope"), exact[1, 1] ** 0.5, rtol=1e-5)
    assert_allclose(result.propagate(lambda p: 3 * p["bend"])[1], 3 * exact[2, 2] ** 0.5, rtol=1e-5)
    assert "level" not in result.summary("bend")
    for misspelt in (
        lambda: result.intervals(indices="bent"),
        lambda: result.propagate(lambda p: p["bent"]),
    ):
        with pytest.raises(KeyError, match="'bent'.*level, slope, bend"):
            misspelt()


def test_least_squares_takes_bounds_by_name():
    arguments = lambda p: p - [3, 4], [0, 0]
    assert_allclose(least_squares(*arguments, bounds={"b": (None, 1)}, names=["a", "b"]).x, [3, 1])
    with pytest.raises(ValueError, match="needs `names`"):
        least_squares(*arguments, bounds={"b": (None, 1)})


@pytest.mark.parametrize("p0", [None, [1, 1, 1], [1, 1], {"bend": 2}])
def test_a_fixed_parameter(p0):
    result = fit(parabola, X, Y, p0, fixed={"slope": -2})
    level, bend = regression(DESIGN[:, ::2], Y + 2 * X)
    assert_allclose(result.x, [level, -2, bend], rtol=1e-6)
    assert result.degrees_of_freedom() == 12 and "fixed" in str(result)


@pytest.mark.parametrize(
    "more",
    [{}, {"jac": slopes}, {"jac": lambda *a: sp.csr_array(slopes(*a))}, {"jac_sparsity": DESIGN}],
)
def test_a_prior_is_one_more_observation(more):
    design, y = np.vstack([DESIGN / 0.2, [0, 0, 1 / 0.03]]), np.append(Y / 0.2, 0.4 / 0.03)
    result = fit(parabola, X, Y, None, 0.2, True, priors={"bend": (0.4, 0.03)}, **more)
    assert_allclose(result.x, regression(design, y), rtol=1e-6)
    assert_allclose(result.covariance(), np.linalg.inv(design.T @ design), rtol=1e-5)
    assert result.degrees_of_freedom() == 12
    assert "prior 0.4 ± 0.03" in str(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_a_prior_keeps_its_sigma_beside_unknown_noise(unit):
    """Only the prior sees `extra`, and the data's unit must not change anything."""
    result = fit(
        lambda x, level, slope, bend, extra: unit * parabola(x, level + extra, slope, bend),
        X,
        unit * Y,
        priors={"extra": (0.25, 0.1)},
    )
    values, covariance = np.polyfit(X, Y, 2, cov=True)
    assert_allclose(result.x, [values[2] - 0.25, values[1], values[0], 0.25], rtol=1e-4)
    errors = np.sqrt([covariance[2, 2] + 0.01, covariance[1, 1], covariance[0, 0], 0.01])
    assert_allclose(result.standard_errors(), errors, rtol=2e-3)


def flagged(x, slope, mirror=False, level=0.0, kind="line", table=None):
    assert (mirror, kind, table) == (False, "line", None)
    return slope * x + level


@pytest.mark.parametrize("p0", [None, [1, 1], {"level": 3}])
@pytest.mark.parametrize("model", [flagged, functools.partial(flagged)])
def test_flags_are_no_parameters(model, p0):
    result = fit(model, X, Y, p0)
    assert result.params == pytest.approx(
        dict(zip(["slope", "level"], np.polyfit(X, Y, 1), strict=True))
    )
    assert_allclose(result.predict([2.0]), np.polyval(np.polyfit(X, Y, 1), 2), rtol=1e-6)


def test_names_pass_over_flags():
    assert_allclose(fit(flagged, X, Y, names=["a", "b"]).x, np.polyfit(X, Y, 1), rtol=1e-6)


@pytest.mark.parametrize("p0", [[1, 1], {"level": 1}])
def test_p0_makes_a_flag_a_parameter(p0):
    result = fit(lambda x, slope, level=None: slope * x + (level or 0), X, Y, p0)
    assert_allclose(result.x, np.polyfit(X, Y, 1), rtol=1e-6)


def test_labels_are_followed():
    pd = pytest.importorskip("pandas")
    start = pd.Series({"bend": 3.0, "level": 1.0, "slope": 2.0})
    assert fit(parabola, X, Y, start, maxiter=0).x.tolist() == [1, 2, 3]
    assert fit(parabola, X, Y, start.reset_index(drop=True), maxiter=0).x.tolist() == [3, 1, 2]
    upper = pd.Series({"bend": 0.25, "level": 9.0, "slope": 9.0})
    table = pd.DataFrame({"low": -9.0, "high": upper})
    held = [*regression(DESIGN[:, :2], Y - 0.25 * X**2), 0.25]
    for bounds in (-9, upper), (table.low, upper.iloc[:1]), table, table.T:
        assert_allclose(fit(parabola, X, Y, bounds=bounds).x, held, rtol=1e-6)
    with pytest.raises(ValueError, match="`p0` names 'bent'"):
        curve_fit(parabola, X, Y, start.rename({"bend": "bent"}))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fixed": {"bent": 1}}, ValueError, "`fixed` names 'bent'.*level, slope, bend"),
        ({"fixed": ["bend"]}, TypeError, "`fixed` must be a dict"),
        ({"fixed": {"bend": True}}, ValueError, "value to hold"),
        ({"fixed": {"bend": np.nan}}, ValueError, r"`fixed\['bend'\]`"),
        ({"fixed": {"bend": 2}, "bounds": {"bend": (0, 1)}}, ValueError, "within its bounds"),
        ({"priors": {"bent": (1, 1)}}, ValueError, "`priors` names 'bent'"),
        ({"priors": {"bend": (1, 0)}}, ValueError, "use `fixed`"),
        ({"priors": {"bend": 1}}, ValueError, r"\(mean, sigma\)"),
        ({"priors": {"bend": (1, 1)}, "fixed": {"bend": 1}}, ValueError, "which is fixed"),
        ({"priors": {"bend": (1, 1)}, "x": X[:2], "y": Y[:2]}, ValueError, "absolute_sigma"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        fit(**{"model": parabola, "x": X, "y": Y, **arguments})


@pytest.mark.parametrize(
    "keywords",
    [{"bounds": {"level": (0, 9)}}, {"bounds": ([0, 0], [9, 9])}, {"fixed": {"level": 3}}],
)
def test_an_argument_that_is_bounded_or_fixed_is_no_flag(keywords):
    def line(x, slope, level=None):
        return slope * x + (0 if level is None else level)

    result = fit(line, [0, 1, 2], [3, 5, 7], **keywords)
    assert result.params == pytest.approx({"slope": 2, "level": 3})


def test_a_list_of_names_is_an_index():
    total = {"type": "eq", "fun": lambda p: p[["a", "c"]].sum() - 6}
    result = fit(lambda x, a, b, c: [a, b, c], [0, 1, 2], [1, 2, 3], constraints=total)
    assert result.x == pytest.approx([2, 2, 4])


def test_a_table_of_starts_goes_by_its_labels():
    starts = pytest.importorskip("pandas").DataFrame({"bend": [3], "level": [1], "slope": [2]})
    assert_allclose(fit(parabola, X, Y, starts=starts, maxiter=0).x, [1, 2, 3])
