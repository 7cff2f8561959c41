"""check_derivatives passes right derivatives, and names the entry of a planted mistake."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, rosen, rosen_der
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from lmec_scipy import check_derivatives


def chain(x):
    return np.sin(x[:-1]) * x[1:]


def chain_jac(x):
    bands = [np.cos(x[:-1]) * x[1:], np.sin(x[:-1])]
    return sparse.csr_array(sparse.diags(bands, [0, 1], shape=(x.size - 1, x.size)))


def spoilt(matrix, row, column):
    return matrix + sparse.csr_array(([0.01], ([row], [column])), shape=matrix.shape)


@pytest.mark.parametrize("kind", [sparse.csr_array.toarray, sparse.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("n", [8, 300])
def test_every_kind_of_jacobian(kind, n):
    x = np.linspace(-1, 2, n)
    assert check_derivatives(chain, lambda x: kind(chain_jac(x)), x)
    check = check_derivatives(chain, kind(spoilt(chain_jac(x), 2, 6)), x)
    assert not check and (check.row, check.column) == (2, 6)
    assert (check.given, check.expected) == pytest.approx((0.01, 0))
    assert "row 2, column 6" in str(check)


@pytest.mark.parametrize("n", [1, 5, 2000])
def test_gradients(n):
    x = np.linspace(0.5, 1.5, n + 1)
    gradient = rosen_der(x)
    assert check_derivatives(rosen, gradient, x)
    assert check_derivatives(rosen, rosen_der, np.ones(n + 1))  # all zero at the minimum
    gradient[n // 3] *= -1
    assert check_derivatives(rosen, gradient, x).column == n // 3


def test_a_large_problem_takes_few_evaluations():
    calls = []
    x = np.linspace(-1, 2, 50_000)
    assert check_derivatives(lambda x: calls.append(1) or chain(x), chain_jac, x)
    assert len(calls) < 80


def test_the_adjoint_is_tested():
    x = np.linspace(1, 2, 500)
    matrix = chain_jac(x)
    wrong = LinearOperator(matrix.shape, matrix.dot, spoilt(matrix, 41, 300).T.dot)
    check = check_derivatives(chain, wrong, x)
    assert not check and (check.row, check.column) == (41, 300) and "adjoint" in str(check)
    missing = check_derivatives(chain, LinearOperator(matrix.shape, matrix.dot), x)
    assert not missing and "rmatvec" in str(missing)


@pytest.mark.parametrize("n", [6, 200])
def test_bounds_and_fixed_variables(n):
    x = np.linspace(1, 2, n)
    lower, upper = x - np.arange(n) % 2, x + np.arange(n) % 3

    def fenced(point):
        assert np.all((lower <= point) & (point <= upper))
        return chain(point)

    assert check_derivatives(fenced, spoilt(chain_jac(x), 3, 0), x, bounds=(lower, upper))
    check = check_derivatives(fenced, spoilt(chain_jac(x), 3, 1), x, bounds=Bounds(lower, upper))
    assert check.column == 1


def test_a_short_step_that_meets_a_stair_raises_no_false_alarm():
    for x in np.random.default_rng(0).uniform(1, 2, (3, 30)):
        assert check_derivatives(lambda x: chain(x).round(4), chain_jac(x), x)


@pytest.mark.parametrize("n", [6, 200])
def test_noise_and_units_raise_no_false_alarm(n):
    x, units = np.linspace(1, 2, n), np.logspace(-8, 6, n)
    matrix = chain_jac(x)
    assert check_derivatives(lambda x: chain(x.astype(np.float32)), matrix, x)
    assert check_derivatives(lambda x: np.round(chain(x), 6), matrix, x)
    assert check_derivatives(lambda x: chain(x / units), matrix.multiply(1 / units), x * units)
    assert not check_derivatives(lambda x: np.round(chain(x), 6), -matrix, x)


def test_arguments_are_passed_and_x_is_left_alone():
    def fun(x, a, *, b):
        x *= a * b
        return x

    x = np.array([1.0, 2.0])
    assert check_derivatives(fun, lambda x, a, b: a * b * np.eye(2), x, args=2, kwargs={"b": 3})
    assert x.tolist() == [1, 2]


def test_values_that_are_not_finite_are_named():
    check = check_derivatives(np.square, [[2, 0], [np.nan, 4]], [1, 2])
    assert not check and (check.row, check.column) == (1, 0)
    check = check_derivatives(lambda x: 0.0 if x[0] == 1 else np.nan, [0.0], [1])
    assert not check and "cannot be checked" in str(check)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"jac": np.ones((3, 2))}, "shape"),
        ({"jac": "2-point"}, "`jac`"),
        ({"x": [1, np.nan, 3]}, "`x`"),
        ({"bounds": (0, 1)}, "within the bounds"),
        ({"bounds": [(0, 5)] * 3}, "pair"),
        ({"fun": lambda x: np.nan}, "finite"),
        ({"rtol": -1}, "rtol"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        check_derivatives(**{"fun": chain, "jac": chain_jac, "x": [1, 2, 3], **change})
