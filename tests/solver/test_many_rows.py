"""Far more constraints than variables, and constraints that come one row at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, linprog
from solving import assert_solved, distance_to, each_backend, each_form, eq, ineq, solve


def polygon(sides):
    """The outward normals of a regular polygon around the unit circle. The first is (1, 0)."""
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


@each_form
def test_twenty_thousand_rows_on_two_variables_stay_dense(form):
    normals = polygon(20_000)
    rows = LinearConstraint(normals, -np.inf, 1)
    result = solve(distance_to(3 * normals[777], form), [0.0, -2.0], constraints=rows)
    assert_solved(result, normals[777])
    assert result.linear_solver == "dense"
    assert_allclose(result.v[0] @ normals, 2 * normals[777], atol=1e-5)


@pytest.mark.parametrize("backend", ["dense", "sparse"])
def test_a_minimax_polynomial_matches_linear_programming(backend):
    t = np.linspace(-1, 1, 400)
    design, ones = np.vander(t, 4), np.ones((t.size, 1))
    matrix, limits = np.block([[design, -ones], [-design, -ones]]), np.r_[np.exp(t), -np.exp(t)]
    cost, rows = np.eye(5)[-1], LinearConstraint(matrix, -np.inf, limits)
    result = solve(cost.dot, np.zeros(5), backend, jac=lambda x: cost, constraints=rows)
    assert_solved(result, linprog(cost, matrix, limits, bounds=(None, None)).x, 1e-6)


@each_backend
@pytest.mark.parametrize("given", [True, False], ids=["jac", "differences"])
def test_a_dict_for_each_row_keeps_its_place_among_blocks(backend, given):
    """Each variable has a limit. Those below 2 hold, with their distance from 2 as multiplier."""
    n, axes = 30, np.eye(30)
    limits = np.arange(n) / 10 + 0.05

    def row(i):
        kind, jac = eq if i == 3 else ineq, (lambda x: -axes[i]) if given else None
        return kind(lambda x: limits[i] - x[i], jac=jac)

    block = LinearConstraint(-axes[10:13], -limits[10:13], np.inf)
    rows = [*map(row, range(10)), block, *map(row, range(13, n))]
    result = solve(distance_to(np.full(n, 2), "residuals"), np.zeros(n), backend, constraints=rows)
    assert_solved(result, np.minimum(limits, 2))
    assert_allclose(np.concatenate(result.v), np.minimum(limits - 2, 0), atol=1e-5)


def test_the_one_bad_dict_among_many_is_named():
    rows = [ineq(lambda x, a=a: 1 - a @ x) for a in polygon(40)]
    rows[27] = ineq(lambda x: np.nan)
    with pytest.raises(ValueError, match=r"constraints\[27\]"):
        solve(distance_to([3, 0]), [0.0, 0.0], constraints=rows)
