"""SciPy's conventions: arguments, callbacks, options, results, and life inside other code."""

import copy
import inspect
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    basinhopping,
    differential_evolution,
    dual_annealing,
    minimize,
    shgo,
)
from solving import (
    Circles,
    Recorded,
    assert_solved,
    banana,
    distance_to,
    each_backend,
    each_form,
    eq,
    in_form,
    ineq,
    solve,
)

from lmec_scipy import Status, SumOfSquares, lmec

TARGET, NEAREST, START = np.array([6.0, 8.0]), [3, 4], [1.0, -1.0]
CIRCLE = eq(lambda x: x @ x - 25)
SCIPY = tuple(int(part) for part in scipy.__version__.split(".")[:2])


def project(form="scalar", **keywords):
    return solve(distance_to(TARGET, form), START, constraints=CIRCLE, **keywords)


class TestArguments:
    @pytest.mark.parametrize("args", [(TARGET,), TARGET], ids=["tuple", "bare"])
    @pytest.mark.parametrize(
        "curvature", [{"hess": lambda x, t: np.eye(t.size)}, {"hessp": lambda x, p, t: p + 0 * t}]
    )
    def test_args_reach_the_objective_and_not_the_constraints(self, curvature, args):
        result = solve(
            lambda x, t: np.sum((x - t) ** 2) / 2,
            START,
            args=args,
            jac=lambda x, t: x - t,
            constraints=CIRCLE,
            **curvature,
        )
        assert_solved(result, NEAREST)

    def test_args_reach_a_sum_of_squares(self):
        fun = SumOfSquares(lambda x, t, w: w * (x - t), lambda x, t, w: w * np.eye(2))
        assert_solved(solve(fun, START, args=(TARGET, 3), constraints=CIRCLE), NEAREST)

    def test_a_direct_call(self):
        result = lmec(lambda x: (x - TARGET, np.eye(2)), START, jac=True, constraints=CIRCLE)
        assert_solved(result, NEAREST)

    @each_backend
    @pytest.mark.parametrize("dtype", [int, np.uint8, np.float16, np.float32])
    def test_other_number_types(self, dtype, backend):
        fun, ones = Recorded(distance_to([0, 0])), np.ones(2, dtype)
        plane = eq(lambda x: x.sum() - 1, jac=lambda x: ones)
        bounds = Bounds(0 * ones, 5 * ones)
        result = solve(fun, np.array([4, 1], dtype), backend, bounds=bounds, constraints=plane)
        assert_solved(result, [0.5, 0.5])
        assert fun.points.dtype == result.x.dtype == np.float64

    @each_backend
    def test_float32_values_and_derivatives(self, backend):
        result = solve(
            lambda x: np.float32(distance_to(TARGET)(x)),
            START,
            backend,
            jac=lambda x: np.float32(x - TARGET),
            constraints=eq(lambda x: np.float32(x @ x - 25), jac=lambda x: np.float32(2 * x)),
        )
        assert_solved(result, NEAREST, 1e-3)

    @each_backend
    @each_form
    @pytest.mark.parametrize("exact", [True, False])
    def test_functions_that_spoil_x_and_reuse_their_output(self, exact, form, backend):
        def careless(function):
            output = np.array(function(np.ones(2)), dtype=float)

            def call(x):
                output[...] = function(x)
                x[:] = np.nan
                return output

            return call

        def run(wrap):
            jac = (lambda x: x - TARGET) if form == "scalar" else (lambda x: np.eye(2))
            circle = eq(wrap(CIRCLE["fun"]), jac=wrap(lambda x: 2 * x) if exact else None)
            fun, jac = wrap(distance_to(TARGET, form)), wrap(jac) if exact else None
            return solve(
                fun, START, backend, jac=jac, constraints=circle, callback=wrap(lambda x: x.sum())
            )

        assert_solved(run(careless), NEAREST)
        assert_array_equal(run(careless).x, run(lambda function: function).x)

    @each_backend
    def test_the_callers_arrays_are_only_read(self, backend):
        arrays = x0, lower, upper, matrix, identity = [
            np.array(each, dtype=float) for each in ([9, -1], [0, 0], [7, 7], [[1, 1]], np.eye(2))
        ]
        for array in arrays:
            array.setflags(write=False)
        result = solve(
            lambda x: x - TARGET,
            x0,
            backend,
            jac=lambda x: identity,
            bounds=Bounds(lower, upper),
            constraints=LinearConstraint(matrix, lower[:1], upper[:1]),
        )
        assert_solved(result, [2.5, 4.5])

    def test_the_users_floating_point_settings_apply_to_the_users_code_alone(self):
        seen = []

        def fun(x):
            seen.append(np.geterr())
            return x - TARGET

        with np.errstate(all="raise"):
            assert_solved(solve(fun, START, constraints=CIRCLE, callback=fun), NEAREST)
            assert all(settings == np.geterr() for settings in seen)


@each_form
class TestCallbacks:
    def test_xk(self, form):
        kept = []
        result = project(form, callback=kept.append)
        assert len(kept) == result.nit == len({x.tobytes() for x in kept})
        assert_allclose(kept[-1], result.x)

    def test_intermediate_result(self, form):
        kept = []
        result = project(
            form, callback=lambda intermediate_result: kept.append(intermediate_result)
        )
        assert [state.nit for state in kept] == list(range(1, result.nit + 1))
        for state in kept:
            assert isinstance(state, OptimizeResult)
            assert state.fun == pytest.approx(distance_to(TARGET)(state.x))
            assert state.constr_violation == pytest.approx(abs(CIRCLE["fun"](state.x)))

    def test_xk_and_state(self, form):
        kept = []
        result = project(form, callback=lambda x, info: kept.append((x, info)))
        assert len(kept) == result.nit
        assert all(np.array_equal(x, state.x) for x, state in kept)

    def test_trust_constr_callbacks_find_the_fields_they_read(self, form):
        kept = []
        project(form, callback=lambda x, state: kept.append(state))
        state = kept[-1]
        assert_allclose(state.grad, state.x - TARGET, atol=1e-5)
        assert_allclose(state.lagrangian_grad, state.grad + 2 * state.v[0] * state.x, atol=1e-5)
        assert state.niter == state.nit and state.nhev == 0

    def test_optional_parameters_do_not_change_the_form(self, form):
        kept = []
        project(form, callback=lambda xk, store=kept: store.append(xk))
        assert kept and isinstance(kept[0], np.ndarray)

    @pytest.mark.parametrize("shape", ["xk", "intermediate_result", "state"])
    def test_stop_iteration(self, shape, form):
        calls = []

        def stop(x):
            calls.append(x)
            if len(calls) == 2:
                raise StopIteration

        callback = {
            "xk": stop,
            "intermediate_result": lambda intermediate_result: stop(intermediate_result.x),
            "state": lambda xk, state: stop(xk),
        }[shape]
        result = project(form, callback=callback)
        assert (result.success, result.status, result.nit) == (False, 99, 2)
        assert any(np.array_equal(result.x, x) for x in [START, *calls])

    def test_returning_true_stops_as_in_trust_constr_and_not_as_in_slsqp(self, form):
        assert project(form, callback=lambda xk, state: True).status == Status.CALLBACK
        assert project(form, callback=lambda xk: True).success

    def test_fixed_variables_are_shown(self, form):
        kept = []
        project(form, bounds=[(3, 3), (0, None)], callback=kept.append)
        assert kept and all(x.shape == (2,) and x[0] == 3 for x in kept)


class TestOptions:
    @pytest.mark.parametrize(
        "options",
        [
            {"maxiter": 200, "ftol": 1e-9, "iprint": 2, "disp": False, "eps": 1e-7},
            {"finite_diff_rel_step": [1e-7, 1e-6], "workers": None, "maxiter": 1e3},
            {"xtol": 1e-9, "gtol": 1e-9, "barrier_tol": 1e-9, "sparse_jacobian": True},
            {"factorization_method": "SVDFactorization", "initial_tr_radius": 2, "verbose": 0},
            {"initial_constr_penalty": 2, "initial_barrier_parameter": 1},
            {"initial_barrier_tolerance": 1, "finite_diff_rel_step": None},
        ],
    )
    def test_scipys_are_taken_quietly(self, options, capsys):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_solved(project(options=options), NEAREST)
        assert not capsys.readouterr().out

    def test_an_unknown_one_warns_at_the_callers_line_with_the_nearest_name(self):
        with pytest.warns(OptimizeWarning, match="'max_iter'.*'maxiter'") as caught:
            minimize(distance_to(TARGET), START, method=lmec, options={"max_iter": 5})
        assert caught[0].filename == __file__

    def test_eps_is_the_first_step(self):
        fun = Recorded(distance_to(TARGET))
        solve(fun, START, options={"eps": 1e-3})
        assert_allclose(np.abs(fun.points[1:3] - START), 1e-3 * np.eye(2), atol=1e-12)

    def test_a_loose_tolerance_ends_sooner(self):
        loose, tight = project(tol=1e-2), project(tol=1e-10)
        assert_solved(loose, NEAREST, 0.1)
        assert loose.nfev < tight.nfev

    def test_disp_prints_a_summary_and_verbose_a_line_for_each_iterate(self, capsys):
        result = project(options={"disp": True})
        summary = capsys.readouterr().out
        assert summary.startswith(result.message)
        project(options={"verbose": 2})
        table = capsys.readouterr().out.removesuffix(summary).splitlines()
        assert [int(line.split()[0]) for line in table[1:-1]] == list(range(result.nit + 1))

    @pytest.mark.parametrize("workers", ["threads", 2])
    def test_workers_change_nothing_but_the_place(self, workers):
        with ThreadPoolExecutor(2) as pool:
            chosen = pool.map if workers == "threads" else workers
            result = solve(banana, np.zeros(3), options={"workers": chosen})
        alone = solve(banana, np.zeros(3))
        assert_array_equal(result.x, alone.x)
        assert result.nfev == alone.nfev

    def test_workers_get_the_differences_in_batches(self):
        batches = []

        def workers(function, points):
            batches.append(len(points))
            return map(function, points)

        assert_solved(solve(banana, np.zeros(6), options={"workers": workers}), 1)
        assert max(batches) >= 6

    @each_backend
    def test_warm_start_saves_iterations(self, backend):
        circles, cold, warm = Circles(10), 0, 0
        rng = np.random.default_rng(0)
        call = {"jac": circles.residual_jac, "constraints": circles.constraint()}
        last = solve(circles.residuals, circles.x0, backend, **call)
        for _ in range(4):
            circles.target = circles.target + 0.01 * rng.normal(size=circles.size)
            fresh = solve(circles.residuals, last.x, backend, **call)
            last = solve(circles.residuals, last.x, backend, {"warm_start": last}, **call)
            assert_solved(last, fresh.x)
            cold, warm = cold + fresh.nit, warm + last.nit
        assert warm < cold


class TestResult:
    #: Separate projections, so that each multiplier is the distance left, over the row's slope.
    CALL = {
        "fun": distance_to([4, -3, 5, -6, 7, 0.5, 9, -9]),
        "x0": np.full(8, 0.5),
        "bounds": [(None, None)] * 6 + [(0, 2), (-1, 1)],
        "constraints": [
            ineq(lambda x: 1 - x[0]),
            NonlinearConstraint(lambda x: [2 * x[1], x[2], x[5]], [1, -1, -4], [1, 2, 4]),
            LinearConstraint(np.eye(8)[3], -2, 3),
            eq(lambda x: 3 - x[4]),
        ],
    }

    @each_backend
    def test_multipliers_and_v_have_their_textbook_values(self, backend):
        result = solve(**self.CALL, backend=backend)
        assert_solved(result, [1, 0.5, 2, -2, 3, 0.5, 2, -1])
        assert [len(block) for block in result.v] == [1, 3, 1, 1, 8]
        expected = [-3, -1.75, 3, 0, -4, -4, 0, 0, 0, 0, 0, 0, 7, -8]
        assert_allclose(np.concatenate(result.v), expected, atol=1e-5)
        assert_allclose(result.multipliers, [1.75, 4, 3, 4, 0, 0, 0, 3, 0], atol=1e-5)
        assert result.optimality < 1e-5

    @pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
    def test_multipliers_are_slsqps(self):
        theirs = minimize(**self.CALL, method="SLSQP", tol=1e-12)
        if "multipliers" not in theirs:
            pytest.skip("this SciPy's SLSQP returns no multipliers")
        assert_allclose(solve(**self.CALL).multipliers, theirs.multipliers, atol=1e-4)

    @pytest.mark.filterwarnings("ignore::UserWarning")
    def test_v_and_constr_are_trust_constrs(self):
        theirs, ours = minimize(**self.CALL, method="trust-constr"), solve(**self.CALL)
        for name in "v", "constr":
            for mine, other in zip(ours[name], theirs[name], strict=True):
                assert_allclose(mine, other, atol=1e-2)

    def test_counts_residuals_and_history(self):
        fun, jac = Recorded(lambda x: x - TARGET), Recorded(lambda x: np.eye(2))
        result = solve(fun, START, jac=jac, constraints=CIRCLE)
        assert (result.nfev, result.njev) == (len(fun.points), len(jac.points))
        assert result.success is True and result.status == 0
        assert_array_equal(result.residuals, result.x - TARGET)
        assert result.constr_violation == abs(CIRCLE["fun"](result.x))
        assert {len(column) for column in result.history.values()} == {result.nit + 1}
        assert "residuals" not in project()

    @pytest.mark.parametrize("constraints", [(), CIRCLE])
    def test_it_prints(self, constraints):
        assert "success: True" in repr(solve(distance_to(TARGET), START, constraints=constraints))

    def test_the_method_and_its_results_pickle(self):
        assert pickle.loads(pickle.dumps(lmec)) is lmec is copy.deepcopy(lmec)
        result = project("residuals")
        restored = pickle.loads(pickle.dumps(result))
        assert restored.keys() == result.keys() and restored.status is Status.SUCCESS
        assert_solved(project(options={"warm_start": restored}), NEAREST)


def two_wells(x):
    """Its global minimum is 0 at (2, 1); a local one lies near (-2, 1)."""
    return (x[0] ** 2 - 4) ** 2 + 0.2 * (x[0] - 2) ** 2 + (x[1] - 1) ** 2


def seeded(optimiser):
    return {"rng" if "rng" in inspect.signature(optimiser).parameters else "seed": 0}


class TestInsideOtherCode:
    BOX = [(-3, 3), (-3, 3)]

    def test_basinhopping(self):
        local = {"method": lmec, "bounds": self.BOX, "constraints": ineq(lambda x: x[1] - 1.5)}
        result = basinhopping(
            two_wells, [-2, 2], 15, stepsize=4, minimizer_kwargs=local, **seeded(basinhopping)
        )
        assert_solved(result.lowest_optimization_result, [2, 1.5])

    def test_shgo(self):
        above = ineq(lambda x: x[1] - 1.5)
        local = {"method": lmec, "constraints": above, "bounds": self.BOX}
        result = shgo(two_wells, self.BOX, n=32, sampling_method="sobol", minimizer_kwargs=local)
        assert_solved(result, [2, 1.5])

    def test_shgo_passes_its_own_constraints_on(self):
        result = shgo(
            two_wells,
            self.BOX,
            constraints=ineq(lambda x: x[1] - 1.5),
            n=32,
            sampling_method="sobol",
            minimizer_kwargs={"method": lmec},
        )
        assert_solved(result, [2, 1.5])

    def test_dual_annealing(self):
        local = {"method": lmec, "bounds": self.BOX}
        result = dual_annealing(
            two_wells, self.BOX, maxiter=20, minimizer_kwargs=local, **seeded(dual_annealing)
        )
        assert_solved(result, [2, 1])

    @pytest.mark.skipif(SCIPY < (1, 17), reason="`polish` takes a callable from SciPy 1.17 on")
    def test_differential_evolution_polish(self):
        result = differential_evolution(
            distance_to(TARGET),
            [(0, 9), (0, 9)],
            constraints=NonlinearConstraint(lambda x: x @ x, 0, 25),
            polish=partial(minimize, method=lmec),
            tol=0.1,
            rng=0,
        )
        assert_solved(result, NEAREST)

    def test_nested_in_itself(self):
        def nearest(point):
            return solve(lambda x: x - point, START, constraints=CIRCLE, tol=1e-12).x

        result = solve(lambda t: nearest([6, t[0]]) - NEAREST, [2.0])
        assert_solved(result, [8], 1e-4)

    @each_backend
    def test_threads_do_not_disturb_each_other(self, backend):
        shared = NonlinearConstraint(lambda x: x @ x, 0, 2)

        def run(size):
            return solve(
                in_form(banana, "residuals"), np.zeros(size), backend, constraints=shared
            ).x

        sizes = [2, 3, 4]
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(run, sizes))
        for size, x in zip(sizes, together, strict=True):
            assert_array_equal(x, run(size))


@each_backend
@pytest.mark.parametrize("maxiter", [0, 100])
def test_a_result_can_be_printed(maxiter, backend):
    result = solve(banana, [0.0, 0.0], backend, {"maxiter": maxiter}, constraints=eq(sum))
    assert result.message[:20] in repr(result)
