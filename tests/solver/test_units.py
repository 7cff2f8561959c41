"""No choice of units changes the answer or the verdict."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, NonlinearConstraint
from solving import (
    assert_solved,
    each_backend,
    each_backend_and_form,
    each_form,
    eq,
    in_form,
    ineq,
    solve,
)

from benchmarks.problems.small import SMALL
from lmec_scipy import Status, SumOfSquares

#: The problems with one local minimum within reach, so that another path cannot end elsewhere.
ONE_MINIMUM = "hs6", "hs42", "hs65", "tp235", "tp249", "tp269", "tp316", "tp318", "tp322", "tp373"
#: Each example is a whole run, so these tests take a share of the profile's examples. Shrinking
#: a failure would take minutes.
few_examples = settings(
    max_examples=max(5, settings().max_examples // 10), phases=[Phase.generate], deadline=None
)


def factors(decades, count):
    exponents = st.lists(st.integers(-2 * decades, 2 * decades), min_size=count, max_size=count)
    return exponents.map(lambda halves: 10.0 ** (np.array(halves) / 2))


@pytest.mark.parametrize("name", ONE_MINIMUM)
@few_examples
@given(data=st.data())
def test_small_problems_in_any_units(name, data):
    problem = SMALL[name]
    (weight,) = data.draw(factors(4, 1), "weight")
    rows = data.draw(factors(4, problem.constraints(problem.x0).size), "rows")
    unit = data.draw(factors(3, problem.x0.size), "unit")
    result = solve(
        SumOfSquares(
            lambda z: weight * problem.residuals(z / unit),
            lambda z: weight * problem.residual_jac(z / unit) / unit,
        ),
        problem.x0 * unit,
        constraints=eq(
            lambda z: rows * problem.constraints(z / unit),
            jac=lambda z: rows[:, None] * problem.constraint_jac(z / unit) / unit,
        ),
    )
    assert result.success, result.message
    assert problem.violation(result.x / unit) <= 1e-5
    assert problem.cost(result.x / unit) == pytest.approx(problem.optimum, rel=1e-5, abs=1e-7)


@each_backend_and_form
@few_examples
@given(weight=factors(4, 1), rows=factors(4, 2), unit=factors(3, 4))
def test_inequalities_and_bounds_in_any_units(backend, form, weight, rows, unit):
    # Three separate projections: on a disc, on a bound and on a point.
    target, answer = np.array([-6.0, 8.0, -2.0, 1.0]), [-0.6, 0.8, 0.5, 2.0]

    def limited(z):
        x = z / unit
        return rows * [x[0] ** 2 + x[1] ** 2, x[3] ** 3]

    result = solve(
        in_form(lambda z: weight * (z / unit - target), form),
        unit * [0.5, 2.0, 3.0, 1.0],
        backend,
        bounds=Bounds(unit * [-np.inf, -5, 0.5, 0], np.inf),
        constraints=NonlinearConstraint(limited, rows * [-np.inf, 8], rows * [1, 8]),
    )
    assert result.success, result.message
    assert_allclose(result.x / unit, answer, atol=1e-4)


@few_examples
@given(weight=factors(4, 1), rows=factors(4, 2), unit=factors(3, 2))
def test_infeasible_in_any_units(weight, rows, unit):
    inside_disc = ineq(lambda z: rows[0] * (1 - np.sum((z / unit) ** 2)))
    on_far_line = eq(lambda z: rows[1] * (np.sum(z / unit) - 4))
    result = solve(
        lambda z: weight * z / unit, unit * [0.3, 1.5], constraints=[inside_disc, on_far_line]
    )
    assert result.status == Status.INFEASIBLE


@each_form
@pytest.mark.parametrize("weight", [1e-12, 1e-6, 1e6, 1e12])
def test_extreme_objective(weight, form):
    fun = in_form(lambda x: weight * (x - [5.0, 12.0]), form)
    result = solve(fun, [1.0, 0.5], constraints=eq(lambda x: x @ x - 169 / 4))
    assert_solved(result, [2.5, 6.0])


@each_backend
@pytest.mark.parametrize("weight", [1e-12, 1e-8, 1e8, 1e12])
@pytest.mark.parametrize("kind", [eq, ineq])
def test_extreme_constraint(kind, weight, backend):
    constraint = kind(lambda x: weight * (169 / 4 - x @ x))
    result = solve(lambda x: x - [5.0, 12.0], [1.0, 0.5], backend, constraints=constraint)
    assert_solved(result, [2.5, 6.0])


def test_x_scale_sizes_variables_that_start_at_zero():
    unit = np.array([1e-7, 1e6])
    result = solve(lambda z: np.exp(z / unit) - [2.0, 3.0], [0.0, 0.0], options={"x_scale": unit})
    assert result.success
    assert_allclose(result.x / unit, np.log([2.0, 3.0]), rtol=1e-6)
