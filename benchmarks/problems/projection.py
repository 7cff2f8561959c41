"""A measure of stationarity that shares no code with the solver.

The gradient g projected on the null space of J is the shortest r = g + Jᵀy. With bounds, the
measure is ‖x − clip(x − r)‖, and y is fitted on the variables that no bound holds. Any y makes that
a residual of the optimality conditions, so a poor y can fail a solution but never pass a bad point.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

NEAR_BOUND = 1e-6  # first guess at the active set; interior-point methods stop short of a bound
ACTIVE_SET_ROUNDS = 5  # near a solution the guess settles in one or two
DENSE_COLUMN = 100  # a column with more entries would fill J Jᵀ
RIDGE = 1e-13  # relative to the diagonal of J Jᵀ: just enough to factorise dependent rows
ZERO_ROW = 1e-200  # a row with a smaller squared norm would underflow in the factorisation
RELATIVE_STEP = 1e-7  # a step this short beside r no longer changes ‖r‖
MAX_STEPS = 20_000  # reached only by an ill-conditioned operator with no preconditioner


def projected_gradient_norm(
    gradient: np.ndarray,
    jacobian: Any,
    room_below: np.ndarray,
    room_above: np.ndarray,
    preconditioner: LinearOperator | None,
) -> float:
    """Return the measure, given each variable's distance to its lower and upper bound."""
    if not np.isfinite(jacobian @ gradient).all():
        return np.nan  # a solver that diverged must not stop the benchmark
    free = np.minimum(room_below, room_above) > NEAR_BOUND
    norms = []
    for _ in range(ACTIVE_SET_ROUNDS):
        reduced = _lagrangian_gradient(gradient, jacobian, free, preconditioner)
        clipped = np.clip(reduced, -room_above, room_below)
        norms.append(float(np.linalg.norm(clipped)))
        was_free, free = free, clipped == reduced
        if np.array_equal(free, was_free):
            break
    return min(norms)


def _lagrangian_gradient(
    gradient: np.ndarray, jacobian: Any, free: np.ndarray, preconditioner: Any
) -> np.ndarray:
    """Return g + Jᵀy for the y that makes its free components shortest."""
    if isinstance(jacobian, np.ndarray):
        multipliers = np.linalg.lstsq(jacobian[:, free].T, -gradient[free], rcond=None)[0]
        return gradient + jacobian.T @ multipliers
    if sparse.issparse(jacobian):
        preconditioner = _gram_inverse(sparse.csc_matrix(jacobian)[:, free])
    elif preconditioner is None:
        preconditioner = sparse.identity(jacobian.shape[0])
    return _conjugate_gradients(gradient, aslinearoperator(jacobian), free, preconditioner)


def _gram_inverse(jacobian: sparse.csc_matrix) -> LinearOperator:
    """Invert J Jᵀ without J's dense columns, each of which then costs one more CG step."""
    thin = jacobian[:, np.diff(jacobian.indptr) <= DENSE_COLUMN]
    diagonal = jacobian.power(2) @ np.ones(jacobian.shape[1])
    gram = thin @ thin.T + sparse.diags(np.where(diagonal > ZERO_ROW, RIDGE * diagonal, 1.0))
    factor = splu(
        gram.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    return LinearOperator(gram.shape, matvec=factor.solve, dtype=float)


def _conjugate_gradients(
    gradient: np.ndarray, jacobian: LinearOperator, free: np.ndarray, preconditioner: Any
) -> np.ndarray:
    """Run preconditioned CG on J Jᵀy = −J g, carrying r = g + Jᵀy in place of y."""
    rounding = np.finfo(float).eps * np.linalg.norm(gradient)
    reduced = gradient
    direction = np.zeros(jacobian.shape[0])
    previous_energy = np.inf
    for _ in range(MAX_STEPS):
        defect = jacobian.matvec(free * reduced)
        correction = preconditioner @ defect
        energy = defect @ correction
        direction = correction + energy / previous_energy * direction
        previous_energy = energy
        change = jacobian.rmatvec(direction)
        length = np.linalg.norm(change[free])
        if length == 0:
            break
        # An exact line search, so that rounding cannot make r longer.
        step = reduced[free] @ change[free] / length
        reduced = reduced - step / length * change
        if not abs(step) > RELATIVE_STEP * np.linalg.norm(reduced[free]) + rounding:
            break
    return reduced
