"""Colouring, differences by colours, and the search for a pattern."""

import numpy as np
import pytest
from scipy import sparse

from lmec_scipy._derivatives import sparsity
from lmec_scipy._derivatives.colouring import colour_columns
from lmec_scipy._derivatives.differences import Differences
from lmec_scipy._derivatives.protocol import Accuracy


def scattered(n, per_row, shared=0):
    """A matrix with entries at random columns, and `shared` full columns at the end."""
    rng = np.random.default_rng(0)
    full = np.tile(n - 1 - np.arange(shared), (n, 1))
    columns = np.hstack([rng.integers(n, size=(n, per_row)), full])
    rows = np.repeat(np.arange(n), per_row + shared)
    return sparse.csr_array((rng.uniform(1, 2, rows.size), (rows, columns.ravel())), shape=(n, n))


def unbounded(fun, n, **options):
    return Differences(fun, np.full(n, -np.inf), np.full(n, np.inf), **options)


def jacobian(differences, fun, x):
    return differences.jacobian(x, fun(x), np.ones(x.size))


def test_columns_of_one_colour_share_no_row():
    pattern = scattered(2000, 4, shared=3)
    colours = colour_columns(pattern)
    entries = pattern.tocoo()
    assert len(set(zip(entries.row, colours[entries.col], strict=True))) == pattern.nnz
    assert colours.max() < 25


def test_a_long_band_takes_its_width_and_a_full_row_takes_every_colour():
    n = 100_000
    band = sparse.csr_array(sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(n, n)))
    assert colour_columns(band).max() == 2
    full = sparse.csr_array(sparse.vstack([band, sparse.csr_array(np.ones((1, n)))]))
    assert np.unique(colour_columns(full)).size == n


@pytest.mark.parametrize("scheme, tolerance", [(None, 1e-5), ("3-point", 1e-8), ("cs", 1e-14)])
def test_a_given_pattern_is_kept_even_where_entries_vanish(scheme, tolerance):
    matrix, x = scattered(500, 3, shared=1), np.linspace(0, 1, 500)

    def fun(x):
        return matrix @ np.cos(x)

    differences = unbounded(fun, 500, sparsity=matrix.tocoo(), scheme=scheme)
    found = jacobian(differences, fun, x)
    assert found.has_canonical_format and np.array_equal(found.indices, matrix.indices)
    assert abs(found + matrix.multiply(np.sin(x))).max() < tolerance
    assert differences.budget.spent < 60


@pytest.mark.parametrize("n, per_row, shared", [(10_000, 7, 3), (3001, 2, 0), (257, 3, 1)])
def test_a_pattern_is_found_in_few_evaluations_within_the_bounds(n, per_row, shared):
    matrix = scattered(n, per_row, shared)

    def fun(x):
        assert x.min() >= 0 and x.max() <= 1
        return matrix @ (x * x)

    differences = Differences(fun, np.zeros(n), np.ones(n), detect=True)
    found = jacobian(differences, fun, np.arange(n) % 2.0)  # half of the entries vanish here
    assert np.array_equal(found.indices, matrix.indices)
    assert differences.budget.spent < min(600, 2 * n)
    x, before = np.linspace(0.1, 0.9, n), differences.budget.spent
    assert abs(jacobian(differences, fun, x) - matrix.multiply(2 * x)).max() < 1e-4
    assert differences.budget.spent - before <= differences.cost(Accuracy.CENTRAL)


@pytest.mark.parametrize("scheme", [None, "3-point", "cs"])
@pytest.mark.parametrize("strength", [1.0, 1e-3])
def test_an_entry_that_appears_later_widens_the_pattern(scheme, strength):
    def fun(x):
        value = x * x
        value[7] += strength * (x[400] - 2) * (x[400].real > 2)
        return value

    differences, x = unbounded(fun, 1000, detect=True, scheme=scheme), np.ones(1000)
    assert jacobian(differences, fun, x).nnz == 1000
    found = jacobian(differences, fun, 3 * x)
    assert found.nnz == 1001
    assert found[7, 400] == pytest.approx(strength, rel=1e-3)
    assert found[7, 7] == pytest.approx(6)


class NarrowNumPy:
    """NumPy 1 as on Windows, where an integer array has 32 bits unless more are asked for."""

    def __getattr__(self, name):
        return getattr(np, name)

    @staticmethod
    def arange(*limits, dtype=np.int32):
        return np.arange(*limits, dtype=dtype)


def test_a_pattern_is_found_where_the_default_integer_has_32_bits(monkeypatch):
    """A column's number times the number of blocks passes 2³¹ from 46,341 variables on."""
    monkeypatch.setattr(sparsity, "np", NarrowNumPy())
    n, random = 70_000, np.random.default_rng(0)
    x, columns = np.zeros(n), np.r_[random.integers(n, size=50), 0, n - 1]
    found = sparsity.find_pattern(
        lambda points: (point[columns] for point in points), x, x[columns], x + 1, random
    )
    assert np.array_equal(found.indices, columns) and (np.diff(found.indptr) == 1).all()


def test_a_dense_jacobian_is_recognised_cheaply():
    matrix = np.random.default_rng(0).standard_normal((300, 300))
    differences = unbounded(matrix.dot, 300, detect=True)
    found = jacobian(differences, matrix.dot, np.ones(300))
    assert isinstance(found, np.ndarray) and abs(found - matrix).max() < 1e-4
    assert differences.budget.spent < 300 + 50


def test_one_dense_row_leaves_the_matrix_sparse():
    def fun(x):
        return np.append(np.diff(x), x @ x)

    x = np.linspace(1, 2, 600)
    found = jacobian(unbounded(fun, 600, detect=True), fun, x)
    assert found.nnz == 2 * 599 + 600
    assert abs(found.toarray()[-1] - 2 * x).max() < 1e-4


def test_a_constant_function_has_an_empty_pattern():
    def fun(x):
        return np.ones(20)

    differences, x = unbounded(fun, 500, detect=True), np.ones(500)
    assert jacobian(differences, fun, x).nnz == 0
    assert differences.jacobian(x, fun(x), x, Accuracy.REFINED).nnz == 0
    assert not differences.errors().nnz


def test_steps_shrink_by_colours():
    x = np.linspace(500, 600, 400)
    centres = x - 5e-4

    def fun(x):
        return np.tanh((x - centres) / 1e-3)

    differences = unbounded(fun, x.size, sparsity=sparse.identity(x.size), scheme="3-point")
    found = jacobian(differences, fun, x).diagonal()
    assert found == pytest.approx(1e3 * (1 - fun(x) ** 2), rel=1e-5)
    assert differences.budget.spent < 30
