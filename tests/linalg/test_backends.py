"""One contract for every back end, against NumPy's dense algebra; and the Krylov methods."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.sparse.linalg import aslinearoperator

from lmec_scipy._linalg.dense import DenseBackend
from lmec_scipy._linalg.krylov import conjugate_gradients, gmres, minres, refined_solution
from lmec_scipy._linalg.matrices import LowRank, RowBlocks, RowGroup, norm
from lmec_scipy._linalg.matrix_free import MatrixFreeBackend
from lmec_scipy._linalg.protocol import Derivatives, Scale
from lmec_scipy._linalg.sparse import SparseBackend

BACKENDS = {
    "dense": (DenseBackend, np.asarray),
    "sparse": (SparseBackend, sp.csr_array),
    "matrix-free": (MatrixFreeBackend, aslinearoperator),
}
#: Constraints, variables and the rank of J. Twelve variables make a residual's row a long one.
SHAPES = {
    "wide": (3, 7, 3),
    "long rows": (5, 12, 5),
    "square": (4, 4, 4),
    "tall": (7, 4, 4),
    "dependent": (5, 7, 2),
    "zero": (2, 4, 0),
    "unconstrained": (0, 4, 0),
}
each_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=list(SHAPES))
#: The loosest promise is CG's residual of 1e-8, and these systems' condition is below 1000.
ACCURACY = 1e-5


class Loaded:
    """A back end at a random point in random units, and its scaled J and H as arrays."""

    def __init__(self, name, shape, seed=0, curvature=None, size=1.0, backend=None):
        (self.m, self.n, rank), (make, kind) = shape, BACKENDS[name]
        random = self.random = np.random.default_rng(seed)
        left, right = orthonormal(random, self.m, rank), orthonormal(random, self.n, rank)
        jacobian = size * left * random.uniform(1, 2, rank) @ right.T
        fit = random.normal(size=(self.n - 1, self.n))
        scale = Scale(random.uniform(0.5, 2, self.n), random.uniform(0.5, 2, self.m), 3.0)
        hessian, terms = fit.T @ fit, []
        if curvature is not None:
            terms = [LowRank(np.full(self.n, curvature), fit[:2], np.array([1.0, -1.0]))]
            hessian += np.column_stack([terms[0] @ unit for unit in np.eye(self.n)])
            terms = [hessian - fit.T @ fit] if name == "dense" else terms
        self.jacobian = jacobian * scale.variables / scale.rows[:, None]
        self.hessian = hessian * np.outer(scale.variables, scale.variables) / scale.objective
        self.backend = backend or make()
        self.backend.load(Derivatives(np.zeros(self.n), kind(jacobian), kind(fit), terms), scale)

    def matrix(self, curved=True):
        zero = np.zeros((self.m, self.m))
        return np.block([[curved * self.hessian, self.jacobian.T], [self.jacobian, zero]])

    def diagonal(self, gamma=0.5, delta=0.1):
        return np.repeat([gamma, -delta], [self.n, self.m])

    def null(self):
        return null_space(self.jacobian, 1e-12) if self.m else np.eye(self.n)


def orthonormal(random, size, rank):
    return np.linalg.qr(random.normal(size=(size, rank)))[0] if rank else np.zeros((size, 0))


def assert_near(found, expected, size=None, accuracy=ACCURACY):
    assert norm(found - expected) <= accuracy * (norm(expected) if size is None else size)


@each_shape
@pytest.mark.parametrize("curvature", [None, 0.3])
def test_products(linear_solver, shape, curvature):
    case = Loaded(linear_solver, shape, curvature=curvature)
    backend, v = case.backend, case.random.normal(size=case.n + case.m)
    for curved in True, False:
        assert_allclose(backend.multiply(v, curved), case.matrix(curved) @ v, atol=1e-12)
    assert_allclose(backend.jacobian_times(v[: case.n]), case.jacobian @ v[: case.n], atol=1e-12)
    assert_allclose(backend.transpose_times(v[case.n :]), v[case.n :] @ case.jacobian, atol=1e-12)


@each_shape
@pytest.mark.parametrize("curvature", [None, 0.3])
def test_solves_on_any_mask_and_after_a_move(linear_solver, shape, curvature):
    backend = None
    for seed in range(2):
        case = Loaded(linear_solver, shape, seed, curvature, backend=backend)
        backend, size = case.backend, case.n + case.m
        some, none = case.random.random(size) < 0.6, np.zeros(size, dtype=bool)
        for keep, curved in (None, True), (some, True), (some, False), (none, True), (None, False):
            rhs, kept = case.random.normal(size=size), ~none if keep is None else keep
            matrix = case.matrix(curved) + np.diag(case.diagonal())
            expected, given = np.zeros(size), rhs.copy()
            expected[kept] = np.linalg.solve(matrix[kept][:, kept], rhs[kept])
            assert backend.factor(case.diagonal(), keep, curved)
            found = backend.solve(given, 1e-10)
            assert_near(found, expected)
            assert not found[~kept].any()
            assert_array_equal(given, rhs)


@pytest.mark.parametrize("curved", [True, False])
def test_solves_with_far_more_rows_than_variables(linear_solver, curved):
    """The dense back end eliminates all but the rows of least δ."""
    case = Loaded(linear_solver, (300, 3, 3), size=10.0)
    diagonal = np.r_[np.full(3, 0.5), -(10 ** case.random.uniform(-2, 2, 300))]
    matrix, rhs = case.matrix(curved) + np.diag(diagonal), case.random.normal(size=303)
    for kept in np.ones(303, dtype=bool), np.arange(303) % 10 != 1:
        expected = np.zeros(303)
        expected[kept] = np.linalg.solve(matrix[kept][:, kept], rhs[kept])
        assert case.backend.factor(diagonal, kept, curved)
        assert_near(case.backend.solve(rhs, 1e-10), expected)


def test_factorisations_tell_a_saddle_from_a_minimum(linear_solver):
    if linear_solver == "matrix-free":
        pytest.skip("Products do not show the inertia.")
    case = Loaded(linear_solver, SHAPES["wide"], curvature=-5.0)
    penalised = case.hessian + case.jacobian.T @ case.jacobian / 0.1
    least = -np.linalg.eigvalsh(penalised)[0]
    assert not case.backend.factor(case.diagonal(gamma=0.9 * least))
    assert case.backend.factor(case.diagonal(gamma=1.1 * least))


@each_shape
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_the_three_subproblems_in_any_units(linear_solver, shape, size):
    case = Loaded(linear_solver, shape, size=size)
    backend, jacobian, null = case.backend, case.jacobian, case.null()
    violation, vector = case.random.normal(size=case.m), case.random.normal(size=case.n)
    for gamma in size**2 * np.array([1e-2, 1e6]):
        damped = jacobian.T @ jacobian + gamma * np.eye(case.n)
        expected = -np.linalg.solve(damped, violation @ jacobian)
        assert_near(backend.normal_step(violation, gamma), expected)

    projected, multipliers = backend.project(vector, 1e-13)
    reduced = null @ (vector @ null)
    assert_near(projected, reduced, norm(vector), 1e-10)
    assert_near(vector + multipliers @ jacobian, reduced, norm(vector), 1e-10)

    for gamma in 1e-1, 1e8:
        damped = null.T @ case.hessian @ null + gamma * np.eye(null.shape[1])
        expected = -null @ np.linalg.solve(damped, vector @ null)
        assert_near(backend.tangential_step(reduced, gamma), expected)


@pytest.mark.parametrize("zeros", [0, 2])
def test_the_three_subproblems_on_an_ill_conditioned_jacobian(linear_solver, zeros):
    (make, kind), random = BACKENDS[linear_solver], np.random.default_rng(0)
    values = np.logspace(0, -4, 6 - zeros)
    left, right = orthonormal(random, 6, values.size), orthonormal(random, 9, values.size)
    backend, vector, null = make(), random.normal(size=9), null_space(right.T)
    derivatives = Derivatives(np.zeros(9), kind(left * values @ right.T), kind(np.eye(9)))
    backend.load(derivatives, Scale(np.ones(9), np.ones(6), 1.0))
    # Rounding times the augmented system's condition, 1e8, is still well within ACCURACY.
    reduced, violation = null @ (vector @ null), random.normal(size=6)
    assert_near(backend.project(vector, 1e-15)[0], reduced)
    assert_near(backend.tangential_step(reduced, 1e-10), -reduced)
    expected = -right @ (values / (values**2 + 1e-3) * (violation @ left))
    assert_near(backend.normal_step(violation, 1e-3), expected)


@pytest.mark.parametrize("size", [1e-3, 1e-5])
@pytest.mark.parametrize("length", [1e-15, 1.0])
def test_sparse_solves_mend_the_floor_on_their_pivots(size, length):
    """The factors have δ = 1e-12 for 1e-20, beside J Jᵀ of the order of size²."""
    case = Loaded("sparse", SHAPES["wide"], size=size)
    diagonal, rhs = case.diagonal(delta=1e-20), length * case.random.normal(size=10)
    assert case.backend.factor(diagonal)
    expected = np.linalg.solve(case.matrix() + np.diag(diagonal), rhs)
    assert_near(case.backend.solve(rhs, 1e-10), expected, accuracy=1e-8)


def test_redundant_rows_never_make_a_sparse_sum_of_squares_seem_concave(linear_solver):
    if linear_solver != "sparse":
        pytest.skip("Only factors without pivoting have a floor.")
    for seed in range(20):
        case = Loaded("sparse", SHAPES["dependent"], seed)
        assert case.backend.factor(case.diagonal(1e-12, 1e-12))


def test_sparse_factors_see_the_curvature_of_rows():
    backend, axes = SparseBackend(), np.arange(3)
    group = RowGroup(axes, axes[None], axes[None])
    terms = [RowBlocks(group, np.ones((1, 3)), np.array([1.0, -2.0, 1.0]))]
    derivatives = Derivatives(np.zeros(3), sp.csr_array((0, 3)), None, terms)
    backend.load(derivatives, Scale(np.ones(3), np.ones(0), 1.0))
    assert not backend.factor(np.full(3, 1.9)) and backend.factor(np.full(3, 2.1))


def test_sparse_factors_stand_in_for_a_hessian_that_comes_as_products():
    backend, curvatures, units = SparseBackend(), np.geomspace(1, 1e8, 200), np.linspace(9, 1, 200)
    terms = [aslinearoperator(sp.diags(curvatures))]
    derivatives = Derivatives(np.zeros(200), sp.csr_array((0, 200)), None, terms)
    backend.load(derivatives, Scale(units, np.ones(0), 3.0))
    assert backend.factor(np.ones(200))
    assert_allclose(backend.solve(np.ones(200), 1e-10), 1 / (1 + curvatures * units**2 / 3), 1e-6)


@pytest.mark.parametrize("preconditioned", [False, True])
def test_a_solve_by_products_is_the_same_in_any_units(preconditioned):
    """A loose solve shows its preconditioner. Powers of two change no rounding."""
    n, m, random = 200, 50, np.random.default_rng(0)
    jacobian = np.eye(m, n) + np.eye(m, n, m) * random.uniform(1, 3, n)
    hessian, rhs = np.diag(np.geomspace(0.1, 100, n)), random.normal(size=n + m)
    diagonal, answers = np.repeat([0.5, -0.1], [n, m]), []
    for variables, rows in (np.ones(n), np.ones(m)), (np.full(n, 8.0), np.full(m, 1 / 32)):
        given = rows[:, None] * jacobian / variables
        inverse = np.linalg.inv(given @ given.T)
        backend = MatrixFreeBackend((lambda x, a=inverse: a) if preconditioned else None)
        terms = [aslinearoperator(hessian / np.outer(variables, variables))]
        derivatives = Derivatives(np.zeros(n), aslinearoperator(given), None, terms)
        backend.load(derivatives, Scale(variables, rows, 1.0))
        assert backend.factor(diagonal)
        answers.append(backend.solve(rhs, 1e-2))
    assert_allclose(*answers, rtol=1e-9)
    matrix = np.block([[hessian, jacobian.T], [jacobian, np.zeros((m, m))]]) + np.diag(diagonal)
    assert_near(backend.solve(rhs, 1e-10), np.linalg.solve(matrix, rhs))


def symmetric(values, seed=0):
    """A matrix with these eigenvalues, and a vector."""
    random = np.random.default_rng(seed)
    axes = orthonormal(random, len(values), len(values))
    return axes * values @ axes.T, random.normal(size=len(values))


def test_conjugate_gradients_start_at_the_cauchy_point_and_descend():
    matrix, rhs = symmetric(np.linspace(1, 30, 12))
    iterates = [conjugate_gradients(matrix.dot, rhs, 0.0, k) for k in range(1, 13)]
    assert_allclose(iterates[0], rhs * (rhs @ rhs) / (rhs @ matrix @ rhs))
    assert (np.diff([0.5 * x @ matrix @ x - rhs @ x for x in iterates]) < 0).all()
    assert_near(iterates[-1], np.linalg.solve(matrix, rhs))


def test_projected_conjugate_gradients_minimise_on_the_subspace():
    matrix, rhs = symmetric(np.linspace(1, 30, 12))
    mask = np.arange(12) < 7
    found = conjugate_gradients(matrix.dot, mask * rhs, 1e-12, 50, lambda v: mask * v)
    assert_near(found[:7], np.linalg.solve(matrix[:7, :7], rhs[:7]))
    assert not found[7:].any()


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-11])
@pytest.mark.parametrize("zeros", [0, 5])
def test_minres_meets_its_tolerance_on_the_true_residual(tolerance, zeros):
    matrix, x = symmetric(np.r_[-np.logspace(-1, 1, 20), np.zeros(zeros), np.logspace(-1, 1, 20)])
    rhs, weights = matrix @ x, np.linspace(0.5, 2, x.size)
    residual = rhs - matrix @ minres(matrix.dot, rhs, lambda v: weights * v, tolerance, 2000)
    assert norm(weights**0.5 * residual) <= tolerance * norm(weights**0.5 * rhs)


@pytest.mark.parametrize("size", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("allowed", [2, 3])
def test_minres_refuses_one_negative_eigenvalue_too_many(size, allowed):
    matrix, x = symmetric(size * np.array([-3.0, -2, -1, 1, 2, 3, 4]))
    found = minres(matrix.dot, matrix @ x, lambda v: v, 1e-10, 100, allowed)
    assert np.isnan(found).all() if allowed < 3 else np.allclose(found, x)


def test_gmres_says_whether_it_reached_its_target():
    random = np.random.default_rng(0)
    matrix, rhs = np.eye(20) + 0.1 * random.normal(size=(20, 20)), random.normal(size=20)
    for limit, enough in (2, False), (20, True):
        x, reached = gmres(matrix.dot, rhs, 1e-10, limit)
        assert reached == enough == (norm(rhs - matrix @ x) <= 1e-10)


def test_refinement_solves_a_singular_system_without_running_off():
    matrix, x = symmetric(np.r_[np.zeros(3), np.logspace(-6, 0, 9)])
    inverse = np.linalg.inv(matrix + 1e-6 * np.eye(12))
    found = refined_solution(matrix.dot, inverse.dot, matrix @ x, 30)
    assert norm(matrix @ (found - x)) <= 1e-13 and norm(found) <= norm(x)


def test_a_zero_right_hand_side_gives_zero():
    zero, identity = np.zeros(3), np.eye(3).dot
    assert not conjugate_gradients(identity, zero, 0.0, 5).any()
    assert not minres(identity, zero, identity, 1e-8, 5).any()
    assert not gmres(identity, zero, 0.0, 5)[0].any()
    assert not refined_solution(identity, identity, zero, 5).any()
