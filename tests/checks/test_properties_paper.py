"""The paper's inequalities, on the product's own steps and on spoiled ones."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import null_space
from scipy.optimize import NonlinearConstraint

from lmec_scipy import conditions, testing
from lmec_scipy._checks.inspection import acceptance_checks
from lmec_scipy._checks.predictions import prediction_checks
from lmec_scipy._checks.step_checks import Reference, enforce, part_checks
from lmec_scipy._linalg.matrices import EPS, norm
from lmec_scipy._solver.acceptance import Acceptance, relaxed_level
from lmec_scipy._solver.damping import PaperDamping
from lmec_scipy._solver.model import Damping
from lmec_scipy._solver.steps import paper
from lmec_scipy._solver.steps.paper import paper_step

#: From the paper's least γ to its reciprocal.
gammas = testing.dampings(1e-16, 1e16)
sizes = testing.dampings(1e-8, 1e2)


def linearise(problem, linear_solver):
    return testing._linearise(**problem, linear_solver=linear_solver)


def linear_problem(n, m, seed=0):
    random = np.random.default_rng(seed)
    fit, rows = (random.normal(size=(k, n)) / n**0.5 for k in (n, m))
    data, levels = random.normal(size=n), random.normal(size=m)
    return {
        "residuals": lambda x: fit @ x - data,
        "x": np.zeros(n),
        "jac": lambda x: fit,
        "constraints": NonlinearConstraint(lambda x: rows @ x, levels, levels, jac=lambda x: rows),
    }


def broken(checks):
    return {name for name, sides, allowance in checks if not sides.holds(allowance)}


@given(testing.problems(), gammas)
def test_steps_meet_the_decreases_and_bounds(linear_solver, problem, gamma):
    testing.assert_step_conditions(**problem, gamma=gamma, linear_solver=linear_solver)


@pytest.mark.parametrize("kind", ["ill-conditioned", "rank-deficient"])
@given(data=st.data(), gamma=gammas)
def test_steps_meet_them_on_larger_hard_jacobians(linear_solver, kind, data, gamma):
    problem = data.draw(testing.problems(largest=20, kinds=(kind,)))
    testing.assert_step_conditions(**problem, gamma=gamma, linear_solver=linear_solver)


@given(testing.problems())
def test_prediction_errors_fall_with_gamma_squared(linear_solver, problem):
    testing.assert_predictions_converge(**problem, linear_solver=linear_solver)


@given(testing.problems(), testing.dampings(1e-4, 1e4))
def test_a_large_enough_gamma_gets_a_step_accepted(linear_solver, problem, gamma):
    last = testing.assert_step_accepted(**problem, gamma=gamma, linear_solver=linear_solver)
    assert np.log2(last / gamma) == round(np.log2(last / gamma)) >= 0


@given(sizes, sizes, sizes, sizes)
def test_relaxed_level_stays_between_the_violation_and_its_bound(violation, reduced, bound, mean):
    level, advances = relaxed_level(violation, reduced, bound, mean)
    assert conditions.level_floor(level, [violation]).holds(4 * EPS * level)
    assert conditions.level_ceiling(level, [violation], [reduced], bound).holds(4 * EPS * level)
    relaxed = violation < 0.1 * min(bound, reduced)
    assert (level > violation**2) == relaxed
    assert advances == (relaxed and level >= mean)


@given(testing.problems(kinds=("well-conditioned", "sparse")), testing.dampings(1e-2, 1e2))
def test_verdicts_follow_the_published_rule(problem, gamma):
    """Along a run, against the paper's Algorithms 1 and 2 worked from the functions' values."""
    rule, damping = Acceptance(literal=True), Damping(gamma, gamma)
    model, past, first_bound, k = linearise(problem, "dense"), [], 0.0, 0
    for _ in range(15):
        step, here = paper_step(model, damping), model.point
        trial = model.problem.evaluate(model.destination(step.move))
        verdict, y = rule.judge(model, step, trial), step.multipliers
        enforce(acceptance_checks(model, step, verdict))

        violation, reduced = norm(here.violation), norm(step.reduced_gradient)
        first_bound = first_bound or min(0.1 * max(1.0, violation), reduced + violation)
        bound = first_bound / np.sqrt(k + 1)
        relaxed = violation < 0.1 * min(bound, reduced)
        level = min(bound, reduced) ** 2 if relaxed else violation**2
        recent = np.array([*past[-4:], (violation**2, here.cost + y @ here.violation)])
        squares, lagrangian = recent.mean(axis=0)
        terms = max(level, squares), norm(trial.violation) ** 2
        assert verdict.level == pytest.approx(level, rel=8 * EPS, abs=0)
        assert abs(verdict.relaxed_violation - (terms[0] - terms[1]) / 2) <= 8 * EPS * sum(terms)
        passes = verdict.relaxed_violation >= 0.01 * step.predicted_violation
        pred_c, pred_t = step.predicted_violation, step.predicted_tangential
        if pred_t >= max(pred_c, pred_c**0.75) and step.predicted_lagrangian >= 0.01 * pred_t:
            expected = max(lagrangian, recent[-1, 1]) - trial.cost - y @ trial.violation
            size = np.abs(recent[:, 1]).sum() + here.cost + trial.cost
            size += norm(y) * (violation + norm(trial.violation) + norm(step.row_change))
            assert abs(verdict.relaxed_lagrangian - expected) <= 32 * EPS * size
            passes &= verdict.relaxed_lagrangian >= 0.01 * step.predicted_lagrangian
        assert verdict.accepted == passes

        factor, damping = 0.9 if passes else 2.0, PaperDamping().after(model, step, verdict)
        assert damping.tangential == damping.normal == factor * step.damping.tangential
        if passes:
            rule.advance(model, step)
            past.append(recent[-1])
            k += relaxed and level >= squares
            model = linearise({**problem, "x": trial.x}, "dense")


def test_the_parts_are_the_papers_even_if_the_tangential_solve_leaks(monkeypatch, linear_solver):
    """Only an inexact t̃ shows that t is projected again."""
    problem, gamma = linear_problem(12, 5), 0.1
    model, jacobian = linearise(problem, linear_solver), problem["constraints"].jac(None)
    sound, fit, null = model.backend.tangential_step, problem["jac"](None), null_space(jacobian)
    monkeypatch.setattr(model.backend, "tangential_step", lambda *a: sound(*a) + jacobian[0] / 10)
    step = paper_step(model, Damping(gamma, gamma))
    parts, hessian = step.parts, fit.T @ fit + gamma * np.eye(12)
    gradient = model.gradient + step.multipliers @ jacobian + hessian @ parts.normal
    assert norm(parts.gradient - gradient) <= 1e-12
    assert norm(jacobian @ parts.inexact_tangential) > 0.01
    assert norm(parts.tangential - null @ (parts.inexact_tangential @ null)) <= 1e-3


@pytest.mark.parametrize("raw", [np.nan, 0.0, 1e-3, -1e3])
def test_the_papers_parts_outlive_solves_that_lose_every_digit(monkeypatch, raw):
    model, damping = linearise(linear_problem(12, 5), "dense"), Damping(2.0, 2.0)
    for name in "normal_step", "tangential_step":
        monkeypatch.setattr(model.backend, name, lambda *_: np.full(12, raw))
    parts = paper_step(model, damping).parts
    assert not broken(part_checks(Reference(model, svd=True), parts, damping))


def test_the_papers_parts_seldom_need_the_cauchy_point(monkeypatch, linear_solver):
    sound, changes = paper._at_least_cauchy, []

    def watched(raw, *rest):
        changes.append(norm((mended := sound(raw, *rest)) - raw) / norm(raw))
        return mended

    monkeypatch.setattr(paper, "_at_least_cauchy", watched)
    for seed, gamma in enumerate(np.logspace(-8, 8, 9)):
        paper_step(linearise(linear_problem(12, 5, seed), linear_solver), Damping(gamma, gamma))
    assert max(changes) <= 1e-3


def sideways(vector):
    """A vector as long, in another direction."""
    return np.roll(vector, 1)


SPOILERS = {
    "normal_decrease": ("normal", lambda p: 0.01 * p.normal),
    "normal_decrease_full_rank": ("normal", lambda p: 0.001 * p.normal),
    "normal_length": ("normal", lambda p: 1.1 * p.normal),
    "normal_alignment": ("normal", lambda p: p.normal + 0.01 * sideways(p.normal)),
    "projected_normal": ("projected_normal", lambda p: p.normal),
    "projected_gradient": ("reduced_gradient", lambda p: p.reduced_gradient + 0.001 * p.gradient),
    "projected_gradient_relative": ("reduced_gradient", lambda p: p.gradient),
    "projected_tangential": ("tangential", lambda p: p.tangential + 0.1 * p.normal),
    "tangential_decrease": ("inexact_tangential", lambda p: 0.9 * p.inexact_tangential),
    "tangential_length": ("inexact_tangential", lambda p: 1.1 * p.inexact_tangential),
    "tangential_alignment": ("inexact_tangential", lambda p: 0.99 * p.inexact_tangential),
}


@pytest.mark.parametrize("svd", [True, False], ids=["svd", "products"])
def test_each_check_rejects_a_spoiled_step(linear_solver, svd):
    model, damping = linearise(linear_problem(12, 5), linear_solver), Damping(1e4, 1e4)
    parts, reference = paper_step(model, damping).parts, Reference(model, svd)
    checks = list(part_checks(reference, parts, damping))
    assert {check.name for check in checks} == set(SPOILERS) and not broken(checks)
    for name, (field, spoil) in SPOILERS.items():
        if svd or name != "normal_decrease_full_rank":  # Products do not give κ₁.
            spoiled = replace(parts, **{field: spoil(parts)})
            assert name in broken(part_checks(reference, spoiled, damping))


def test_only_the_relative_bound_bites_at_small_gamma(linear_solver):
    model, damping = linearise(linear_problem(12, 5), linear_solver), Damping(1e-8, 1e-8)
    parts = paper_step(model, damping).parts
    spoiled = replace(parts, reduced_gradient=0.1 * parts.reduced_gradient)
    names = broken(part_checks(Reference(model, svd=True), spoiled, damping))
    assert "projected_gradient_relative" in names and "projected_gradient" not in names


@pytest.mark.parametrize("name", ["violation", "Lagrangian"])
def test_a_spoiled_prediction_is_rejected(linear_solver, name):
    model = linearise(linear_problem(12, 5), linear_solver)
    step, reference = paper_step(model, Damping(1e6, 1e6)), Reference(model, svd=True)
    field = f"predicted_{name.lower()}"
    spoiled = replace(step, **{field: 1.01 * getattr(step, field)})
    assert not broken(prediction_checks(model, reference, step))
    names = broken(prediction_checks(model, reference, spoiled))
    assert names == {f"prediction_error of the {name}"}


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("level_floor", {"level": 0.0}),
        ("level_ceiling", {"level": 1e3}),
        ("relaxed_decrease of the violation", {"relaxed_violation": -1e-9}),
        ("relaxed_decrease of the Lagrangian", {"relaxed_lagrangian": 0.0}),
        ("relaxed_decrease of the Lagrangian", {"relaxed_lagrangian": None}),
    ],
)
def test_a_spoiled_verdict_is_rejected(name, change):
    line = NonlinearConstraint(lambda x: x[0], 0, 0)
    problem = {"residuals": lambda x: x - 1, "x": [1e-3, 0.0], "jac": None, "constraints": line}
    model = linearise(problem, "dense")
    step = paper_step(model, Damping(1.0, 1.0))
    trial = model.problem.evaluate(model.destination(step.move))
    verdict = Acceptance(literal=True).judge(model, step, trial)
    assert verdict.accepted and not broken(acceptance_checks(model, step, verdict))
    assert broken(acceptance_checks(model, step, replace(verdict, **change))) == {name}


@pytest.mark.parametrize("seed", range(3))
def test_the_matrix_free_projector_is_inexact_and_tightens_with_gamma(seed):
    problem = linear_problem(60, 30, seed)
    model, errors = linearise(problem, "matrix-free"), []
    null = null_space(problem["constraints"].jac(problem["x"]))
    for gamma in 1.0, 1e4:
        testing.assert_step_conditions(**problem, gamma=gamma, linear_solver="matrix-free")
        parts = paper_step(model, Damping(gamma, gamma)).parts
        errors.append(norm(parts.reduced_gradient - null @ (parts.gradient @ null)))
    rounding = Reference(model, svd=True).projection_floor(parts.gradient)
    assert errors[0] > 1e4 * rounding and errors[1] < 1e-2 * errors[0]


def test_a_reduced_gradient_far_below_the_gradient_keeps_its_digits(linear_solver):
    """g is almost all (H + γI) n here, and one loose projection would lose W g entirely."""
    problem = linear_problem(60, 30)
    slope = np.random.default_rng(1).normal(size=60)
    problem.update(residuals=lambda x: [1 + 1e-8 * slope @ x], jac=lambda x: 1e-8 * slope[None])
    parts = paper_step(linearise(problem, linear_solver), Damping(1.0, 1.0)).parts
    null = null_space(problem["constraints"].jac(problem["x"]))
    exact = null @ (parts.gradient @ null)
    assert conditions.projected_gradient_relative(parts.reduced_gradient, exact, 1.0, 0.01).holds()
