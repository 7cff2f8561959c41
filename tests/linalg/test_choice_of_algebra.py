"""Which back end and which factorisation a problem gets."""

import runpy
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from lmec_scipy import least_squares
from lmec_scipy._linalg import factorization
from lmec_scipy._problem.formats import choose_backend


def design(rows, columns, entries):
    """Each row has this many entries, in neighbouring columns."""
    places = (np.arange(rows)[:, None] + np.arange(entries)) % columns
    values = np.random.default_rng(0).normal(size=places.size)
    starts = entries * np.arange(rows + 1)
    return sp.csr_array((values, places.ravel(), starts), shape=(rows, columns))


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((200, 150, 3), "dense"),
        ((9000, 150, 3), "sparse"),
        ((9000, 400, 4), "sparse"),
        ((2000, 400, 100), "dense"),
        ((50_000, 20, 2), "dense"),
    ],
)
def test_the_number_of_residuals_counts_in_the_choice(shape, expected):
    assert choose_backend([design(*shape)], [], 0) == expected


def test_an_array_that_starts_with_zeros_stays_dense():
    assert choose_backend([design(3000, 150, 1).toarray()], [], 0) == "dense"


def test_a_tall_sparse_fit_is_solved_sparsely():
    matrix, truth = design(6000, 300, 4), np.linspace(-1, 1, 300)
    data = matrix @ truth
    result = least_squares(lambda x: matrix @ x - data, np.zeros(300), lambda x: matrix)
    assert result.success and result.linear_solver == "sparse"
    assert_allclose(result.x, truth, atol=1e-8)


@pytest.mark.parametrize("backend", ["sparse", "matrix-free"])
def test_an_operator_with_no_free_variable(backend):
    matrix, fixed = np.arange(6.0).reshape(3, 2), np.array([2.0, -1.0])
    parts = matrix.dot, fixed, lambda x: aslinearoperator(matrix), (fixed, fixed)
    result = least_squares(*parts, linear_solver=backend)
    assert result.success and result.cost == pytest.approx(0.5 * (1 + 1 + 9))


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize("methods", [("solve", "update"), ("solve", "update", "factors")])
def test_a_qdldl_that_hides_its_pivots_is_passed_over(monkeypatch, methods):
    installed = SimpleNamespace(Solver=type("Solver", (), dict.fromkeys(methods)))
    monkeypatch.setitem(sys.modules, "qdldl", installed)
    used = runpy.run_module(factorization.__name__)["qdldl"]
    assert used is (installed if "factors" in methods else None)
