"""Proofs of infeasibility, what may be called unbounded, and work that is cut short."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator
from solving import distance_to, each_backend, solve

from lmec_scipy import Status, least_squares
from lmec_scipy._linalg import protocol
from lmec_scipy._run import driver
from lmec_scipy._solver import recovery, state


@each_backend
def test_a_conflict_names_its_rows_and_bounds_and_no_others(backend):
    harmless = LinearConstraint([0, 0, 1], -5, 5)
    rows = LinearConstraint([[1, -1, 1], [1, 2, 0]], [-9, 7], np.inf)
    result = solve(
        distance_to([1, 1, 1]),
        np.zeros(3),
        backend,
        bounds=[(0, 2)] * 3,
        constraints=[harmless, rows],
    )
    assert result.status == Status.INFEASIBLE
    assert result.conflict == [(1, 1), ("bounds", 0), ("bounds", 1)]
    assert result.message.endswith("all hold: constraints[1], row 1; the bounds of x[0], x[1].")
    assert result.constr_violation == pytest.approx(1)


def test_a_conflict_names_a_fixed_variable_that_takes_part():
    result = solve(
        distance_to([1, 1, 1]),
        np.zeros(3),
        bounds=[(4, 4), (0, 1), (2, 2)],
        constraints=LinearConstraint([0, 1, 1], 5, 5),
    )
    assert result.conflict == [(0, 0), ("bounds", 1), ("bounds", 2)]


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.3, -2.0], [2.0, 2.0]])
def test_infeasibility_is_judged_at_the_least_violation_of_all_restarts(start):
    result = least_squares(
        lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]],
        start,
        constraints=NonlinearConstraint(lambda x: x @ x, -1, -1),
    )
    assert result.status == -3
    assert result.x == pytest.approx([0, 0], abs=1e-3)


def test_a_nonlinear_conflict_is_only_local():
    discs = [NonlinearConstraint(lambda x, c=c: np.sum((x - c) ** 2), 0, 1) for c in (-2, 2)]
    result = solve(distance_to([1, 0]), [0.5, 0.2], constraints=discs)
    assert result.status == Status.INFEASIBLE
    assert result.conflict == [(0, 0), (1, 0)]
    assert "seem infeasible" in result.message


def test_a_success_has_no_conflict():
    assert solve(distance_to([1, 2]), [0.0, 0.0]).conflict == []


@given(st.integers(0, 10_000), st.sampled_from([-1.0, -1e-3, 1e-3, 1.0]))
def test_linear_rows_are_infeasible_exactly_when_they_are(seed, room):
    rng = np.random.default_rng(seed)
    rows, point, weights = rng.normal(size=(3, 4)), rng.normal(size=4), rng.uniform(0.5, 2, 3)
    # The weighted sum of the rows and the last one read 0 <= room.
    rows = np.vstack([rows, -weights @ rows])
    limits = LinearConstraint(rows, -np.inf, rows @ point + [0, 0, 0, room])
    result = solve(distance_to(rng.normal(size=4)), np.zeros(4), constraints=limits)
    assert result.status == (Status.SUCCESS if room > 0 else Status.INFEASIBLE)
    if room < 0:
        assert result.conflict == [(0, row) for row in range(4)]
        assert "cannot all hold" in result.message


@pytest.mark.parametrize(
    "never",
    [
        LinearConstraint([[0, 1], [0, 2]], [1, -np.inf], [np.inf, 1]),
        NonlinearConstraint(lambda x: np.cosh(x[1]), 0, 0.5),
    ],
    ids=["linear", "nonlinear"],
)
def test_nothing_is_unbounded_without_a_feasible_point(never):
    result = solve(lambda x: -x[0], [0.0, 0.3], constraints=never, options={"maxiter": 100})
    assert result.status not in (Status.UNBOUNDED, Status.SUCCESS)


def test_a_sum_of_squares_is_never_unbounded():
    with np.errstate(invalid="ignore"):
        result = solve(lambda x: np.log10(x) - [26, 1], [1.0, 1.0])
    assert result.success, result.message
    assert result.x == pytest.approx([1e26, 10], rel=1e-5)


def test_max_time_ends_a_step_between_its_products(monkeypatch):
    """The clock ticks once for each product, and the first step would take dozens."""
    slopes, ticks = np.geomspace(1, 1e4, 400), [0]

    def product(v):
        ticks[0] += 1
        return np.cumsum(slopes * v.ravel())

    def transposed(v):
        ticks[0] += 1
        return slopes * np.cumsum(v.ravel()[::-1])[::-1]

    for module in driver, state, recovery, protocol:
        monkeypatch.setattr(module, "monotonic", lambda: ticks[0])
    operator = LinearOperator((400, 400), product, transposed, dtype=float)
    rows = NonlinearConstraint(lambda x: np.cumsum(slopes * x), 1, 1, jac=lambda x: operator)

    def run(**options):
        ticks[0] = 0
        return solve(np.sum, np.zeros(400), jac=np.ones_like, constraints=rows, options=options)

    run(max_time=0)
    before = ticks[0]
    result = run(max_time=before + 20)
    assert (result.status, result.nit) == (Status.MAX_TIME, 0)
    assert before < ticks[0] < before + 40
    run(maxiter=0)
    assert ticks[0] > before + 60


def test_differences_too_large_for_memory_are_refused_after_a_few_calls():
    calls = []

    def residuals(x):
        calls.append(None)
        return np.full(2_000_000, x.sum())

    with pytest.raises(ValueError, match="2000000 by 150 .* 250,000,000 entries. Give `jac`"):
        least_squares(residuals, np.ones(150))
    assert len(calls) == 1


@pytest.mark.parametrize("gap", [0.5, 1e-3])
def test_clashing_rows_are_seen_before_an_endless_fall_hides_them(gap):
    # Two stages take 1 and 4, and together may take less than 5. The objective falls for ever.
    stages = LinearConstraint([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], [1, 4, gap - 5], np.inf)
    result = solve(lambda x: x @ [1, 2, 3], np.zeros(3), constraints=stages)
    assert result.status == Status.INFEASIBLE
