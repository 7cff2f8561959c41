"""How the sparse back end makes, checks and keeps its factors."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from solving import solve_benchmark

from benchmarks.problems.scalable import lorenz
from lmec_scipy._linalg import factorization, sparse
from lmec_scipy._linalg.krylov import gmres
from lmec_scipy._linalg.protocol import Derivatives, Scale


@pytest.fixture(params=["Qdldl", "SuperLU"])
def calls(request, monkeypatch):
    """Counts the calls of each method of the factorisation."""
    if request.param == "SuperLU":
        monkeypatch.setattr(factorization, "qdldl", None)
    elif factorization.qdldl is None:
        pytest.skip("qdldl is not installed")
    kind, counts = getattr(factorization, request.param), Counter()

    def counted(method):
        return lambda *arguments: counts.update([method.__name__]) or method(*arguments)

    for name in "__init__", "refactor", "is_regular":
        monkeypatch.setattr(kind, name, counted(getattr(kind, name)))
    return counts


def loaded(jacobian, curvature=()):
    backend, (m, n) = sparse.SparseBackend(), jacobian.shape
    derivatives = Derivatives(np.zeros(n), sp.csr_array(jacobian), None, curvature)
    backend.load(derivatives, Scale(np.ones(n), np.ones(m), 1.0))
    return backend


@pytest.mark.parametrize("curved", [False, True], ids=["convex", "may be indefinite"])
@pytest.mark.parametrize("first", [True, False], ids=["first", "after good factors"])
def test_a_pivot_that_rounding_cancels_is_retried_with_the_safe_floor(calls, curved, first):
    """Eliminating the variables adds 4 / γ to the two equal rows, and δ is lost beside that."""
    n, gamma = 4, 2.0**-20
    backend = loaded(np.ones((2, n)), [sp.csr_array(sp.identity(n) * gamma)] if curved else [])
    if not first:
        assert backend.factor(np.repeat([1.0, -1.0], [n, 2]))
        calls.clear()
    assert backend.factor(np.repeat([gamma, -1e-13], [n, 2]))
    solution = backend.solve(np.r_[np.zeros(n), 2.0, 2.0 + 1e-8], 1e-10)
    assert_allclose(solution[:n], 2 / n, rtol=1e-3)  # The shortest s that sums to 2.
    assert calls["refactor"] == 2


@pytest.mark.parametrize("n", [4, 4000])
def test_the_safe_floor_suffices_when_both_blocks_are_at_it(calls, n):
    """So they are for undamped variables that have no residual, such as a trajectory's states."""
    backend = loaded(np.ones((2, n)))
    assert backend.factor(np.repeat([1e-15, -1e-13], [n, 2]))
    assert_allclose(backend.solve(np.r_[np.zeros(n), 2.0, 2.0], 1e-10)[:n], 2 / n, rtol=1e-6)


def test_the_pivots_are_read_only_where_the_matrix_may_be_indefinite(calls):
    jacobian, diagonal = np.array([[1.0, 1.0]]), np.array([0.5, 0.5, -1e-3])
    backend = loaded(jacobian)
    assert backend.factor(diagonal)
    assert_allclose(backend.solve(np.array([1.0, -1.0, 0.0]), 1e-10), [2, -2, 0], atol=1e-9)
    assert not calls["is_regular"]
    assert not loaded(jacobian, [sp.csr_array(-np.eye(2))]).factor(diagonal)


def test_a_run_that_learns_curvature_orders_its_pattern_once(calls):
    assert solve_benchmark(lorenz(600)).success
    assert calls["__init__"] == 1 < calls["refactor"]


def test_gmres_says_whether_it_reached_its_target():
    def run(spread):
        values = np.geomspace(1, spread, 200)
        solution, reached = gmres(lambda v: values * v, np.ones(200), 1e-6, 30)
        return reached, np.linalg.norm(values * solution - 1) <= 1e-6

    assert run(4.0) == (True, True)
    assert run(1e4) == (False, False)


@pytest.mark.parametrize(("coupling", "convex"), [(0.9, True), (-0.9, True), (1.2, False)])
def test_a_dominant_diagonal_needs_no_inertia(calls, coupling, convex):
    """The eigenvalues are 1 ± coupling."""
    hessian = sp.csr_array([[1.0, coupling], [coupling, 1.0]])
    assert loaded(np.empty((0, 2)), [hessian]).factor(np.full(2, 0.01)) == convex
    assert bool(calls["is_regular"]) != convex


def test_a_projection_leaves_costly_factors_for_the_next_step(calls, monkeypatch):
    monkeypatch.setattr(sparse, "HEAVY_WIDTH", -1)
    monkeypatch.setattr(sparse, "HEAVY_WORK", -1)
    backend = loaded(np.array([[1.0, 1.0]]), [sp.csr_array([[2.0, 1.0], [1.0, 4.0]])])
    diagonal, rhs = np.array([1.0, 1.0, -1e-10]), np.array([6.0, 0.0, 0.0])
    for curved, step in (True, 1), (False, 3), (True, 1):
        assert backend.factor(diagonal, None, curved)
        assert_allclose(backend.solve(rhs, 1e-10)[:2], [step, -step], rtol=1e-6)
    assert calls["refactor"] == 2


def test_gmres_on_poor_factors_gives_up_early_and_on_good_ones_does_not():
    def run(spread):
        products, values = [], np.geomspace(1, spread, 200)

        def multiply(v):
            products.append(v)
            return values * v

        return gmres(multiply, np.ones(200), 1e-6, 30, hasty=True)[1], len(products)

    assert run(4.0)[0]
    reached, products = run(1e4)
    assert not reached and products < 10
