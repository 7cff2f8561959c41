"""Numbers, matrices, return values and callbacks as users write them."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, minimize
from solving import each_backend

from lmec_scipy import Status, curve_fit, least_squares, lmec

TARGET = np.array([1.0, 2.0, 6.0])
GAP = np.ma.array([1.0, 1.0, 1.0], mask=[0, 1, 0])


def offset(x):
    return x - TARGET


def solve(fun=offset, x0=(0.0, 0.0, 0.0), **keywords):
    return minimize(fun, x0, method=lmec, **keywords)


@pytest.mark.parametrize(
    "arguments",
    [
        {"x0": GAP},
        {"bounds": [(np.ma.masked, 1)] * 3},
        {"constraints": NonlinearConstraint(offset, -GAP, 9)},
        {"constraints": {"type": "ineq", "fun": lambda x: x + GAP}},
        {"x_scale": GAP},
        {"fun": lambda x: x - GAP},
        {"fun": lambda x: [x[0], None]},
        {"jac": lambda x: [GAP, GAP, GAP]},
    ],
)
def test_a_gap_in_any_argument_or_value_is_named(arguments):
    with pytest.raises(ValueError, match="masked"):
        lmec(**{"fun": offset, "x0": np.zeros(3), **arguments})


@pytest.mark.parametrize(
    ("outside", "backend"),
    [(np.inf, "sparse"), (np.nan, "matrix-free")]
    + [(each, "dense") for each in (np.inf, np.nan, [np.inf], np.float32("inf"), np.ma.masked)],
)
def test_one_value_outside_the_domain_rejects_the_point(outside, backend):
    def roots(x):
        return np.sqrt(x) - [0.1, 0.2] if (x > 0).all() else outside

    options = {"linear_solver": backend}
    assert_allclose(solve(roots, [9, 9], options=options).x, [0.01, 0.04], atol=1e-6)
    rows = NonlinearConstraint(roots, 0, 0)
    assert_allclose(solve(np.sum, [9, 9], constraints=rows, options=options).x, [0.01, 0.04], 1e-4)


def test_one_infinity_at_a_start_on_a_bound():
    result = least_squares(lambda x: np.log(x / [1, 4]) if x > 0 else np.inf, 0.0, bounds=(0, 9))
    assert_allclose(result.x, 2, rtol=1e-5)


def test_a_column_less_a_row_is_noticed_and_a_square_matrix_is_not():
    y, sigma = np.cos(np.arange(40.0)), np.arange(1.0, 41)
    with pytest.warns(OptimizeWarning, match=r"`fun` returned shape \(40, 40\)"):
        solve(lambda p: (p[0] * y[:, None] ** 2 - y) / sigma, [1.0])
    with pytest.warns(OptimizeWarning, match=r"constraint returned shape \(3, 3\)"):
        solve(constraints={"type": "ineq", "fun": lambda x: x[:, None] + TARGET})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solve(lambda x: x.reshape(3, 3) - np.diag(TARGET), np.zeros(9))


@pytest.mark.parametrize("number", [np.array, np.longdouble, np.float32, "jax"])
def test_scalars_of_any_library_are_numbers(number):
    number = pytest.importorskip("jax.numpy").asarray if number == "jax" else number
    options = {"maxiter": number(50), "max_time": number(99), "verbose": number(0)}
    result = solve(tol=number(1e-7), bounds=[(number(0), number(5))] * 3, options=options)
    assert_allclose(result.x, [1, 2, 5], atol=1e-5)
    amounts = {"ftol": 1e-9, "gtol": 1e-7, "max_nfev": 99, "f_scale": 2, "diff_step": 1e-6}
    keywords = {name: number(value) for name, value in amounts.items()}
    assert_allclose(least_squares(offset, [0, 0, 0], loss="huber", **keywords).x, TARGET, atol=1e-5)
    popt, _ = curve_fit(lambda x, a: a * x, [1, 2], [3, 6.1], number(1), maxfev=number(99))
    assert_allclose(popt, 3.04, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize(("kind", "dtype"), [("array", np.longdouble), ("matrix", np.int8)])
@each_backend
def test_every_sparse_format_and_type(form, kind, dtype, backend):
    def sparse(rows, dtype=dtype):
        return getattr(sp, f"{form}_{kind}")(np.atleast_2d(rows).astype(dtype))

    total, options = LinearConstraint(sparse([1, 1, 1]), 6, 6), {"linear_solver": backend}
    fit = least_squares(
        offset, [0, 0, 0], lambda x: sparse(np.eye(3)), constraints=total, **options
    )
    assert_allclose([fit.x, fit.standard_errors()], [TARGET - 1, np.full(3, 2**0.5)], atol=1e-5)
    scalar = solve(
        lambda x: (x[0] - 3) ** 2,
        [0.0],
        jac=lambda x: sparse(2 * (x - 3), np.longdouble),
        hess=lambda x: sparse(2),
        options=options,
    )
    assert_allclose(scalar.x, 3, atol=1e-5)


@pytest.mark.parametrize("answer", [1, "stop", np.array([True]), np.float64(2)])
def test_any_true_answer_to_the_state_stops(answer):
    assert solve(callback=lambda x, info: answer).status == Status.CALLBACK
    assert least_squares(offset, [0, 0, 0], callback=lambda x, info: answer).status == -2


@pytest.mark.parametrize("answer", [None, 0, np.array(False), TARGET])
def test_other_answers_do_not(answer):
    assert solve(callback=lambda x, info: answer).success


def test_an_optional_second_parameter_gets_the_state_unless_it_binds_something():
    seen = []
    solve(callback=lambda x, info=None, quiet=True: seen.append(info.nit))
    solve(callback=lambda x, log=seen: log.append("mine"))
    assert seen[0] == 1 and seen[-1] == "mine"


def test_annotations_that_cannot_be_resolved():
    """From Python 3.14 they are evaluated late, so such a function can exist."""
    source = "def model(x: Missing, a: Missing): return a * x\ndef watch(xk: Missing): pass"
    made = {}
    try:
        exec(source, made)
    except NameError:
        pytest.skip("this Python evaluates annotations at once")
    popt, _ = curve_fit(made["model"], [1, 2], [2, 4.1], callback=made["watch"])
    assert_allclose(popt, 2.04, rtol=1e-5)
