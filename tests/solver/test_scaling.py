"""The sizes that the solver gives to variables, rows and the objective."""

import numpy as np
import pytest
from linearised import point_at, pose
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

from lmec_scipy._solver.scaling import AutomaticScaling, is_parabolic

DESIGN = np.array([[1.0, 2], [3, -1], [0, 2]])


def scaling_of(unit=1.0, weight=1.0, row=1.0, given=None, bounds=None):
    design, start = weight * DESIGN / unit, np.array([2.0, 3.0]) * unit
    limit = LinearConstraint(row * np.array([1, 2]) / unit, row, row)
    problem = pose(
        lambda x: design @ x - weight, lambda x: design, start, bounds=bounds, constraints=limit
    )
    return AutomaticScaling(problem, problem.start, given)


def test_scaled_columns_are_equal_and_scaled_rows_are_of_unit_norm():
    scale = scaling_of().scale
    columns = np.linalg.norm(DESIGN * scale.variables, axis=0)
    assert_allclose(columns, scale.objective**0.5, rtol=0.5)
    assert columns[0] == pytest.approx(columns[1])
    assert_allclose(np.linalg.norm([1, 2] * scale.variables), scale.rows)


@pytest.mark.parametrize(("weight", "row"), [(1e-7, 1e5), (1e7, 1e-5)])
@pytest.mark.parametrize(("unit", "other_unit"), [(1.0, [1e3, 1e9]), (1e-2, [1e-5, 1e-12])])
def test_sizes_follow_the_users_units(unit, other_unit, weight, row):
    """A variable's unit is at most the user's own, so small and large ones are compared apart."""
    plain, other = scaling_of(unit).scale, scaling_of(np.array(other_unit), weight, row).scale
    assert_allclose(other.variables / other_unit, plain.variables / unit)
    assert_allclose(other.rows, row * plain.rows)
    assert_allclose(other.objective, weight**2 * plain.objective)


def test_given_sizes_are_kept():
    assert_array_equal(scaling_of(given=np.array([7.0, 1e-3])).scale.variables, [7, 1e-3])


def test_a_typical_size_is_positive_at_zero_and_no_wider_than_the_bounds():
    assert (scaling_of().typical(np.zeros(2)) > 0).all()
    narrow = scaling_of(bounds=[(1.75, 2.25), (None, None)])
    assert_array_equal(narrow.typical(np.array([2.0, -40.0])), [0.5, 40])


def test_a_steep_start_is_forgotten():
    problem = pose(np.sinh, lambda x: np.diag(np.cosh(x)), [30.0, 1.0])
    scaling, near = AutomaticScaling(problem, problem.start), point_at(problem, [1, 1])
    assert scaling.scale.objective > 1e20
    scaling.moved(problem.start, near, length=1.0, difficult=False)
    assert scaling.scale.objective < 100
    assert_allclose(*scaling.scale.variables)


@pytest.mark.parametrize(("power", "parabolic"), [(2, True), (8, False)])
def test_only_a_parabola_bears_out_its_slopes(power, parabolic):
    problem = pose(lambda x: x[0] ** power, lambda x: power * x ** (power - 1), [3.0])
    assert is_parabolic(problem.start, point_at(problem, [0.5])) is parabolic
