"""Problems too large for dense algebra: sparse matrices, operators, Hessians and none of them."""

import tracemalloc
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve
from solving import (
    KINDS,
    Circles,
    assert_solved,
    diagonal,
    each_backend,
    each_form,
    each_kind,
    eq,
    solve,
    solve_benchmark,
)

from benchmarks.problems.scalable import absorption, cassini, lorenz, pendulum
from lmec_scipy import SumOfSquares
from lmec_scipy._linalg import factorization

large_backends = pytest.mark.parametrize("backend", ["sparse", "matrix-free"])


@pytest.fixture(params=["qdldl", "superlu"])
def each_factorization(request, monkeypatch):
    if request.param == "qdldl":
        pytest.importorskip("qdldl")
    else:
        monkeypatch.setattr(factorization, "qdldl", None)


@contextmanager
def no_square_array(size):
    """Fails if the memory in use ever reaches a quarter of one size × size array."""
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * size**2 / 4


def objective(circles, form):
    if form == "scalar":
        return {"fun": circles.cost, "jac": circles.residuals, "x0": circles.x0}
    return {"fun": circles.residuals, "jac": circles.residual_jac, "x0": circles.x0}


def reversed_rows(matrix):
    order = np.arange(matrix.nnz).reshape(-1, 2)[:, ::-1].ravel()
    return sp.csr_array((matrix.data[order], matrix.indices[order], matrix.indptr), matrix.shape)


def in_halves(matrix):
    parts = np.repeat(matrix.data / 2, 2), np.repeat(matrix.indices, 2), 2 * matrix.indptr
    return sp.csr_array(parts, matrix.shape)


@pytest.mark.usefixtures("each_factorization")
class TestSparse:
    @each_form
    @pytest.mark.parametrize("lower", [1, -np.inf], ids=["circles", "discs"])
    def test_thousands_of_variables(self, lower, form):
        circles = Circles(2000)
        with no_square_array(circles.size):
            result = solve(**objective(circles, form), constraints=circles.constraint(lower))
        assert result.linear_solver == "sparse"
        assert_solved(result, circles.answer)

    @pytest.mark.parametrize("build", [lorenz, cassini, pendulum, absorption])
    def test_models(self, build):
        problem = build(900)
        result = solve_benchmark(problem, "sparse")
        assert result.success, result.message
        assert problem.violation(result.x) <= 1e-6
        assert problem.projected_gradient(result.x) <= 1e-5 * max(1, np.linalg.norm(result.jac))

    @each_form
    def test_zeros_dropped_from_the_pattern(self, form):
        circles = Circles(200)
        circles.x0[np.abs(circles.answer) < 0.7] = 0
        constraint = circles.constraint(jac=lambda x: sp.csr_array(circles.radii_jac(x).toarray()))
        assert constraint.jac(circles.x0).nnz < circles.size
        assert_solved(solve(**objective(circles, form), constraints=constraint), circles.answer)

    def test_storage_that_changes_at_every_call(self):
        circles, given = Circles(200), []
        forms = [reversed_rows, sp.coo_array, in_halves, sp.csc_matrix, sp.lil_array, sp.dok_array]

        def jac(x):
            given.append(forms[len(given) % len(forms)](circles.radii_jac(x)))
            return given[-1]

        result = solve(**objective(circles, "residuals"), constraints=circles.constraint(jac=jac))
        assert_solved(result, circles.answer)
        assert given[0].indices[0] == 1 and given[2].nnz == 2 * circles.size

    def test_one_matrix_refilled_in_place(self):
        circles = Circles(200)
        matrix, parts = circles.radii_jac(circles.x0), objective(circles, "residuals")

        def refill(x):
            matrix.data[:] = 2 * x
            return matrix

        result = solve(**parts, constraints=circles.constraint(jac=refill))
        assert_solved(result, circles.answer)
        assert np.array_equal(result.x, solve(**parts, constraints=circles.constraint()).x)

    @pytest.mark.parametrize("place", ["residuals", "constraints"])
    def test_a_dense_row(self, place):
        circles = Circles(2000)
        # The row vanishes at the answer, which therefore stays the answer.
        level, parts = np.sum(circles.answer**3), objective(circles, "residuals")
        constraints = [circles.constraint()]
        if place == "constraints":
            constraints.append(eq(lambda x: np.sum(x**3) - level, jac=lambda x: 3 * x**2))
        else:
            parts["fun"] = lambda x: np.append(circles.residuals(x), np.sum(x**3) - level)
            parts["jac"] = lambda x: sp.vstack(
                [circles.residual_jac(x), sp.csr_array(3 * x[None] ** 2)]
            )
        with no_square_array(circles.size):
            result = solve(**parts, constraints=constraints)
        assert_solved(result, circles.answer)

    def test_every_constraint_twice(self):
        circles = Circles(300)
        result = solve(**objective(circles, "residuals"), constraints=[circles.constraint()] * 2)
        assert_solved(result, circles.answer)

    def test_monotone_fit(self):
        # Each pair of data is out of order, and the best monotone fit gives both their mean.
        means = np.repeat(np.arange(300.0), 2) / 100
        data = means + np.tile([0.003, -0.003], 300)
        rises = LinearConstraint(sp.eye(599, 600, 1) - sp.eye(599, 600), 0, np.inf)
        fun = SumOfSquares(lambda x: x - data, lambda x: sp.eye(600))
        assert_solved(solve(fun, np.zeros(600), constraints=rises), means, 1e-6)

    def test_fixed_variables(self):
        circles = Circles(300)
        fixed = np.arange(circles.size) % 10 < 2
        bounds = Bounds(np.where(fixed, circles.answer, -2), np.where(fixed, circles.answer, 2))
        parts = objective(circles, "residuals")
        result = solve(**parts, bounds=bounds, constraints=circles.constraint())
        assert_solved(result, circles.answer)


@each_kind
@pytest.mark.parametrize("other", KINDS.values(), ids=list(KINDS))
@pytest.mark.parametrize("backend", ["auto", "dense", "sparse", "matrix-free"])
def test_kinds_of_jacobian_mix(backend, other, kind):
    circles = Circles(4)
    first = eq(lambda x: circles.radii(x)[:2] - 1, jac=lambda x: circles.radii_jac(x)[:2].toarray())
    rest = eq(
        lambda x: circles.radii(x)[2:] - 1, jac=lambda x: other(circles.radii_jac(x)[2:].toarray())
    )
    fun = SumOfSquares(circles.residuals, lambda x: kind(np.eye(circles.size)))
    assert_solved(solve(fun, circles.x0, backend, constraints=[first, rest]), circles.answer)


@pytest.mark.parametrize(
    ("lower", "form"), [(1, "residuals"), (-np.inf, "scalar")], ids=["circles", "discs"]
)
def test_operators_never_become_matrices(lower, form):
    circles, products = Circles(700), []

    def counted(matrix):
        def times(factor, v):
            products.append(v.size)
            return factor @ v

        both = (lambda v: times(matrix, v)), (lambda v: times(matrix.T, v))
        return LinearOperator(matrix.shape, *both, dtype=float)

    parts = objective(circles, form)
    if form == "residuals":
        parts["jac"] = lambda x: counted(circles.residual_jac(x))
    constraint = circles.constraint(lower, jac=lambda x: counted(circles.radii_jac(x)))
    with no_square_array(circles.size):
        result = solve(**parts, constraints=constraint)
    assert result.linear_solver == "matrix-free"
    assert_solved(result, circles.answer)
    # Reading off a single Jacobian would take a product for each row or column.
    assert result.nprod == len(products) < result.njev * circles.size / 2


def test_a_preconditioner_saves_products():
    problem, plain, helped = absorption(600), Counter(), Counter()
    without = solve_benchmark(problem.as_operators(plain))
    result = solve_benchmark(problem.as_operators(helped), preconditioner=problem.preconditioner)
    assert without.success and result.success
    assert result.fun == pytest.approx(solve_benchmark(problem).fun, rel=1e-6)
    assert helped.total() < plain.total()


@pytest.mark.parametrize("pattern", ["given", "found"])
def test_differences_take_far_fewer_evaluations_than_variables(pattern):
    circles = Circles(1500)
    circles.x0[np.abs(circles.answer) < 0.3] = 0
    given = pattern == "given"
    rows = circles.radii_jac(np.ones(circles.size)) if given else None
    result = solve(
        circles.residuals,
        circles.x0,
        options={"jac_sparsity": sp.eye(circles.size) if given else None},
        constraints=circles.constraint(jac="2-point", finite_diff_jac_sparsity=rows),
    )
    assert_solved(result, circles.answer)
    assert result.nfev < circles.size / 4


@large_backends
@pytest.mark.parametrize("curvature", ["learned", "hess", "operator", "hessp"])
def test_a_large_scalar_objective_in_a_box(curvature, backend):
    size = 1000
    # Convex, with a linear term that puts the minimum at a chosen point, partly on the bounds.
    wave = 1.5 * np.sin(np.linspace(0, 20, size))
    answer = np.clip(wave, -1, 1)
    springs = sp.csr_array(sp.diags([-3.0, 6.0, -3.0], [-1, 0, 1], shape=(size, size)))
    load = springs @ answer + np.sinh(answer) + (wave - answer)

    def hess(x):
        return springs + diagonal(np.cosh(x))

    given = {
        "learned": {},
        "hess": {"hess": hess},
        "operator": {"hess": lambda x: aslinearoperator(hess(x))},
        "hessp": {"hessp": lambda x, p: springs @ p + np.cosh(x) * p},
    }[curvature]
    result = solve(
        lambda x: x @ (springs @ x) / 2 + np.cosh(x).sum() - load @ x,
        np.zeros(size),
        backend,
        jac=lambda x: springs @ x + np.sinh(x) - load,
        bounds=Bounds(-1, 1),
        **given,
    )
    assert_solved(result, answer)
    assert np.array_equal(result.x[np.abs(wave) > 1.01], answer[np.abs(wave) > 1.01])


@large_backends
@pytest.mark.parametrize("kind", [sp.csr_array, aslinearoperator], ids=["sparse", "operator"])
def test_large_hessians_of_objective_and_constraints(kind, backend):
    circles = Circles(2000)
    with no_square_array(circles.size):
        result = solve(
            **objective(circles, "scalar"),
            backend=backend,
            hess=lambda x: kind(circles.residual_jac(x)),
            constraints=circles.constraint(hess=lambda x, v: kind(circles.radii_hess(x, v))),
        )
    assert_solved(result, circles.answer)


@each_backend
def test_linear_least_squares_matches_its_optimality_system(backend):
    rng = np.random.default_rng(0)
    design = sp.vstack([sp.eye(80), sp.random(40, 80, 0.05, random_state=1)]).tocsr()
    rows = (sp.eye(30, 80) + sp.random(30, 80, 0.05, random_state=2)).tocsr()
    data, levels = rng.normal(size=120), rng.normal(size=30)
    system = sp.bmat([[design.T @ design, rows.T], [rows, None]], format="csc")
    exact = spsolve(system, np.concatenate([design.T @ data, levels]))
    result = solve(
        SumOfSquares(lambda x: design @ x - data, lambda x: design),
        np.zeros(80),
        backend,
        constraints=NonlinearConstraint(lambda x: rows @ x, levels, levels, lambda x: rows),
    )
    assert_solved(result, exact[:80])
    assert_allclose(result.v[0], exact[80:], atol=1e-5)
