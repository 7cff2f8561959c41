"""Models with few digits or few samples, against the same model without its roughness."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import lmec_scipy
from lmec_scipy._derivatives.differences import Differences
from lmec_scipy._derivatives.protocol import Accuracy

T = np.linspace(0.3, 6, 35)
TRUTH = np.array([3.0, 0.6, 0.4])
DRAWS = np.sort(np.random.default_rng(5).exponential(size=50_000))


def saturation(t, top, rate, floor):
    return top * -np.expm1(-rate * t) + floor


def rounded(t, *p):
    return saturation(t, *p).round(3)


def sampled(t, top, rate, floor):
    """Smooth in two parameters, and a staircase in the third."""
    return top * DRAWS.searchsorted(rate * t) / DRAWS.size + floor


def offset(t, *p):
    return (saturation(t, *p) + 1e12) - 1e12


ROUGH = pytest.mark.parametrize("model", [rounded, sampled, offset])


@ROUGH
def test_later_jacobians_stay_accurate_and_know_their_error(model):
    differences = Differences(lambda p: model(T, *p), np.full(3, -np.inf), np.full(3, np.inf))
    for p in TRUTH * [[1.3], [1.05], [1.0]]:
        fall = np.exp(-p[1] * T)
        exact = np.c_[1 - fall, p[0] * T * fall, T**0]
        miss = np.linalg.norm(differences.jacobian(p, model(T, *p), p) - exact, axis=0)
        assert (miss < 0.04 * np.linalg.norm(exact, axis=0)).all()
        assert 1 / 4 < np.linalg.norm(differences.errors()[:, 1]) / miss[1] < 4


@ROUGH
def test_error_bars_are_those_of_the_smooth_model(model):
    y = np.random.default_rng(3).normal(saturation(T, *TRUTH), 0.08)
    best, covariance = optimize.curve_fit(saturation, T, y, TRUTH)
    result, errors = lmec_scipy.fit(model, T, y, 1.2 * TRUTH), np.sqrt(np.diag(covariance))
    assert result.success and (abs(result.x - best) < errors).all()
    assert_allclose(result.standard_errors(), errors, rtol=0.15)


def test_the_trend_is_seen_across_rare_jumps():
    def sawtooth(p):
        """Between its jumps, the slope is twice the trend's."""
        return T * p + 1e-3 * T * ((1e3 * p + 7 * T) % 1)

    p, differences = np.ones(1), Differences(sawtooth, np.zeros(1), np.full(1, np.inf))
    assert_allclose(differences.jacobian(p, sawtooth(p), p)[:, 0], 2 * T, rtol=1e-6)
    assert_allclose(differences.jacobian(p, sawtooth(p), p, Accuracy.TREND)[:, 0], T, rtol=0.06)
    assert 0.5 < np.median(differences.noise / (1e-3 * T / np.sqrt(12))) < 2


def test_noise_from_among_large_terms_is_forgotten():
    def growth(x):
        return np.exp(x * T)

    differences = Differences(growth, np.zeros(1), np.full(1, np.inf))
    for x, accuracy in (np.array([6.0]), Accuracy.REFINED), (np.array([0.1]), Accuracy.FORWARD):
        differences.jacobian(x, growth(x), x, accuracy)
        assert np.max(differences.noise) < 1e-13 * growth(x).max()


@pytest.mark.parametrize("seed", range(6))
def test_an_entropy_at_zero_is_not_taken_for_noise(seed):
    # The distribution nearest to a prior is that prior, normalised.
    prior = np.r_[1.0, 10 ** np.random.default_rng([7, seed]).uniform(-9, -1, 5)]
    result = optimize.minimize(
        lambda x: special.rel_entr(x, prior).sum(),
        np.full(6, 1 / 6),
        method=lmec_scipy.lmec,
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
    )
    assert result.success
    assert_allclose(result.fun, -np.log(prior.sum()), atol=1e-6)
