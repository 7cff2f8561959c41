"""Bad input raises before the first iteration, and the message names the culprit."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from solving import Recorded, banana, distance_to, each_backend, eq, ineq, solve

from lmec_scipy import SumOfSquares, lmec

SCALAR = distance_to([1, 2, 3])
ONE_WAY = LinearOperator((3, 3), lambda v: v, dtype=float)

BAD_VALUES = [
    ({"x0": [1, np.nan, 0]}, r"x0\[1\] is nan"),
    ({"x0": [1, 0, -np.inf]}, r"x0\[2\] is -inf"),
    ({"x0": [1j, 0, 0]}, "`x0` is complex"),
    ({"x0": []}, "`x0` must be a non-empty"),
    ({"x0": np.ones((3, 2))}, "x0"),
    ({"x0": ["a", "b", "c"]}, "`x0` must be real"),
    ({"fun": lambda x: np.nan}, "`fun` is not finite at `x0`"),
    ({"fun": lambda x: -np.inf}, "`fun` is not finite at `x0`"),
    ({"fun": lambda x: [1, np.inf], "bounds": Bounds(1, 2)}, "`fun` is not finite at `x0`"),
    ({"fun": lambda x: x + 1j}, "`fun` is complex"),
    ({"fun": lambda x: None}, "`fun` is None"),
    ({"fun": lambda x: []}, "`fun` returned no values"),
    ({"fun": lambda x: (SCALAR(x), x)}, "`fun`.*jac=True"),
    ({"fun": lambda x: x[x <= 1]}, "`fun` returned 2 values, after 3"),
    ({"jac": lambda x: np.eye(2, 3)}, r"Jacobian of `fun` has shape \(2, 3\).*\(3, 3\)"),
    ({"jac": lambda x: sp.eye(3, 4)}, "Jacobian of `fun` has shape"),
    ({"jac": lambda x: aslinearoperator(np.eye(4))}, "Jacobian of `fun` has shape"),
    ({"jac": lambda x: 1j * sp.eye(3)}, "Jacobian of `fun` is complex"),
    ({"jac": lambda x: np.nan * sp.eye(3)}, "Jacobian of `fun` is not finite"),
    ({"jac": lambda x: ONE_WAY}, "Jacobian of `fun`.*rmatvec"),
    ({"fun": SCALAR, "jac": lambda x: x[:2]}, "Jacobian of `fun` has shape"),
    ({"fun": SCALAR, "hess": lambda x: np.eye(2)}, "`hess` has shape"),
    ({"fun": SCALAR, "hessp": lambda x, p: p[:2]}, "`hessp` has shape"),
    ({"fun": SCALAR, "hess": np.eye(3)}, "`hess` must be a callable"),
    ({"fun": SCALAR, "hessp": np.eye(3)}, "`hessp` must be a callable"),
    ({"bounds": [(0, 1), (0, 1)]}, "`bounds` has 2 limits for 3"),
    ({"bounds": ([0, 0, 0], [2, 2, 2])}, r"`bounds` must be.*\(low, high\)"),
    ({"bounds": [(0, 1), (3, 2), (0, 1)]}, "`bounds`.*index 1"),
    ({"bounds": Bounds(np.nan, 1)}, "`bounds`.*index 0"),
    ({"bounds": Bounds(np.inf, np.inf)}, "`bounds`.*index 0"),
    ({"constraints": {"fun": np.sum}}, "'type' of the constraint"),
    ({"constraints": [eq(np.sum), {"type": "<=", "fun": np.sum}]}, r"'type' of constraints\[1\]"),
    ({"constraints": {"type": "eq"}}, "no 'fun'"),
    ({"constraints": [eq(np.sum), eq(lambda x: np.nan)]}, r"constraints\[1\] is not finite"),
    ({"constraints": eq(lambda x: 1j)}, "constraint is complex"),
    ({"constraints": ineq(lambda x: x[0] > 0)}, "constraint.*True or False"),
    ({"constraints": eq(np.sum, jac=np.ones(3))}, "`jac` of the constraint"),
    ({"constraints": eq(np.diff, jac=lambda x: np.ones((3, 2)))}, "Jacobian of the constraint"),
    ({"constraints": LinearConstraint(np.ones((1, 4)), 0, 1)}, "matrix of the constraint"),
    ({"constraints": LinearConstraint([1, np.nan, 1], 0, 1)}, "constraint is not finite"),
    ({"constraints": NonlinearConstraint(np.diff, [0, 0, 0], 1)}, "constraint has 3 limits for 2"),
    ({"constraints": NonlinearConstraint(np.sum, 2, 1)}, "constraint has the limits"),
    ({"constraints": NonlinearConstraint(np.sum, None, 1)}, "limit of the constraint.*inf"),
    ({"constraints": NonlinearConstraint(np.sum, 0, 1, keep_feasible=True)}, "keep_feasible"),
    (
        {"constraints": NonlinearConstraint(np.sum, 0, 0, hess=lambda x, v: np.eye(2))},
        "Hessian of the constraint",
    ),
    ({"bounds": Bounds(0, 9), "options": {"preset": "paper"}}, "preset='paper'"),
    ({"fun": SCALAR, "options": {"preset": "paper"}}, "preset='paper'"),
]
BAD_TYPES = [
    ({"fun": 3.0}, "`fun` must be a callable"),
    ({"callback": "print"}, "`callback`"),
    ({"constraints": np.sum}, "`constraints`"),
    ({"constraints": [eq(np.sum), None]}, r"constraints\[1\]"),
    ({"constraints": eq(0.0)}, "constraint must be a callable"),
    ({"options": {"preconditioner": ONE_WAY}}, "`preconditioner`"),
    ({"options": {"warm_start": np.ones(3)}}, "`warm_start`"),
]


def never(xk):
    pytest.fail("an iteration was made")


def call(**changes):
    usual = {"fun": lambda x: x - [1, 2, 3], "x0": np.ones(3), "callback": never}
    return minimize(method=lmec, **(usual | changes))


@pytest.mark.parametrize(("changes", "message"), BAD_VALUES)
def test_bad_values(changes, message):
    with pytest.raises(ValueError, match=message):
        call(**changes)


@pytest.mark.parametrize(("changes", "message"), BAD_TYPES)
def test_bad_types(changes, message):
    with pytest.raises(TypeError, match=message):
        call(**changes)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("preset", "fast"),
        ("linear_solver", "qr"),
        ("diff_scheme", "5-point"),
        ("maxiter", -1),
        ("maxfev", "many"),
        ("max_time", np.nan),
        ("tol", -1e-3),
        ("gtol", [1e-3, 1e-3]),
        ("verbose", 7),
        ("iprint", "yes"),
        ("workers", 0),
        ("x_scale", [1, 0, 1]),
        ("x_scale", [1, 1]),
        ("x_scale", "auto"),
        ("eps", [1e-6, 1e-6]),
        ("eps", np.nan),
        ("finite_diff_rel_step", np.inf),
    ],
)
def test_bad_options(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        call(options={name: value})


def test_a_pattern_of_the_wrong_shape():
    with pytest.raises(ValueError, match="sparsity pattern of `fun`"):
        call(options={"jac_sparsity": np.eye(2)})


def test_a_warm_start_from_another_problem():
    earlier = solve(banana, [0, 0], constraints=eq(np.sum))
    with pytest.raises(ValueError, match="`warm_start`"):
        call(constraints=eq(np.diff), options={"warm_start": earlier})


def test_sum_of_squares_wants_callables():
    with pytest.raises(TypeError, match="`residuals`"):
        SumOfSquares(np.ones(3))
    with pytest.raises(TypeError, match="`jac`"):
        SumOfSquares(banana, np.eye(3))


@each_backend
def test_an_operator_that_is_not_finite(backend):
    broken = aslinearoperator(np.full((3, 3), np.nan))
    with pytest.raises(ValueError, match="Jacobian is not finite at `x0`"):
        call(jac=lambda x: broken, options={"linear_solver": backend})


@pytest.mark.parametrize(("size", "rows"), [(10**5, 1), (3, 10**5)])
def test_a_huge_dense_problem_is_refused_before_any_derivative(size, rows):
    fun = Recorded(np.sum)
    with pytest.raises(ValueError, match="linear_solver='dense' takes at most"):
        solve(fun, np.ones(size), "dense", constraints=eq(lambda x: np.zeros(rows)))
    assert len(fun.points) <= 1
