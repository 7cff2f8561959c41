"""Fits with directions that nothing determines, valleys that run to infinity, and plateaus."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from solving import Recorded, assert_solved, each_backend, solve

from lmec_scipy import SumOfSquares, least_squares

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered:RuntimeWarning:test_.*")


def mixtures(seed):
    """Nine amounts are seen through four blends, and two balances tie them."""
    rng = np.random.default_rng(seed)
    blends = rng.random((4, 9))
    design = rng.normal(size=(30, 4)) @ blends
    return (
        design,
        design @ rng.uniform(1, 2, 9) + rng.normal(size=30),
        rng.normal(size=(2, 4)) @ blends,
    )


@each_backend
@pytest.mark.parametrize("given", [True, False], ids=["jac", "differences"])
@pytest.mark.parametrize("seed", [0, 1])
def test_no_call_strays_along_the_null_space(seed, given, backend):
    design, y, rows = mixtures(seed)
    start, basis = np.ones(9), scipy.linalg.null_space(rows)
    best = start + basis @ np.linalg.lstsq(design @ basis, y - design @ start, rcond=1e-10)[0]
    residuals = Recorded(lambda x: design @ x - y)
    cost = SumOfSquares(residuals, (lambda x: design) if given else None)
    result = solve(cost, start, backend, constraints=LinearConstraint(rows, *[rows @ start] * 2))
    assert result.success, result.message
    assert_allclose(design @ result.x, design @ best, atol=1e-4)
    assert_allclose(rows @ result.x, rows @ start, atol=1e-8)
    assert np.abs(result.x - best).max() < 3
    assert np.abs(residuals.points).max() < 300


def test_a_singular_linear_fit_takes_few_calls():
    design, y, _ = mixtures(2)
    result = least_squares(lambda x: design @ x - y, np.arange(9.0), lambda x: design)
    assert result.success and result.nfev <= 10


def test_a_product_of_parameters_is_fitted_and_its_factors_stay():
    t = np.linspace(0, 3, 20)
    y = 6 * t + np.cos(9 * t)
    result = least_squares(lambda p: p[0] * p[1] * t - y, [1.0, 2.0])
    assert result.success
    assert_allclose(result.x.prod(), t @ y / (t @ t), rtol=1e-7)
    assert result.x.min() > 1 and result.x.max() < 6


def power_law(t, height, power, floor):
    return height * t**power + floor


T = np.linspace(0.5, 6, 25)
NOISE = np.random.default_rng(3).normal(size=T.size)


@pytest.mark.parametrize("start", [[-1, -1, 1], [-30, -0.5, 100]], ids=str)
def test_a_valley_through_infinity_is_followed_from_its_far_side(start):
    """As the power rises to zero the height and the floor diverge, and the model is a logarithm."""
    y = power_law(T, 40, 0.8, 10) + 0.5 * NOISE
    result = least_squares(lambda p: power_law(T, *p) - y, start)
    assert_solved(result, optimize.curve_fit(power_law, T, y, [40, 0.8, 10])[0], atol=1e-3)


def test_a_divergence_that_bounds_keep_to_its_side_fails_and_is_named():
    y = power_law(T, 40, 0.8, 10) + 0.5 * NOISE
    result = least_squares(
        lambda p: power_law(T, *p) - y,
        [-30, -0.5, 100],
        bounds=(-np.inf, [0, np.inf, np.inf]),
        names=["height", "power", "floor"],
    )
    assert not result.success
    assert "height, power, floor run away" in result.message


def test_a_step_is_a_true_limit_of_a_sigmoid():
    y = 2.0 * (T > 3.1) + 0.01 * NOISE * (abs(T - 3.1) > 0.5)
    result = least_squares(lambda p: p[0] / (1 + np.exp(-p[1] * (T - p[2]))) - y, [1, 1, 3])
    assert result.success, result.message
    high = y[T > 3.1]
    assert result.cost < 1.001 * (np.sum((high - high.mean()) ** 2) + np.sum(y[T < 3.1] ** 2)) / 2


def test_a_plateau_that_only_a_joint_move_leaves():
    """From this start only the first point is off the plateau, and it fixes a product."""
    t = np.linspace(0, 9000, 31)

    def gompertz(t, delay, rate):
        return np.exp(-np.exp(rate * (delay - t)))

    result = least_squares(lambda p: gompertz(t, *p) - gompertz(t, 1500, 1e-3), [1.0, 1.3])
    assert result.success
    assert_allclose(result.x, [1500, 1e-3], rtol=1e-5)


@pytest.mark.parametrize("weight", [1e-9, 1e-12])
def test_a_faint_residual_must_vanish_too(weight):
    result = least_squares(lambda x: [x[0] + 2, weight * (x[1] - 7), 3 * (x[0] + 2)], [1.0, 1.0])
    assert_solved(result, [-2, 7], atol=1e-4)


def test_a_loose_ftol_ends_a_run_whose_jacobian_is_singular_at_the_minimum():
    # x² + 1 has no root, so each such residual is least at zero, where its slope vanishes.
    def residuals(x):
        return np.r_[x[:-1] ** 2 + 1, x[-1] - x[:-1].sum()]

    result = least_squares(residuals, np.linspace(1, 3, 30), ftol=1e-2, max_nfev=40)
    assert result.success, result.message
    assert result.cost < 1.05 * 29 / 2


@pytest.mark.parametrize("ftol", [1e-1, 1e-3, 1e-8])
@pytest.mark.parametrize("backend", ["auto", "sparse"])
def test_the_jacobian_is_taken_at_the_answer(ftol, backend):
    y = np.sin(1.3 * T + 0.4) + 0.2 * NOISE
    options = {"ftol": ftol, "linear_solver": backend}
    result = least_squares(lambda p: np.sin(p[0] * T + p[1]) - y, [1.2, 0.2], **options)
    slope = np.cos(result.x[0] * T + result.x[1])
    assert_allclose(result.jac, np.c_[T * slope, slope], atol=5e-5)


def test_a_width_approaches_its_bound_under_a_given_scale():
    t, truth = np.linspace(0, 30, 90), [12, 14, 1.5, 0.2]

    def line(p):
        width = max(p[2], 1e-12)
        return p[0] * width / (width**2 + (t - p[1]) ** 2) + p[3] * t

    widths = Recorded(lambda p: line(p) - line(truth))
    result = least_squares(widths, [4, 13, 5, 0], bounds=([0, 0, 0, -9], np.inf), x_scale=1.0)
    assert_solved(result, truth, atol=1e-4)
    assert widths.points[:, 2].min() > 0.05


def test_a_long_rope_with_exact_hessians_hangs_in_a_few_steps():
    """Unit links between two posts. Each one's slope is its place over the tension."""
    links, span = 300, 220.0
    place, share = np.arange(links) - (links - 1) / 2, np.arange(1, links) / links
    tension = optimize.brentq(lambda h: np.sum(h / np.hypot(h, place)) - span, 1, 1e4)
    across = sp.csr_array(sp.eye(links, links - 1) - sp.eye(links, links - 1, k=-1))
    end, weight = span * np.eye(links)[-1], np.repeat([0.0, 1.0], links - 1)

    def spans(v):
        return across @ v[: links - 1] + end, across @ v[links - 1 :]

    rigid = NonlinearConstraint(
        lambda v: sum(each**2 for each in spans(v)),
        1,
        1,
        lambda v: sp.hstack([sp.diags(2 * each) @ across for each in spans(v)]),
        lambda v, y: sp.block_diag([across.T @ sp.diags(2 * y) @ across] * 2),
    )
    start = np.r_[span * share, -1.3 * links * share * (1 - share)]
    flat = sp.csr_array((start.size,) * 2)
    result = solve(weight.dot, start, jac=lambda v: weight, hess=lambda v: flat, constraints=rigid)
    assert result.success and result.nit < 40
    assert_allclose(
        result.x[links - 1 :], np.cumsum(place / np.hypot(tension, place))[:-1], atol=1e-3
    )


@pytest.mark.parametrize("start", [[-2.95, -0.7, -0.03], [-1.72, -0.6, -0.09]], ids=str)
def test_no_step_ends_where_the_whole_model_has_underflowed(start):
    def bump(t, height, slope, curvature):
        return height * np.exp(slope * t + curvature * t**2)

    y = bump(T + 2, 1.5, 0.4, 0.02)
    result = least_squares(lambda p: bump(T + 2, *p) - y, start, linear_solver="sparse")
    assert_solved(result, [1.5, 0.4, 0.02])
