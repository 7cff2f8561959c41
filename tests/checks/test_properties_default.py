"""What the default's steps promise: solved subproblems, Cauchy decrease, acceptance in the end."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator
from solving import in_form

from lmec_scipy import SumOfSquares, conditions, testing
from lmec_scipy._checks.default_checks import default_step_checks
from lmec_scipy._checks.inspection import acceptance_checks
from lmec_scipy._checks.step_checks import enforce, rounding
from lmec_scipy._linalg.matrices import largest, norm
from lmec_scipy._linalg.protocol import Derivatives, Scale
from lmec_scipy._problem.constraints import parse_constraints
from lmec_scipy._problem.functions import Differencing
from lmec_scipy._problem.objective import Objective
from lmec_scipy._problem.problem import UserProblem
from lmec_scipy._problem.variables import Variables
from lmec_scipy._solver.method import default_method
from lmec_scipy._solver.model import Model
from lmec_scipy._solver.qp.quadratic import Quadratic
from lmec_scipy._solver.qp.solve import solve_quadratic
from lmec_scipy._solver.steps import default as steps
from lmec_scipy._solver.steps.subproblems import normal_step
from lmec_scipy._solver.tolerances import Tolerances

#: The error allowed to each unknown of a subproblem.
SLACK = 1e-9
FORMATS = {"dense": np.asarray, "sparse": sp.csr_array, "matrix-free": aslinearoperator}
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def limits_around(random, centre, variables=0):
    """Free, one-sided, ranged and equal limits; many exactly at the centre, hence degenerate.

    The first `variables` entries never get equal limits.
    """
    below, above = random.choice([0.0, 0.3, 1.0, np.inf], (2, centre.size))
    above[:variables] += (below + above)[:variables] == 0
    return centre - below, centre + above


@st.composite
def subproblems(draw):
    """J and J_F of norm at most 1, as the default's scaling leaves them; g; and the limits."""
    n, m, p = (draw(st.integers(1, 7)) for _ in range(3))
    jacobian, fit = (draw(testing.jacobians(rows, n)) for rows in (m, p))
    random = draw(generators)
    # Rows are met at s = 0, or are anywhere and perhaps inconsistent.
    centre = np.r_[np.zeros(n), draw(st.sampled_from([0.0, 1.0])) * random.normal(size=m)]
    gradient = random.normal(size=n) * (random.random(n) < 0.8)
    jacobian, fit = (each / (np.linalg.norm(each, 2) or 1.0) for each in (jacobian, fit))
    return jacobian, fit, gradient, limits_around(random, centre), random


@given(subproblems(), testing.dampings(1e-4, 1e2), testing.dampings(1e-4, 1.0), st.booleans())
def test_solve_quadratic_meets_the_kkt_conditions(linear_solver, subproblem, gamma, delta, guess):
    jacobian, fit, gradient, (lower, upper), random = subproblem
    (m, n), backend, kind = (
        jacobian.shape,
        testing._BACKENDS[linear_solver](),
        FORMATS[linear_solver],
    )
    scale = Scale(np.ones(n), np.ones(m), 1.0)
    backend.load(Derivatives(np.zeros(n), kind(jacobian), kind(fit)), scale)
    linear, diagonal = np.r_[gradient, np.zeros(m)], np.repeat([gamma, -delta], [n, m])
    quadratic = Quadratic(backend, n, linear, diagonal, (lower, upper), True, 1e-10)
    sides = random.integers(-1, 2, n + m)
    sides = 1.0 * sides * np.isfinite(np.where(sides > 0, upper, lower)) if guess else None
    found, _ = solve_quadratic(quadratic, np.zeros(n + m), sides)

    s, y = found[:n], found[n:]
    assert (lower[:n] <= s).all() and (s <= upper[:n]).all()
    value = np.r_[s, jacobian @ s - delta * y]
    force = np.r_[-(gradient + fit.T @ (fit @ s) + gamma * s + y @ jacobian), y]
    # Feasibility, signs and complementarity at once: the force does not move the value.
    error = largest(np.clip(value + force, lower, upper) - value)
    # Each unknown may be off by SLACK, on a matrix of norm at most 2 + γ.
    assert error <= SLACK * (n + m) * (2 + gamma) * (1 + largest(found))


@given(testing.problems(), testing.dampings(1e-8, 1e8))
def test_the_normal_step_gives_the_cauchy_decrease(linear_solver, problem, gamma):
    model, _ = start_of_run(problem, linear_solver)
    scale, violation = model.scale, model.violation
    jacobian = problem["constraints"].jac(problem["x"]) * scale.variables / scale.rows[:, None]
    normal = normal_step(model, gamma, None, steps.TIGHTEST)
    # The system holds y = C / γ, and a residual r in it costs the model r² / γ.
    size = np.linalg.norm(jacobian, 2)
    allowance = (rounding(model) + (SLACK * (1 + size)) ** 2 / gamma) * norm(violation) ** 2
    allowance += (rounding(model) * size**2 * norm(violation) / gamma) ** 2
    assert conditions.normal_decrease(jacobian, violation, normal, gamma).holds(allowance)


@given(testing.problems(), generators, st.booleans())
def test_a_large_enough_damping_gets_a_step_accepted(linear_solver, problem, random, limited):
    bounds = None
    if limited:
        rows, x = problem["constraints"], problem["x"]
        bounds = Bounds(*limits_around(random, x, x.size))
        limits = limits_around(random, np.zeros(rows.fun(x).size))
        problem = {**problem, "constraints": NonlinearConstraint(rows.fun, *limits, jac=rows.jac)}
    model, method = start_of_run(problem, linear_solver, bounds)
    rule, damping = method.acceptance(), method.damping.start
    # Each rejection takes 30% or more off the step, so this many bring it down to rounding.
    for _ in range(120):
        step = method.steps.propose(model, damping)
        verdict = rule.judge(model, step, model.problem.evaluate(model.destination(step.move)))
        enforce(acceptance_checks(model, step, verdict))
        enforce(default_step_checks(model, step, testing._BACKENDS[linear_solver]()))
        if verdict.accepted or step.length <= rounding(model):
            break
        damping = method.damping.after(model, step, verdict)
    assert verdict.accepted or step.length <= rounding(model)


@given(st.data(), st.booleans(), st.booleans(), st.booleans())
def test_runs_meet_the_conditions(linear_solver, data, bounds, inequalities, scalar):
    problem = data.draw(testing.problems(bounds=bounds, inequalities=inequalities))
    residuals, jac, x = (problem.pop(name) for name in ("residuals", "jac", "x"))
    fun, options = SumOfSquares(residuals, jac), {"linear_solver": linear_solver, "maxiter": 4}
    if scalar:
        fun, problem["jac"] = in_form(residuals, "scalar"), lambda x: residuals(x) @ jac(x)
    tallies = testing.assert_run_conditions(fun, x, options=options, **problem)
    assert all(margin >= 0 for _, margin in tallies.values())


def start_of_run(problem, linear_solver, bounds=None):
    variables = Variables(problem["x"], bounds)
    differencing = Differencing(None, None, None, None, map)
    squares = SumOfSquares(problem["residuals"], problem["jac"])
    objective = Objective(squares, variables, differencing, (), None, None, None)
    constraints = parse_constraints(problem["constraints"], variables, differencing)
    posed = UserProblem(objective, constraints, variables, linear_solver)
    point, backend = posed.start, testing._BACKENDS[linear_solver]()
    method = default_method(posed, point, backend, Tolerances(1e-8, 1e-8, 1e-8, 1e-8), None)
    return Model(posed, point, np.zeros(point.rows.size), method.scaling.scale, [], backend), method
