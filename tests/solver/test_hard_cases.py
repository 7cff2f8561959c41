"""Degenerate, badly scaled, partly undefined and noisy problems, all with known answers."""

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

from lmec_scipy import SumOfSquares

with_and_without_jac = pytest.mark.parametrize("exact", [True, False], ids=["jac", "differences"])


@each_backend
class TestDegenerateConstraints:
    @each_form
    @pytest.mark.parametrize("kind", [eq, ineq])
    def test_more_copies_than_variables(self, kind, form, backend):
        copies = [kind(lambda x, k=k: k * (9 - x @ x)) for k in (1, 1, 2, 0.1, 7)]
        result = solve(distance_to([2, 4, 4], form), [1.0, -1, 2], backend, constraints=copies)
        assert_solved(result, [1, 2, 2])

    @each_form
    def test_row_and_column_sums_share_their_total(self, form, backend):
        table = np.random.default_rng(0).normal(size=(4, 5))
        margins = eq(lambda x: np.r_[x.reshape(4, 5).sum(0), x.reshape(4, 5).sum(1)])
        result = solve(distance_to(table.ravel(), form), np.ones(20), backend, constraints=margins)
        centred = table - table.mean(0) - table.mean(1)[:, None] + table.mean()
        assert_solved(result, centred.ravel())

    @each_form
    def test_orthonormal_columns_with_the_whole_gram_matrix(self, form, backend):
        frame = np.eye(5, 3) + 0.4 * np.random.default_rng(1).normal(size=(5, 3))
        gram = eq(lambda x: (x.reshape(5, 3).T @ x.reshape(5, 3) - np.eye(3)).ravel())
        start = np.eye(5, 3).ravel()
        result = solve(distance_to(frame.ravel(), form), start, backend, constraints=gram)
        left, _, right = np.linalg.svd(frame, full_matrices=False)
        assert_solved(result, (left @ right).ravel())

    @each_form
    def test_rows_that_say_nothing(self, form, backend):
        constraints = [
            eq(lambda x: [0.0, x[0] - x[1]]),
            ineq(lambda x: 0.0),
            eq(lambda x: np.empty(0)),
            NonlinearConstraint(np.sum, -np.inf, np.inf),
        ]
        result = solve(distance_to([1, 5], form), [0.0, 2.0], backend, constraints=constraints)
        assert_solved(result, [3, 3])

    def test_an_equality_as_two_inequalities(self, backend):
        sides = [ineq(lambda x: x @ x - 25), ineq(lambda x: 25 - x @ x)]
        assert_solved(solve(distance_to([6, 8]), [1.0, 0.0], backend, constraints=sides), [3, 4])

    def test_jacobian_is_zero_at_the_start(self, backend):
        circle = eq(lambda x: x @ x - 25, jac=lambda x: 2 * x)
        assert_solved(solve(distance_to([6, 8]), [0.0, 0.0], backend, constraints=circle), [3, 4])

    def test_the_gradient_is_zero_too(self, backend):
        result = solve(
            lambda x: x * [1, 2], [0.0, 0.0], backend, constraints=eq(lambda x: x @ x - 4)
        )
        assert result.success
        assert_allclose(np.abs(result.x), [2, 0], atol=1e-5)

    def test_constraints_leave_no_freedom(self, backend):
        rows = eq(lambda x: [x[0] * x[1] - 6, x[1] - x[0] - 1, x @ x - 13])
        assert_solved(solve(np.sum, [1.0, 1.5], backend, constraints=rows), [2, 3])

    def test_a_constant_objective_finds_a_feasible_point(self, backend):
        rows = [eq(lambda x: x @ x - 4), ineq(lambda x: x[0] - 1.5)]
        result = solve(lambda x: 0.0, [0.1, 1.0, 3.0], backend, constraints=rows)
        assert result.success and result.x[0] >= 1.5
        assert result.x @ result.x == pytest.approx(4)

    def test_many_inequalities_meet_at_the_answer(self, backend):
        angles = np.linspace(0.1, 1.4, 12)
        fan = LinearConstraint(np.column_stack([np.cos(angles), np.sin(angles)]), -np.inf, 0)
        assert_solved(solve(distance_to([2, 2]), [3.0, -1.0], backend, constraints=fan), [0, 0])


@each_backend
class TestBadScaling:
    def test_large_variables_and_a_gentle_slope(self, backend):
        shares, total = np.array([1.0, 2.0, 5.0]), 4e6
        result = solve(
            lambda x: -1e-3 * shares @ np.log1p(x),
            np.full(3, total / 3),
            backend,
            bounds=Bounds(0, np.inf),
            constraints=LinearConstraint(np.ones(3), total, total),
        )
        assert_solved(result, (total + 3) * shares / shares.sum() - 1, 1e-5 * total)

    @each_form
    def test_parameters_twelve_decades_apart(self, form, backend):
        times, truth = np.linspace(0, 5e3, 30), np.array([4e-9, 2e3, 7e-10])

        def model(p):
            return p[0] * np.exp(-times / p[1]) + p[2]

        fun = in_form(lambda p: model(p) - model(truth), form)
        result = solve(fun, truth * [2, 0.6, 1.5], backend, bounds=[(0, None), (1, None), (0, 1)])
        assert result.success
        assert_allclose(result.x, truth, rtol=1e-4)

    def test_a_large_constant_in_the_objective(self, backend):
        result = solve(
            lambda x: 1e9 + np.sum((x - [6, 8]) ** 2),
            [1.0, 0.0],
            backend,
            jac=lambda x: 2 * (x - [6, 8]),
            constraints=eq(lambda x: x @ x - 25, jac=lambda x: 2 * x),
        )
        assert_solved(result, [3, 4])

    def test_a_steep_start(self, backend):
        result = solve(
            lambda x: np.sum(np.cosh(x)),
            [30.0, -10.0, 2.0],
            backend,
            jac=np.sinh,
            constraints=LinearConstraint(np.ones(3), 3, 3),
        )
        assert_solved(result, np.ones(3))

    def test_variables_far_from_their_origin(self, backend):
        centre = np.array([1e6, -2e6])
        circle = eq(lambda x: np.sum((x - centre) ** 2) - 25, jac=lambda x: 2 * (x - centre))
        fun = SumOfSquares(lambda x: x - centre - [6, 8], lambda x: np.eye(2))
        result = solve(fun, centre + [4, -1], backend, constraints=circle)
        assert_solved(result, centre + [3, 4], 1e-4)

    def test_a_tight_tolerance_gives_nearly_all_digits(self, backend):
        sphere = eq(lambda x: x @ x - 9, jac=lambda x: 2 * x)
        slope = np.array([1.0, 2.0, 2.0])
        result = solve(
            lambda x: 7 - slope @ x,
            [2.0, 0.5, 1.0],
            backend,
            jac=lambda x: -slope,
            constraints=sphere,
            tol=1e-14,
        )
        assert_solved(result, slope, 1e-11)


@each_backend
class TestUndefinedPlaces:
    @with_and_without_jac
    @pytest.mark.parametrize("start", [[0.25] * 4, [1.0, 0, 0, 0]], ids=["inside", "corner"])
    def test_entropy(self, start, exact, backend):
        energy = np.array([0.0, 1.0, 3.0, 8.0])
        with np.errstate(all="ignore"):
            result = solve(
                lambda p: p @ (np.log(p) + energy),
                start,
                backend,
                jac=(lambda p: np.log(p) + energy + 1) if exact else None,
                bounds=Bounds(0, 1),
                constraints=LinearConstraint(np.ones(4), 1, 1),
            )
        assert_solved(result, np.exp(-energy) / np.exp(-energy).sum())

    @with_and_without_jac
    def test_roots_with_an_infinite_slope_on_the_bound(self, exact, backend):
        gains = np.array([0.1, 1.0, 3.0])
        with np.errstate(all="ignore"):
            result = solve(
                lambda x: -gains @ np.sqrt(x),
                [1.0, 0.0, 0.0],
                backend,
                jac=(lambda x: -gains / (2 * np.sqrt(x))) if exact else None,
                bounds=Bounds(0, np.inf),
                constraints=ineq(lambda x: 1 - x.sum()),
            )
        assert_solved(result, gains**2 / (gains @ gains))

    @with_and_without_jac
    def test_the_answer_is_where_a_root_ends(self, exact, backend):
        with np.errstate(all="ignore"):
            result = solve(
                lambda x: np.sqrt(x[0]) + (x[1] - 2) ** 2,
                [1.0, 0.0],
                backend,
                jac=(lambda x: [0.5 / np.sqrt(x[0]), 2 * (x[1] - 2)]) if exact else None,
                bounds=[(0, None), (None, None)],
            )
        assert_solved(result, [0, 2])

    @pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
    @each_form
    def test_values_that_are_not_finite_reject_the_step(self, form, bad, backend):
        def residuals(x):
            return np.log(x / [0.01, 0.2]) if (x > 0).all() else np.full(2, bad)

        def scalar(x):
            return np.sum(residuals(x) ** 2) if (x > 0).all() else bad

        result = solve(scalar if form == "scalar" else residuals, [3.0, 9.0], backend)
        assert_solved(result, [0.01, 0.2])

    def test_so_does_a_constraint_that_is_not_finite(self, backend):
        product = eq(lambda x: np.log(x).sum() - np.log(0.01) if (x > 0).all() else np.nan)
        assert_solved(solve(np.sum, [4.0, 1.0], backend, constraints=product), [0.1, 0.1])


@each_backend
class TestKeepFeasible:
    @each_form
    @with_and_without_jac
    def test_linear(self, exact, form, backend):
        target = np.array([2.0, 3.0, 4.0])
        fun = Recorded(distance_to(target, form))
        jac = (lambda x: x - target) if form == "scalar" else (lambda x: np.eye(3))
        plane = LinearConstraint(np.ones(3), -np.inf, 3, keep_feasible=True)
        result = solve(fun, np.zeros(3), backend, jac=jac if exact else None, constraints=plane)
        assert_solved(result, [0, 1, 2])
        assert fun.points.sum(axis=1).max() <= 3

    @with_and_without_jac
    @pytest.mark.parametrize("start", [[0.0, -1.0], [5.0, 0.0]], ids=["inside", "on the edge"])
    def test_nonlinear(self, start, exact, backend):
        fun = Recorded(distance_to([-6, 8]))
        disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 25, keep_feasible=True)
        jac = (lambda x: x - [-6, 8]) if exact else None
        assert_solved(solve(fun, start, backend, jac=jac, constraints=disc), [-3, 4])
        assert (fun.points**2).sum(axis=1).max() <= 25

    def test_a_corner_can_still_be_differenced(self, backend):
        fun = Recorded(distance_to([3, 0.5]))
        wedge = LinearConstraint([[1, 1], [1, -1]], -np.inf, 1, keep_feasible=True)
        result = solve(fun, [0.0, 0.0], backend, constraints=wedge)
        assert_solved(result, [1, 0])
        assert result.nfev == len(fun.points)

    def test_one_row_of_several(self, backend):
        fun = Recorded(distance_to([4, 4, 4]))
        rows = NonlinearConstraint(
            lambda x: x**3, [-np.inf, -np.inf, 27], [1, 8, 27], keep_feasible=[True, False, True]
        )
        result = solve(fun, [0.5, 5.0, 1.0], backend, jac=lambda x: x - 4, constraints=rows)
        assert_solved(result, [1, 2, 3])
        assert fun.points[:, 0].max() <= 1


@each_backend_and_form
class TestNoise:
    @pytest.mark.parametrize("level", [1e-11, 1e-8])
    def test_noisy_objective(self, level, form, backend):
        rng, clean = np.random.default_rng(0), distance_to([6, 8, 1], form)
        result = solve(
            lambda x: clean(x) + level * rng.normal(size=np.shape(clean(x))),
            [1.0, 2.0, 3.0],
            backend,
            constraints=eq(lambda x: x[0] ** 2 + x[1] ** 2 - 25),
        )
        assert_solved(result, [3, 4, 1], 1e-3)

    def test_noisy_constraint(self, form, backend):
        rng = np.random.default_rng(1)
        circle = eq(lambda x: x @ x - 25 + 1e-7 * rng.normal())
        result = solve(distance_to([6, 8], form), [1.0, 2.0], backend, constraints=circle)
        assert_solved(result, [3, 4], 1e-3)

    @pytest.mark.parametrize("returned", [np.float32, np.float64])
    def test_float32_inside(self, returned, form, backend):
        target = np.float32([6, 8, 1])
        fun = in_form(lambda x: x.astype(np.float32) - target, form)
        circle = eq(lambda x: returned(np.sum(x[:2].astype(np.float32) ** 2) - np.float32(25)))
        result = solve(lambda x: returned(fun(x)), [1.0, 2.0, 3.0], backend, constraints=circle)
        assert_solved(result, [3, 4, 1], 1e-2)

    def test_loud_noise_is_no_excuse_for_a_wrong_answer(self, form, backend):
        rng = np.random.default_rng(2)
        fun = in_form(lambda x: banana(x) + 0.03 * rng.normal(size=2), form)
        result = solve(fun, [-1.2, 1.0], backend, {"maxiter": 100})
        assert not result.success or np.sum(banana(result.x) ** 2) < 0.05


@each_backend
@pytest.mark.parametrize("size", [9, 120])
def test_a_linear_programme_ends_on_its_vertex(size, backend):
    values, taken = np.random.default_rng(size).uniform(1, 2, size), size // 3
    result = solve(
        lambda x: -values @ x,
        np.full(size, 0.5),
        backend,
        jac=lambda x: -values,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.ones(size), -np.inf, taken),
    )
    assert_solved(result, values >= np.sort(values)[-taken], 1e-7)


@each_backend_and_form
def test_a_mixture_of_peaks_whose_weights_add_up(form, backend):
    grid, truth = np.linspace(-4, 6, 50), np.array([0.3, 0.7, -1.0, 2.0, 0.8])

    def mixture(p):
        return np.exp(-(((grid[:, None] - p[2:4]) / p[4]) ** 2)) @ p[:2]

    result = solve(
        in_form(lambda p: mixture(p) - mixture(truth), form),
        [0.6, 0.6, -0.4, 1.5, 1.4],
        backend,
        bounds=[(0, 1), (0, 1), (None, None), (None, None), (0.05, None)],
        constraints=[eq(lambda p: p[0] + p[1] - 1), ineq(lambda p: p[3] - p[2])],
    )
    assert_solved(result, truth)
