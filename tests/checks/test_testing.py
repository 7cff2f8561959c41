"""`lmec_scipy.testing`, as a user meets it."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import NonlinearConstraint, lsq_linear
from solving import each_kind, eq, ineq

from benchmarks.problems.small import SMALL
from lmec_scipy import SumOfSquares, testing
from lmec_scipy.conditions import ConditionError

HS77 = SMALL["hs77"]
MODEL = {"jac": HS77.residual_jac, "constraints": eq(HS77.constraints, jac=HS77.constraint_jac)}


@given(testing.points(HS77.x0), testing.dampings())
def test_a_sound_model_passes(x, gamma):
    testing.assert_step_conditions(HS77.residuals, x, gamma=gamma, **MODEL)
    testing.assert_predictions_converge(HS77.residuals, x, **MODEL)
    assert testing.assert_step_accepted(HS77.residuals, x, gamma=gamma, **MODEL) >= gamma


@each_kind
@pytest.mark.parametrize("name", ["Lagrangian", "violation"])
def test_a_jacobian_with_a_wrong_column_fails(kind, name):
    def check(fit_error, row_error):
        testing.assert_predictions_converge(
            HS77.residuals,
            HS77.x0,
            jac=lambda x: kind(HS77.residual_jac(x) * fit_error),
            constraints=eq(
                HS77.constraints, jac=lambda x: kind(HS77.constraint_jac(x) * row_error)
            ),
        )

    check(1.0, 1.0)
    wrong = np.array([1.0, 1.0, 1.1, 1.0, 1.0])
    with pytest.raises(ConditionError, match=f"prediction_error of the {name}"):
        check(*((wrong, 1.0) if name == "Lagrangian" else (1.0, wrong)))


def test_a_model_that_only_climbs_gets_no_step_accepted():
    with pytest.raises(AssertionError, match="No step was accepted"):
        testing.assert_step_accepted(lambda x: x - 1, [0.0, 0.0], jac=lambda x: -np.eye(2))


def test_a_solution_needs_no_step_and_one_residual_is_a_residual():
    one = SumOfSquares(lambda x: x[0] - 1, lambda x: np.array([[1.0, 0.0]]))
    assert testing.assert_step_accepted(one, [1.0, 0.0], gamma=3.0) == 3.0


@given(testing.points([1.0, -2.0], [0.5, 0.0]), testing.dampings(1e-3, 10.0))
def test_points_and_dampings_stay_in_range(x, gamma):
    assert abs(x[0] - 1) <= 0.5 and x[1] == -2 and 1e-3 <= gamma <= 10


@given(testing.problems(bounds=True, inequalities=True))
def test_problems_have_limits_on_request(problem):
    bounds, rows = problem["bounds"], problem["constraints"]
    assert (bounds.lb <= problem["x"]).all() and (problem["x"] <= bounds.ub).all()
    assert (bounds.lb < bounds.ub).all() and (rows.lb < rows.ub).any()


@given(testing.problems(singular=True, bounds=True))
def test_singular_problems_are_singular_and_feasible(problem):
    x, rows, bounds = problem["x"], problem["constraints"], problem["bounds"]
    matrix = rows.jac(x)
    assert np.linalg.matrix_rank(np.vstack([problem["jac"](x), matrix])) < x.size
    assert np.linalg.matrix_rank(matrix) < len(matrix)
    nearest = lsq_linear(matrix, rows.lb, (bounds.lb, bounds.ub), method="bvls", tol=1e-14)
    assert abs(nearest.fun).max() <= 1e-6 * abs(matrix).max()


def test_a_run_is_checked_whatever_the_options_and_leaves_them_alone():
    options = {"maxiter": 2, "check_conditions": False}
    tallies = testing.assert_run_conditions(HS77.residuals, HS77.x0, options=options, **MODEL)
    assert tallies["tangential_decrease"].count >= 2 and not options["check_conditions"]


@given(*(testing.jacobians(4, 6, (kind,)) for kind in testing.KINDS))
def test_jacobians_are_of_their_kind(well, ill, deficient, repeated, sparse, zero):
    assert np.linalg.cond(well) < 11 < 99 < np.linalg.cond(ill)
    assert np.linalg.matrix_rank(deficient) < 4 and (repeated[0] == repeated[-1]).all()
    assert sparse.shape == zero.shape == (4, 6) and not zero.any()


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: testing.dampings(0.0), "`least`"),
        (lambda: testing.assert_run_conditions(np.sin, [1.0], method="SLSQP"), "`method`"),
        (lambda: testing.points([np.nan]), "`centre`"),
        (lambda: testing.points([0.0], [1.0, 1.0]), "`radius`"),
        (lambda: testing.jacobians(0, 2), "`rows`"),
        (lambda: testing.jacobians(2, 2, ("round",)), "`kinds`"),
        (lambda: testing.assert_step_conditions(np.sin, [1.0], gamma=-1.0), "`gamma`"),
        (
            lambda: testing.assert_step_accepted(np.sin, [1.0], linear_solver="qr"),
            "`linear_solver`",
        ),
        (
            lambda: testing.assert_step_accepted(np.sin, [1.0], constraints=ineq(np.cos)),
            "equalities",
        ),
        (
            lambda: testing.assert_predictions_converge(
                np.sin, [1.0], jac=np.cos, constraints=NonlinearConstraint(np.cos, 0, 0)
            ),
            "every constraint's Jacobian",
        ),
    ],
)
def test_bad_input_is_named(call, culprit):
    with pytest.raises(ValueError, match=culprit):
        call()


def test_only_the_strategies_need_hypothesis():
    script = (
        "import sys, lmec_scipy\n"
        "assert 'hypothesis' not in sys.modules\n"
        "sys.modules['hypothesis'] = None\n"
        "print(lmec_scipy.testing.assert_step_accepted(lambda x: x - 1, [0.0, 0.0]))\n"
        "lmec_scipy.testing.dampings()"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "1.0"
    assert run.stderr.strip().endswith("need Hypothesis: pip install hypothesis")
