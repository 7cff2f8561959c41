"""What SciPy's callers rely on beyond the answer: odd input, failures, words and warnings."""

import pickle
import re
import warnings

import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose, assert_array_equal
from solving import Recorded, eq, ineq
from spellings import unused

from lmec_scipy import SumOfSquares, patch_scipy

TARGET = np.array([3.0, 4.0])
T = np.linspace(0.5, 4, 12)
Y = 3 * T / (1.5 + T) - 0.4 + 0.03 * np.cos(7 * T)

each_method = pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])


def cost(x):
    return np.sum((x - TARGET) ** 2)


def slsqp(fun=cost, x0=(0.5, 0.1), **keywords):
    return so.minimize(fun, x0, **{"method": "SLSQP", **keywords})


def saturation(t, top, half, floor):
    return top * t / (half + t) + floor


def both(program):
    """Its value with SciPy, and under the swap."""
    expected = program()
    with patch_scipy():
        return expected, program()


@pytest.fixture
def swapped():
    with patch_scipy():
        yield


# minimize


@each_method
def test_the_iteration_limit_returns_the_last_point(swapped, method):
    """The start is feasible, and the steps along the circle are not."""
    seen, circle = [], eq(lambda x: x @ x - 1)
    keywords = {"constraints": circle, "callback": lambda x, *_: seen.append(x)}
    result = slsqp(x0=[1, 0], method=method, options={"maxiter": 2}, **keywords)
    assert_array_equal(result.x, seen[-1])
    assert (result.nit, result.fun) == (2, cost(result.x)) and result.fun < cost([1, 0])


@each_method
def test_a_callback_is_called_even_if_the_start_is_the_answer(swapped, method):
    seen = []
    result = slsqp(x0=TARGET, method=method, callback=lambda x, *_: seen.append(x))
    assert result.success and len(seen) == result.nit > 0


@each_method
@pytest.mark.parametrize(
    "keywords",
    [
        {"x0": [np.nan, 1]},
        {"fun": lambda x: np.inf},
        {"jac": lambda x: [np.nan, 0]},
        {"constraints": ineq(lambda x: np.nan)},
        {"constraints": so.LinearConstraint([1, 1], 2, 1), "bounds": [(0, 1)] * 2},
    ],
)
def test_a_run_that_cannot_start_is_a_failed_result(method, keywords):
    fields = set(slsqp(method=method))
    with patch_scipy():
        result = slsqp(method=method, **keywords)
    assert not result.success and fields <= set(result) and "success: False" in str(result)


@pytest.mark.parametrize(("method", "name"), [("SLSQP", "ftol"), ("trust-constr", "gtol")])
def test_a_tight_tolerance_bounds_the_violation(swapped, method, name):
    """With a Jacobian that is too steep, the violation falls only linearly."""
    circle = eq(lambda x: x @ x - 1, jac=lambda x: 2.8 * x)
    result = slsqp(method=method, constraints=circle, options={name: 1e-13})
    assert result.success and abs(result.x @ result.x - 1) <= 1e-13


def test_slsqps_warnings_come_from_where_filters_look_for_them(swapped):
    mixed = so.LinearConstraint(np.eye(2), [1, 0], [1, 9])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "Method SLSQP", module=__name__)
        warnings.filterwarnings("always", "Equality and inequality", module="scipy.optimize")
        slsqp(constraints=mixed, hess=unused)
    assert len(caught) == 2


def test_what_slsqp_ignores_is_ignored_with_its_warnings():
    def program():
        disc = so.NonlinearConstraint(
            lambda x: x @ x, -np.inf, 1, finite_diff_jac_sparsity=[[1, 0]]
        )
        options = {"max_time": 0, "gtol": 1e9, "finite_diff_rel_step": 10.0}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            x = slsqp(constraints=disc, hessp=unused, options=options).x
        assert_allclose(x, [0.6, 0.8], atol=1e-4)
        return {(each.category, str(each.message)) for each in caught}

    expected, found = both(program)
    assert found == expected


@pytest.mark.filterwarnings("ignore:Casting complex")
@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": so.Bounds([np.nan, 0], [1, np.nan])},
        {"x0": [np.inf, 0], "bounds": [(0, 1), (None, None)]},
        {"fun": lambda x: cost(x) + 0j, "constraints": ineq(lambda x: 1 - x[0])},
        {"jac": lambda x: [*2 * (x - TARGET), 0], "constraints": ineq(lambda x: 1 - x[0])},
        {"constraints": eq(lambda x: x.sum() - 5, jac=lambda x: 1.0), "bounds": [(0, 1), (0, 9)]},
        {"constraints": ineq(lambda x: [1, 9] - x, jac=lambda x: [-1, 0])},
        {"bounds": [(0, 1), (0, 9)], "options": {"ftol": -1e-9, "eps": 0}},
    ],
)
def test_odd_input_that_slsqp_takes(swapped, keywords):
    result = slsqp(**keywords)
    assert result.success
    assert_allclose(result.x, [1, 4], atol=1e-5)


def test_a_hessian_of_the_wrong_shape_is_learned_instead(swapped):
    circle = so.NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x, lambda x, v: 2 * v * x)
    result = slsqp(method="trust-constr", constraints=circle)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=1e-6)


def test_the_callers_own_hessian_update_learns(swapped):
    update = so.SR1()
    slsqp(lambda x: np.cosh(x[0] - 1), [2.0], method="trust-constr", hess=update)
    assert_allclose(update.get_matrix(), 1, rtol=0.05)


@pytest.mark.parametrize("jac", ["2-point", lambda x: [x[1], x[0]]])
def test_trust_constr_differentiates_along_a_fixed_variable(swapped, jac):
    """At (1, 2): 2 (x - (3, 4)) + v (2, 1) + (w, 0) = 0 gives v = 4 and w = -4."""
    product = so.NonlinearConstraint(np.prod, -np.inf, 2, jac)
    result = slsqp(method="trust-constr", constraints=product, bounds=[(1, 1), (0, 9)])
    found = [result.jac[0][0], result.grad, result.v[1], result.lagrangian_grad]
    assert_allclose(found, [[2, 1], [-4, -4], [-4, 0], [0, 0]], atol=1e-6)


def test_no_difference_crosses_a_bound_that_is_kept(swapped):
    fun, row = Recorded(cost), Recorded(np.sum)
    box = so.Bounds([0.5, 0], [0.5, 9], keep_feasible=True)
    result = slsqp(fun, method="trust-constr", bounds=box, constraints=ineq(row))
    assert result.success and np.isfinite(result.optimality)
    assert {*fun.points[:, 0], *row.points[:, 0]} == {0.5}


def test_a_sum_of_squares_and_its_hessian_get_the_arguments(swapped):
    hessian = Recorded(lambda x, target: np.eye(2))
    result = slsqp(SumOfSquares(np.subtract), args=(TARGET,), method="trust-constr", hess=hessian)
    assert result.x == pytest.approx(TARGET) and len(hessian.points) == result.nhev > 0


def test_a_constraint_that_runs_the_model_leaves_it_at_the_answer(swapped):
    disc = Recorded(lambda x: 1 - x @ x)
    assert_array_equal(slsqp(constraints=ineq(disc)).x, disc.points[-1])


@pytest.mark.parametrize("options", [{}, {"maxiter": 1}])
def test_slsqp_says_and_prints_its_own_words(options, capsys):
    def program():
        result = slsqp(so.rosen, options={"disp": True, "iprint": 2, **options})
        lines = capsys.readouterr().out.splitlines()
        return result.message, lines[0], lines[-5], [line.split(":")[0] for line in lines[-4:]]

    expected, found = both(program)
    assert found == expected


# Fits


def test_the_covariance_at_a_bound_ignores_the_bound():
    expected, found = both(lambda: so.curve_fit(saturation, T, Y, bounds=(0, 9)))
    assert found[0][2] < 1e-12
    assert_allclose(found[1], expected[1], rtol=1e-3)


@pytest.mark.parametrize("start", [0, 1])
def test_trf_stays_strictly_inside_its_bounds(swapped, start):
    fun = Recorded(lambda x: x - [-1, 5])
    result = so.least_squares(fun, [start, 2], bounds=(0, 2))
    assert ((fun.points > 0) & (fun.points < 2)).all() and np.isfinite(result.x**-3).all()
    assert_allclose([result.x, result.active_mask], [[0, 2], [-1, 1]], atol=1e-12)


@pytest.mark.parametrize("method", ["trf", "lm"])
def test_the_last_call_of_a_fits_model_is_at_the_answer(swapped, method):
    fun = Recorded(lambda p: saturation(T, *p) - Y)
    assert_array_equal(so.least_squares(fun, [1, 1, 1], method=method).x, fun.points[-1])


@pytest.mark.parametrize("model", [lambda t, a, b: a * t, lambda t, a, b: np.nan * t])
def test_a_covariance_that_minpack_cannot_estimate(model):
    def program():
        with pytest.warns(so.OptimizeWarning, match="^Covariance of the parameters") as caught:
            answer = so.curve_fit(model, T, Y)
        return np.vstack(answer), [each.filename for each in caught]

    (expected, _), (found, places) = both(program)
    assert_allclose(found, expected, rtol=1e-6)
    assert places == [__file__]


@pytest.mark.parametrize("method", ["trf", "lm"])
@pytest.mark.parametrize("verbose", [0, 1, 2])
def test_a_fit_prints_under_scipys_headings(method, verbose, capsys):
    def program():
        so.least_squares(lambda x: x - TARGET, [1, 2], method=method, verbose=verbose)
        return re.findall("Iteration|Total nfev|initial cost .*?,", capsys.readouterr().out)

    expected, found = both(program)
    assert found == expected


def test_a_fit_with_no_start_finds_a_peak_that_ones_cannot_see(swapped):
    def peak(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    t = np.linspace(400, 700, 40)
    found, _ = so.curve_fit(peak, t, peak(t, 90, 520, 30))
    assert_allclose(np.abs(found), [90, 520, 30], rtol=1e-6)


def test_labels_are_ignored_as_in_scipy(swapped):
    pd = pytest.importorskip("pandas")
    start = pd.Series({"floor": 3.0, "half": 1.5, "top": -0.4})
    seen = []

    def model(t, top, half, floor):
        seen.append([top, half, floor])
        return saturation(t, top, half, floor)

    so.curve_fit(model, T, Y, start)
    assert seen[0] == start.tolist()


def test_one_large_number_refuses_a_point(swapped):
    """The first step of Gauss and Newton from 9 ends at -3."""
    result = so.least_squares(lambda x: 1e10 if x[0] <= 0 else np.sqrt(x) - [0.9, 1.1], 9.0)
    assert result.success and result.x == pytest.approx(1)


@pytest.mark.parametrize("function", ["minimize", "least_squares"])
def test_workers_can_unpickle_the_model(swapped, function):
    sent = []

    def remote(fun, points):
        sent.append(pickle.dumps(fun))
        return list(map(pickle.loads(sent[-1]), points))

    if function == "minimize":
        result = slsqp(options={"workers": remote})
    else:
        result = so.least_squares(np.subtract, [0, 0], args=[TARGET], workers=remote)
    assert sent and result.x == pytest.approx(TARGET)


def test_nothing_to_fit_is_a_success(swapped):
    result = so.least_squares(lambda x: np.empty(0), [2.0])
    assert (result.success, result.x, result.cost, result.jac.shape) == (True, 2, 0, (0, 1))


def test_lmecs_own_keywords_select_its_own_functions(swapped):
    through = eq(lambda p: p[0] - 1)
    assert_allclose(so.least_squares(lambda x: x - TARGET, [0, 0], constraints=through).x, [1, 4])
    _, covariance = so.curve_fit(saturation, T, Y, constraints=through)
    assert_allclose(covariance[0], 0, atol=1e-12)


# Errors


@pytest.mark.parametrize(
    "program",
    [
        lambda: slsqp(lambda x: x),
        lambda: slsqp(x0=np.zeros((2, 2))),
        lambda: slsqp(bounds=[(1, 0)] * 2),
        lambda: slsqp(bounds=iter([(0, 1)] * 3)),
        lambda: slsqp(constraints={"fun": sum}),
        lambda: slsqp(method="trust-constr", options={"colour": 1e-6}),
        lambda: slsqp(method="trust-constr", hess="2-point"),
        lambda: slsqp(method="trust-constr", bounds=so.Bounds(1, 2, keep_feasible=True)),
        lambda: so.least_squares(lambda x: x + np.inf, [1.0]),
        lambda: so.least_squares(lambda x: x, [1.0], bounds=(2, 3)),
        lambda: so.least_squares(lambda x: x, [1.0], bounds=(2, 1)),
        lambda: so.least_squares(lambda x: x[0], [1.0, 2.0], method="lm"),
        lambda: so.curve_fit(saturation, T[:2], Y[:2]),
        lambda: so.curve_fit(saturation, T, Y + np.nan),
        lambda: so.curve_fit(saturation, T, Y, sigma=-np.eye(T.size)),
        lambda: so.curve_fit(saturation, T, Y, colour="red"),
        lambda: so.curve_fit(saturation, T, Y, [9, 9, 9], maxfev=2),
        lambda: so.curve_fit(saturation, T, Y, [9, 9, 9], method="dogbox", maxfev=2),
    ],
)
def test_an_error_has_scipys_type_and_words(program):
    with pytest.raises((ValueError, TypeError, KeyError, RuntimeError)) as expected:
        program()
    with patch_scipy(), pytest.raises(expected.type, match=f"^{re.escape(str(expected.value))}$"):
        program()


def test_the_models_own_error_is_raised_at_once(swapped):
    model = Recorded(lambda x: int("no number"))
    with pytest.raises(ValueError, match="no number"):
        slsqp(model)
    assert len(model.points) == 1


# What only lmec takes


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": ([0, 1.5, -9], [9, 1.5, 9])},
        {"bounds": {"half": (1.5, 1.5)}},
        {"bounds": {"half": (1.5, 1.5)}, "p0": {"top": 2}, "maxiter": 50},
    ],
)
def test_a_parameter_can_be_fixed(swapped, keywords):
    top, floor = np.polyfit(T / (1.5 + T), Y, 1)
    assert_allclose(so.curve_fit(saturation, T, Y, **keywords)[0], [top, 1.5, floor], rtol=1e-6)


def test_lmecs_options_count_where_scipy_has_no_such_keyword(swapped):
    assert so.least_squares(lambda p: saturation(T, *p) - Y, [9, 9, 9], maxiter=1).nit == 1
    assert slsqp(so.rosen, method="trust-constr", options={"maxfev": 9}).status == 0
    with pytest.raises(TypeError, match="unexpected keyword argument 'colour'"):
        so.least_squares(lambda p: p, [1.0], colour="red")
