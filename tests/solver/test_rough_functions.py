"""Kinks, noise, jumps, rough derivatives and narrow features: where differences need care."""

import zlib

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import optimize
from solving import Recorded, assert_solved, each_form, eq, in_form, solve

from lmec_scipy import Status, SumOfSquares, curve_fit, least_squares

T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.8 * T) + np.random.default_rng(4).normal(0, 0.05, T.size)


def misfit(p):
    return p[0] * np.exp(-p[1] * T) - Y


def noise(x, size=None):
    """Unrelated from point to point, and the same at the same point."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).uniform(-1, 1, size)


@pytest.fixture(scope="module")
def smooth_answer():
    return optimize.least_squares(misfit, [1.0, 1.0], ftol=1e-14, xtol=1e-14).x


def test_a_minimum_on_a_kink():
    result = solve(lambda x: 3 * abs(x[0] - 1) + x[0] ** 2 + (x[1] - x[0]) ** 2, [4.0, -2.0])
    assert_solved(result, [1, 1], atol=1e-3)


@pytest.mark.parametrize("given", [True, False], ids=["jac", "differences"])
@pytest.mark.parametrize("normal", [[1.0, -1.0], [1.0, 2.0], [3.0, -1.0, 2.0]], ids=str)
@pytest.mark.parametrize("on_it", [True, False], ids=["from the kink", "from afar"])
def test_a_minimum_along_an_oblique_kink(normal, given, on_it):
    """The kink is an exact penalty for a plane, from which every axis leads up."""
    normal, target = np.array(normal), np.array([3.0, 1.0, -2.0])[: len(normal)]

    def cost(x):
        return 20 * abs(normal @ x) + 0.5 * np.sum((x - target) ** 2)

    def gradient(x):
        return np.copysign(20, normal @ x) * normal + x - target

    result = solve(cost, np.full(normal.size, 0.0 if on_it else -4.0), jac=given and gradient)
    assert_solved(result, target - normal * (normal @ target) / (normal @ normal), atol=1e-2)


def test_a_median_by_absolute_values():
    data = np.random.default_rng(2).normal(size=21)
    assert_solved(solve(lambda x: np.abs(data - x).sum(), [3.0]), [np.median(data)], atol=1e-4)


@each_form
@pytest.mark.parametrize("level", [1e-10, 1e-6])
def test_noise(level, form, smooth_answer):
    result = solve(in_form(lambda p: misfit(p) + level * noise(p, T.size), form), [1.0, 1.0])
    assert_solved(result, smooth_answer, atol=2e-3)


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_a_noisy_scalar_objective_succeeds_only_near_its_minimum():
    successes = 0
    for seed in range(12):
        start, level = np.random.default_rng(seed).uniform(-2, 2, 2), 10.0 ** (seed % 3 - 8)
        smooth = valley if seed % 2 else lambda x: np.sum(np.cosh(x - 1) - 1)
        result = solve(lambda x, f=smooth, level=level: f(x) + level * noise(x), start)
        successes += result.success
        # Both minima are zero. Values cannot show a rise of less than twice the noise.
        assert not result.success or smooth(result.x) < 100 * level, (seed, result.x)
    assert successes >= 6


def test_values_rounded_as_in_a_text_file(smooth_answer):
    assert_solved(least_squares(lambda p: misfit(p).round(5), [1.0, 1.0]), smooth_answer, 2e-3)


def test_jumps_from_a_grid_that_follows_a_parameter(smooth_answer):
    def stepped(p):
        steps = 2000 + int(500 * p[1])
        return p[0] * (1 - p[1] * T / steps) ** steps - Y

    fun, peer = Recorded(stepped), Recorded(stepped)
    optimize.least_squares(peer, [1.0, 1.0])
    assert_solved(least_squares(fun, [1.0, 1.0]), smooth_answer, atol=2e-3)
    assert len(fun.points) <= 3 * len(peer.points)


def bowl(x):
    return np.sum(np.cosh(x - [1, -2, 0.5]))


def bowl_gradient(x):
    return np.sinh(x - [1, -2, 0.5])


@pytest.mark.parametrize(
    "gradient",
    [
        lambda x: bowl_gradient(x.astype(np.float32)).astype(np.float32),
        lambda x: bowl_gradient(x + 3e-5),
        lambda x: bowl_gradient(x).round(4),
        lambda x: bowl_gradient(x) + 1e-5 * noise(x, 3),
    ],
    ids=["float32", "biased", "rounded", "noisy"],
)
def test_a_rough_gradient(gradient):
    # By symmetry, the three variables share the constraint's shift equally.
    result = solve(bowl, np.zeros(3), jac=gradient, constraints=eq(lambda x: x.sum() - 1))
    assert_solved(result, [1.5, -1.5, 1], atol=1e-3)


def test_a_wrong_gradient_is_not_excused_as_rough():
    result = solve(bowl, np.zeros(3), jac=lambda x: bowl_gradient(x + [0, 1, 0]))
    assert result.status == Status.STALLED or np.allclose(result.x, [1, -2, 0.5], atol=1e-2)


def peak(x, height, centre, width):
    return height / np.cosh((x - centre) / width)


@pytest.mark.parametrize(
    ("offset", "width"), [(2.4e4, 0.02), (1.7e9, 30.0), (1.7e18, 5e9)], ids=["line", "s", "ns"]
)
def test_a_narrow_peak_at_a_large_offset_fits_as_a_centred_one(offset, width):
    u = np.linspace(-8, 8, 81)
    y = peak(u, 2, 0.3, 1) + np.random.default_rng(0).normal(0, 0.03, u.size)
    expected, covariance = optimize.curve_fit(peak, u, y, [1.5, 0.1, 1.3])
    origin, unit = np.array([0, offset, 0]), np.array([1, width, width])
    with np.errstate(over="ignore"):
        found, spread = curve_fit(peak, offset + width * u, y, origin + unit * [1.5, 0.1, 1.3])
    assert_allclose((found - origin) / unit, expected, atol=1e-4)
    assert_allclose(np.diag(spread) / unit**2, np.diag(covariance), rtol=1e-2)


@each_form
@pytest.mark.parametrize(("offset", "width"), [(1e6, 1.0), (1e9, 1.0), (1.7e9, 60.0)])
def test_a_variable_far_from_zero_without_derivatives(offset, width, form):
    def residuals(x):
        u = (x[0] - offset) / width
        return np.array([np.arctan(u - 0.5), x[1] - 2 * u])

    result = solve(in_form(residuals, form), [offset - width, 3.0])
    assert result.success, result.message
    assert_allclose((result.x - [offset, 0]) / [width, 1], [0.5, 1], atol=1e-3)


@pytest.mark.parametrize(("unit", "minute"), [("s", 60), ("ms", 6e4), ("ns", 6e10)])
def test_a_peak_in_datetime64(unit, minute):
    noon, minutes = np.datetime64("2024-05-17T12:00"), np.arange(-30, 31)
    times = (noon + minutes).astype(f"datetime64[{unit}]")
    origin = float(times[30].astype(np.int64))
    with np.errstate(over="ignore"):
        found, _ = curve_fit(peak, times, peak(minutes, 2, 3, 5), [1, origin, 8 * minute])
    assert_allclose((found - [0, origin, 0]) / [1, minute, minute], [2, 3, 5], atol=1e-5)


def test_a_very_large_problem_probes_its_unmoved_variables_together():
    target = np.r_[np.zeros(45), np.linspace(1, 2, 50_000)]
    jacobian = sp.csr_array(sp.eye(target.size + 1, target.size))
    result = solve(SumOfSquares(lambda x: np.r_[x - target, 1], lambda x: jacobian), 0 * target)
    assert_solved(result, target)
    assert result.nfev < 45
