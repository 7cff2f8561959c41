"""`fit_many` beside SciPy's fit of each set alone, and beside `fit` where SciPy has no such fit."""

import copy
import math
import pickle
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lmec_scipy import fit, fit_many
from lmec_scipy._fitting.many.chunks import Job

X = np.linspace(0.2, 8, 18)
START = [3.0, 1.5, 0.3]
TIGHT = {"xtol": 1e-13, "ftol": 1e-13, "gtol": 1e-13}


def rise(x, top, half, floor):
    return top * x / (half + x) + floor


def sets(*shape, noise=0.05, floor=0.4):
    rng = np.random.default_rng(sum(shape))
    top, half = rng.uniform(2, 5, (*shape, 1)), rng.uniform(0.8, 2.5, (*shape, 1))
    return rng.normal(rise(X, top, half, floor), noise)


def assert_as_scipy(result, y, model=rise, start=START, **more):
    fits = [optimize.curve_fit(model, X, row, start, **TIGHT, **more) for row in y.reshape(-1, 18)]
    assert result.success.all()
    assert_allclose(result.x.reshape(len(fits), -1), [p for p, _ in fits], rtol=1e-5, atol=1e-6)
    covariances = np.array([c for _, c in fits])
    assert_allclose(result.covariance().reshape(covariances.shape), covariances, rtol=1e-3)


def assert_as_fit(result, y, model=rise, **more):
    for k, row in enumerate(y):
        alone = fit(model, X, row, START, **more)
        assert result.success[k] and result.degrees_of_freedom()[k] == alone.degrees_of_freedom()
        assert_allclose(result.x[k], alone.x, rtol=1e-3, atol=1e-5)
        assert_allclose(result.cost[k], alone.cost, rtol=1e-3)
        assert_allclose(result.standard_errors()[k], alone.standard_errors(), rtol=3e-3, atol=1e-9)


@pytest.fixture
def together(monkeypatch):
    """Fails if any set is solved alone."""
    monkeypatch.setattr(Job, "_fit_alone", lambda *_: pytest.fail("a set left the kernel"))


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_cube_along_each_axis(together, axis):
    y, sigma = sets(2, 3), 0.03 + 0.01 * X
    result = fit_many(rise, X, np.moveaxis(y, -1, axis), START, sigma, True, axis)
    assert result.params["half"].shape == result.status.shape == result.cost.shape == (2, 3)
    assert_as_scipy(result, y, sigma=sigma, absolute_sigma=True)


def test_one_set_is_a_batch_with_no_axes():
    result = fit_many(rise, X, y := sets(), START)
    assert result.x.shape == (3,) and result.cost.shape == ()
    assert_as_scipy(result, y)
    assert_allclose(result.at(()).x, result.x, rtol=1e-5)


def test_sigma_for_each_set_and_for_each_entry(together):
    y, levels = sets(4), np.array([0.1, 0.2, 0.3, 0.4])
    unit = fit_many(rise, X, y, START, 1.0, True).standard_errors()
    for sigma in levels, levels[:, None], levels[:, None] * np.ones(18):
        errors = fit_many(rise, X, y, START, sigma, True).standard_errors()
        assert_allclose(errors, levels[:, None] * unit, rtol=1e-5)


def of_numbers(x, top, half, floor):
    return np.array([math.fabs(top) * each / (half + each) + floor for each in x])


def mixing(x, top, half, floor):
    return top * (x / (half + x)) / np.max(x / (half + x)) + floor


def mixing_far_from_the_start(x, top, half, floor):
    return rise(x, top, half, floor) + 0.3 * np.any(top > 4)


@pytest.mark.parametrize("model", [of_numbers, mixing])
def test_a_model_that_takes_no_columns_is_called_set_by_set(together, model):
    assert_as_scipy(fit_many(model, X, sets(5), START), sets(5), model)


def test_a_model_that_mixes_only_at_the_answers_is_caught():
    y = rise(X, np.array([[2.0], [6.0], [2.5]]), 1.0, 0.4)
    result = fit_many(mixing_far_from_the_start, X, y, START)
    assert_allclose(result.params["floor"], [0.4, 0.1, 0.4], atol=1e-6)


def test_a_given_jacobian_serves_a_model_that_is_called_set_by_set(together):
    calls = []

    def jac(x, top, half, floor):
        calls.append(1)
        return np.column_stack([x / (half + x), -top * x / (half + x) ** 2, np.ones(x.size)])

    assert_as_scipy(fit_many(of_numbers, X, sets(3), START, jac=jac), sets(3))
    assert len(calls) > 3


def test_jax_maps_the_model_over_the_sets(together):
    pytest.importorskip("jax")
    assert_as_scipy(fit_many(rise, X, sets(1), START, derivatives="jax"), sets(1))


def test_bounds_hold_in_some_sets_only(together):
    y = sets(12, floor=0.0)
    result = fit_many(rise, X, y, START, bounds={"floor": (0, None)})
    held = result.params["floor"] == 0
    assert 0 < held.sum() < 12 and not result.standard_errors("floor")[held].any()
    assert f"{held.sum()} of those have an error bar of zero" in str(result)
    for k, row in enumerate(y):
        model = (lambda x, top, half: rise(x, top, half, 0)) if held[k] else rise
        p, covariance = optimize.curve_fit(model, X, row, START[: 3 - held[k]], **TIGHT)
        assert_allclose(result.x[k, : p.size], p, rtol=1e-4, atol=1e-6)
        assert_allclose(result.covariance()[k, : p.size, : p.size], covariance, rtol=1e-3)


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint([1, 0, 1], 4, 4),
        NonlinearConstraint(lambda p: p["top"] + p["floor"], 4, 4),
        {
            "type": "eq",
            "fun": lambda p, total: math.log(p[0] + p[2]) - math.log(total),
            "args": [4],
        },
    ],
)
def test_an_equality_agrees_with_eliminating_a_parameter(together, constraint):
    y = np.random.default_rng(0).normal(rise(X, 3.5, np.array([[1.0], [2.0]]), 0.5), 0.05)
    result = fit_many(rise, X, y, START, constraints=constraint)
    for k, row in enumerate(y):
        p, covariance = optimize.curve_fit(lambda x, a, b: rise(x, a, b, 4 - a), X, row, **TIGHT)
        assert_allclose(result.x[k], [*p, 4 - p[0]], rtol=1e-5)
        assert_allclose(result.covariance()[k, :2, :2], covariance, rtol=1e-3)


def test_an_inequality_that_some_sets_break():
    y, rule = sets(5), {"type": "ineq", "fun": lambda p: 2.2 * p["half"] - p["top"]}
    result = fit_many(rise, X, y, START, constraints=rule)
    assert 0 < np.isclose(2.2 * result.params["half"], result.params["top"]).sum() < 5
    assert_as_fit(result, y, constraints=rule)


@pytest.mark.parametrize(
    "more",
    [
        {"fixed": {"floor": 0.4}},
        {"priors": {"floor": (0.3, 0.05)}, "sigma": 0.05, "absolute_sigma": True},
        {"priors": {"floor": (0.3, 0.05)}},
        {"loss": "soft_l1", "f_scale": 0.1},
        {"loss": "huber", "f_scale": 0.1, "priors": {"half": (1.5, 0.5)}},
    ],
    ids=lambda more: ",".join(more),
)
def test_the_keywords_of_fit(together, more):
    y = sets(3)
    y[1, 4] += 0.5
    assert_as_fit(fit_many(rise, X, y, START, **more), y, **more)


def test_counts_have_the_poisson_likelihood_and_fisher_information(together):
    y = np.random.default_rng(3).poisson(8 * sets(4)).astype(float)
    y[0, 3], y[1, 5] = 0, np.nan
    result = fit_many(rise, X, y, [25, 1.5, 1], loss="poisson", nan_policy="omit")
    for k, row in enumerate(y):
        x, counts, (top, half, _) = X[row >= 0], row[row >= 0], result.x[k]
        means = rise(x, *result.x[k])
        slopes = np.array([x / (half + x), -top * x / (half + x) ** 2, x**0])
        assert_allclose(slopes @ (counts / means - 1), 0, atol=1e-3)
        assert_allclose(result.covariance()[k], np.linalg.inv(slopes / means @ slopes.T), rtol=1e-3)
        deviance = means - counts + counts * np.log(np.maximum(counts, 1) / means)
        assert_allclose(result.cost[k], deviance.sum())


def test_complex_data(together):
    def impedance(w, series, parallel, time):
        return series + parallel / (1 + 1j * w * time)

    noise = np.random.default_rng(0).normal(0, 0.02, (3, 36)).view(complex)
    y = impedance(X, 2.0, np.array([[1.0], [2.0], [3.0]]), 0.5) + noise
    y[1, 2] = np.nan
    more = {"sigma": 0.01 + 0.01 * X, "nan_policy": "omit"}
    assert_as_fit(fit_many(impedance, X, y, START, **more), y, impedance, **more)


def test_starts_and_fixed_values_for_each_set(together):
    floors = np.array([[0.0, 10.0], [20.0, 30.0]])
    y = sets(2, 2, floor=0.0) + floors[..., None]
    expected = fit_many(rise, X, y - floors[..., None], START, fixed={"floor": 0}).x[..., :2]
    for p0 in {"top": y[..., -1] - floors, "half": 1}, np.full((2, 1, 2), [-1.0, 1.0]):
        result = fit_many(rise, X, y, p0, fixed={"floor": floors}, bounds={"top": (1, None)})
        assert_allclose(result.x, np.dstack([expected, floors]), rtol=1e-5)
    assert result.at((1, 0)).params["floor"] == 20


def test_no_start_at_all_in_large_units():
    y = 1e5 * sets(4)
    assert_allclose(
        fit_many(rise, 1e4 * X, y).x / [1e5, 1e4, 1e5], fit_many(rise, X, sets(4), START).x, 1e-4
    )


@pytest.mark.parametrize("mask", [lambda y: y, np.ma.masked_invalid])
def test_bad_sets_spoil_no_others(mask):
    def touchy(x, top, half, floor):
        if np.any(top > 50):
            raise RuntimeError("out of range")
        return rise(x, top, half, floor)

    y, p0 = sets(7), np.tile(START, (7, 1))
    y[0], y[1, 3], y[2], p0[3, 0], p0[4, 0] = np.nan, np.nan, 1.0, np.nan, 99
    result = fit_many(touchy, X, mask(y), p0, nan_policy="omit")
    assert result.status.tolist() == [-1, 1, 1, -1, -6, 1, 1]
    assert np.isnan(result.x[[0, 3, 4]]).all() and result.standard_errors("half")[2] == np.inf
    for k in 1, 5, 6:
        p, covariance = optimize.curve_fit(rise, X, y[k], START, nan_policy="omit", **TIGHT)
        assert_allclose(result.x[k], p, rtol=1e-5)
        assert_allclose(result.at(k).covariance(), covariance, rtol=1e-3)
    assert fit_many(touchy, X, mask(y), p0).status[1] == -1
    with pytest.raises(RuntimeError, match="out of range"):
        result.at(4)
    assert "2 had no usable data" in str(result) and "1 of those have an infinite" in str(result)


def test_a_gap_leaves_x_whole_for_a_model_that_sums():
    def summed(x, top, half, floor):
        return np.cumsum(rise(x, top, half, floor), axis=-1)

    y = summed(X, 2.0, 1.0, 0.5)[None].copy()
    y[0, 4] = np.nan
    result = fit_many(summed, X, y, START, nan_policy="omit")
    assert_allclose([result.x[0], result.at(0).x], [[2, 1, 0.5]] * 2, rtol=1e-7)


def test_a_gap_in_x_is_dropped_from_every_set():
    y, x = sets(2), np.where(np.arange(18) == 3, np.nan, X)
    expected = fit_many(rise, np.delete(X, 3), np.delete(y, 3, 1), START).x
    assert_array_equal(fit_many(rise, x, y, START, nan_policy="omit").x, expected)


def test_a_budget_is_for_each_set():
    result = fit_many(rise, X, sets(2), [30, 9, 4], maxiter=1)
    assert result.status.tolist() == [0, 0] and np.isnan(result.standard_errors()).all()
    assert (result.cost < 0.5 * ((rise(X, 30, 9, 4) - sets(2)) ** 2).sum(axis=1)).all()


def test_chunks_workers_and_a_bar_change_nothing(together, capsys):
    y = sets(70).astype(np.float32)
    kept, whole = y.copy(), fit_many(rise, X, y, START)
    with ThreadPoolExecutor(2) as pool:

        def pickling_map(function, chunks):
            return pool.map(pickle.loads(pickle.dumps(function)), chunks)

        spread = fit_many(rise, X, y[::-1], START, workers=pickling_map, progress=True)
    assert_allclose(spread.x[::-1], whole.x, rtol=1e-6)
    assert "70 of 70 sets" in capsys.readouterr().err
    assert_array_equal(y, kept)


def test_an_interrupt_keeps_the_sets_that_are_done():
    def stopping_map(function, chunks):
        yield function(chunks[0])
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        fit_many(rise, X, sets(4), START, workers=stopping_map)
    assert stop.value.result.status.tolist() == [1, -2, -2, -2]


def test_a_pickle_keeps_all_but_the_model():
    result = fit_many(lambda x, top, half, floor: rise(x, top, half, floor), X, sets(3), START)
    stored = pickle.loads(pickle.dumps(result))
    assert str(stored) == str(result) and "half" in str(copy.deepcopy(result).at(-1))
    assert_array_equal(stored.standard_errors(["top", 2]), result.standard_errors()[:, [0, 2]])
    with pytest.raises(ValueError, match="pickled result"):
        stored.at(0)
    with pytest.raises(IndexError, match="`index`"):
        result.at(3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"axis": 0}, "`axis`=0 of `y` has 4 observations. Another axis"),
        ({"axis": 2}, "`axis` must be"),
        ({"x": X[1:]}, "Check `x` and `axis`"),
        ({"x": X * np.nan}, "`x` must not contain"),
        ({"y": np.empty((0, 18))}, "`y` must not be empty"),
        ({"y": np.full((2, 18), np.nan), "nan_policy": "raise"}, "`y` contains nan"),
        ({"y": np.full((2, 18), np.inf), "check_finite": True}, "`y` must not contain"),
        ({"sigma": np.ones(5)}, "`sigma` has shape"),
        ({"sigma": 0}, "`sigma` has a zero"),
        ({"sigma": 1, "loss": "poisson"}, "leave out `sigma`"),
        ({"p0": np.ones((5, 3))}, "`p0` has shape"),
        ({"p0": {"top": np.ones(5)}}, r"`p0\['top'\]` has shape"),
        ({"p0": [np.ones(4), 1, 1]}, "use a dict"),
        ({"p0": {"tip": np.ones(4)}}, "`p0` names 'tip'"),
        ({"fixed": {"top": np.ones(5)}}, r"`fixed\['top'\]` has shape"),
        ({"bounds": (5, 6)}, "outside of provided bounds"),
        ({"workers": 0}, "`workers` must be"),
        ({"callback": print}, "takes no `callback`"),
        ({"x_sigma": np.ones(18)}, "takes no `x_sigma`"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_many(rise, **{"x": X, "y": sets(4), "p0": START} | change)


def test_the_gallerys_image_has_honest_errors(together):
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/image_cube.py"))
    cube, truth = example["observe"](32)
    result = fit_many(
        example["decay"], example["TIMES"], cube, [300, 2, 10], axis=0, loss="poisson"
    )
    assert_array_equal(result.success, ~np.isnan(cube[0]))
    scores = (result.params["lifetime"] - truth) / result.standard_errors("lifetime")
    assert abs(np.nanmean(scores)) < 0.15 and 0.9 < np.nanstd(scores) < 1.1


def test_a_sigma_in_other_units_is_converted():
    units = pytest.importorskip("astropy.units")
    y = rise(X, *START) + 0.05 * np.cos([5 * X, 7 * X])
    result = fit_many(rise, X, y * units.V, START, 50 * units.mV, True)
    covariance = optimize.curve_fit(rise, X, y[1], START, np.full(X.size, 0.05), True)[1]
    assert_allclose(result.covariance()[1], covariance, rtol=1e-3)
    with pytest.raises(ValueError, match="returns values in mV, but `y` is in V"):
        fit_many(lambda x, top: top * x * units.mV, X, y * units.V, [1])


def test_every_fixed_value_must_be_within_its_bounds():
    y, bounds = np.tile(rise(X, *START), (3, 1)), {"floor": (0, 1)}
    with pytest.raises(ValueError, match=r"fixed\['floor'\].*within its bounds"):
        fit_many(rise, X, y, START, bounds=bounds, fixed={"floor": [0.2, 0.3, 4]})


def test_a_table_of_starts_has_a_row_for_each_set():
    starts = pytest.importorskip("pandas").DataFrame({"half": [1, 2], "floor": 0, "top": [3, 4]})
    result = fit_many(rise, X, np.tile(rise(X, *START), (2, 1)), starts, maxiter=0)
    assert_allclose(result.x, [[3, 1, 0], [4, 2, 0]])
