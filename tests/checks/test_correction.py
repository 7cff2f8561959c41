"""The second-order correction, on steps whose error is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from solver.linearised import in_units

from lmec_scipy import testing
from lmec_scipy._solver.model import Damping
from lmec_scipy._solver.steps.correction import corrected_move
from lmec_scipy._solver.steps.default import DefaultSteps


def corrected(model, violated):
    step = DefaultSteps().propose(model, Damping(1e-10, 1e-10))
    trial = model.problem.evaluate(model.destination(step.move))
    return corrected_move(model, step, trial, violated)


def parabola(bend):
    """v - bend u², and its Jacobian."""
    return lambda x: x[1] - bend * x[0] ** 2, lambda x: np.array([[-2 * bend * x[0], 1.0]])


@pytest.mark.parametrize(
    ("bend", "expected"), [(0.2, [2, 0.8]), (3, [2, 12]), (30, None), (0, None)]
)
def test_it_returns_to_a_curved_constraint_unless_that_is_far(bend, expected):
    fun, jac = parabola(bend)
    row = NonlinearConstraint(fun, 0, 0, jac=jac)
    model = testing._linearise(lambda x: x[:1] - 2, [0, 0], lambda x: np.eye(2)[:1], row, "dense")
    move = corrected(model, violated=True)
    assert move is None if expected is None else np.allclose(move, expected)


@pytest.mark.parametrize("unit", [0.01, 1.0, 10.0])
def test_it_follows_a_valley_of_the_residuals(unit):
    fun, jac = parabola(0.2)
    model = testing._linearise(
        lambda x: np.array([x[0] - 2, 10 * fun(x)]),
        [0, 0],
        lambda x: np.vstack([[1, 0], 10 * jac(x)]),
        (),
        "dense",
    )
    move = corrected(in_units(model, [unit, unit], [], 3 * unit**2), violated=False)
    assert_allclose(unit * move, [2, 0.8])


@pytest.mark.parametrize("unit", [0.01, 10.0])
def test_it_returns_to_a_constraint_at_any_level_and_in_any_units(unit):
    fun, jac = parabola(0.2)
    row = NonlinearConstraint(fun, 7, 7, jac=jac)
    model = testing._linearise(lambda x: x[:1] - 2, [0, 7], lambda x: np.eye(2)[:1], row, "dense")
    move = corrected(in_units(model, [unit, unit], [3 * unit], 5 * unit**2), violated=True)
    assert_allclose(unit * move, [2, 0.8])
