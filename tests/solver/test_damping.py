"""How the damping answers the fate of a step."""

import numpy as np
import pytest
from linearised import model_of, pose, step_of

from lmec_scipy._solver.acceptance import Decision
from lmec_scipy._solver.damping import (
    AdaptiveDamping,
    PaperDamping,
    inertia_corrected,
    rescaled,
)
from lmec_scipy._solver.model import Damping

RULE = AdaptiveDamping(has_curvature=True)


@pytest.fixture
def model():
    return model_of(pose(lambda x: x - [2, 3], lambda x: np.eye(2), [1.0, 1.0]))


def gamma_after(model, accepted, gain_ratio, rule=RULE, gamma=0.1):
    return rule.after(model, step_of(model, gamma), Decision(accepted, gain_ratio, 0.0)).tangential


@pytest.mark.parametrize("gain_ratio", [0.3, 0.9, 0.999, 1.05])
def test_a_good_step_cuts_gamma_by_its_models_miss(model, gain_ratio):
    assert gamma_after(model, True, gain_ratio) == pytest.approx(0.1 * abs(1 - gain_ratio))


@pytest.mark.parametrize(("gain_ratio", "trusted"), [(0.9, False), (1 - 1e-5, True)])
def test_a_nearly_exact_model_is_trusted_however_much_convexity_damped_it(
    model, gain_ratio, trusted
):
    assert (
        RULE.after(model, step_of(model, 1e4), Decision(True, gain_ratio, 0.0)).trusted == trusted
    )


def test_gamma_never_reaches_zero_and_never_grows_after_a_windfall(model):
    assert gamma_after(model, True, 1.0, gamma=1e-28) > 0
    assert gamma_after(model, True, 50.0) < 0.1


@pytest.mark.parametrize("gamma", [1e-12, 1.0, 1e6])
def test_a_failure_shortens_the_next_step_whatever_the_damping_was(model, gamma):
    first = step_of(model, gamma).length
    fates = (True, 0.1), (False, 0.0), (False, -1.0), (False, -np.inf)
    shares = [
        step_of(model, gamma_after(model, *fate, gamma=gamma)).length / first for fate in fates
    ]
    assert 1 > shares[0] > shares[1] > shares[2] > shares[3] > 0.1
    # A parabola through a trial that gained nothing is least half way.
    assert shares[1] == pytest.approx(0.5, rel=0.1)


def test_the_papers_factors(model):
    assert gamma_after(model, True, 0.5, PaperDamping()) == pytest.approx(0.09)
    assert gamma_after(model, False, 0.0, PaperDamping()) == pytest.approx(0.2)


def test_better_derivatives_undo_damping_and_never_add_any():
    high, low = RULE.reopened(Damping(1e9, 1e9, 1e-6)), RULE.reopened(Damping(1e-9, 1e-9))
    assert (high.tangential, high.normal) == (RULE.start.tangential, RULE.start.normal)
    assert high.longest > 1e-6
    assert low == Damping(1e-9, 1e-9)


def test_a_change_of_scale_adds_no_damping():
    assert rescaled(Damping(8.0, 1.0), before=1.0, after=4.0) == Damping(2.0, 1.0)
    assert rescaled(Damping(8.0, 1.0), before=4.0, after=1.0) == Damping(8.0, 1.0)


def test_inertia_correction_soon_outweighs_any_scaled_curvature():
    damping = Damping(1e-28, 0.5)
    for _ in range(20):
        damping = inertia_corrected(damping)
    assert damping.tangential > 1
    assert damping.normal == 0.5


def test_an_inertia_correction_starts_near_the_last_one():
    assert 0.1 < inertia_corrected(Damping(1e-12, 1.0), last=2.0).tangential < 2.0
