import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems.scalable import lorenz
from lmec_scipy import curve_fit, least_squares
from lmec_scipy._inference.covariance import Covariance
from lmec_scipy._inference.covariance_dense import DenseInverse
from lmec_scipy._inference.covariance_sparse import SparseInverse
from lmec_scipy._inference.jacobians import condensed
from lmec_scipy._inference.sparse_lu import PivotedLU

#: Sizes that take the dense algebra and the sparse.
SIZES = 12, 540


def chain(n):
    """Banded observations of all but the last variable, which the rows tie to the others."""
    random = np.random.default_rng(n)
    band = sp.diags([random.uniform(2, 3, n - 1), random.uniform(-1, 1, n - 1)], [0, 1], (n - 1, n))
    seen = sp.diags(np.r_[np.ones(n - 1), 0])
    fit = sp.csr_array(sp.vstack([band, sp.eye(n - 1, n)]) @ seen)
    rows = (sp.eye(n // 3, n) - 2 * sp.eye(n // 3, n, 1)).toarray()
    rows[:, -1] = 1.0
    return fit, sp.csr_array(rows), random.normal(size=fit.shape[0])


def linear_fit(fit, rows, data, form=sp.csr_array, **options):
    constraint = NonlinearConstraint(lambda x: rows @ x, 0, 0, jac=lambda x: form(rows))
    options = {"jac": lambda x: form(fit), "constraints": constraint, **options}
    result = least_squares(lambda x: fit @ x - data, np.zeros(fit.shape[1]), **options)
    assert result.success
    return result


def textbook(fit, rows, data):
    basis = null_space(rows.toarray())
    _, (squares,), rank, _ = np.linalg.lstsq(fit @ basis, data, rcond=None)
    root = basis @ np.linalg.pinv(fit @ basis)
    return root @ root.T * squares / (data.size - rank)


@pytest.mark.parametrize(
    ("n", "form"),
    [(12, lambda m: m.toarray()), (12, aslinearoperator), *((n, sp.csr_array) for n in SIZES)],
)
def test_agrees_with_the_textbook(n, form):
    result, expected = linear_fit(*chain(n), form), textbook(*chain(n))
    chosen = [-1, 0, 5, 0]
    assert_allclose(result.covariance(chosen), expected[np.ix_(chosen, chosen)], atol=1e-9)
    assert_allclose(result.standard_errors(), np.sqrt(expected.diagonal()), rtol=1e-6)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("differenced", [False, True])
def test_redundant_rows_cost_no_degree_of_freedom(n, differenced):
    fit, rows, data = chain(n)
    more = sp.csr_array(sp.vstack([rows, rows[[0, 1]] / 3 + rows[[2, 3]] / 7]))
    options = {"constraints": NonlinearConstraint(lambda x: more @ x, 0, 0)} if differenced else {}
    result = linear_fit(fit, more, data, **options)
    assert result.degrees_of_freedom() == data.size - n + rows.shape[0]
    expected = np.sqrt(textbook(fit, rows, data).diagonal())
    assert_allclose(result.standard_errors([0, 2, -1]), expected[[0, 2, -1]], rtol=1e-5)


@pytest.mark.parametrize("n", SIZES)
def test_units_do_not_matter(n):
    fit, rows, data = chain(n)
    random = np.random.default_rng(0)
    units, row_units = (10 ** random.uniform(-9, 9, size) for size in (n, rows.shape[0]))
    scaled = 1e-6 * fit @ sp.diags(units), sp.diags(row_units) @ rows @ sp.diags(units), 1e-6 * data
    result = linear_fit(*scaled, x_scale=1 / units)
    expected = np.sqrt(textbook(fit, rows, data).diagonal())
    assert_allclose(result.standard_errors() * units, expected, rtol=1e-5)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("differenced", [False, True])
def test_only_undetermined_parameters_are_infinite(n, differenced):
    """One new variable doubles x[n - 2], and another is in nothing."""
    fit, rows, data = chain(n)
    wider = sp.csr_array(sp.hstack([fit, fit[:, [n - 2]] / 3, sp.csr_array((data.size, 1))]))
    padded = sp.csr_array(sp.hstack([rows, sp.csr_array((rows.shape[0], 2))]))
    options = {"jac": "2-point", "jac_sparsity": wider} if differenced else {}
    result = linear_fit(wider, padded, data, **options)
    with pytest.warns(OptimizeWarning, match=rf"determine x\[{n - 2}\], x\[{n}\], x\[{n + 1}\]\."):
        errors = result.standard_errors()
    assert np.isinf(errors[[n - 2, n, n + 1]]).all()
    known = [*range(n - 2), n - 1]
    assert_allclose(errors[known] ** 2, textbook(fit, rows, data).diagonal()[known], rtol=1e-5)


@pytest.mark.parametrize("n", SIZES)
def test_active_bounds_and_rows_that_settle_a_parameter(n):
    fit, rows, data = chain(n)
    settled = sp.csr_array(sp.vstack([rows, sp.eye(1, n, n - 2)]))
    result = linear_fit(fit, settled, data, bounds=(np.r_[np.full(n - 4, -9), 0, 0, -9, -9], 9))
    held = sp.csr_array(sp.identity(n))[np.flatnonzero(result.active_mask)]
    assert held.shape[0]
    expected = textbook(fit, sp.vstack([settled, held]), data)
    assert_allclose(result.standard_errors() ** 2, expected.diagonal(), atol=1e-9)


def test_ill_conditioning_is_not_squared():
    """For J = [[1, 1], [d, 0], [0, d]], each variance is (1 + d²) / (2 d² + d⁴)."""
    small = 1e-10
    fit = np.array([[1, 1], [small, 0], [0, small]])
    result = least_squares(lambda x: fit @ (x - 1), [1, 1], lambda x: fit)
    assert_allclose(result.standard_errors(absolute_sigma=True), 0.5**0.5 / small, rtol=1e-4)


def test_a_constraint_determines_what_the_data_barely_see():
    fit = np.array([[1e-20, 1, 0], [0, 0, 1]])
    equal = LinearConstraint([[1, -1, 0], [1, 0, -1]], 0, 0)
    result = least_squares(lambda x: fit @ x - [1, 3], [2, 2, 2], lambda x: fit, constraints=equal)
    assert_allclose(result.covariance(), np.ones((3, 3)))


def test_a_sum_is_determined_though_its_terms_are_not():
    total = {"type": "eq", "fun": lambda x: np.exp(x[0]) + x[1] - x[2]}
    result = least_squares(lambda x: np.exp(x[0]) + x[1] - [4, 6], [1, 1, 1], constraints=total)
    with pytest.warns(OptimizeWarning, match=r"determine x\[0\], x\[1\]\."):
        assert_allclose(result.standard_errors(), [np.inf, np.inf, 1], rtol=1e-6)


def test_ways_to_choose():
    result = linear_fit(*chain(12))
    errors = result.standard_errors()
    for key in 3, slice(2, 5), [4, -1], np.arange(12) > 8, []:
        assert_array_equal(result.standard_errors(key), np.ravel(errors[key]))
    with pytest.raises(IndexError, match="`indices`"):
        result.covariance([12])


def test_three_parameters_among_many_states():
    problem = lorenz(6000)
    dynamics = NonlinearConstraint(problem.constraints, 0, 0, jac=problem.constraint_jac)
    result = least_squares(
        problem.residuals, problem.x0, problem.residual_jac, constraints=dynamics
    )
    tracemalloc.start()
    covariance = result.covariance([-3, -2, -1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * result.x.size**2 / 10
    # The first state and the three parameters settle the rest.
    assert result.degrees_of_freedom() == result.fun.size - 6
    miss = (result.x - problem.truth)[-3:]
    assert 0.02 < miss @ np.linalg.solve(covariance, miss) < 16.3  # 99.8% of chi-squared(3)
    with pytest.raises(ValueError, match="Choose some"):
        result.covariance()


def at_its_solution(fit, rows):
    """A linear fit that starts where it ends, so that only its covariance is on trial."""
    fit, rows = sp.csr_array(fit), sp.csr_array(rows)
    zeros = LinearConstraint(rows, 0, 0) if rows.shape[0] else ()
    return least_squares(
        lambda x: fit @ x, np.zeros(fit.shape[1]), lambda x: fit, constraints=zeros
    )


def errors_of(result, indices=slice(None)):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        return result.standard_errors(indices, absolute_sigma=True)


def test_hundreds_of_redundant_rows_and_undetermined_directions_are_counted():
    """Triples with a - b - c = 0, said twice. Of every other one, only a is measured."""
    count = 400
    rows = sp.kron(sp.identity(count), np.array([[1, -1, -1], [-0.3, 0.3, 0.3]]))
    fit = sp.kron(sp.identity(count // 2), np.eye(6)[:4])
    result = at_its_solution(fit, rows)
    assert result.degrees_of_freedom() == count // 2
    expected = np.tile([(2 / 3) ** 0.5] * 3 + [1, np.inf, np.inf], count // 2)
    assert_allclose(errors_of(result), expected, rtol=1e-9)
    assert_allclose(errors_of(result, slice(6)), expected[:6], rtol=1e-9)
    total = result.propagate(lambda p: p[4] + p[5] + p[0], absolute_sigma=True)
    assert_allclose(total, [0, (5 / 3) ** 0.5], atol=1e-6)


def test_long_rows_that_repeat_and_hold_what_the_data_leave_free():
    """Differences round a ring of n heights whose sum is zero: each variance is (n² - 1) / 12n."""
    n = 900
    ring = sp.eye(n) - sp.eye(n, k=1) - sp.eye(n, k=1 - n)
    result = at_its_solution(ring, np.outer([1, 1, 0.7], np.ones(n)))
    assert result.degrees_of_freedom() == 1
    assert_allclose(errors_of(result) ** 2, (n**2 - 1) / (12 * n), rtol=1e-7)


def test_all_the_errors_of_an_arrow_take_no_solve_each(monkeypatch):
    """Lines with one slope and their own intercepts, as in the analysis of covariance."""
    sets, solved, solve = 700, [], PivotedLU.solve
    monkeypatch.setattr(PivotedLU, "solve", lambda *args: solved.append(0) or solve(*args))
    x = np.random.default_rng(0).normal(1, 1, (sets, 5))
    fit = sp.hstack([x.reshape(-1, 1), sp.kron(sp.identity(sets), np.ones((5, 1)))])
    slope = 1 / (5 * x.var(axis=1).sum())
    found = errors_of(at_its_solution(fit, (0, sets + 1)))
    assert_allclose(found**2, np.r_[slope, 1 / 5 + slope * x.mean(axis=1) ** 2], rtol=1e-9)
    assert len(solved) < 5


def test_the_diagonal_of_an_inverse_with_pivoting_and_long_rows():
    random = np.random.default_rng(1)
    matrix = random.normal(size=(300, 300)) * (random.random((300, 300)) < 0.01)
    matrix[:2] = random.normal(size=(2, 300))
    matrix = matrix + matrix.T + np.diag(random.normal(0, 1e-2, 300))
    factors = PivotedLU(sp.csr_array(matrix))
    expected = np.linalg.inv(matrix).diagonal()
    assert_allclose(factors.inverse_diagonal(300, 10**6), expected, rtol=1e-7)
    assert factors.inverse_diagonal(300, 10) is None


def test_condensed_rows_keep_the_normal_matrix():
    random = np.random.default_rng(2)
    matrix = sp.csr_array(random.normal(size=(200, 4)) * (random.random((200, 4)) < 0.5))
    short = condensed(matrix)
    assert short.shape[0] <= 32  # The sizes of the subsets of four columns add up to that.
    assert_allclose((short.T @ short).toarray(), (matrix.T @ matrix).toarray(), atol=1e-11)


@pytest.mark.parametrize("error", [3e-3, 1e-2, 3e-2])
@pytest.mark.parametrize(
    ("kind", "form"), [(DenseInverse, np.array), (SparseInverse, sp.csr_array)]
)
def test_one_undetermined_parameter_does_not_shrink_the_error_of_another(error, kind, form):
    """Rough columns hide the difference of two decays, on which the floor's error depends."""
    t = np.linspace(0, 4, 30)
    fit = np.column_stack([np.exp(-t), np.exp(-1.05 * t), np.ones(30)])
    fit /= np.linalg.norm(fit, axis=0)
    inverse = kind(form(fit), form(np.empty((0, 3))), np.full(3, error), np.empty(0))
    variances, unknown = inverse.block(np.arange(3), diagonal=True)
    assert unknown.tolist() == [True, True, False] and inverse.blurred
    assert_allclose(variances[2], np.linalg.inv(fit.T @ fit)[2, 2], rtol=1e-6)


@pytest.mark.parametrize(
    "limit", [{"bounds": ([0, 0], [1.5, 9])}, {"constraints": LinearConstraint([1, 0], 0, 1.5)}]
)
def test_curve_fit_says_when_a_limit_zeroes_an_error(limit):
    with pytest.warns(
        OptimizeWarning, match="bound or an inequality holds a\\..*profile"
    ) as caught:
        pcov = curve_fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1, 3.1, 4.9, 7], **limit)[1]
    assert pcov[0, 0] == 0 and caught[0].filename == __file__


def test_shared_parameters_that_repeat_each_other_are_counted():
    """Twenty dense columns of rank 3 beside an intercept for each pair of rows."""
    random = np.random.default_rng(3)
    shared = random.normal(size=(1200, 3)) @ random.normal(size=(3, 20))
    fit = sp.hstack([shared, sp.kron(sp.identity(600), np.ones((2, 1)))])
    result = at_its_solution(fit, (0, 620))
    assert result.degrees_of_freedom() == 597
    assert np.isinf(errors_of(result)).tolist() == [True] * 20 + [False] * 600


def test_a_redundancy_that_is_broken_only_nearby_is_undetermined():
    """Only a + b counts, but for a faint ripple in a - b, which could never be told from noise."""
    x = np.linspace(1, 2, 12)
    y = 3 * x + 0.1 * np.cos(40 * x)
    ripple = np.sin(23 * x) - x * (x @ np.sin(23 * x)) / (x @ x)
    y -= ripple * (ripple @ y) / (ripple @ ripple)

    def model(x, a, b):
        return (a + b) * x + 1e-3 * np.tanh(a - b) * ripple

    with pytest.warns(OptimizeWarning, match="do not determine a, b"):
        assert np.isinf(curve_fit(model, x, y, [1.5, 1.5])[1]).all()
    straight = curve_fit(lambda x, a, b: (a + b) * x + 1e-3 * (a - b) * ripple, x, y, [1.5, 1.5])
    assert np.isfinite(straight[1]).all()


def test_a_column_of_pure_noise_leaves_the_other_errors_alone():
    x = np.linspace(-1, 1, 9)
    fit = np.column_stack([x, np.ones(9), 1e-15 * (x + 0.1 * np.cos(9 * x))])
    result = least_squares(lambda p: fit @ p, np.zeros(3), lambda p: fit)
    at = replace(result._linearisation, fit_error=np.full(3, 1e-8))
    variances, _ = Covariance(at, result.x).block(np.arange(3), True, diagonal=True)
    assert_allclose(variances, [1 / (x @ x), 1 / 9, np.inf])


def test_no_error_bar_rules_out_a_point_that_the_run_found_as_good():
    """The ratio is all that matters, but for a slight term that grows as both parameters shrink."""
    x = np.linspace(0, 1, 25)
    y = 2 * x + 0.05 * np.random.default_rng(1).normal(size=25)
    rest = y - x * (x @ y) / (x @ x)

    def model(x, a, b):
        return a / b * x + 0.1 * rest * np.exp(-(np.log10(abs(b) * 1e3) ** 2) / 4)

    with pytest.warns(OptimizeWarning, match="do not determine a, b"):
        found, covariance = curve_fit(model, x, y, [2.0, 1.0])
    assert abs(found[1]) < 0.01 and np.isinf(covariance).all()
