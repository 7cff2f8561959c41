"""Each way of not succeeding has its status, and leaves the best point found."""

import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from solving import (
    Recorded,
    assert_solved,
    banana,
    distance_to,
    each_backend,
    each_backend_and_form,
    each_form,
    eq,
    in_form,
    ineq,
    solve,
)

from lmec_scipy import Status

START = np.array([-1.2, 1.0, -1.2, 1.0])


def assert_ended(result, status, advice):
    assert result.status == status, result.message
    assert result.success is False and advice in result.message
    assert np.isfinite(result.x).all() and np.isfinite(result.fun)


@each_backend_and_form
class TestInfeasible:
    def test_a_sphere_of_negative_size(self, form, backend):
        sphere = eq(lambda x: np.sum((x - 1) ** 2) + 2)
        result = solve(distance_to([4, 0, 3], form), [2.0, 2.0, -1.0], backend, constraints=sphere)
        assert_ended(result, Status.INFEASIBLE, "infeasible")
        assert result.constr_violation == pytest.approx(2, abs=1e-3)

    def test_surplus_equalities_that_clash(self, form, backend):
        levels = np.linspace(3, 5, 15)
        clash = eq(lambda x: x[0] + x[1] - levels)
        result = solve(distance_to([0, 0, 1], form), np.ones(3), backend, constraints=clash)
        assert_ended(result, Status.INFEASIBLE, "infeasible")
        assert result.x[0] + result.x[1] == pytest.approx(4, abs=1e-2)

    def test_a_plane_that_misses_the_box(self, form, backend):
        plane = LinearConstraint([1, 2, 3], 10, np.inf)
        fun = distance_to([0, 0, 0], form)
        result = solve(fun, np.full(3, 0.5), backend, bounds=Bounds(0, 1), constraints=plane)
        assert_ended(result, Status.INFEASIBLE, "infeasible")
        assert_allclose(result.x, 1, atol=1e-6)

    def test_discs_apart(self, form, backend):
        discs = [ineq(lambda x, c=c: 1 - (x[0] - c) ** 2 - x[1] ** 2) for c in (-2, 2)]
        result = solve(distance_to([1, 5], form), [0.5, 1.0], backend, constraints=discs)
        assert_ended(result, Status.INFEASIBLE, "infeasible")
        assert abs(result.x[0]) < 1 and abs(result.x[1]) < 0.05

    def test_a_narrow_miss(self, form, backend):
        sides = [ineq(lambda x: x.sum() - 1.0001), ineq(lambda x: 1 - x.sum())]
        result = solve(distance_to([1, 5], form), [0.5, 1.0], backend, constraints=sides)
        assert_ended(result, Status.INFEASIBLE, "infeasible")


def test_fixed_variables_that_break_a_constraint():
    result = solve(np.sum, [0, 0], bounds=[(1, 1), (2, 2)], constraints=eq(lambda x: x[0] - x[1]))
    assert_ended(result, Status.INFEASIBLE, "infeasible")


@each_backend
@pytest.mark.parametrize(
    ("fun", "limits"),
    [
        (lambda x: x[0] + x[1] ** 2, {}),
        (lambda x: -x @ x, {"bounds": Bounds(0, np.inf)}),
        (lambda x: -x[0], {"constraints": LinearConstraint([1, -2], 1, 1)}),
        (lambda x: -x.sum(), {"constraints": ineq(lambda x: x[0] - x[1])}),
    ],
    ids=["trough", "dome", "line", "half-plane"],
)
def test_unbounded(fun, limits, backend):
    result = solve(fun, [1.0, 2.0], backend, **limits)
    assert_ended(result, Status.UNBOUNDED, "unbounded")
    assert result.fun < -1e6


@each_backend
def test_a_distant_minimum_is_not_unbounded(backend):
    result = solve(lambda x: -x.sum(), [1.0, 2.0], backend, bounds=Bounds(0, 1e12))
    assert_solved(result, [1e12, 1e12], 0)


@each_backend
class TestWrongDerivatives:
    def test_a_gradient_that_points_uphill(self, backend):
        fun = distance_to([6, 8])
        result = solve(fun, [1.0, 2.0], backend, jac=lambda x: [6, 8] - x)
        assert_ended(result, Status.STALLED, "check_derivatives")
        assert result.fun <= fun(np.array([1.0, 2.0]))

    def test_values_overrule_the_gradient_of_another_function(self, backend):
        result = solve(distance_to([6, 8]), [1.0, 2.0], backend, jac=lambda x: x - [9, -3])
        assert_solved(result, [6, 8], 1e-3)
        assert "cannot vouch" in result.message

    def test_residual_jacobian(self, backend):
        result = solve(lambda x: x - [6, 8], [1.0, 2.0], backend, jac=lambda x: -np.eye(2))
        assert_ended(result, Status.STALLED, "check_derivatives")

    def test_constraint_jacobian(self, backend):
        circle = eq(lambda x: x @ x - 25, jac=lambda x: -2 * x)
        result = solve(distance_to([6, 8]), [1.0, 2.0], backend, constraints=circle)
        assert_ended(result, Status.STALLED, "check_derivatives")


@each_form
class TestBudgets:
    @pytest.mark.parametrize("maxiter", [0, 1, 4])
    def test_maxiter(self, maxiter, form):
        result = solve(in_form(banana, form), START, options={"maxiter": maxiter})
        assert_ended(result, Status.MAX_ITERATIONS, "maxiter")
        assert result.nit == maxiter
        assert result.fun == result.history["fun"].min()
        assert result.fun == pytest.approx(0.5 * np.sum(banana(result.x) ** 2))

    @pytest.mark.parametrize("maxfev", [10, 11, 17, 30])
    def test_maxfev_counts_differences(self, maxfev, form):
        fun = Recorded(in_form(banana, form))
        result = solve(
            fun, START, options={"maxfev": maxfev}, constraints=ineq(lambda x: 9 - x @ x)
        )
        assert_ended(result, Status.MAX_EVALUATIONS, "maxfev")
        assert result.nfev == len(fun.points) <= maxfev

    def test_the_start_and_its_jacobian_are_always_paid_for(self, form):
        result = solve(in_form(banana, form), START, options={"maxfev": 1})
        assert_ended(result, Status.MAX_EVALUATIONS, "maxfev")
        assert result.nit == 0 and result.nfev < 2 * START.size

    def test_max_time(self, form):
        fun = in_form(banana, form)
        result = solve(fun, START, options={"max_time": 0.01}, callback=lambda x: time.sleep(0.03))
        assert_ended(result, Status.MAX_TIME, "max_time")
        assert result.nit <= 1

    def test_a_run_goes_on_from_where_it_stopped(self, form):
        fun, disc = in_form(banana, form), ineq(lambda x: 9 - x @ x)
        first = solve(fun, [-1.2, 1.0], options={"maxiter": 5}, constraints=disc)
        assert_solved(solve(fun, first.x, options={"warm_start": first}, constraints=disc), 1, 1e-4)

    def test_a_start_at_the_answer_needs_no_budget(self, form):
        jac = (lambda x: x - [6, 8]) if form == "scalar" else (lambda x: np.eye(2))
        circle = eq(lambda x: x @ x - 25, jac=lambda x: 2 * x)
        fun = distance_to([6, 8], form)
        result = solve(fun, [3, 4], options={"maxiter": 0}, jac=jac, constraints=circle)
        assert_solved(result, [3, 4], 0)


def test_a_spent_budget_prefers_a_feasible_point_to_a_cheaper_one():
    circle = eq(lambda x: x @ x - 25)
    result = solve(distance_to([6, 8]), [5.0, 0.0], options={"maxiter": 1}, constraints=circle)
    assert result.status == Status.MAX_ITERATIONS and result.constr_violation <= 1e-6


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt, ValueError, FloatingPointError, StopIteration]
)
@pytest.mark.parametrize("culprit", ["fun", "jac", "hess", "rows", "rows_jac", "rows_hess"])
@each_backend
def test_exceptions_pass_through_at_once(backend, culprit, error):
    raised, calls = error("from the user's code"), []

    def watched(name, function):
        def call(*args):
            calls.append(name)
            if name == culprit and calls.count(name) == 3:
                raise raised
            return function(*args)

        return call

    circle = NonlinearConstraint(
        watched("rows", lambda x: x @ x),
        25,
        25,
        watched("rows_jac", lambda x: 2 * x),
        watched("rows_hess", lambda x, v: 2 * v[0] * np.eye(2)),
    )
    with pytest.raises(error) as caught:
        solve(
            watched("fun", distance_to([6, 8])),
            [1.0, -1.0],
            backend,
            jac=watched("jac", lambda x: x - [6, 8]),
            hess=watched("hess", lambda x: np.eye(2)),
            constraints=circle,
        )
    assert caught.value is raised
    assert calls[-1] == culprit and calls.count(culprit) == 3


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError, StopIteration])
@pytest.mark.parametrize("call", [1, 2, 3, 6, 9])
def test_exceptions_pass_through_differences(call, error):
    raised, calls = error(), []

    def fun(x):
        calls.append(x)
        if len(calls) == call:
            raise raised
        return banana(x)

    with pytest.raises(error) as caught:
        solve(fun, START)
    assert caught.value is raised and len(calls) == call
