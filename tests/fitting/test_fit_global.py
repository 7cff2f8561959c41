"""`fit_global`, against SciPy on the same problems written out by hand, and against algebra.

Run as a script, it gives the coverage of the profile intervals in 1,000 trials.
"""

import copy
import json
import pickle
import runpy
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from lmec_scipy import fit, fit_global, plot


def binding(dose, top, half):
    return top * dose / (half + dose)


def line(x, slope, level):
    return slope * x + level


def simulated(count, seed=0):
    rng = np.random.default_rng(seed)
    doses = [np.geomspace(0.1, 20, 6 + k % 4) for k in range(count)]
    clean = [binding(dose, 2 + k % 3, 1.5) for k, dose in enumerate(doses)]
    return doses, [each + 0.1 * rng.standard_normal(each.size) for each in clean]


XS, YS = simulated(3)


def misfits(tops, half):
    return np.concatenate([binding(x, a, half) - y for x, y, a in zip(XS, YS, tops, strict=True)])


def by_hand(residuals, start, absolute=False, **more):
    """SciPy's values, and their covariance."""
    found = optimize.least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-14, **more)
    variance = 1 if absolute else 2 * found.cost / (found.fun.size - found.x.size)
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac)


VALUES, COVARIANCE = by_hand(lambda p: misfits(p[:3], p[3]), np.ones(4))
ERRORS = np.sqrt(COVARIANCE.diagonal())


@pytest.fixture(scope="module")
def result():
    return fit_global(binding, XS, YS, shared="half")


def test_names_stand_for_all_the_sets_or_for_one(result):
    assert result.names == ("top[0]", "top[1]", "top[2]", "half")
    assert list(result.params) == ["top", "half"] and type(result.params["half"]) is float
    assert_allclose([*result.params["top"], result.params["half"]], VALUES, rtol=1e-6)
    assert_allclose(result.standard_errors(["half", "top"]), ERRORS[[3, 0, 1, 2]], rtol=1e-4)
    weights = np.array([1, 1, 0, 0])
    expected = weights @ VALUES, (weights @ COVARIANCE @ weights) ** 0.5
    assert_allclose(result.propagate(lambda p: p["top"].sum() - p["top[2]"]), expected, rtol=1e-4)


def test_each_set_has_its_curve_its_band_and_its_cost(result):
    assert_allclose(np.concatenate(result.predict()) - np.concatenate(YS), result.fun, atol=1e-12)
    value, slopes = VALUES[1] * 2 / (VALUES[3] + 2), np.zeros(4)
    slopes[[1, 3]] = value / VALUES[1], -value / (VALUES[3] + 2)
    width = stats.t.ppf(0.975, 17) * (slopes @ COVARIANCE @ slopes) ** 0.5
    assert_allclose(np.ravel(result.band([2], data_set=1)), [value - width, value + width], 1e-5)
    assert_allclose(result.band([2])[1], result.band([2], data_set=1))
    assert list(result.set_sizes) == [6, 7, 8]
    assert_allclose(result.set_costs[1], 0.5 * np.sum(result.fun[6:13] ** 2))
    with pytest.raises(IndexError, match="`data_set` must be a number from 0 to 2"):
        result.predict(data_set=3)


def test_a_pickle_keeps_all_but_the_models(result):
    stored = pickle.dumps(result)
    loaded = pickle.loads(stored)
    assert b"global_fit" not in stored and str(loaded) == str(result)
    assert_array_equal(loaded.params["top"], result.params["top"])
    assert json.loads(json.dumps(loaded.to_dict()))["parameters"][1]["name"] == "top[1]"
    assert_array_equal(copy.deepcopy(result).predict([1]), result.predict([1]))
    with pytest.raises(ValueError, match="pickled"):
        loaded.predict()


def test_models_of_their_own_with_given_jacobians_are_a_linear_regression():
    def parabola(x, bend, slope):
        return bend * x**2 + slope * x

    jacs = [
        lambda x, *_: np.c_[x, x**0],
        lambda x, *_: np.c_[x**2, x],
        lambda x, *_: np.c_[x, x**0],
    ]
    design = np.zeros((21, 4))
    design[:, 0], design[:6, 1], design[13:, 2] = np.concatenate(XS), 1, 1
    design[6:13, 3] = XS[1] ** 2
    sigmas = [0.5, np.full(7, 2.0), np.eye(8) * 9]
    weights = 1 / np.repeat([0.5, 2, 3], [6, 7, 8])
    inverse = np.linalg.pinv(design * weights[:, None])
    for jac in jacs, None:
        models = [line, parabola, line]
        found = fit_global(models, XS, YS, {"level": [0, 2]}, sigmas, True, jac=jac, shared="slope")
        assert found.names == ("slope", "level[0]", "level[2]", "bend[1]")
        assert_allclose(found.x, inverse @ (np.concatenate(YS) * weights), rtol=1e-6)
        assert_allclose(found.covariance(), inverse @ inverse.T, rtol=1e-5)


def test_fixed_values_priors_and_bounds_for_one_set_or_for_each():
    def residuals(p):
        priors = (p[0] - 2.2) / 0.1, (p[1] - 1.2) / 0.2
        return np.append(misfits([p[0], 3.1, 3.5], p[1]) / 0.1, priors)

    found = fit_global(
        *(binding, XS, YS, [3, 1], 0.1, True),
        shared="half",
        fixed={"top[1]": 3.1},
        priors={"half": (1.2, 0.2), "top[0]": (2.2, 0.1)},
        bounds={"top": (0, [9, 9, 3.5])},
    )
    values, _ = by_hand(residuals, [1, 1])
    assert_allclose(found.x, [values[0], 3.1, 3.5, values[1]], rtol=1e-6)
    assert all(words in str(found) for words in ("fixed", "prior 1.2 ± 0.2", "upper bound"))


def test_a_value_for_one_set_overrides_a_prior_for_all():
    given = {"priors": {"top": (3, 1)}, "fixed": {"top[1]": 3}, "absolute_sigma": True}
    found = fit_global(binding, XS, YS, [3, 1], shared="half", **given)
    values, _ = by_hand(lambda p: np.append(misfits([p[0], 3, p[1]], p[2]), p[:2] - 3), [1, 1, 1])
    assert_allclose(found.x, np.insert(values, 1, 3), rtol=1e-5)


def test_a_model_that_names_no_parameter_shares_them_by_place():
    found = fit_global(
        lambda x, *p: binding(x, *p), XS, YS, [3, 1], shared="p[1]", bounds={"p[0]": (0, 9)}
    )
    assert_allclose([*found.params["p[0]"], found.params["p[1]"]], VALUES, rtol=1e-5)


def test_a_constraint_runs_across_the_sets():
    steps = {"type": "eq", "fun": lambda p: np.diff(p["top"], 2)}
    found = fit_global(binding, XS, YS, shared="half", constraints=steps)
    (first, step, half), _ = by_hand(lambda p: misfits(p[0] + p[1] * np.arange(3), p[2]), [1, 1, 1])
    assert_allclose(found.x, [first, first + step, first + 2 * step, half], rtol=1e-6)


def test_a_robust_loss_is_scipys():
    found = fit_global(binding, XS, YS, shared="half", loss="soft_l1", f_scale=0.05)
    values, _ = by_hand(lambda p: misfits(p[:3], p[3]), VALUES, loss="soft_l1", f_scale=0.05)
    assert_allclose(found.x, values, rtol=1e-5)
    assert_allclose(found.set_costs.sum(), found.cost)


def test_counts_of_one_shape_have_the_row_and_column_sums_as_their_answer():
    """Independence in a contingency table, with the first share fixed."""
    table = np.array([[12, 0, 5], [30, 4, 9]])

    def rates(_, total, second, third):
        return total * np.array([1, second, third])

    found = fit_global(rates, [0, 1, 2], table, shared=["second", "third"], loss="poisson")
    expected = stats.contingency.expected_freq(table)
    assert_allclose(found.predict(), expected, rtol=1e-5)
    deviance = stats.chi2_contingency(table, lambda_="log-likelihood")
    assert_allclose([2 * found.set_costs.sum(), found.p_value], deviance[:2], rtol=1e-6)


def test_sets_may_be_images_complex_or_have_gaps():
    grid, w = np.indices((2, 3)), np.array([1.0, 2, 3])
    models = [lambda g, a, b: a * g[1] + b, lambda w, a, c: a * w + 1j * c]
    ys = [[[1, 3, np.nan], [1, 3, 5]], 2 * w + 7j]
    found = fit_global(models, [grid, w], ys, shared="a", nan_policy="omit")
    assert_allclose(found.x, [2, 1, 7])
    assert list(found.set_sizes) == [5, 6]


def test_each_set_alone_gives_the_start_that_was_left_out():
    def peak(x, height, centre, width):
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    x, centres = np.linspace(400, 500, 60), [420, 480, 445]
    found = fit_global(peak, x, [peak(x, 5e4, centre, 4) for centre in centres], shared="width")
    assert_allclose(np.abs(found.x), [5e4] * 3 + centres + [4], rtol=1e-6)
    assert "There was no p0" in str(found)


def test_starts_and_an_earlier_result_as_the_start(result):
    assert_allclose(fit_global(binding, XS, YS, [1, 1], shared="half", starts=3).x, VALUES, 1e-5)
    assert fit_global(binding, XS, YS, result.params, shared="half").nit <= 1


def test_one_set_is_a_plain_fit():
    alone, found = fit(binding, XS[0], YS[0]), fit_global(binding, XS[:1], YS[:1])
    assert_allclose([*found.x, found.aic], [*alone.x, alone.aic])


def test_many_sets_cost_few_calls_and_a_short_report():
    def counted(dose, top, half):
        calls.append(1)
        return binding(dose, top, half)

    calls, (xs, ys) = [], simulated(300)
    ys[123] = ys[123] + np.resize([1, -1], ys[123].size)
    found = fit_global(counted, xs, ys, {"top": 3}, shared="half")
    assert len(calls) < 100 * 300  # One Jacobian without the pattern takes 301 for each set.
    assert abs(found.params["half"] - 1.5) < 4 * found.standard_errors("half")[0]
    lines = str(found).splitlines()
    worst = lines[[each.startswith("worst sets") for each in lines].index(True) + 1]
    assert len(lines) < 25 and worst.startswith("123 ") and "top[299]" in found.summary("top")


def test_each_set_has_a_panel(result):
    pytest.importorskip("matplotlib").use("Agg")
    figure = plot.fit(result)
    assert [axes.get_title() for axes in figure.axes if axes.get_title()] == [
        f"set {k}" for k in range(3)
    ]
    pytest.importorskip("matplotlib.pyplot").close(figure)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"ys": YS[0]}, "`ys` must be a list"),
        ({"xs": XS[:2]}, "`xs` has 2 entries"),
        ({"sigma": [1, 2]}, "`sigma` has 2 entries"),
        ({"sigma": [1, [1, 2], 1]}, "In data set 1: `sigma` has shape"),
        ({"model": [binding, line]}, "`model` has 2 entries"),
        ({"model": [binding, binding, 3]}, r"`model\[2\]` must be a callable"),
        ({"xs": XS[::-1]}, r"returned shape \(8,\).*`ys\[0\]`"),
        ({"shared": "halve"}, "`shared` names 'halve', but the parameters are top, half"),
        ({"p0": {"tip": 1}}, "`p0` names 'tip', but the parameters are top, half"),
        ({"p0": {"top": [1, 2]}}, "one for each of the 3 sets"),
        ({"p0": {"half": [1, 2, 3]}}, "has 3 values; give one"),
        ({"p0": np.ones(4)}, "`p0` has shape"),
        ({"p0": [1, 1], "model": [binding, binding, line]}, "give `p0` as a dict"),
        ({"fixed": {"half[0]": 1}}, "half is shared"),
        ({"fixed": {"top[3]": 1}}, "no parameter of a set 3"),
        ({"priors": {"top": 1}}, "must be a pair"),
        ({"jac": lambda x, *_: np.ones((2, x.size))}, "`jac` returned shape"),
        ({"jac": [None, None, line]}, "for every set, or for none"),
        ({"x_sigma": 1}, "takes no `x_sigma`"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit_global(**{"model": binding, "xs": XS, "ys": YS, "shared": "half", **arguments})


def test_the_gallery_script_matches_scipy():
    script = Path(__file__).parents[2] / "docs" / "examples" / "inhibition.py"
    with patch.object(sys, "argv", [str(script)]):
        names = runpy.run_path(str(script), run_name="__main__")

    def residuals(p):
        halves = p[1] * (1 + names["INHIBITOR"] / p[2])
        pairs = zip(names["substrates"], names["rates"], halves, strict=True)
        return np.concatenate([binding(x, p[0], half) - y for x, y, half in pairs])

    values, covariance = by_hand(residuals, [10, 1, 1])
    assert_allclose(names["constant"], [values[2], covariance[2, 2] ** 0.5], rtol=1e-3)


def coverage(trials):
    """The share of 95 % profile intervals that hold the truth: for `half`, and for one `top`."""
    held = np.zeros(2)
    for seed in range(trials):
        found = fit_global(binding, *simulated(3, seed), [3, 1], shared="half")
        low, high = found.intervals(method="profile", indices=["half", "top[0]"]).T
        held += (low <= [1.5, 2]) & (high >= [1.5, 2])
    return held / trials


def test_profile_intervals_cover_the_truth():
    """Fewer than 7 of 10 has a chance of 1 in 1,000."""
    assert coverage(10).min() >= 0.7


def test_a_profile_interval_ends_where_the_f_test_does(result):
    least = 2 * result.cost
    for half in result.intervals(method="profile", indices="half")[0]:
        shapes = [binding(x, 1, half)[:, None] for x in XS]
        squares = sum(np.linalg.lstsq(a, y, None)[1][0] for a, y in zip(shapes, YS, strict=True))
        assert_allclose((squares - least) / (least / 17), stats.f.ppf(0.95, 1, 17), rtol=5e-3)


if __name__ == "__main__":
    print("Coverage of half and top[0]:", coverage(1000))
