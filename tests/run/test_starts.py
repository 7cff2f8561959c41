"""The option `starts`. Expected minima are published, or come from a fine grid or from SciPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from lmec_scipy import Status, curve_fit, fit, least_squares, lmec
from lmec_scipy._run.spread import starts_for

#: The four zeros of Himmelblau's function (Applied Nonlinear Programming, 1972).
ZEROS = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]
T = np.linspace(0, 4, 45)
Y = 1.5 * np.cos(9.1 * T) + 0.2 * np.random.default_rng(0).standard_normal(T.size)
BOX = {"height": (0.1, 5), "frequency": (0.5, 14)}


def himmelblau(x):
    return np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7])


def wave(t, height, frequency):
    return height * np.cos(frequency * t)


def tilted(x):
    """Two wells, at the outer roots of its slope 4x³ - 4x + 0.3."""
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0]


DEEP, _, SHALLOW = np.sort(np.roots([4, 0, -4, 0.3]))
WAVE = optimize.curve_fit(wave, T, Y, [1.5, 9.1])[0]


def minimised(fun, x0, starts, **more):
    options = {"starts": starts, **more.pop("options", {})}
    return optimize.minimize(fun, x0, method=lmec, options=options, **more)


@pytest.mark.parametrize("bounds", [(-5, 5), (-np.inf, np.inf)])
def test_every_zero_is_listed_once(bounds):
    result = least_squares(himmelblau, [1, 1], bounds=bounds, starts=40)
    assert_allclose(sorted(tuple(each.x) for each in result.minima), ZEROS, atol=1e-5)
    assert sum(each.count for each in result.minima) == result.starts == 40


def test_a_fit_is_repeatable_and_stays_within_its_bounds():
    seen = []

    def watched(t, height, frequency):
        seen.extend(np.ravel(frequency))
        return wave(t, height, frequency)

    first, again = (fit(watched, T, Y, [1, 1], bounds=BOX, starts=25) for _ in range(2))
    assert_allclose(first.x, WAVE, rtol=1e-5)
    assert_array_equal(first.x, again.x)
    assert min(seen) >= 0.5 and max(seen) <= 14
    costs = [each.cost for each in first.minima]
    assert len(costs) > 3 and costs == sorted(costs)
    assert_allclose(costs[0], 0.5 * np.sum((wave(T, *WAVE) - Y) ** 2))
    assert f"{first.minima[0].count} of 25 starts reached this minimum" in str(first)
    assert str(pickle.loads(pickle.dumps(first))) == str(first)


def test_a_model_that_broadcasts_takes_the_starts_as_a_batch():
    def together(t, height, frequency):
        sizes.append(np.size(height))
        return wave(t, height, frequency)

    def apart(t, height, frequency):
        return wave(t, float(height), float(frequency))

    sizes, starts = [], [[1, 9], [2, 9.2], [1, 7], [2, 9.1], [1, 11]]
    batched, single = (fit(model, T, Y, starts=starts) for model in (together, apart))
    assert 4 in sizes
    assert_allclose([batched.x, single.x], [WAVE, WAVE], rtol=1e-5)
    assert_allclose(*([each.cost for each in one.minima] for one in (batched, single)), rtol=1e-6)


@pytest.mark.parametrize(
    "more", [{"x_sigma": 1e-4}, {"loss": "huber"}, {"priors": {"height": (1.5, 100)}}]
)
def test_given_starts_serve_each_kind_of_fit(more):
    result = fit(wave, T, Y, [1, 1], starts=[[1, 2], [1, 9], [1, 12]], **more)
    assert_allclose(result.x, WAVE, rtol=1e-3)
    assert result.starts == 3


def test_curve_fit_takes_starts():
    assert_allclose(curve_fit(wave, T, Y, starts=[[1, 2], [1, 9]])[0], WAVE, rtol=1e-5)


def test_minimize_leaves_the_well_that_it_started_in():
    result = minimised(tilted, [1.0], 8, bounds=[(-2, 2)])
    assert_allclose([each.x[0] for each in result.minima], [DEEP, SHALLOW], rtol=1e-5)
    assert result.success and result.fun == result.minima[0].cost


def test_an_infeasible_end_loses_to_a_higher_feasible_one():
    """The constraint has a false optimum in the shallow well, where x is greater."""
    inside = {"type": "ineq", "fun": lambda x: -tilted(x)}
    result = minimised(lambda x: -x[0], [1.0], [1.0, -1.0], constraints=inside)
    roots = np.roots([1, 0, -2, 0.3, 1])
    assert_allclose(result.x, roots[roots.imag == 0].real.max(), rtol=1e-6)
    assert result.success and len(result.minima) == 1


def test_a_lower_run_that_failed_is_not_hidden_by_a_minimum():
    result = minimised(lambda x: x[0] ** 3 - 3 * x[0], [0.0], [2.0, -2.0])
    assert result.status is Status.UNBOUNDED
    assert_allclose([result.minima[0].x[0], result.minima[0].cost], [1, -2], rtol=1e-6)


def test_a_start_at_which_the_function_fails_is_passed_over():
    def fragile(x):
        if x[0] > 1.5:
            raise RuntimeError("diverged")
        return x + 1

    result = least_squares(fragile, [2.0], starts=[2.0, 0.0, 3.0])
    assert "1 of 3 starts reached this minimum, and 2 failed." in str(result)
    with pytest.raises(RuntimeError, match="diverged"):
        least_squares(fragile, [2.0], starts=[2.0, 3.0])


def test_threads_find_what_one_process_does():
    def paired(x):
        return tilted(x), 4 * x**3 - 4 * x + 0.3

    alone = minimised(paired, [1.0], 8, jac=True)
    with ThreadPoolExecutor(3) as pool:
        spread = minimised(paired, [1.0], 8, jac=True, options={"workers": pool.map})
    assert_allclose(spread.x, DEEP, rtol=1e-6)
    assert [each.count for each in spread.minima] == [each.count for each in alone.minima]


def test_whole_runs_reach_the_workers_through_pickle():
    sent = []

    def far_away(function, starts):
        sent.extend(starts)
        return [pickle.loads(pickle.dumps(function))(start) for start in starts]

    result = least_squares(himmelblau, [1, 1], starts=np.add(ZEROS, 0.2), workers=far_away)
    assert len(sent) == 3 and len(result.minima) == 4


def test_an_interrupt_keeps_the_best_of_the_starts_so_far():
    def impatient(x):
        if x[0] == 0.5:
            raise KeyboardInterrupt
        return tilted(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        minimised(impatient, [0.0], [1.0, -1.0, 0.9, 0.5, -0.5])
    result = caught.value.result
    assert_allclose(result.x, DEEP, rtol=1e-5)
    assert result.starts == 3 and [each.count for each in result.minima] == [1, 2]


def test_the_callback_and_the_clock_end_the_whole_search():
    def stop_on_the_left(xk):
        if xk[0] < 0:
            raise StopIteration

    assert minimised(tilted, [0.0], [1.0, -1.0, 0.9], callback=stop_on_the_left).starts == 2
    late = minimised(tilted, [1.5], 50, options={"max_time": 0})
    assert late.starts == 1 and late.status is Status.MAX_TIME


def test_the_spread_fills_each_range_evenly():
    lower, upper = np.array([-1, 1e-6, 0, 7]), np.array([3, 1e2, np.inf, 7])
    start = np.array([0, 1, 5e-9, 7])
    first, *rest = starts_for(9, start, lower, upper)
    even, wide, around, fixed = np.transpose(rest)
    assert_array_equal(first, start)
    assert_array_equal(np.sort(np.floor(2 * even)), np.arange(-2, 6))
    assert_array_equal(np.sort(np.floor(np.log10(wide))), np.arange(-6, 2))
    assert 5e-10 <= around.min() < 2e-9 and 1e-8 < around.max() <= 5e-8 and (fixed == 7).all()


@pytest.mark.parametrize("starts", [0, 2.5, True, "many", [], [1, 2], [[1, 9]], [[1, np.nan]]])
def test_bad_starts_are_refused_by_name(starts):
    with pytest.raises(ValueError, match="`starts"):
        least_squares(himmelblau, [1, 1], bounds=(-5, 5), starts=starts)
