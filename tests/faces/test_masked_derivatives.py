"""`check_derivatives` never reads the number beneath a mask."""

import numpy as np
import pytest

from lmec_scipy import check_derivatives

X = np.array([1.0, 2.0])


def test_a_masked_value_is_refused():
    with pytest.raises(ValueError, match="value of `fun` has missing values"):
        check_derivatives(lambda x: np.ma.array(x, mask=[0, 1]), np.eye(2), X)


def test_a_masked_derivative_is_refused():
    with pytest.raises(ValueError, match="`jac` has missing values"):
        check_derivatives(lambda x: x, lambda x: np.ma.masked_equal(np.eye(2), 0), X)


def test_a_mask_beside_x_marks_the_edge_of_the_domain():
    def fun(x):
        return np.ma.array(np.where(x > X, -999, x**2), mask=x > X)

    assert check_derivatives(fun, np.diag(2 * X), X)
