"""What each curvature learns from steps on functions whose second derivatives are known."""

import numpy as np
import pytest
import scipy.sparse as sp
from linearised import point_at, pose
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, brentq
from solving import Recorded, solve

from lmec_scipy._linalg.matrices import RowBlocks
from lmec_scipy._solver.curvature.rows import RowCurvature
from lmec_scipy._solver.curvature.secants import DenseBFGS, DenseSR1, LimitedBFGS, LimitedSR1
from lmec_scipy._solver.curvature.whole import WholeCurvature

N, SIZES = 3, np.ones(3)
CONVEX = np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]])
INDEFINITE = CONVEX - 3.5 * np.eye(N)
SR1 = {"dense SR1": lambda: DenseSR1(N), "limited SR1": lambda: LimitedSR1(N, N)}
BFGS = {"dense BFGS": DenseBFGS, "limited BFGS": lambda: LimitedBFGS(20)}


def each(secants):
    return pytest.mark.parametrize("make", secants.values(), ids=list(secants))


def matrix_of(terms):
    return np.array([sum((term @ axis for term in terms), np.zeros(N)) for axis in np.eye(N)])


def taught(make, hessian, steps):
    """The matrix after short random steps, and the last of them."""
    secant = make()
    for s in 1e-3 * np.random.default_rng(0).normal(size=(steps, N)):
        secant.update(s, hessian @ s, SIZES)
    return matrix_of(secant.terms()), s


@each(SR1 | BFGS)
def test_the_secant_equation_holds_and_the_matrix_is_symmetric(make):
    matrix, s = taught(make, CONVEX, 4)
    assert_allclose(matrix @ s, CONVEX @ s, rtol=1e-8)
    assert_allclose(matrix, matrix.T, atol=1e-12)


@each(SR1)
def test_rank_one_updates_recover_an_indefinite_matrix(make):
    assert_allclose(taught(make, INDEFINITE, 3 * N)[0], INDEFINITE, atol=1e-8)


@each(BFGS)
def test_bfgs_nears_a_convex_matrix_and_stays_convex_on_any_other(make):
    assert_allclose(taught(make, CONVEX, 20)[0], CONVEX, atol=0.05)
    assert np.linalg.eigvalsh(taught(make, INDEFINITE, 8)[0])[0] > 0


@each(SR1 | BFGS)
def test_a_straight_function_teaches_nothing(make):
    assert not taught(make, np.zeros((N, N)), 3)[0].any()


@pytest.mark.parametrize("given", [False, True], ids=["learned", "given"])
@pytest.mark.parametrize(("kind", "backend"), [(WholeCurvature, "dense"), (RowCurvature, "sparse")])
def test_a_constraints_curvature_counts_once_times_its_multiplier(kind, backend, given):
    quadric = NonlinearConstraint(
        lambda x: x @ INDEFINITE @ x / 2,
        1,
        1,
        jac=lambda x: sp.csr_array([INDEFINITE @ x]),
        **({"hess": lambda x, v: v[0] * INDEFINITE} if given else {}),
    )
    problem = pose(lambda x: x, lambda x: np.eye(N), [1, 2, 3], None, None, quadric, backend)
    curvature, old, multipliers = kind(problem, DenseSR1(N)), problem.start, np.array([-2.0])
    for s in 1e-3 * np.random.default_rng(0).normal(size=(60, N)):
        new = point_at(problem, old.x + s)
        curvature.update(old, new, multipliers, SIZES)
        old = new
    assert_allclose(matrix_of(curvature.terms(old, multipliers)), -2 * INDEFINITE, atol=1e-3)


def quadric_problem(hessian, steepness=0.0):
    """Its last variable starts on a bound. The calls of the constraint's Jacobian are kept."""
    jacobian = Recorded(lambda x: sp.csr_array([hessian @ x]))
    quadric = NonlinearConstraint(lambda x: x @ hessian @ x / 2, 1, 1, jac=jacobian)
    objective = lambda x: x.sum() + steepness * x @ x / 2, lambda x: 1 + steepness * x
    return pose(*objective, [1, 2, 3], None, [(0, 3)] * N, quadric, "sparse"), jacobian


def after_one_step(problem):
    curvature, multipliers = RowCurvature(problem, DenseSR1(N)), np.ones(1)
    curvature.recall({}, problem.start)
    new = point_at(problem, problem.start.x + [1e-3, 3e-3, 0])
    curvature.update(problem.start, new, multipliers, SIZES)
    return matrix_of([t for t in curvature.terms(new, multipliers) if isinstance(t, RowBlocks)])


@pytest.mark.parametrize(("hessian", "moves"), [(INDEFINITE, 3), (np.outer(*CONVEX[[1, 1]]), 2)])
def test_curvature_that_matters_is_measured_where_no_step_went(hessian, moves):
    """A move for each unit of rank, and one more to see that there is nothing left."""
    problem, jacobian = quadric_problem(hessian)
    assert_allclose(after_one_step(problem), hessian, atol=1e-4)
    assert len(jacobian.points) == 3 + moves  # The start, the layout and the step come first.
    assert jacobian.points.max() <= 3


def test_curvature_that_is_slight_beside_the_objectives_is_not_measured():
    problem, jacobian = quadric_problem(INDEFINITE, steepness=1e3)
    after_one_step(problem)
    assert len(jacobian.points) == 3


def test_one_step_shows_a_sphere_whatever_the_scale():
    secant, s = LimitedSR1(N, 1), np.array([1e-3, 2e-3, -1e-3])
    for _ in range(2):
        secant.update(s, 2 * s, np.array([1.0, 10.0, 0.1]))
    assert_allclose(matrix_of(secant.terms()), 2 * np.eye(N), atol=1e-9)


def test_a_slow_dense_run_gives_its_short_rows_blocks():
    """A chain of unit links hangs with slopes in proportion to their distance from the middle."""
    links, span = 36, 25.0
    place, along = np.arange(links) - (links - 1) / 2, np.linspace(0, 1, links + 1)[1:-1]
    tension = brentq(lambda h: np.sum(h / np.hypot(h, place)) - span, 0.1, 1e5)
    step = np.kron(np.eye(links, links - 1) - np.eye(links, links - 1, -1), np.eye(2))
    add, up = np.kron(np.eye(links), np.ones(2)), np.tile([0.0, 1], links - 1)
    end = span * np.eye(2 * links)[-2]
    rigid = NonlinearConstraint(
        lambda v: add @ (step @ v + end) ** 2, 1, 1, lambda v: 2 * add * (step @ v + end) @ step
    )
    start = np.c_[span * along, -40 * along * (1 - along)].ravel()
    result = solve(up.dot, start, "dense", {"maxiter": 90}, jac=lambda v: up, constraints=rigid)
    assert result.success
    assert_allclose(result.x[1::2], np.cumsum(place / np.hypot(tension, place))[:-1], atol=1e-3)


def test_a_norm_constraint_is_learned_from_one_step():
    secant, s = DenseSR1(N), np.array([1e-3, 2e-3, -1e-3])
    for _ in range(2):
        secant.update(s, 2 * s, SIZES)
    assert_allclose(matrix_of(secant.terms()), 2 * np.eye(N), atol=1e-9)
