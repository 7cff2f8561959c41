"""The kernel: its steps, its agreement with the general loop, and when it hands a problem over."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import LinearConstraint
from solving import Recorded, banana

from lmec_scipy import curve_fit, least_squares, lmec, testing
from lmec_scipy._checks.kernel_checks import kernel_checks
from lmec_scipy._checks.step_checks import enforce
from lmec_scipy._run import driver
from lmec_scipy._solver.kernel.algebra import Many, One
from lmec_scipy._solver.kernel.model import Model, Point
from lmec_scipy._solver.kernel.step import best_step
from lmec_scipy._solver.kernel.verdict import MOST_CONDITIONING

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
T = np.linspace(0, 5, 30)


def damped(t, height, rate, frequency):
    return height * np.exp(-rate * t) * np.cos(frequency * t)


def damped_jacobian(p):
    value, sine = damped(T, *p), p[0] * np.exp(-p[1] * T) * np.sin(p[2] * T)
    return np.column_stack([value / p[0], -T * value, -T * sine])


Y = np.random.default_rng(0).normal(damped(T, 2, 0.4, 3), 0.05)
START = [1.5, 0.6, 2.8]


def misfit(p):
    return damped(T, *p) - Y


@pytest.fixture
def kernel_only(monkeypatch):
    monkeypatch.setattr(driver, "run", lambda *_: pytest.fail("the kernel handed over"))


@pytest.fixture
def handed_over(monkeypatch):
    """The `Start` of each run of the general loop."""
    starts, run = [], driver.run
    monkeypatch.setattr(driver, "run", lambda *parts: starts.append(parts[3]) or run(*parts))
    return starts


def random_point(random, n, rows):
    """In odd units, and perhaps of low rank; and a box around it, with some sides on it."""
    units = 10.0 ** random.uniform(-4, 4, n)
    fit, residuals = (
        random.normal(size=(m := random.integers(1, 9), n)) / units,
        random.normal(size=m),
    )
    jacobian = random.normal(size=(rows, n)) / units if rows else None
    violation = random.normal(size=rows) * random.choice([0, 1e-3, 0.1]) if rows else None
    x, gradient = random.normal(size=n) * units, residuals @ fit
    point = Point(x, 0.5 * residuals @ residuals, violation, gradient, fit.T @ fit, jacobian, units)
    return point, random.choice([0.0, 0.1, 1.0, np.inf], (2, n), p=[0.1, 0.3, 0.3, 0.3]) * [
        [-1],
        [1],
    ]


@given(generators, st.integers(3, 6), st.integers(0, 2), testing.dampings(1e-5, 1e3))
def test_steps_have_their_cauchy_decreases_alone_and_in_a_batch(random, n, rows, gamma):
    points, boxes = zip(*(random_point(random, n, rows) for _ in range(12)), strict=True)
    fields = zip(*points, strict=True)
    stacked = Point(*(None if each[0] is None else np.stack(each, -1) for each in fields))
    with np.errstate(all="ignore"):
        model = Model(Many(n), stacked, stacked.sizes)
        together = best_step(Many(n), model, np.full(12, gamma), np.stack(boxes, -1))
    proposed = np.flatnonzero(together.conditioning <= MOST_CONDITIONING)
    assert proposed.size >= 4
    for k in proposed:
        model = Model(One(n), points[k], points[k].sizes)
        step = best_step(One(n), model, gamma, boxes[k])
        enforce(kernel_checks(model, step, boxes[k], None))
        assert_allclose(together.move[:, k], step.move, rtol=1e-6, atol=1e-8)


@given(generators, st.integers(2, 6), st.integers(0, 1), st.booleans())
def test_it_and_the_general_loop_reach_the_same_minimum_of_a_convex_problem(random, n, rows, exact):
    matrix, target = random.normal(size=(n + 3, n)), random.normal(size=n + 3)
    start, normal = random.uniform(0.2, 0.8, n), random.normal(size=(rows, n))
    level = normal @ random.uniform(0.3, 0.7, n)

    def residuals(x):  # The square of each is convex.
        return np.sinh(0.5 * (matrix @ x - target))

    def jacobian(x):
        return 0.5 * np.cosh(0.5 * (matrix @ x - target))[:, None] * matrix

    arguments = (
        residuals,
        start,
        jacobian if exact else "2-point",
        (random.choice([-np.inf, 0], n), 1),
    )
    more = {"constraints": [LinearConstraint(normal, level, level)] * rows}
    kernel = least_squares(*arguments, **more, check_conditions=True)
    # A scale of the user's own is for the general loop alone.
    general = least_squares(*arguments, **more, x_scale=1.0)
    assert kernel.success and general.success
    assert_allclose(kernel.x, general.x, atol=1e-4)
    assert kernel.cost == pytest.approx(general.cost, rel=1e-7)


@pytest.mark.parametrize("jac", ["2-point", damped_jacobian])
@pytest.mark.parametrize("ftol", [1e-8, 1e-2])
def test_an_easy_fit_ends_in_it_with_the_jacobian_of_its_answer(kernel_only, jac, ftol):
    recorded = Recorded(misfit)
    result = least_squares(recorded, START, jac, ftol=ftol)
    peer = optimize.least_squares(misfit, START, damped_jacobian, xtol=1e-14, ftol=1e-14)
    assert_allclose(result.x, peer.x, rtol=ftol**0.75)
    assert_allclose(result.jac, damped_jacobian(result.x), atol=1e-4)
    assert len(np.unique(recorded.points, axis=0)) == len(recorded.points)
    assert result.history["fun"].size == result.nit + 1 and result.history["fun"][-1] == result.cost


def test_its_covariance_is_that_of_the_whole_result(kernel_only):
    for more in {}, {"constraints": LinearConstraint([0, 5, 1], 5, 5)}, {"sigma": 1 + T}:
        plain = curve_fit(damped, T, Y, START, **more)[1]
        assert_allclose(plain, curve_fit(damped, T, Y, START, full_output=True, **more)[1], 1e-7)


def test_watching_it_changes_nothing(kernel_only, capsys):
    seen, plain = [], least_squares(misfit, START)
    watched = least_squares(misfit, START, callback=seen.append, check_conditions=True, verbose=2)
    assert_array_equal([watched.x, seen[-1]], [plain.x] * 2)
    assert len(seen) == plain.nit and watched.conditions["tangential_decrease"].count >= plain.nit
    assert len(capsys.readouterr().out.splitlines()) > plain.nit


def test_a_bound_is_approached_and_then_met_exactly(kernel_only):
    seen = []
    result = least_squares(misfit, START, bounds=([0, 0.5, 0], np.inf), callback=seen.append)
    assert seen[0][1] > 0.5 and result.x[1] == 0.5 and result.active_mask.tolist() == [0, -1, 0]


def test_a_hand_over_repeats_no_evaluation_and_keeps_the_history(handed_over):
    recorded, seen = Recorded(lambda p: damped(T, p[0] * p[3], p[1], p[2]) - Y), []
    result = least_squares(recorded, [*START, 1.0], callback=seen.append)
    assert handed_over[0].iterations > 0 and result.success
    assert len(np.unique(recorded.points, axis=0)) == len(recorded.points)
    assert len(seen) == result.nit == result.history["fun"].size - 1


def test_a_symmetric_start_does_not_end_on_its_saddle(handed_over):
    """The cost is even in x[1], and falls away from zero there."""
    result = least_squares(lambda x: np.array([x[0] - 1, x[1] ** 2 - 2, 0.5 * x[1]]), [3.0, 0.0])
    assert_allclose(np.abs(result.x), [1, 1.875**0.5], rtol=1e-6)


def test_an_offset_that_spoils_the_differences_is_left_to_the_general_loop(handed_over):
    def peak(t, centre):
        return np.exp(-0.5 * ((t - centre) / 300) ** 2)

    t = 2e9 + np.linspace(-900, 900, 40)
    y = np.random.default_rng(1).normal(peak(t, 2e9), 0.05)
    expected, variance = optimize.curve_fit(peak, t - 2e9, y, [100.0], xtol=1e-13, ftol=1e-13)
    found, covariance = curve_fit(peak, t, y, [2e9 + 100])
    assert handed_over and abs(found[0] - 2e9 - expected[0]) < 1e-2
    assert_allclose(covariance, variance, rtol=1e-4)


@pytest.mark.parametrize("limit", range(4, 24, 3))
def test_maxfev_is_never_exceeded(limit):
    recorded = Recorded(misfit)
    optimize.minimize(recorded, START, method=lmec, options={"maxfev": limit})
    assert len(recorded.points) <= limit


def test_a_run_cut_short_returns_a_feasible_start_rather_than_a_later_point():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = least_squares(lambda x: x - [0.0, 3.0], [1.0, 0.0], constraints=circle, maxiter=2)
    assert not result.success and result.constr_violation <= 1e-8


@pytest.mark.parametrize("form", [banana, lambda x: np.sum(banana(x) ** 2)])
def test_an_interrupt_carries_the_best_point(form):
    recorded = Recorded(form)

    def interrupted(x):
        if len(recorded.points) == 11:
            raise KeyboardInterrupt
        return recorded(x)

    with pytest.raises(KeyboardInterrupt) as stop:
        optimize.minimize(interrupted, [-1.2, 1.0], method=lmec)
    result = stop.value.result
    assert not result.success and "interrupted" in result.message
    assert np.sum(banana(result.x) ** 2) < np.sum(banana(np.array([-1.2, 1.0])) ** 2)
