"""The benchmark problems are what they claim to be, and their judge can be trusted."""

from collections import Counter
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import aslinearoperator

from benchmarks.problems import groundwater as water
from benchmarks.problems.advection import advection
from benchmarks.problems.assimilation import four_d_var
from benchmarks.problems.problem import Problem
from benchmarks.problems.scalable import SCALABLE, absorption, cassini, pendulum
from benchmarks.problems.small import SMALL
from benchmarks.solvers import SLSQP
from benchmarks.solvers.hessian import Triangle
from benchmarks.solvers.request import Request

BUILDERS = {
    "4dvar-3": partial(four_d_var, 15, 3),
    "4dvar-5": partial(four_d_var, 2, 5),
    "advection": advection,
    "advection-small": partial(advection, 4),
    "groundwater": water.groundwater,
    "groundwater-divided": partial(water.groundwater, divided=True),
    "groundwater-small": partial(water.groundwater, points=6, times=12),
    **{name: partial(builder, 400) for name, builder in SCALABLE.items()},
}
SPARSE = [name for name in BUILDERS if not name.startswith("advection")]
SIMULATED = [name for name in BUILDERS if not name.startswith(("4dvar", "pendulum"))]


@cache
def build(name):
    return SMALL[name] if name in SMALL else BUILDERS[name]()


def near_start(problem):
    return problem.x0 + 0.01 * np.random.default_rng(0).standard_normal(problem.x0.size)


def dense(matrix):
    return aslinearoperator(matrix) @ np.eye(matrix.shape[1])


def slsqp(problem, start):
    scale = max(1.0, problem.optimum or 0.0)  # SLSQP's tolerance is absolute
    return minimize(
        lambda x: problem.cost(x) / scale,
        start,
        jac=lambda x: problem.gradient(x) / scale,
        method="SLSQP",
        bounds=problem.bounds,
        constraints={
            "type": "eq",
            "fun": problem.constraints,
            "jac": lambda x: dense(problem.constraint_jac(x)),
        },
        options={"ftol": 1e-13, "maxiter": 500},
    ).x


@pytest.mark.parametrize("name", [*SMALL, *BUILDERS])
def test_jacobians_match_differences(name):
    problem, step = build(name), 1e-6
    x = near_start(problem)
    rng = np.random.default_rng(1)
    for function, jacobian in [
        (problem.residuals, problem.residual_jac(x)),
        (problem.constraints, problem.constraint_jac(x)),
    ]:
        for direction in rng.standard_normal((3, x.size)) * np.maximum(np.abs(x), 0.1):
            slope = (function(x + step * direction) - function(x - step * direction)) / (2 * step)
            assert_allclose(
                jacobian @ direction, slope, rtol=1e-6, atol=1e-8 * (1 + np.abs(slope).max())
            )


@pytest.mark.parametrize("name", SCALABLE)
def test_the_peers_exact_hessian_matches_differences(name):
    problem, step, weight = build(name), 1e-5, 0.7
    x, rng = near_start(problem), np.random.default_rng(5)
    y, direction = rng.standard_normal(problem.constraints(x).size), rng.standard_normal(x.size)

    def gradient(x):
        return weight * problem.gradient(x) + problem.constraint_jac(x).T @ y

    triangle = Triangle(problem, exact=True)
    places = triangle.rows, triangle.columns
    lower = sparse.csr_array((triangle(x, y, weight), places), shape=(x.size, x.size))
    hessian = lower + sparse.tril(lower, -1).T
    slope = (gradient(x + step * direction) - gradient(x - step * direction)) / (2 * step)
    assert_allclose(hessian @ direction, slope, rtol=1e-6, atol=1e-8 * np.abs(slope).max())
    curvature = problem.constraint_hess(x, y)
    assert abs(curvature - curvature.T).max() < 1e-12


@pytest.mark.parametrize("name", BUILDERS)
def test_adjoints_match_their_operators(name):
    problem = build(name).as_operators()
    x = near_start(problem)
    rng = np.random.default_rng(2)
    for operator in problem.residual_jac(x), problem.constraint_jac(x):
        left, right = (rng.standard_normal(size) for size in operator.shape)
        assert left @ operator.matvec(right) == pytest.approx(operator.rmatvec(left) @ right, 1e-11)


@pytest.mark.parametrize("name", SPARSE)
def test_sparse_patterns_do_not_depend_on_the_point(name):
    problem = build(name)
    with_zeros = np.concatenate([np.zeros(problem.x0.size - 5), np.ones(5)])
    for jacobian in problem.residual_jac, problem.constraint_jac:
        first, second = jacobian(with_zeros), jacobian(near_start(problem))
        assert_array_equal(first.indptr, second.indptr)
        assert_array_equal(first.indices, second.indices)


@pytest.mark.parametrize("name", SMALL)
def test_slsqp_confirms_the_small_optima(name):
    problem = SMALL[name]
    # SLSQP cannot leave the centre of an ellipse, where J = 0.
    on_ellipse = name in ("tp316", "tp317", "tp318", "tp322")
    x = slsqp(problem, [10.0, 0.0] if on_ellipse else problem.x0)
    assert problem.violation(x) < 1e-7
    assert problem.cost(x) == pytest.approx(problem.optimum, rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("name", SIMULATED)
def test_simulated_truths_are_feasible(name):
    problem = build(name)
    assert problem.violation(problem.truth) < 1e-9


@pytest.mark.parametrize("problem", [advection(8), absorption(50)], ids=lambda p: p.name)
def test_preconditioners_invert_the_state_block(problem):
    x = near_start(problem) if problem.name.startswith("advection") else problem.x0
    jacobian = dense(problem.constraint_jac(x))
    states = jacobian[:, : len(jacobian)]
    assert_allclose(
        problem.preconditioner(x) @ (states @ states.T), np.eye(len(states)), atol=1e-10
    )


def test_advection_conserves_mass():
    mass = build("advection").truth[:2048].reshape(8, -1).sum(axis=1)
    assert_allclose(mass, mass[0], rtol=1e-13)


def test_advection_at_courant_number_one_shifts_by_a_cell():
    first = np.random.default_rng(3).random((4, 4))
    density = [first, np.roll(first, 1, axis=0)]
    velocity = [np.ones((4, 4)), np.zeros((4, 4))]
    defects = build("advection-small").constraints(np.ravel([density, velocity]))
    assert_allclose(defects[16:], 0, atol=1e-15)


def test_groundwater_has_the_papers_sizes_and_distant_starts():
    for seed in range(3):
        problem = water.groundwater(seed)
        assert problem.residual_jac(problem.x0).shape == (197, 6309)
        assert problem.constraints(problem.x0).shape == (6304,)
        assert 1e4 < problem.violation(problem.x0) + problem.projected_gradient(problem.x0) < 1e6


def test_groundwater_breakthrough_has_the_moments_of_the_model():
    no_tracer = np.concatenate([np.zeros(6304), water.TRUE_PARAMETERS])
    times = water.time_grid()
    mass = -build("groundwater").residuals(no_tracer)[1:] * np.diff(times)
    theta_m, theta_im, velocity = water.TRUE_PARAMETERS[:3]
    arrival = 40 / velocity * (1 + theta_im / theta_m)
    # The tolerances allow for the tail beyond the last time.
    assert mass.sum() == pytest.approx(5800 * 0.01042, rel=0.02)
    assert mass @ times[1:] / mass.sum() == pytest.approx(arrival, rel=0.03)


def test_only_the_polynomial_groundwater_has_false_solutions():
    x = build("groundwater").x0.copy()
    x[:16] = x[3152 : 3152 + 16] = 0  # the initial conditions
    x[-5:] = 1e-160, 1e-160, 1e-14, 1e-160, 1e-14
    assert build("groundwater").violation(x) < 1e-9
    assert np.isfinite(build("groundwater").projected_gradient(x))  # in spite of underflow
    assert build("groundwater-divided").violation(x) > 1e4
    assert_allclose(build("groundwater-divided").truth, build("groundwater").truth, atol=1e-8)


def test_groundwater_cannot_see_a_common_factor_of_theta_and_alpha():
    problem = build("groundwater-small")
    x = problem.truth.copy()
    x[-5:] *= [2, 2, 1, 2, 1]
    assert problem.violation(x) + problem.cost(x) < 1e-9
    assert_allclose(water.identifiable(x), water.identifiable(problem.truth))


@pytest.mark.parametrize(
    "name", ["hs77", "tp316", "4dvar-3", "advection-small", "groundwater-small", *SCALABLE]
)
def test_projected_gradient_matches_a_null_space_basis(name):
    problem = replace(build(name), bounds=None, inequalities=0)
    for x in problem.x0, near_start(problem):
        basis = null_space(dense(problem.constraint_jac(x)))
        expected = np.linalg.norm(basis.T @ problem.gradient(x))
        assert problem.projected_gradient(x) == pytest.approx(expected, rel=1e-6)


def test_projected_gradient_of_a_large_problem():
    problem = cassini(100_000)
    jacobian = problem.constraint_jac(problem.truth)
    in_row_space = jacobian.T @ np.random.default_rng(4).standard_normal(jacobian.shape[0])
    # Moving the points and the centre together changes no constraint.
    shift = np.concatenate([np.tile([1e-6, 0.0], 49_999), [0.0, 0.0]])
    known = replace(
        problem,
        residuals=lambda x: in_row_space + shift,
        residual_jac=lambda x: sparse.identity(x.size),
    )
    assert known.projected_gradient(problem.truth) == pytest.approx(np.linalg.norm(shift), 1e-4)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])
def test_projected_gradient_tells_a_holding_bound_from_a_touched_one(kind):
    def on_simplex(target):
        rows = np.ones((2, 3))  # the same constraint twice
        return Problem(
            "simplex",
            np.zeros(3),
            lambda x: x - target,
            lambda x: np.eye(3),
            lambda x: rows @ x - 1,
            lambda x: kind(rows),
            bounds=Bounds(0, np.inf),
        )

    x = np.array([0.5, 0.5, 0.0])
    assert on_simplex([1, 1, -1]).projected_gradient(x) < 1e-12
    assert on_simplex([0.5, 0.5, 0.3]).projected_gradient(x) == pytest.approx(0.3 * np.sqrt(2 / 3))
    assert on_simplex(x).violation(np.array([2.0, 0.0, -1.0])) == 1


def test_projected_gradient_vanishes_where_slsqp_stops_on_bounds():
    problem = pendulum(60)
    x = slsqp(problem, problem.x0)
    assert problem.projected_gradient(x) < 1e-5
    assert replace(problem, bounds=None).projected_gradient(x) > 1e-2


def test_most_of_the_tracks_inequalities_hold_the_solution():
    problem = SCALABLE["track"](80)
    x = SLSQP.solve(problem, Request(200, tolerance=1e-13))
    assert np.mean(problem.constraints(x) > -1e-8) > 0.5
    assert problem.violation(x) < 1e-8 and problem.projected_gradient(x) < 1e-5
    assert problem.projected_gradient(problem.truth) > 0.1 and problem.violation(problem.x0) > 1


def test_the_pose_graph_has_loops_and_the_noise_that_it_states():
    problem = SCALABLE["poses"](4000)
    shifts, turns = np.split(problem.residuals(problem.truth)[:-4].reshape(-1, 4), 2, axis=1)
    assert len(shifts) > 1200 and problem.cost(problem.x0) > 10 * problem.cost(problem.truth)
    # A turn's noise is in its angle alone.
    assert_allclose([np.mean(shifts**2), np.mean(turns**2)], [1, 0.5], rtol=0.1)


def test_projected_gradient_of_a_diverged_point_is_nan():
    problem = build("cassini")
    assert np.isnan(problem.projected_gradient(np.full_like(problem.x0, np.nan)))


def test_as_operators_counts_every_product():
    products = Counter()
    problem = SMALL["hs77"].as_operators(products)
    jacobian = problem.constraint_jac(problem.x0)
    assert_allclose(jacobian @ np.eye(5), SMALL["hs77"].constraint_jac(problem.x0))
    jacobian.rmatvec(np.ones(2))
    problem.gradient(problem.x0)
    assert products == {"constraint": 6, "residual": 1}


@pytest.mark.parametrize(
    ("call", "argument"),
    [
        (partial(four_d_var, 0, 3), "steps"),
        (partial(four_d_var, 2, 0.5), "gamma_obs"),
        (partial(advection, 6), "cells"),
        (partial(water.groundwater, points=7), "points"),
        (partial(water.groundwater, times=2), "times"),
        *[(partial(builder, 5), "n") for builder in SCALABLE.values()],
    ],
)
def test_bad_sizes_are_named(call, argument):
    with pytest.raises(ValueError, match=f"^{argument} must"):
        call()
