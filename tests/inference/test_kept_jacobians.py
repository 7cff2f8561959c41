"""Error bars from operators whose model moves on, and from tall Jacobians."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

from lmec_scipy import least_squares


class Simulator:
    """x², whose operator reads the last point that it was given."""

    def jac(self, x):
        self.slopes = 2 * x
        return LinearOperator((x.size, x.size), self.product, self.product, dtype=float)

    def product(self, v):
        return self.slopes * v.ravel()

    def fit(self, size):
        return least_squares(lambda x: x**2 - 4, np.ones(size), self.jac)


def test_a_small_operator_is_read_at_once():
    model = Simulator()
    result = model.fit(3)
    model.jac(np.full(3, 50.0))
    for same in result, pickle.loads(pickle.dumps(result)):
        assert_allclose(same.standard_errors(absolute_sigma=True), 0.25, rtol=1e-4)
        assert_allclose(same.jac @ np.ones(3), 4, rtol=1e-4)


def test_so_is_that_of_a_constraint():
    model = Simulator()

    def jac(x):
        model.jac(x)
        return LinearOperator((1, 2), lambda v: model.slopes @ v, lambda w: model.slopes * w)

    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, jac)
    result = least_squares(lambda x: x - [3, 4], [1, 0], constraints=circle)
    model.jac(np.array([1.0, 0.0]))
    assert_allclose(result.standard_errors(absolute_sigma=True), [0.8, 0.6], rtol=1e-4)


def test_a_large_operator_is_refused_once_it_has_changed():
    model = Simulator()
    assert_allclose(model.fit(80).standard_errors(absolute_sigma=True), 0.25, rtol=1e-4)
    result = model.fit(80)
    model.slopes = model.slopes * np.r_[1.1, np.ones(79)]
    with pytest.raises(ValueError, match="moved on"):
        result.standard_errors()
    again = pickle.loads(pickle.dumps(result))
    assert "lost in pickling" in str(again)
    with pytest.raises(ValueError, match="not pickled"):
        again.standard_errors()


def test_a_tall_jacobian_is_not_copied_for_its_covariance():
    x = np.linspace(-1, 1, 50_000)
    design, y = np.vander(x, 3), np.random.default_rng(0).normal(x**2)
    result = least_squares(lambda p: design @ p - y, np.ones(3), lambda p: design)
    tracemalloc.start()
    covariance = result.covariance()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < design.nbytes / 4 and result.degrees_of_freedom() == x.size - 3
    assert_allclose(covariance, np.polyfit(x, y, 2, cov=True)[1], rtol=1e-6, atol=1e-14)
