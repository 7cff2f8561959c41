"""The acceptance rule on steps and trials whose numbers are worked by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from solver.linearised import in_units

from lmec_scipy import testing
from lmec_scipy._solver.acceptance import Acceptance, about_objective
from lmec_scipy._solver.model import Damping
from lmec_scipy._solver.steps.paper import paper_step

each_rule = pytest.mark.parametrize("literal", [True, False], ids=["paper", "default"])


def model_at(u, v):
    """Minimise ½u² subject to v = 0."""
    row = NonlinearConstraint(lambda x: x[1], 0, 0, jac=lambda x: np.array([[0.0, 1.0]]))
    return testing._linearise(lambda x: x[:1], [u, v], lambda x: np.eye(2)[:1], row, "dense")


def step_with(model, violation, tangential, lagrangian, y=0.0, **more):
    return replace(
        paper_step(model, Damping(1.0, 1.0)),
        predicted_violation=violation,
        predicted_tangential=tangential,
        predicted_lagrangian=lagrangian,
        multipliers=np.array([y]),
        **more,
    )


def judge(rule, model, step, cost, v=0.0):
    return rule.judge(model, step, model.problem.evaluate(np.array([(2 * cost) ** 0.5, v])))


@pytest.mark.parametrize(
    ("violation", "tangential", "lagrangian", "expected"),
    [
        (0.0, 1.0, 0.011, True),
        (0.0, 1.0, 0.009, False),  # ρ₂ = 0.01.
        (0.0, 10.0, 0.09, False),
        (1 / 16, 0.126, 1.0, True),  # (1/16)^ξ = 1/8.
        (1 / 16, 0.124, 1.0, False),
        (16.0, 16.1, 1.0, True),
        (16.0, 15.9, 1.0, False),
    ],
)
def test_which_steps_are_about_the_objective(violation, tangential, lagrangian, expected):
    step = step_with(model_at(1.0, 0.0), violation, tangential, lagrangian)
    assert about_objective(step) == expected


@each_rule
@pytest.mark.parametrize(("share", "accepted"), [(0.009, False), (0.011, True), (0.7, True)])
def test_rho_1_of_each_prediction_must_come_true(literal, share, accepted):
    model = model_at(2.0, 0.0)
    decision = judge(Acceptance(literal), model, step_with(model, 0, 0.5, 0.5), 2 - 0.5 * share)
    assert decision.accepted == accepted and decision.gain_ratio == pytest.approx(share)
    model = model_at(0.0, 2.0)
    left = (4 - share) ** 0.5
    decision = judge(Acceptance(literal), model, step_with(model, 0.5, 0, 0), 0.0, left)
    assert decision.accepted == accepted and decision.gain_ratio == pytest.approx(share)


@each_rule
def test_the_lagrangian_counts_the_violation_by_its_multiplier(literal):
    model = model_at(2.0, 0.5)
    decision = judge(Acceptance(literal), model, step_with(model, 0.01, 2, 2, y=3.0), 1.5, 0.25)
    assert decision.accepted and decision.gain_ratio == pytest.approx((0.5 + 3 * 0.25) / 2)


@each_rule
def test_a_lower_cost_does_not_excuse_the_violation(literal):
    model = model_at(2.0, 0.0)
    decision = judge(Acceptance(literal), model, step_with(model, 0, 1, 1), 1.0, 0.2)
    assert not decision.accepted and decision.gain_ratio == 0


@pytest.mark.parametrize(
    ("literal", "y", "most"), [(True, 0.0, 24.0), (False, 1.0, 24.0), (False, 0.0, 0.0)]
)
def test_how_far_the_lagrangian_may_rise(literal, y, most):
    """From L = 50 to L = 2 the mean is 24 above. The default allows it only with multipliers."""
    rule, earlier, model = Acceptance(literal), model_at(10.0, 0.0), model_at(2.0, 0.0)
    rule.advance(earlier, step_with(earlier, 0, 1, 1, y))
    step = step_with(model, 0, 0.5, 0.5, y)
    assert judge(rule, model, step, 2 + most - 0.006).accepted
    assert not judge(rule, model, step, 2 + most - 0.004).accepted


@pytest.mark.parametrize(("literal", "level"), [(True, 1e-6), (False, 0.05**2)])
def test_the_default_relaxes_the_violation_by_the_step_in_a_flat_valley(literal, level):
    model = model_at(1e-3, 0.0)
    step = step_with(model, 0, 1, 1, move=np.array([0.05, 0.0]))
    assert judge(Acceptance(literal), model, step, 0.0).level == pytest.approx(level)


@each_rule
def test_only_the_default_forgives_rounding(literal):
    model = model_at(2.0, 0.0)
    step = step_with(model, 0, 1e-20, 1e-20)
    assert judge(Acceptance(literal), model, step, 2 + 2e-15).accepted != literal
    assert not judge(Acceptance(literal), model, step, 2 + 1e-12).accepted
    model = model_at(0.0, 1e-15)
    step = step_with(model, 1e-31, 0, 0)
    assert judge(Acceptance(literal), model, step, 0.0, 1e-14).accepted != literal
    assert not judge(Acceptance(literal), model, step, 0.0, 1e-12).accepted


@each_rule
def test_the_gain_ratio_is_in_scaled_units(literal):
    model = in_units(model_at(2.0, 0.5), [1, 1], [5], 4.0)
    decision = judge(Acceptance(literal), model, step_with(model, 1e-4, 2, 2, y=3.0), 1.5, 0.25)
    assert decision.gain_ratio == pytest.approx((0.5 / 4 + 3 * 0.25 / 5) / 2)


def test_a_prediction_that_rounding_hides_counts_as_come_true():
    model = model_at(2.0, 0.0)
    decision = judge(Acceptance(False), model, step_with(model, 0, 1e-20, 1e-20), 2.0)
    assert decision.gain_ratio == pytest.approx(1, abs=1e-3)


@each_rule
@pytest.mark.parametrize("cost", [np.inf, np.nan])
def test_an_undefined_trial_is_the_worst_of_failures(literal, cost):
    model = model_at(2.0, 0.0)
    decision = judge(Acceptance(literal), model, step_with(model, 0, 1, 1), cost)
    assert not decision.accepted and decision.gain_ratio == -np.inf


@pytest.mark.parametrize(("left", "accepted"), [(0.0009, True), (0.3, False)])
def test_a_rows_noise_is_forgiven_in_its_own_units(monkeypatch, left, accepted):
    model = in_units(model_at(0.0, 0.0), [1, 1], [100], 1.0)
    monkeypatch.setattr(type(model.problem), "noisy", True)
    monkeypatch.setattr(model.problem, "noise", lambda point: (0.0, np.array([0.001])))
    step = step_with(model, 0, 0, 0)
    assert judge(Acceptance(False), model, step, 0.0, left).accepted == accepted
