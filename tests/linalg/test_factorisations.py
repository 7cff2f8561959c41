"""One contract for every factorisation, on singular and indefinite matrices.

A zero pivot is reported. Any other answer has the inertia of NumPy's eigenvalues, and solves.
"""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

from lmec_scipy._linalg import dense
from lmec_scipy._linalg.assembly import Part, Pattern
from lmec_scipy._linalg.factorization import Qdldl, SuperLU, longest_column

#: Quasi-definite, so that no order of elimination meets a zero pivot.
GOOD = np.array([[4.0, 1, 2], [1, 3, 1], [2, 1, -2]])
SINGULAR = {
    "zero": np.zeros((3, 3)),
    "rank one": np.ones((3, 3)),
    "repeated row": np.array([[1.0, 1, 1], [1, 0, 0], [1, 0, 0]]),
    **{f"empty row {i}": GOOD * np.outer(keep, keep) for i, keep in enumerate(1 - np.eye(3))},
}


class Dense:
    def refactor(self, matrix):
        self._factors, self._size = dense.SymmetricFactors(np.triu(matrix)), len(matrix)
        self.solve = self._factors.solve
        return not np.isnan(self._factors.signature)

    def negative_pivots(self):
        return (self._size - self._factors.signature) / 2


class Sparse:
    """A sparse factorisation that takes arrays. Its pattern is full, with zeros stored."""

    def __init__(self, make, size):
        self._columns, self._rows = np.tril_indices(size)
        part = Part((), lambda: [(self._rows, self._columns)], [])
        self._factors = factors = make(Pattern([part], size))
        self.negative_pivots, self.solve = factors.negative_pivots, factors.solve

    def refactor(self, matrix):
        self._factors.refactor(matrix[self._rows, self._columns])
        return self._factors.is_regular()


@pytest.fixture(params=["dense", "dense by LU", "qdldl", "superlu", "superlu with supernodes"])
def make(request, monkeypatch):
    if request.param == "dense by LU":
        monkeypatch.setattr(dense, "SYMMETRIC_SOLVE", False)
    if request.param.startswith("dense"):
        return lambda size: Dense()
    if request.param == "qdldl":
        pytest.importorskip("qdldl")
        return lambda size: Sparse(Qdldl, size)
    return lambda size: Sparse(lambda pattern: SuperLU(pattern, request.param != "superlu"), size)


def assert_factors_of(matrix, factors):
    assert factors.negative_pivots() == np.count_nonzero(np.linalg.eigvalsh(matrix) < 0), matrix
    x = np.arange(1.0, len(matrix) + 1)
    assert abs(factors.solve(matrix @ x) - x).max() < 1e-9, matrix


@pytest.mark.parametrize("matrix", SINGULAR.values(), ids=list(SINGULAR))
def test_a_zero_pivot_is_reported_at_first_and_after_good_factors(make, matrix):
    factors = make(3)
    for _ in range(2):
        assert not factors.refactor(matrix)
        assert factors.refactor(GOOD)
        assert_factors_of(GOOD, factors)


def test_the_inertia_is_right_or_refused(make):
    """Every symmetric matrix of order 3 with entries -1, 0 and 1: elimination is exact on them."""
    factors = make(3)
    for count, (a, b, c, d, e, f) in enumerate(product([-1.0, 0.0, 1.0], repeat=6)):
        matrix = np.array([[a, b, c], [b, d, e], [c, e, f]])
        if count % 20:
            assert factors.refactor(GOOD)
        else:
            factors = make(3)
        regular = abs(np.linalg.det(matrix)) > 0.5
        if factors.refactor(matrix):
            assert regular, matrix
            assert_factors_of(matrix, factors)
        elif regular:
            # Only a factorisation that cannot pivot may refuse, and only for a zero minor.
            assert isinstance(factors, Sparse)
            assert 0 in (a, d, f, a * d - b * b, a * f - c * c, d * f - e * e), matrix


@pytest.mark.parametrize("negatives", [0, 1, 5, 12])
def test_a_quasi_definite_matrix_is_never_refused(make, negatives):
    random, factors = np.random.default_rng(negatives), make(12)
    for _ in range(3):
        matrix = random.uniform(-1, 1, (12, 12))
        matrix += matrix.T + np.diag(np.where(random.permutation(12) < negatives, -25, 25))
        assert factors.refactor(matrix)
        assert factors.negative_pivots() == negatives
        assert_factors_of(matrix, factors)


@pytest.mark.parametrize("seed", range(3))
def test_the_longest_column_is_one_of_the_cholesky_factors(seed):
    links = np.random.default_rng(seed).random((200, 200)) < 0.01
    matrix = 10 * np.eye(200) - (links | links.T)
    below = np.count_nonzero(np.linalg.cholesky(matrix), axis=0) - 1
    assert below[[119, 159, 179]].max() <= longest_column(sp.csc_array(matrix), 20) <= below.max()


def test_a_band_has_short_columns_and_a_full_matrix_long_ones():
    band = np.triu(np.tril(np.ones((50, 50)), 3), -3)
    assert longest_column(sp.csc_array(band), 3) == 3
    assert longest_column(sp.csc_array(np.ones((50, 50))), 25) == 49
