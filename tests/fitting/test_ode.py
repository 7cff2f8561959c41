"""`fit_ode` against closed forms, SciPy's integrators, and `fit` on the same curves."""

import json
import math
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.integrate import odeint
from scipy.optimize import LinearConstraint, OptimizeWarning

from benchmarks.dynamics import covered
from lmec_scipy import fit, fit_ode, plot
from lmec_scipy._fitting.ode.mesh import POINTS, SLOPES, STAGES, Mesh

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
T = np.array([0.4, 0.9, 1.3, 2, 2.6, 3.5, 4.1, 5, 6.5, 8, 9, 12])


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def spring(t, y, stiffness, friction):
    return y[1], -stiffness * y[0] - 2 * friction * y[1]


def swing(t, stiffness, friction, height=1.0):
    """The position, from rest."""
    pace = np.sqrt(stiffness - friction**2)
    return height * np.exp(-friction * t) * (np.cos(pace * t) + friction / pace * np.sin(pace * t))


def decay(t, y, rate):
    return -rate * y


def solution(rhs, y0, t, p):
    return odeint(rhs, y0, np.r_[0, t], tuple(p), tfirst=True, rtol=1e-12, atol=1e-14)[1:]


Y = swing(T, 2.0, 0.15) + 0.02 * noise(T.size)


def fit_spring(**keywords):
    given = {"rhs": spring, "t": T, "y": Y, "p0": [5, 1], "y0": [1, 0], "t0": 0, "observe": [0]}
    return fit_ode(**given | keywords)


def assert_agrees(result, residuals, start):
    """In values and standard errors, with SciPy on the problem written out by hand."""
    peer = optimize.least_squares(residuals, start, "3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14)
    variance = 2 * peer.cost / (peer.fun.size - peer.x.size)
    errors = np.sqrt(variance * np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
    assert result.success, result.message
    assert_allclose((result.x - peer.x) / errors, 0, atol=3e-3)
    assert_allclose(result.standard_errors(), errors, rtol=2e-3)


def assert_same(result, plain):
    assert result.success, result.message
    assert_allclose(result.x, plain.x, rtol=1e-4)
    assert_allclose(result.standard_errors(), plain.standard_errors(), rtol=3e-3)


@pytest.fixture(scope="module")
def fitted():
    return fit_spring(state_names=["position", "speed"])


@pytest.fixture(scope="module")
def plain():
    return fit(swing, T, Y, [2, 0.15])


def test_collocation_has_the_order_of_radau_iia():
    # One step of y′ = y gives the Padé approximant of exp(h) of degrees s - 1 and s.
    s, h, factorial = STAGES, 2.0, math.factorial
    above = sum(math.comb(s - 1, j) * factorial(2 * s - 1 - j) * h**j for j in range(s))
    below = sum(math.comb(s, j) * factorial(2 * s - 1 - j) * (-h) ** j for j in range(s + 1))
    stages = np.linalg.solve(SLOPES[:, 1:] - h * np.eye(s), -SLOPES[:, 0])
    assert_allclose(stages[-1], above / below, rtol=1e-12)
    assert_allclose(SLOPES @ POINTS**s, s * POINTS[1:] ** (s - 1), atol=1e-12)


def test_interpolation_keeps_experiments_apart():
    mesh = Mesh.between([np.array([0.0, 1, 3]), np.array([-1.0, 2])], [np.empty(0)] * 2).split(2)
    signs = 1 - 2 * np.r_[0, 1, np.repeat(mesh.experiment, STAGES)]
    values = signs * np.r_[0, -1, mesh.times] ** 3
    matrix = mesh.interpolation(np.array([1, 0, 0, 1]), np.array([-1, 0.3, 3, 1.7]))
    assert_allclose(matrix @ values, [1, 0.3**3, 27, -(1.7**3)], rtol=1e-12)


def test_the_result_is_that_of_the_closed_form(fitted, plain):
    assert_agrees(fitted, lambda p: swing(T, *p) - Y, [2, 0.15])
    assert fitted.names == ("stiffness", "friction") and fitted.jac.shape == (T.size, 2)
    assert_allclose([fitted.aic, fitted.bic], [plain.aic, plain.bic], rtol=1e-5)
    assert_allclose(fitted.predict(), Y + fitted.fun, atol=1e-12)
    assert json.loads(json.dumps(fitted.to_dict()))["degrees_of_freedom"] == T.size - 2
    assert fitted.ode_error <= 1 and (fitted.mesh[0], fitted.mesh[-1]) == (0, 12)


def test_states_and_bands_go_on_past_the_record(fitted, plain):
    t = np.array([17, 0, 0.7, 12, 7.3, 13])
    assert_allclose(
        fitted.states(t),
        solution(spring, [1, 0], np.sort(t), fitted.x)[[5, 0, 1, 3, 2, 4]],
        atol=1e-6,
    )
    for prediction in False, True:
        bands = (each.band(t, prediction=prediction) for each in (fitted, plain))
        assert_allclose(*bands, atol=1e-5)
    assert fitted.states(1.0).shape == (2,)
    with pytest.raises(ValueError, match="before `t0`"):
        fitted.states([-1])


def test_a_profile_is_that_of_the_closed_form(fitted, plain):
    ends = (each.intervals(method="profile", indices="friction") for each in (fitted, plain))
    assert_allclose(*ends, rtol=1e-3)


def test_a_pickle_keeps_the_states_of_the_record(fitted):
    stored = pickle.dumps(fitted)
    again = pickle.loads(stored)
    assert b"_fitting" not in stored and str(again) == str(fitted)
    assert_allclose(again.states(T), fitted.states(T), rtol=0)
    with pytest.raises(ValueError, match="pickled"):
        again.states(13)


def test_experiments_with_gaps_weights_and_their_own_initial_values():
    times, heights = [np.r_[T[::-1], T[:3]], T[3:]], [1.0, -2.0]
    sigma = np.array([0.02, 0.05])
    data = [
        solution(spring, [h, 0], np.sort(t), (2, 0.15))[np.argsort(np.argsort(t))]
        + sigma * noise((t.size, 2), t.size)
        for t, h in zip(times, heights, strict=True)
    ]
    data[0][::2, 1] = data[1][:, 0] = np.nan
    result = fit_ode(
        *(spring, times, data, [4, 1], [[1, 0], [-1, 0]], 0),
        fit_y0=[[], ["x"]],
        state_names=["x", "v"],
        sigma=sigma,
        nan_policy="omit",
    )

    def residuals(p):
        def curves(t, h):
            return np.c_[swing(t, *p[:2], h), swing(t + 1e-20j, *p[:2], h).imag * 1e20]

        parts = [(curves(t, h) - y) / sigma for t, h, y in zip(times, [1, p[2]], data, strict=True)]
        return np.ma.masked_invalid(np.vstack(parts)).compressed()

    assert_agrees(result, residuals, [2, 0.15, -2])
    assert result.names[2] == "y0[1][x]"
    assert_allclose(result.states(0), [[1, 0], [result.x[2], 0]])
    wide, narrow = (np.subtract(*result.band([1, 2, 3], 0.95, new, experiment=1)) for new in (1, 0))
    added = (wide**2 - narrow**2) / sigma**2
    assert_allclose(added, np.full((3, 2), added[0, 0]))
    pytest.importorskip("matplotlib").use("Agg")
    titles = [panel.get_title() for panel in plot.fit(result).axes]
    pytest.importorskip("matplotlib.pyplot").close("all")
    assert [title for title in titles if title] == ["x", "v"]


def test_a_logarithm_of_a_state_that_falls_by_many_powers_of_ten():
    y = -1.9 * T + 0.1 * noise(T.size)
    result = fit_ode(decay, T, y, [1.2], [1], 0, lambda t, y, rate: np.log(y[0]))
    assert_agrees(result, lambda p: -p[0] * T - y, [2])


def test_a_seed_far_below_the_states_size_is_followed():
    def logistic(rate, limit):
        return limit / (1 + (limit / 1e-11 - 1) * np.exp(-rate * T))

    y = logistic(6, 3) + 0.02 * noise(T.size)
    result = fit_ode(lambda t, y, r, k: r * y * (1 - y / k), T, y, [4, 2], [1e-11], 0)
    assert_agrees(result, lambda p: logistic(*p) - y, [6, 3])


def pulsed(t, y, flow, rate):
    return [flow * (1 <= t < 3.3) - rate * y[0]]


def level(t, flow, rate):
    return (
        flow
        / rate
        * (np.exp(-rate * np.maximum(t - 3.3, 0)) - np.exp(-rate * np.maximum(t - 1, 0)))
    )


LEVELS = level(T, 2, 0.5) + 0.03 * noise(T.size)


@pytest.mark.parametrize("breaks", [[3.3, 1, 50], [1]])
def test_jumps_are_followed_whether_listed_or_not(breaks):
    result = fit_ode(pulsed, T, LEVELS, [1, 1], [0], 0, breaks=breaks)
    assert_agrees(result, lambda p: level(T, *p) - LEVELS, [2, 0.5])
    assert_allclose(result.predict(T), level(T, *result.x), atol=1e-5)


def test_a_jump_before_an_elements_first_point_is_found():
    y = 2 * -np.expm1(-0.5 * (T - 1e-3))
    result = fit_ode(lambda t, y, rate: [(t > 1e-3) - rate * y[0]], T, y, [1], [0], 0, rtol=1e-4)
    assert_allclose(result.states(0.05), 2 * -np.expm1(-0.5 * 0.049), rtol=1e-3)


def test_times_far_from_zero_or_equal_to_rounding():
    t, t0 = np.array([0.5, 1, np.nextafter(1, 2), 2.5, 3.5, 3.5]), 2.0**31
    y = np.exp(-2 * t) + 0.01 * noise(t.size)
    breaks = [2, np.nextafter(2, 3), np.nextafter(3.5, 0)]
    for shift, rtol in (0, 1e-6), (t0, 1e-9):
        result = fit_ode(decay, t + shift, y, [1], [1], shift, breaks=breaks, rtol=rtol)
        assert_agrees(result, lambda p: np.exp(-p * t) - y, [2])


def test_the_limit_on_the_mesh_names_the_time():
    result = fit_ode(pulsed, T, LEVELS, [1, 1], [0], 0, breaks=[1], max_elements=22)
    assert not result.success and result.status == 0 and result.mesh.size <= 23
    assert_allclose(float(result.message.split("near t = ")[1].split(",")[0]), 3.3, atol=0.1)


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_the_states_meet_rtol(rtol):
    result, t = fit_spring(rtol=rtol), np.linspace(0, 12, 200)
    assert result.success
    assert_allclose(result.states(t)[:, 0], swing(t, *result.x), atol=rtol, rtol=0)


def test_a_stiff_system_needs_few_elements():
    y = np.cos(T) + 0.01 * noise(T.size)
    result = fit_ode(lambda t, y, a: -1e7 * (y - a * np.cos(t)), T, y, [5], [0], 0)
    assert_agrees(result, lambda p: p * np.cos(T) - y, [1])
    assert result.mesh.size < 150


def test_an_unstable_system_has_the_error_bars_of_its_bounded_solution():
    # Of y = a sin t + c exp(40 t), the data see the second term only at their last time.
    y = np.sin(T) + 0.01 * noise(T.size)
    rhs = lambda t, y, a: 40 * (y - a * np.sin(t)) + a * np.cos(t)  # noqa: E731
    result, shape = fit_ode(rhs, T, y, [3], [0.5], 0, fit_y0=True), np.sin(T[:-1])
    best, (squares,) = np.linalg.lstsq(shape[:, None], y[:-1], rcond=None)[:2]
    assert result.success
    assert_allclose(result.x, [best[0], 0], atol=1e-6)
    error = np.sqrt(squares / (T.size - 2) / (shape @ shape))
    assert_allclose(result.standard_errors()[0], error, rtol=1e-3)


def test_calls_do_not_grow_with_the_record():
    calls = []

    def counted(t, y, stiffness, friction):
        calls.append(np.size(t))
        return spring(t, y, stiffness, friction)

    t = np.linspace(0, 12, 3000)
    y = swing(t, 2, 0.15) + 0.02 * noise(t.size)
    result = fit_spring(rhs=counted, t=t, y=y)
    assert_agrees(result, lambda p: swing(t, *p) - y, [2, 0.15])
    assert len(calls) < 600 and result.mesh.size < t.size / 10


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, y, rate: -rate * y * y / np.sum(y),
        lambda t, y, rate: [-rate * math.sqrt(y[0]) ** 2],
        lambda t, y, rate: -rate * y + (np.max(y) - y) * max(rate - 0.35, 0) / 50,
    ],
    ids=["sums over the nodes", "takes numbers only", "changes after the start"],
)
def test_a_function_that_cannot_take_all_nodes_at_once(rhs):
    y = np.exp(-0.6 * T) + 0.02 * noise(T.size)
    assert y.min() < 0
    assert_agrees(fit_ode(rhs, T, y, [0.2], [1], 0), lambda p: np.exp(-p * T) - y, [0.6])


def test_a_bound_that_a_state_decays_to_changes_nothing():
    def rhs(t, y, rate):
        assert np.all(y >= 0)
        return -rate * y

    y = np.exp(-3 * T) + 0.01 * noise(T.size)
    result = fit_ode(rhs, T, y, [1], [1], 0, state_bounds=(0, np.inf))
    assert_agrees(result, lambda p: np.exp(-p * T) - y, [3])


def test_an_active_state_bound_holds_between_the_nodes():
    result = fit_spring(state_bounds={0: (-0.6, None)})
    # The first trough is -exp(-π friction / pace), which ties the stiffness to the friction.
    tie = 1 + (np.pi / np.log(0.6)) ** 2
    peer = fit(lambda t, friction: swing(t, tie * friction**2, friction), T, Y, [0.23])
    assert result.success and "state_bounds" in str(result)
    assert_allclose(result.x, [tie * peer.x[0] ** 2, peer.x[0]], rtol=1e-3)
    assert_allclose(result.standard_errors()[1], peer.standard_errors(), rtol=0.03)
    assert result.degrees_of_freedom() == T.size - 1


@pytest.mark.parametrize(
    "keywords",
    [
        {"bounds": {"friction": (0.2, None)}},
        {"fixed": {"stiffness": 2.1}, "sigma": 0.02, "absolute_sigma": True},
        {"constraints": {"type": "ineq", "fun": lambda p: 0.25 - p["stiffness"] * p["friction"]}},
        {"constraints": LinearConstraint([1, -12], 0, 0)},
        {"priors": {"friction": (0.16, 0.002)}},
        {"loss": "soft_l1", "f_scale": 0.02},
        {"sigma": 4e-4 * 0.5 ** abs(np.subtract.outer(T, T))},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_keywords_mean_what_they_do_in_fit(keywords):
    assert_same(fit_spring(**keywords), fit(swing, T, Y, [2, 0.21], **keywords))


def test_labels_are_followed(plain):
    pandas = pytest.importorskip("pandas")
    given = {"y": pandas.DataFrame({"x": Y}), "y0": pandas.Series({"v": 0, "x": 1})}
    assert_same(fit_spring(**given, state_names=["x", "v"], observe=None), plain)
    with pytest.raises(ValueError, match="the columns of `y`"):
        fit_spring(y=given["y"], y0={"x": 1, "v": 0}, observe=["v"])


def test_units_are_refused():
    units = pytest.importorskip("astropy.units")
    with pytest.raises(TypeError, match="`sigma` has the unit mV"):
        fit_spring(sigma=[20 * units.mV])


def test_initial_values_alone():
    result = fit_spring(rhs=lambda t, y: spring(t, y, 2, 0.15), p0=[], y0=[3, 0], fit_y0=[0])
    assert_agrees(result, lambda p: swing(T, 2, 0.15, *p) - Y, [1])


def test_counts_that_die_away():
    counts = np.random.default_rng(1).poisson(300 * np.exp(-1.1 * T))
    result = fit_ode(decay, T, counts, [0.2], [100], 0, fit_y0=True, loss="poisson")
    assert_same(
        result, fit(lambda t, k, a: a * np.exp(-k * t), T, counts, [1, 300], loss="poisson")
    )


def test_redundant_parameters_leave_the_others_their_errors(plain):
    def rhs(t, y, stiffness, a, b, unseen):
        return (*spring(t, y, stiffness, a * b), -unseen * y[2])

    result = fit_spring(rhs=rhs, p0=[3, 1, 0.5, 1], y0=[1, 0, 1])
    with pytest.warns(OptimizeWarning, match="a, b, unseen"):
        errors = result.standard_errors()
    assert_allclose(errors, [plain.standard_errors()[0], np.inf, np.inf, np.inf], rtol=1e-3)


def test_starts_find_both_minima():
    result = fit_spring(rhs=lambda t, y, w: spring(t, y, w**2, 0.15), p0=[1], starts=[[1], [-2]])
    pace = fit(lambda t, w: swing(t, w**2, 0.15), T, Y, [1.4]).x[0]
    assert_allclose(sorted(each.x[0] for each in result.minima), [-pace, pace], rtol=1e-5)


def test_jax_gives_the_same_fit(plain):
    pytest.importorskip("jax")
    assert_same(fit_spring(derivatives="jax"), plain)


def test_budgets_and_callbacks_count_all_the_solves():
    seen = []
    result = fit_spring(callback=lambda x, state: seen.append((x.size, state.nit)))
    assert seen == [(2, count + 1) for count in range(result.nit)]
    short = fit_spring(maxiter=result.nit - 3)
    assert (short.success, short.status, short.nit) == (False, 0, result.nit - 3)
    stopped = fit_spring(callback=lambda x, state: state.nit == 2)
    assert (stopped.success, stopped.status, stopped.nit) == (False, -2, 2)


@pytest.mark.parametrize("early", [False, True])
def test_an_interrupt_keeps_the_best_fit_so_far(fitted, early):
    def interrupt(x, state):
        if state.nit == (3 if early else fitted.nit):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        fit_spring(callback=interrupt)
    assert not stop.value.result.success
    assert_allclose(stop.value.result.x, fitted.x, rtol=0.5 if early else 1e-2)


def test_a_solution_that_blows_up_is_no_success():
    result = fit_ode(lambda t, y, a: a + y**2, T, Y, [1], [0], 0, bounds=(1, 2), maxiter=40)
    assert not result.success and result.ode_error > 1


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"rhs": lambda t, y, a, b: [a]}, "`rhs` returned 1 values"),
        ({"rhs": lambda t, y, a, b: None}, "`rhs` is None"),
        ({"rhs": lambda t, y, a, b: [a, b / y[1]]}, "`rhs` is not finite at the start"),
        ({"observe": None}, "`y` has 1 column, but `observe` gives 2"),
        ({"observe": [2]}, "`observe` has 2"),
        ({"observe": lambda t, y, a, b: y}, "`observe` gives 2"),
        ({"t0": 0.5}, "before `t0`"),
        ({"y": Y[1:]}, "`y` has shape"),
        ({"y": np.r_[np.nan, Y[1:]]}, "nan_policy"),
        ({"t": [T, T]}, "`y` must be a list"),
        ({"y0": [1, np.nan]}, "`y0` must hold"),
        ({"fit_y0": [0, 0]}, "`fit_y0`"),
        ({"state_bounds": (2, 3)}, "`y0` is outside `state_bounds`"),
        ({"state_bounds": (3, 2)}, "`state_bounds`"),
        ({"state_names": ["a"]}, "`state_names`"),
        ({"sigma": [1, 2]}, "`sigma` has shape"),
        ({"breaks": [np.nan]}, "`breaks`"),
        ({"rtol": 0}, "`rtol`"),
        ({"atol": -1}, "`atol`"),
        ({"max_elements": 0}, "`max_elements`"),
        ({"jac": spring}, "takes no `jac`"),
    ],
)
def test_bad_input_is_named(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit_spring(**keywords)


def test_intervals_cover_the_truth():
    trials = 16
    assert (covered(trials).sum(axis=0) >= stats.binom.ppf(0.001, trials, 0.95)).all()


def test_the_lynx_and_hare_example_matches_shooting():
    example = runpy.run_path(str(EXAMPLES / "lynx_hare.py"))

    def residuals(x):
        return (
            solution(example["predation"], x[4:], np.arange(21), x[:4]) - example["PELTS"]
        ).ravel()

    assert_agrees(example["result"], residuals, [0.48, 0.025, 0.93, 0.028, 35, 3.9])


def test_the_influenza_example_has_the_greatest_likelihood():
    example = runpy.run_path(str(EXAMPLES / "influenza.py"))

    def cost(p):
        sick = solution(example["epidemic"], [762, 1], example["DAYS"], p)[:, 1]
        return -stats.poisson.logpmf(example["IN_BED"], sick).sum()

    best = optimize.minimize(cost, [1.7, 0.5], method="Nelder-Mead", tol=1e-6).x
    assert_allclose(example["result"].x, best, rtol=1e-4)


def test_the_chaos_example_recovers_the_hidden_states():
    example = runpy.run_path(str(EXAMPLES / "chaos.py"))
    result, truth = example["result"], [*example["TRUTH"], *example["path"][:, 0]]
    assert result.success and (abs(result.x - truth) < 3 * result.standard_errors()).all()
    assert (np.std(result.states(example["TIMES"]) - example["path"].T, axis=0) < 1).all()
