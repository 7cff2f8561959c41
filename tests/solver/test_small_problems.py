"""The paper's problems, on each back end and with both presets."""

import pytest
from solving import each_backend, eq, in_form, solve, solve_benchmark

from benchmarks.problems.assimilation import four_d_var
from benchmarks.problems.small import SMALL

each_problem = pytest.mark.parametrize("problem", SMALL.values(), ids=list(SMALL))


def at_optimum(problem, x):
    close = problem.cost(x) == pytest.approx(problem.optimum, rel=1e-6, abs=1e-7)
    return close and problem.violation(x) <= 1e-6


@each_backend
@each_problem
def test_default_reaches_the_listed_optimum(problem, backend):
    given = problem.as_operators() if backend == "matrix-free" else problem
    result = solve_benchmark(given, backend)
    assert result.success and result.linear_solver == backend
    assert at_optimum(problem, result.x)


@each_problem
def test_a_scalar_cost_without_derivatives_reaches_it_too(problem):
    cost = in_form(problem.residuals, "scalar")
    result = solve(cost, problem.x0, constraints=eq(problem.constraints))
    assert result.success
    assert at_optimum(problem, result.x)


@each_backend
def test_paper_preset_solves_all_but_tp322(backend):
    # The back ends take the same iterates, so the slower ones need follow only a few runs.
    missed, names = [], SMALL if backend == "dense" else ("hs6", "hs42", "hs77")
    for name in names:
        problem = SMALL[name]
        result = solve_benchmark(problem, backend, preset="paper", maxiter=250)
        if result.success:
            assert problem.violation(result.x) <= 1e-6, name
            assert problem.projected_gradient(result.x) <= 1e-5, name
        if not (result.success and result.fun == pytest.approx(problem.optimum, 1e-5, 1e-6)):
            missed.append(name)
    assert set(missed) <= {"tp322"}


@pytest.mark.parametrize("gamma_obs", [3, 5])
@pytest.mark.parametrize("steps", [2, 3, 15, 45, 225])
def test_four_d_var(steps, gamma_obs):
    problem = four_d_var(steps, gamma_obs)
    result = solve_benchmark(problem)
    assert result.success, result.message
    assert problem.violation(result.x) <= 1e-6
    assert problem.projected_gradient(result.x) <= 1e-5
