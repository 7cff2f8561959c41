"""The limit on calls, and values near the end of the floating-point range."""

import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from lmec_scipy import Status, least_squares, lmec


@pytest.mark.parametrize("limit", [3, 8, 21, 40])
@pytest.mark.parametrize("digits", [4, 15])
def test_maxfev_is_never_exceeded(limit, digits):
    calls = []

    def rounded(x):
        calls.append(x)
        return round(abs(x[0] - 2) + 30 * (x[1] - x[0] ** 2) ** 2, digits)

    result = minimize(rounded, [-1.0, 3.0], method=lmec, options={"maxfev": limit})
    assert result.status is Status.MAX_EVALUATIONS
    assert result.nfev == len(calls) <= limit


def test_the_start_and_its_jacobian_are_always_evaluated():
    result = minimize(lambda x: x @ x, [1.0, 2.0], method=lmec, options={"maxfev": 1})
    assert result.nfev == 3
    assert_allclose(result.jac, [2, 4], rtol=1e-6)


def test_a_gradient_whose_square_overflows():
    result = least_squares(lambda x: 1e90 * (x - [3, 4]), [1.0, 1.0])
    assert result.success
    assert_allclose(result.x, [3, 4])


def test_squares_that_overflow_are_not_called_undefined():
    with pytest.raises(ValueError, match="reach 2e.200.*overflows"):
        least_squares(lambda x: 1e200 * (x - [3, 2]), [1.0, 1.0])
