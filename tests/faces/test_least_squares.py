import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lmec_scipy import least_squares

T = np.linspace(0, 3, 30)
Y = 2 * np.exp(-1.3 * T) + 0.5 + np.random.default_rng(0).normal(0, 0.05, T.size)
Y[[4, 17]] += 2.0
START = [1.0, 1.0, 0.0]
#: Losses that are not convex have other minima, so two solvers need agree only from here.
NEAR = [1.8, 1.1, 0.4]
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - Y


def decay_jac(p):
    fall = np.exp(-p[1] * T)
    return np.column_stack([fall, -p[0] * T * fall, np.ones(T.size)])


def cube_root_loss(z):
    """Not zero at zero."""
    return np.array([3 * (1 + z) ** (1 / 3), (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


def biweight_loss(z):
    """Flat beyond z = 1."""
    rest = np.maximum(1 - z, 0)
    return np.array([(1 - rest**3) / 3, rest**2, -2 * rest])


def test_signature_starts_with_scipys():
    theirs = list(inspect.signature(scipy.optimize.least_squares).parameters)
    assert list(inspect.signature(least_squares).parameters)[: len(theirs)] == theirs


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs", decay_jac])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", cube_root_loss])
def test_fields_agree_with_scipy(loss, jac):
    ours = least_squares(decay, NEAR, jac, loss=loss, f_scale=0.2)
    theirs = scipy.optimize.least_squares(decay, NEAR, decay_jac, loss=loss, f_scale=0.2, **TIGHT)
    assert ours.success and ours.status == 1 and set(theirs) <= set(ours)
    assert_allclose(ours.cost, theirs.cost, rtol=1e-9)
    assert_array_equal(ours.fun, decay(ours.x))
    for field in "x", "jac", "grad", "optimality", "active_mask":
        assert_allclose(ours[field], theirs[field], atol=1e-4)


def test_a_loss_that_ignores_outliers():
    arguments = {"loss": biweight_loss, "f_scale": 0.5}
    ours = least_squares(decay, NEAR, **arguments)
    theirs = scipy.optimize.least_squares(decay, NEAR, **arguments, **TIGHT)
    assert_allclose(ours.x, theirs.x, rtol=1e-5)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", cube_root_loss])
def test_a_loss_where_residuals_vanish(loss):
    result = least_squares(lambda x: [x[0] - 1, x[1] ** 2 - 4, 0.0], [1.0, 5.0], loss=loss)
    assert result.success
    assert_allclose(abs(result.x), [1, 2], rtol=1e-6)


@pytest.mark.parametrize(
    ("form", "kind", "solver"),
    [
        (np.asarray, np.ndarray, "sparse"),
        (sp.csc_matrix, sp.csr_array, "auto"),
        (sp.csc_matrix, sp.csr_array, "sparse"),
        (aslinearoperator, LinearOperator, "auto"),
    ],
)
def test_loss_constraint_and_fixed_variable_with_each_kind_of_jacobian(form, kind, solver):
    robust = {"loss": "soft_l1", "f_scale": 0.1}
    result = least_squares(
        decay,
        START,
        lambda p: form(decay_jac(p)),
        ([-9, 1.3, -9], [9, 1.3, 9]),
        constraints=LinearConstraint([1, 0, 1], 2.5, 2.5),
        linear_solver=solver,
        **robust,
    )
    a = scipy.optimize.least_squares(
        lambda a: decay([a[0], 1.3, 2.5 - a[0]]), 1.0, **robust, **TIGHT
    ).x[0]
    assert_allclose(result.x, [a, 1.3, 2.5 - a], rtol=1e-5)
    there = scipy.optimize.least_squares(decay, result.x, decay_jac, max_nfev=1, **robust)
    assert isinstance(result.jac, kind)
    assert_allclose(result.jac @ np.eye(3), there.jac, atol=1e-12)
    assert_allclose(result.grad, there.grad, atol=1e-12)


def test_constraint_fields():
    result = least_squares(lambda x: x - [3, 4], [1, 0], constraints=CIRCLE)
    assert_allclose(result.x, [0.6, 0.8], atol=1e-7)
    assert_allclose(result.v[0], [2], rtol=1e-6)
    assert_allclose(result.multipliers, [-2], rtol=1e-6)
    assert result.constr_violation < 1e-8 and result.optimality < 1e-6


def test_active_mask():
    result = least_squares(lambda x: x - [-3, 0.5, 3], np.zeros(3), bounds=Bounds(-1, 1))
    assert_array_equal(result.active_mask, [-1, 0, 1])


def test_equal_bounds_fix_variables_whatever_the_start():
    result = least_squares(lambda x: x - [3, 4, 5], np.zeros(3), bounds=([-9, 1, -9], [9, 1, 9]))
    assert_allclose(result.x, [3, 1, 5])
    assert_allclose(result.jac, np.diag([1, 0, 1]), atol=1e-7)
    everything = least_squares(lambda x: x - [3, 4, 5], np.zeros(3), bounds=(1, 1))
    assert everything.success and everything.cost == 14.5
    assert_array_equal(everything.covariance(), np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("x0", "pairs"),
    [
        ([1], [(0, 2)]),
        ([1, 1, 1], [(0, 2)] * 3),
        ([1, 1], [(0, 2), (0, 2)]),
        ([1, 1], [(0, None), (0, 2)]),
        ([1, 6], [(0, 5), (0, 10)]),
        ([1, 1], [(0, 5), (-1, 2)]),
    ],
)
def test_pairs_of_bounds_are_explained(x0, pairs):
    with pytest.raises(ValueError, match=r"not the list of \(low, high\) pairs"):
        least_squares(lambda x: x, x0, bounds=pairs)


@pytest.mark.parametrize("budget", [1, 2, 4])
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_max_nfev_leaves_differences_out(budget, loss):
    calls = []
    given = least_squares(
        lambda p: calls.append(p) or decay(p), START, decay_jac, loss=loss, max_nfev=budget
    )
    differenced = least_squares(decay, START, loss=loss, max_nfev=budget)
    assert len(calls) == given.nfev == differenced.nfev == budget
    assert differenced.status == 0 and not differenced.success
    assert "max_nfev" in differenced.message


def test_infeasible_has_a_negative_status():
    impossible = NonlinearConstraint(lambda x: x @ x, -1, -1)
    result = least_squares(lambda x: x - 1, [1.0, 2.0], constraints=impossible)
    assert result.status == -3 and not result.success


def test_callbacks():
    states, points = [], []

    def stop_at_two(intermediate_result):
        states.append(intermediate_result)
        if intermediate_result.nit == 2:
            raise StopIteration

    assert least_squares(decay, START, loss="huber", callback=stop_at_two).status == -2
    assert len(states) == 2
    assert_array_equal(states[1].fun, decay(states[1].x))
    result = least_squares(decay, START, callback=lambda x: points.append(x) or True)
    assert result.success
    assert_array_equal(points[-1], result.x)


def test_args_kwargs_sparsity_and_workers():
    def shifted(x, a, *, b):
        return x**2 - a - b

    with ThreadPoolExecutor(2) as pool:
        result = least_squares(
            shifted, np.ones(5), jac_sparsity=np.eye(5), args=[1], kwargs={"b": 3}, workers=pool.map
        )
    assert_allclose(result.x, 2)
    assert_allclose(result.jac.toarray(), 4 * np.eye(5), atol=1e-6)


def test_verbose(capsys):
    lines = []
    for verbose in range(3):
        result = least_squares(decay, START, verbose=verbose)
        lines.append(capsys.readouterr().out.count("\n"))
    assert lines[0] == 0 < lines[1] < lines[2] - result.nit


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_a_pickled_result_gives_errors_and_a_warm_start(form):
    problem = {"jac": lambda p: form(decay_jac(p)), "constraints": CIRCLE}
    result = least_squares(decay, START, **problem)
    errors = result.standard_errors()
    copy = pickle.loads(pickle.dumps(result))
    assert_allclose(copy.standard_errors(), errors)
    assert "cost" in repr(copy) and "_linearisation" not in repr(copy)
    again = least_squares(decay, copy.x, warm_start=copy, **problem)
    assert again.success and again.nit < result.nit


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"constraint": CIRCLE}, TypeError, "Did you mean 'constraints'"),
        ({"max_iter": 3}, TypeError, "Did you mean 'maxiter'"),
        ({"jac": "4-point"}, ValueError, "`jac`"),
        ({"method": "newton"}, ValueError, "`method`"),
        ({"tr_solver": "best"}, ValueError, "`tr_solver`"),
        ({"tr_options": {"tol": 1}}, TypeError, "`tr_options`"),
        ({"loss": "hinge"}, ValueError, "`loss`"),
        ({"loss": np.log1p}, ValueError, "`loss` returned shape"),
        ({"loss": lambda z: [-z, 0 * z - 1, 0 * z]}, ValueError, "smallest at zero"),
        ({"loss": "huber", "f_scale": 0}, ValueError, "`f_scale`"),
        ({"max_nfev": 0}, ValueError, "`max_nfev`"),
        ({"verbose": 5}, ValueError, "`verbose`"),
        ({"ftol": None, "xtol": None, "gtol": None}, ValueError, "all None"),
        ({"bounds": (2, 3)}, ValueError, r"x0\[0\] is 1.0"),
        ({"fun": lambda p: decay(p)[:, None] - Y}, ValueError, r"shape \(30, 30\)"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        least_squares(**{"fun": decay, "x0": START, **arguments})
