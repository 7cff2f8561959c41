"""The default's safeguard: how seldom it acts, and what it does with a step that falls short."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from solver.linearised import pose
from solving import assert_solved, each_backend, in_form, solve, solve_benchmark

from benchmarks.problems.scalable import cassini
from benchmarks.problems.small import SMALL
from lmec_scipy._linalg.dense import DenseBackend
from lmec_scipy._linalg.matrices import norm
from lmec_scipy._solver.model import Damping, Model
from lmec_scipy._solver.scaling import UnitScaling
from lmec_scipy._solver.steps import default, safeguard, subproblems
from lmec_scipy._solver.steps.subproblems import assess

CHECKED = {"check_conditions": True}


def record(monkeypatch, module, name):
    """The list of all that a function returns from now on."""
    sound, results = getattr(module, name), []

    def recorded(*arguments, **keywords):
        results.append(sound(*arguments, **keywords))
        return results[-1]

    monkeypatch.setattr(module, name, recorded)
    return results


def unscaled(gradient, hessian, row=None, value=0.0, limits=(0, 0), bounds=None):
    """The model gᵀs + ½ sᵀH s, with one row or none, in units of 1."""
    n = len(gradient)
    rows = (
        ()
        if row is None
        else NonlinearConstraint(
            lambda x: x @ row + value, *limits, jac=lambda x: np.array([row], float)
        )
    )
    problem = pose(
        lambda x: x @ gradient, lambda x: np.array(gradient, float), np.zeros(n), None, bounds, rows
    )
    point = problem.start
    scale = UnitScaling(point).scale
    return Model(
        problem, point, np.zeros(point.rows.size), scale, [np.diag(hessian) * 1.0], DenseBackend()
    )


def step_to(model, *stacked, gamma=1.0, sides=None):
    return assess(model, Damping(gamma, gamma), np.array(stacked, float), sides)


@each_backend
def test_sound_solves_never_need_the_safeguard(monkeypatch, backend):
    normals = record(monkeypatch, safeguard, "better_normal_step")
    passes = record(monkeypatch, default, "_lowers_lagrangian")
    for problem in SMALL.values():
        assert solve_benchmark(problem, backend).success
    assert normals and all(cauchy is None for cauchy in normals)
    assert passes and all(passes)


def test_loose_solves_seldom_need_it(monkeypatch):
    passes = record(monkeypatch, default, "_lowers_lagrangian")
    assert solve_benchmark(cassini(300).as_operators(), **CHECKED).success
    assert np.mean(passes) >= 0.9


# With L = 2 and a slope of 2 the Cauchy point is -1, and gains 1. A step -t gains 2t - t², which is
# a third of that at t = 0.1835. A bound at -1/2 leaves 3/4 to gain, and a third of it at t = 0.134.
@pytest.mark.parametrize(("lower", "least"), [(None, 0.1835), (-0.5, 0.134)])
@pytest.mark.parametrize(("factor", "passes"), [(0.99, False), (1.01, True)])
def test_a_third_of_the_lagrangians_decrease_is_enough(lower, least, factor, passes):
    model = unscaled([2.0], [1.0], bounds=[(lower, None)])
    assert safeguard.lowers_lagrangian(model, step_to(model, -factor * least)) == passes


# With C = 2, J = 1 and γ = 1 the Cauchy decreases are the same. A step -t gains 2t - t²/2.
@pytest.mark.parametrize(("lower", "least"), [(None, 0.1743), (-0.5, 0.1292)])
@pytest.mark.parametrize(("factor", "passes"), [(0.99, False), (1.01, True)])
def test_a_third_of_the_violations_decrease_is_enough(lower, least, factor, passes):
    model = unscaled([0.0], [1.0], [1.0], 2.0, bounds=[(lower, None)])
    assert safeguard.lowers_violation(model, step_to(model, -factor * least, 0)) == passes
    if not passes:
        assert_allclose(safeguard.better_normal_step(model, 1.0, 2.0), [lower or -1.0])


def test_a_multiplier_on_a_slack_row_cannot_hide_the_gradient():
    for gap, passes in (0.0, True), (1.0, False):
        model = unscaled([-1.0], [0.0], [1.0], limits=(-np.inf, gap))
        assert safeguard.lowers_lagrangian(model, step_to(model, 0, 1)) == passes


@pytest.mark.parametrize(("gamma", "rate"), [(1.0, 1e-6), (1e7, 1e-7), (1e12, 1.49e-8)])
@pytest.mark.parametrize(("factor", "passes"), [(0.99, True), (1.01, False)])
def test_a_step_may_leak_less_as_gamma_grows(gamma, rate, factor, passes):
    model = unscaled([0.0, 0.0], [1.0, 1.0], [1.0, 0.0])
    step = step_to(model, 2 * factor * rate, 2, 0, gamma=gamma)
    assert safeguard.lowers_violation(model, step) == passes


@pytest.mark.parametrize(("share", "passes"), [(1.0, True), (0.3, True), (0.01, False)])
def test_curvature_need_be_positive_only_along_the_constraints(share, passes):
    """H + γI = diag(-8, 2), and the row fixes s₁ = -1. The minimum has s₂ = -1 and y = -8."""
    model = unscaled([0.0, 2.0], [-9.0, 1.0], [1.0, 0.0], 1.0)
    step = step_to(model, -1, -share, -8)
    assert not safeguard.lowers_lagrangian(model, step)
    assert safeguard.lowers_lagrangian_on_face(model, step, may_project=True) == passes
    assert safeguard.lowers_lagrangian_on_face(model, step, may_project=False) == (share == 1)


@pytest.mark.parametrize(("slope", "passes"), [(2.0, True), (-2.0, False)])
def test_a_bound_that_should_be_released_is_no_face(slope, passes):
    model = unscaled([0.0, slope], [-9.0, 1.0], [1.0, 0.0], 1.0, bounds=[(None, None), (0, 1)])
    step = step_to(model, -1, 0, -8, sides=np.array([0.0, -1.0, 1.0]))
    assert safeguard.lowers_lagrangian_on_face(model, step, may_project=True) == passes


@each_backend
def test_newtons_steps_on_a_saddle_pass_the_checks(monkeypatch, backend):
    on_face = record(monkeypatch, safeguard, "lowers_lagrangian_on_face")
    hessian, row = np.diag([-9.0, 1.0]), np.array([[1.0, 0.0]])
    result = solve(
        lambda x: 0.5 * x @ hessian @ x,
        [0.0, 1.0],
        backend,
        CHECKED,
        jac=hessian.dot,
        hess=lambda x: hessian,
        constraints=NonlinearConstraint(row.dot, 1, 1, jac=lambda x: row),
    )
    assert_solved(result, [1, 0])
    assert on_face and all(on_face)


@each_backend
def test_a_run_outlives_normal_steps_that_fall_short(monkeypatch, backend):
    monkeypatch.setattr(default, "JOINT_DAMPING", 0.0)
    monkeypatch.setattr(
        default, "normal_step", lambda *given: subproblems.normal_step(*given) / 100
    )
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    result = solve(lambda x: x - [3, 4], [0.0, 2.0], backend, CHECKED, constraints=circle)
    assert_solved(result, [0.6, 0.8])


@pytest.mark.parametrize("form", ["scalar", "residuals"])
def test_a_run_outlives_solves_that_fail_at_a_small_damping(monkeypatch, form):
    sound = subproblems.solve_quadratic

    def weak(quadratic, *rest):
        found = sound(quadratic, *rest)
        return (
            found._replace(stacked=found.stacked / 1000)
            if 1e-12 < quadratic.diagonal[0] < 0.5
            else found
        )

    monkeypatch.setattr(subproblems, "solve_quadratic", weak)
    monkeypatch.setattr("lmec_scipy._run.options.Options.suit_kernel", False)
    passes = record(monkeypatch, default, "_lowers_lagrangian")
    fun, bounds = in_form(lambda x: np.exp(x) - [2, 9], form), [(None, None), (None, 1)]
    assert_solved(solve(fun, [0.0, 0.0], options=CHECKED, bounds=bounds), [np.log(2), 1], 1e-3)
    assert not all(passes)


def test_a_step_that_always_leaks_gives_way_to_the_normal_step(monkeypatch):
    def leaking(model, *rest):
        return replace(subproblems.model_step(model, *rest), violation=model.violation)

    monkeypatch.setattr(default, "model_step", leaking)
    model = unscaled([0.0, 1.0], [1.0, 1.0], [1.0, 0.0], 2.0)
    step = default.DefaultSteps().propose(model, Damping(1.0, 1.0))
    assert step.restoring and step.predicted_tangential == 0
    assert_allclose(step.move, [-1, 0], atol=1e-12)


@pytest.mark.parametrize(("limits", "value"), [((0, 0), 2.0), ((-5, 0), 2.0), ((0, 5), -2.0)])
def test_the_composite_step_changes_a_violated_row_as_the_normal_step_does(limits, value):
    """With γ = 3, n = -C / 4 lowers its model by C² / 8. The other variable goes to -g / 4."""
    model = unscaled([0.0, 2.0], [1.0, 1.0], [1.0, 0.0], value, limits)
    step = default.DefaultSteps().propose(model, Damping(3.0, 3.0))
    assert step.composite and not step.restoring
    assert_allclose(step.move, [-value / 4, -0.5])
    assert step.predicted_violation == pytest.approx(0.5)
    assert step.normal_share == pytest.approx(0.5 / norm(step.move))


def test_the_joint_step_solves_its_system_and_predicts_its_model():
    """With γ = 1 and δ = 0.2 / 2: 2 s₁ + y = -1, s₁ - δ y = -2 and 2 s₂ = -2."""
    model = unscaled([1.0, 2.0], [1.0, 1.0], [1.0, 0.0], 2.0)
    step = default.DefaultSteps().propose(model, Damping(1.0, 0.2))
    assert not step.composite
    assert_allclose([*step.move, *step.multipliers, *step.violation], [-1.75, -1, 2.5, 0.25])
    decrease = 3.75 - 0.5 * (1.75**2 + 1)
    assert step.predicted_violation == pytest.approx(0.5 * (4 - 0.25**2))
    assert step.predicted_tangential == pytest.approx(decrease)
    assert step.predicted_lagrangian == pytest.approx(decrease + 2.5 * 1.75)
    assert step.normal_share == pytest.approx(1.75 / norm(step.move))


@pytest.mark.parametrize(("value", "room"), [(5.0, [-3, 0]), (-2.0, [0, 3]), (1.0, [-1, 2])])
def test_a_violated_rows_slack_starts_on_its_nearest_limit(value, room):
    model = unscaled([0.0], [1.0], [1.0], value, limits=(0, 3))
    assert_allclose(np.array(safeguard.room_with_slacks(model))[:, 1], room)


def test_the_undamped_step_is_newtons():
    model = unscaled([1.0, 2.0], [1.0, 4.0], [1.0, 0.0], 3.0)
    assert_allclose(
        subproblems.undamped_step(model, step_to(model, 0, 0, 0), 1e-8).move, [-3, -0.5]
    )


@pytest.mark.parametrize("size", [1e-6, 1e6])
@pytest.mark.parametrize(("factor", "passes"), [(0.99, False), (1.01, True)])
def test_the_lagrangians_share_is_the_same_for_a_step_of_any_size(size, factor, passes):
    model = unscaled([2.0 * size], [1.0])
    assert safeguard.lowers_lagrangian(model, step_to(model, -factor * 0.1835 * size)) == passes


@pytest.mark.parametrize(("slope", "passes"), [(1e-3, True), (1e-2, False)])
def test_a_slope_within_the_leak_asks_for_no_decrease(slope, passes):
    """The violation, 4000, excuses 0.004 ‖s‖. This step raises the Lagrangian by 2 slope ‖s‖."""
    model = unscaled([0.0, slope], [1.0, 1.0], [1.0, 0.0], 4e3)
    assert safeguard.lowers_lagrangian(model, step_to(model, 0, slope, 0)) == passes


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize(("error", "passes"), [(0.5e-6, True), (2e-6, False)])
def test_a_step_is_stationary_on_its_face_to_within_the_leak(size, error, passes):
    model = unscaled([0.0, 2.0 * size], [-9.0, 1.0], [1.0, 0.0], size)
    step = step_to(model, *size * np.array([-1, error / 2 - 1, -8]))
    assert safeguard.lowers_lagrangian_on_face(model, step, may_project=False) == passes


@pytest.mark.parametrize("size", [1e-4, 1e4])
@pytest.mark.parametrize(("factor", "passes"), [(0.99, False), (1.01, True)])
def test_a_third_of_the_decrease_on_the_face_is_enough(size, factor, passes):
    """With L = 10 and a slope of 2, Δ = 1/5. A step -t gains 2t - t², and 1/15 at t = 0.0339."""
    model = unscaled([0.0, 2.0 * size], [-9.0, 1.0], [1.0, 0.0], size)
    step = step_to(model, *size * np.array([-1, -factor * 0.0339, -8]))
    assert safeguard.lowers_lagrangian_on_face(model, step, may_project=True) == passes


@pytest.mark.parametrize(("left", "joint"), [(0.8 + 0.5e-6, True), (0.8 + 2e-6, False)])
def test_a_joint_step_may_leave_its_share_of_the_violation_and_the_leak(left, joint):
    model = unscaled([0.0, 0.0], [1.0, 1.0], [1.0, 0.0], 1.0)
    assert (left <= default._joint_allowance(model, step_to(model, left - 1, 1, 0))) == joint
