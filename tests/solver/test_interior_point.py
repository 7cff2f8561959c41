"""The interior-point method on small convex subproblems, against SciPy's bounded least squares."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import aslinearoperator

from lmec_scipy import testing
from lmec_scipy._linalg.protocol import Derivatives, Scale
from lmec_scipy._solver.qp import interior
from lmec_scipy._solver.qp.quadratic import Quadratic

FORMATS = {"dense": np.asarray, "sparse": sp.csr_array, "matrix-free": aslinearoperator}
GAMMA, DELTA, SEEDS = 0.1, 1e-3, range(12)


class Subproblem:
    """With t for the rows' slacks, it is least squares in (s, t) within bounds."""

    def __init__(self, seed, linear_solver, curvature=0.0):
        random = np.random.default_rng(seed)
        self.n, self.m = n, m = random.integers(3, 9), random.integers(1, 9)
        self.jacobian, fit = random.normal(size=(m, n)), random.normal(size=(n - 1, n))
        gradient = 3 * random.normal(size=n)
        below, above = random.choice([0.2, 1.0, np.inf], (2, n + m))
        below[0], above[0] = 0.2, 1.0
        below[n] = above[n] = 0.0  # One row is an equality.
        self.lower, self.upper = -below, above
        root = np.linalg.cholesky(fit.T @ fit + GAMMA * np.eye(n))
        rows = np.hstack([self.jacobian, -np.eye(m)]) / DELTA**0.5
        self._matrix = np.vstack([np.hstack([root.T, np.zeros((n, m))]), rows])
        self._rhs = np.r_[-np.linalg.solve(root, gradient), np.zeros(m)]

        backend, kind = testing._BACKENDS[linear_solver](), FORMATS[linear_solver]
        terms = [kind(curvature * np.eye(n))] if curvature else []
        derivatives = Derivatives(np.zeros(n), kind(self.jacobian), kind(fit), terms)
        backend.load(derivatives, Scale(np.ones(n), np.ones(m), 1.0))
        linear, diagonal = np.r_[gradient, np.zeros(m)], np.repeat([GAMMA, -DELTA], [n, m])
        self.quadratic = Quadratic(backend, n, linear, diagonal, (-below, above), True, 1e-10)

    def reference(self):
        """(s, y), and the side on which each inequality holds."""
        free, point = self.lower < self.upper, np.zeros(self.n + self.m)
        bounds = self.lower[free], self.upper[free]
        fit = lsq_linear(self._matrix[:, free], self._rhs, bounds, "bvls", 1e-14, max_iter=1000)
        point[free], move = fit.x, point[: self.n]
        return np.r_[move, (self.jacobian @ move - point[self.n :]) / DELTA], fit.active_mask

    def value(self, stacked):
        move = stacked[: self.n]
        slacks = np.clip(self.jacobian @ move, self.lower[self.n :], self.upper[self.n :])
        return 0.5 * np.sum((self._matrix @ np.r_[move, slacks] - self._rhs) ** 2)

    def starts(self):
        """Cold, at the right multipliers, and at multipliers of the wrong sign."""
        warm = np.r_[np.zeros(self.n), self.reference()[0][self.n :]]
        return 0 * warm, warm, -10 * warm


def test_run_to_its_end_it_finds_the_solution_and_its_active_set(monkeypatch, linear_solver):
    monkeypatch.setattr(interior, "FORGONE", 1e-12)
    for seed in SEEDS:
        case = Subproblem(seed, linear_solver)
        expected, sides = case.reference()
        found = interior.interior_point(case.quadratic, case.starts()[seed % 3])
        assert_allclose(found.stacked, expected, atol=1e-6)
        assert_array_equal(found.sides[case.lower < case.upper], sides)


def test_ended_early_it_is_within_the_bounds_and_has_most_of_the_gain(linear_solver):
    for seed in SEEDS:
        case = Subproblem(seed, linear_solver)
        found = interior.interior_point(case.quadratic, case.starts()[seed % 3]).stacked
        assert_allclose(np.clip(found, case.lower, case.upper)[: case.n], found[: case.n], 1e-6)
        first, least = case.value(0 * found), case.value(case.reference()[0])
        # The duality gap is at most FORGONE of sᵀH s + the multipliers' work, or twice the gain.
        assert case.value(found) - least <= 2 * interior.FORGONE * (first - least)


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_a_concave_subproblem_is_refused(backend):
    case = Subproblem(0, backend, curvature=-1e4)
    assert interior.interior_point(case.quadratic, np.zeros(case.n + case.m)) is None


def test_the_barrier_grows_where_it_is_too_small_for_the_multipliers(monkeypatch):
    """A convex curve through noisy data: second differences need multipliers near n²."""
    n = 1000
    data = np.sin(np.linspace(0, 7, n)) + 0.2 * np.sin(2.0 * np.arange(n))
    bends = sp.csr_array(sp.diags([0.5, -1, 0.5], [0, 1, 2], shape=(n - 2, n)))
    backend, rows = testing._BACKENDS["sparse"](), np.zeros(n - 2)
    backend.load(Derivatives(np.zeros(n), bends, None, []), Scale(np.ones(n), rows + 1, 1.0))
    limits = np.r_[np.full(n, -np.inf), rows], np.full(2 * n - 2, np.inf)
    diagonal = np.r_[np.ones(n), rows - 1e-18]
    quadratic = Quadratic(backend, n, np.r_[-data, rows], diagonal, limits, True, 1e-10)
    monkeypatch.setattr(interior, "ITERATIONS", 16)
    curve = interior.interior_point(quadratic, np.zeros(2 * n - 2)).stacked[:n]
    assert (bends @ curve).min() > -1e-7
    # A line is convex, so the best one bounds the misfit.
    line = np.polyval(np.polyfit(np.arange(n), data, 1), np.arange(n))
    assert np.linalg.norm(curve - data) < np.linalg.norm(line - data)
