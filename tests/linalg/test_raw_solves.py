"""What each back end's solves give before any safeguard can mend them."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

from lmec_scipy import conditions, testing
from lmec_scipy._linalg.matrices import norm
from lmec_scipy._linalg.protocol import Derivatives, Scale

FORMATS = {"dense": np.asarray, "sparse": sp.csr_array, "matrix-free": aslinearoperator}
#: Kinds whose rank is beyond doubt, so that there is one right W.
KINDS = "well-conditioned", "rank-deficient", "repeated-row", "zero"
#: CG leaves a residual of 1e-8, and with these dampings the condition is at most 1e3.
ERROR = 1e-5


@st.composite
def linearisations(draw):
    """J and J_F of norm 1 or 0, a violation and a gradient."""
    n, m, p = (draw(st.integers(1, 7)) for _ in range(3))
    matrices = draw(testing.jacobians(m, n, KINDS)), draw(testing.jacobians(p, n))
    random = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    jacobian, fit = (each / (np.linalg.norm(each, 2) or 1.0) for each in matrices)
    return jacobian, fit, random.normal(size=m), random.normal(size=n)


@given(linearisations(), testing.dampings(1e-3, 1e6))
def test_raw_solves_meet_the_conditions(linear_solver, linearisation, gamma):
    jacobian, fit, violation, gradient = linearisation
    (m, n), kind = jacobian.shape, FORMATS[linear_solver]
    backend = testing._BACKENDS[linear_solver]()
    derivatives = Derivatives(np.zeros(n), kind(jacobian), kind(fit))
    backend.load(derivatives, Scale(np.ones(n), np.ones(m), 1.0))
    projector = np.eye(n) - np.linalg.pinv(jacobian, 1e-12) @ jacobian
    hessian = fit.T @ fit + gamma * np.eye(n)

    normal = backend.normal_step(violation, gamma)
    decrease = conditions.normal_decrease(jacobian, violation, normal, gamma)
    assert decrease.holds(ERROR**2 * norm(violation) ** 2 / gamma)
    slope = (violation + jacobian @ normal) @ jacobian + gamma * normal
    assert norm(slope) <= ERROR * norm(violation)

    projected, multipliers = backend.project(gradient, 1e-10)
    reduced, error = projector @ gradient, ERROR * norm(gradient)
    assert norm(projected - reduced) <= error
    assert norm(gradient + multipliers @ jacobian - reduced) <= error

    if norm(reduced) > error:
        tangential = backend.tangential_step(reduced, gamma)
        decrease = conditions.tangential_decrease(fit, reduced, tangential, gamma)
        assert decrease.holds(error**2 / gamma)
        assert norm(projector @ (reduced + hessian @ tangential)) <= error
        assert norm(jacobian @ tangential) <= ERROR * norm(tangential)

    # The default's joint system, whose normal damping is δ.
    delta, rhs = 0.01, np.r_[gradient, violation]
    assert backend.factor(np.repeat([gamma, -delta], [n, m]))
    matrix = np.block([[hessian, jacobian.T], [jacobian, -delta * np.eye(m)]])
    expected = np.linalg.solve(matrix, rhs)
    assert backend.solve(rhs, 1e-10) == pytest.approx(expected, abs=ERROR * norm(expected))
