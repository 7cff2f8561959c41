"""The public inequalities, and ``check_conditions=True`` on whole runs."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator
from solving import each_backend, each_backend_and_form, each_form, in_form, solve, solve_benchmark

from benchmarks.problems.assimilation import four_d_var
from benchmarks.problems.scalable import cassini
from benchmarks.problems.small import SMALL
from lmec_scipy import conditions, least_squares
from lmec_scipy._checks.step_checks import Check
from lmec_scipy._solver.kernel.step import best_step
from lmec_scipy._solver.steps import paper as paper_steps
from lmec_scipy._solver.steps.default import DefaultSteps
from lmec_scipy.conditions import ConditionError, Sides, Tally

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)
each_preset = pytest.mark.parametrize("preset", ["default", "paper"])


def test_the_cauchy_point_of_a_round_model_meets_both_decreases_exactly():
    # J = 2I, C = (3, 4), γ = 1: n = −2C/5, and the model falls by ½·100/5.
    given = 2 * np.eye(2), [3.0, 4.0], [-1.2, -1.6], 1.0
    assert conditions.normal_decrease(*given) == pytest.approx((10.0, 10.0))
    assert conditions.normal_decrease_full_rank(*given, kappa1=2.0) == pytest.approx((10.0, 10.0))
    assert conditions.normal_length(*given) == pytest.approx((2.0, 10.0))
    assert conditions.normal_alignment(*given) == pytest.approx((8.0, 40.0))


def test_no_kappa1_serves_a_zero_jacobian():
    given = np.zeros((1, 2)), [1.0], [0.0, 0.0], 1.0
    assert conditions.normal_decrease(*given).holds()
    assert not conditions.normal_decrease_full_rank(*given, kappa1=1e-300).holds()


def test_an_operator_needs_its_norm():
    given = aslinearoperator(2 * np.eye(2)), [3.0, 4.0], [-1.2, -1.6], 1.0
    assert conditions.normal_decrease(*given, norm=2.0) == pytest.approx((10.0, 10.0))
    with pytest.raises(TypeError, match="`norm`"):
        conditions.normal_decrease(*given)


def test_vectors_are_never_broadcast():
    with pytest.raises(ValueError, match="one length"):
        conditions.projected_normal([1.0, 2.0], [1.0], 1.0, 1.0)
    with pytest.raises(ValueError, match="1-D"):
        conditions.tangential_length([[1.0], [2.0]], [1.0, 2.0], 1.0)


def test_nan_holds_nothing():
    assert not Sides(np.nan, 1.0).holds(np.inf) and not Sides(0.0, np.nan).holds(np.inf)


def assert_same_run(checked, plain):
    assert_array_equal(checked.x, plain.x)
    assert_array_equal(checked.history["gamma"], plain.history["gamma"])
    assert (checked.nit, checked.nfev, checked.njev) == (plain.nit, plain.nfev, plain.njev)


@each_preset
@pytest.mark.parametrize("name", ["hs77", "tp316", "4d-var"])
def test_checking_leaves_a_run_as_it_is(linear_solver, preset, name):
    problem = SMALL.get(name) or four_d_var(2, 3)
    options = {"preset": preset, "maxiter": 6}
    checked = solve_benchmark(problem, linear_solver, check_conditions=True, **options)
    assert checked.conditions["tangential_decrease"].count >= checked.nit > 0
    assert checked.conditions["normal_decrease"].count
    assert all(0 <= margin <= 2 for _, margin in checked.conditions.values())
    assert_same_run(checked, solve_benchmark(problem, linear_solver, **options))


@each_backend_and_form
@pytest.mark.parametrize("limits", ["none", "equality", "inequality and bounds"])
def test_every_kind_of_problem_can_be_checked(backend, form, limits):
    fun = in_form(lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), form)
    given = {
        "none": {},
        "equality": {"constraints": NonlinearConstraint(lambda x: x @ x, 1, 1)},
        "inequality and bounds": {
            "constraints": NonlinearConstraint(lambda x: x @ x, 0, 1),
            "bounds": [(-2, 2), (0.7, 2)],
        },
    }[limits]
    checked = solve(fun, [0.5, 1.5], backend, {"check_conditions": True}, **given)
    assert checked.success
    assert_same_run(checked, solve(fun, [0.5, 1.5], backend, **given))


@each_preset
@pytest.mark.parametrize("backend", ["sparse", "matrix-free"])
def test_checking_a_large_problem_builds_no_matrix(preset, backend):
    problem = cassini(3000)
    rows = problem.constraints(problem.x0).size
    problem = problem.as_operators() if backend == "matrix-free" else problem
    tracemalloc.start()
    try:
        result = solve_benchmark(problem, backend, preset=preset, check_conditions=True, maxiter=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.nit == 1 and peak < 0.25 * 8 * rows * problem.x0.size


@each_backend
def test_a_breach_names_the_condition_the_iteration_and_both_sides(monkeypatch, backend):
    sound, iterates = paper_steps.composite_parts, []

    def spoiled(*arguments):
        parts, multipliers = sound(*arguments)
        return replace(parts, normal=-parts.normal) if len(iterates) == 2 else parts, multipliers

    monkeypatch.setattr(paper_steps, "composite_parts", spoiled)
    problem = SMALL["hs77"]
    with pytest.raises(ConditionError, match="`normal_decrease` is broken at iteration") as caught:
        solve(
            problem.residuals,
            problem.x0,
            backend,
            {"preset": "paper", "check_conditions": True},
            constraints=NonlinearConstraint(problem.constraints, 0, 0),
            callback=iterates.append,
        )
    error = pickle.loads(pickle.dumps(caught.value))
    assert error.iteration == len(iterates) and error.sides.left > 0 > error.sides.right
    assert all(f"{side:.10g}" in str(error) for side in error.sides)


def spoil_steps(monkeypatch, spoil):
    """Change each move after the safeguard has passed it, and leave its predictions as they are."""
    sound = DefaultSteps.propose

    def spoiled(*arguments):
        step = sound(*arguments)
        return replace(step, move=spoil(step.move))

    def spoiled_in_the_kernel(*arguments):
        step = best_step(*arguments)
        return step._replace(move=spoil(step.move))

    monkeypatch.setattr(DefaultSteps, "propose", spoiled)
    monkeypatch.setattr("lmec_scipy._solver.kernel.loop.best_step", spoiled_in_the_kernel)


@each_backend
@each_form
@pytest.mark.parametrize(
    ("name", "start", "factors"),
    [
        ("within_bounds", 0.0, [1.0, 1.0, 1e3]),
        ("normal_decrease", 0.0, [0.01, 1.0, 1.0]),
        ("tangential_decrease", 1.0, [1.0, 0.01, 0.01]),
        ("tangential_decrease", 1.0, [1.0, -1.0, 1.0]),
        ("tangential_leak", 1.0, None),
    ],
)
def test_a_spoiled_default_step_is_rejected(monkeypatch, backend, form, name, start, factors):
    spoil_steps(monkeypatch, lambda move: move * factors if factors else move + [1e-4, 0, 0])
    with pytest.raises(ConditionError, match=f"`{name}` is broken at iteration 0"):
        solve(
            in_form(lambda x: x - 2, form),
            [start, 1.0, 0.9],
            backend,
            {"check_conditions": True},
            bounds=[(None, None), (None, None), (0, 1)],
            constraints=NonlinearConstraint(lambda x: x[0], 1, 1),
        )


@each_backend
def test_a_step_shrunk_a_thousandfold_is_rejected_on_every_small_problem(monkeypatch, backend):
    spoil_steps(monkeypatch, lambda move: move / 1000)
    for problem in SMALL.values():
        with pytest.raises(ConditionError, match="_decrease` is broken"):
            solve_benchmark(problem, backend, check_conditions=True, maxiter=20)


def test_a_margin_is_a_share_of_the_larger_side():
    assert Check("", Sides(1.0, 3.0), 1.0).margin == 0.75
    assert Check("", Sides(2.0, 2.0), 0.0).margin == 0.0


def test_the_tallies_come_on_request_and_print_and_pickle():
    given = {"fun": lambda x: x - [3, 4], "x0": [0.0, 2.0], "constraints": CIRCLE}
    for result in (
        solve(**given, options={"check_conditions": True}),
        least_squares(**given, check_conditions=True),
    ):
        stored = pickle.dumps(result.conditions)
        assert pickle.loads(stored) == result.conditions and b"lmec_scipy._" not in stored
        assert isinstance(result.conditions["normal_decrease"], Tally) and repr(result)
    assert "conditions" not in solve(**given)
    assert repr(solve(np.sin, [1.0], options={"check_conditions": True}, bounds=[(1, 1)]))


def test_the_paper_preset_returns_its_last_iterate_on_tp322():
    """The published algorithm stalls on this thin ellipse, just short of the optimum, 249.98."""
    result = solve_benchmark(SMALL["tp322"], preset="paper")
    assert not result.success and result.fun == pytest.approx(249.91, abs=0.005)
    assert "published" in result.message
    assert not any(word in result.message.lower() for word in ("derivative", "jacobian"))
