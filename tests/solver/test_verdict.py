"""The verdict on single points, whose distance from the solution is known."""

import numpy as np
import pytest
from linearised import model_of, point_at, pose, step_of
from scipy.optimize import LinearConstraint, NonlinearConstraint

from lmec_scipy._solver.evidence import _secant_curvature
from lmec_scipy._solver.past import Past, Rejections
from lmec_scipy._solver.tolerances import ACCEPTABLE, Tolerances, feasible
from lmec_scipy._solver.verdict import Finding, judge

# The residuals at the solution (1, 1) are (1, 1, -1), so the least cost is 3/2.
DESIGN, DATA = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([0.0, 0, 3])


def finding(problem, gamma=1e-10, stalled=False, **tolerances):
    model = model_of(problem)
    chosen = Tolerances(**dict.fromkeys(["gtol", "ctol", "xtol", "ftol"], 1e-8) | tolerances)
    with np.errstate(all="ignore"):
        return judge(model, step_of(model, gamma), chosen, Past(), stalled).finding


def linear_fit(x, design=DESIGN, data=DATA, **more):
    return pose(lambda x: design @ x - data, lambda x: design, x, **more)


def quadratic(x, curvatures, constant=1.0, **more):
    hessian = np.diag(curvatures)
    return pose(
        lambda x: constant + 0.5 * (x - 1) @ hessian @ (x - 1),
        lambda x: hessian @ (x - 1),
        x,
        lambda x: hessian,
        **more,
    )


@pytest.mark.parametrize("weight", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("ftol", [1e-4, 1e-8, 1e-12])
def test_a_fit_ends_when_the_decrease_left_is_below_a_share_of_its_cost(ftol, weight):
    # An error e in the first variable costs e².
    for share, expected in (0.5, Finding.NO_DECREASE), (2, Finding.NOT_YET):
        x = [1 + (share * ftol * 1.5) ** 0.5, 1]
        assert finding(linear_fit(x, weight * DESIGN, weight * DATA), ftol=ftol) is expected


def test_a_step_that_is_short_from_damping_proves_nothing():
    assert finding(linear_fit([1.1, 1]), gamma=1e12) is Finding.NOT_YET


def test_nearly_parallel_columns_do_not_pass_on_a_small_gradient():
    design = np.array([[1, 1], [0, 1e-7], [0, 0]])
    # The gradient is (0, 1e-9), and yet half the cost can go.
    assert finding(linear_fit([1, 1], design, [2, -0.01, 0.01]), gamma=1e-3) is Finding.NOT_YET


def test_residuals_vanish_only_beside_their_terms():
    assert finding(linear_fit([1 + 1e-15, 1], data=DESIGN @ [1, 1])) is Finding.VANISHED
    tiny = 1e-20 * DESIGN
    assert finding(linear_fit([2, 1], tiny, tiny @ [1, 1])) is Finding.NOT_YET


def test_each_variable_is_judged_by_itself():
    assert finding(quadratic([1, 1], [1e14, 1])) is Finding.STATIONARY
    assert finding(quadratic([1, 1.1], [1e14, 1]), gamma=1.0) is Finding.NOT_YET


def test_a_constant_term_loosens_nothing():
    assert finding(quadratic([1, 1.1], [1, 1], constant=1e8)) is Finding.NOT_YET


def test_a_bound_holds_only_a_slope_that_points_out_of_it():
    assert finding(quadratic([2, 1], [1, 1], bounds=[(2, 3), (0, 3)])) is Finding.STATIONARY
    assert finding(quadratic([2, 1], [1, 1], bounds=[(0, 2), (0, 3)])) is Finding.NOT_YET


def test_a_stall_leaves_a_feasible_point_in_doubt_and_an_infeasible_one_unsolved():
    apart = LinearConstraint([1, -1], 1, 1)
    assert finding(linear_fit([1.1, 1]), stalled=True) is Finding.IN_DOUBT
    assert finding(linear_fit([1.1, 1], constraints=apart), stalled=True) is Finding.STALLED


@pytest.mark.parametrize(
    ("size", "violation", "met"),
    [(1, 5e-9, True), (1, 2e-8, False), (1e4, 2e-8, False), (1e-6, 5e-9, False)],
)
def test_ctol_holds_in_the_users_units_and_beside_the_row(size, violation, met):
    row = LinearConstraint([size, 0], size + violation, np.inf)
    model = model_of(linear_fit([1, 1], constraints=row))
    assert feasible(model, model.point, 1e-8) is met


@pytest.mark.parametrize(("order", "jump"), [(2, 0.0), (1, 0.0), (0, 1.0)])
def test_only_a_miss_that_shorter_steps_do_not_lessen_is_a_jump(order, jump):
    rejections = Rejections()
    for length in 1e-3, 1e-4:
        rejections = rejections.after(length**order, length)
    assert (rejections.number, rejections.jump) == (2, jump)
    assert rejections.nearby(1e-5).jump == jump
    assert rejections.nearby(1e-3).jump == 0


def test_multipliers_without_limit_lend_no_curvature_without_limit():
    """It would excuse any slope at a cusp. The row has curvature 2, and the cost slope 1."""
    row = NonlinearConstraint(lambda x: x[0] ** 2, 1, 1, lambda x: [[2 * x[0], 0]])
    problem = pose(np.sum, np.ones_like, [1, 1], constraints=row)
    model, old = model_of(problem), point_at(problem, [1 + 1e-6, 1])
    assert _secant_curvature(model, old, np.array([3.0])) == pytest.approx([6, 0])
    assert _secant_curvature(model, old, np.array([1e12])) == pytest.approx([ACCEPTABLE**2, 0])
