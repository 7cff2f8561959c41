"""``minimize`` with trust-constr: its options, callback, fields, codes and printing."""

from __future__ import annotations

from collections.abc import Mapping
from time import monotonic
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, HessianUpdateStrategy, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._linalg.matrices import EPS, Array, Matrix, to_dense
from .._problem.problem import UserProblem
from .._run.options import DEFAULT_TOLERANCE, NAMES
from .._run.results import full_state_of
from .._scipy.minimize import Result
from .._solver.progress import Iterate
from .._solver.status import Status
from . import minimize as shared
from . import printing
from .functions import Hessian, MisshapenHessian, is_scheme, require, scipys_sparse

PASSED_ON = "xtol", "gtol", "maxiter", "finite_diff_rel_step", "workers"
#: These tune its barrier and its algebra, or say what to print.
OTHER_OPTIONS = (
    *("barrier_tol", "sparse_jacobian", "factorization_method", "verbose", "disp"),
    *("initial_constr_penalty", "initial_tr_radius"),
    *("initial_barrier_parameter", "initial_barrier_tolerance"),
)
#: lmec's options count, since SciPy would refuse them. But a swapped call is one run, on floats.
OWN_OPTIONS = frozenset(NAMES) - {*PASSED_ON, *OTHER_OPTIONS, "starts", "derivatives"}
#: Its only code for a run that did not converge.
UNFINISHED = 0
ENDINGS = {
    Status.MAX_ITERATIONS: (UNFINISHED, "The maximum number of function evaluations is exceeded."),
    Status.SUCCESS: (1, "`gtol` termination condition is satisfied."),
    Status.CALLBACK: (3, shared.STOPPED),
    Status.INFEASIBLE: (4, "Constraint violation exceeds 'gtol'"),
}
#: Its own workings, which have no counterpart here. A test against NaN stops no run.
UNKNOWN = np.float64(np.nan)
WORKINGS = {"tr_radius": UNKNOWN, "constr_penalty": UNKNOWN, "cg_niter": 0, "cg_stop_cond": 0}
BARRIER = {"barrier_parameter": UNKNOWN, "barrier_tolerance": UNKNOWN}


def trust_constr(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    given = {"xtol": tol, "gtol": tol, **(options or {})}
    constraints, chosen = shared.listed(constraints), _options(given)
    _refuse_as_scipy(x0, jac, hess, bounds, constraints)
    level = given.get("verbose") or bool(given.get("disp"))
    if level >= 2:
        print(printing.TRUST_CONSTR_HEADER)

    def solved(with_hessians: bool) -> Result:
        posed = shared.pose(
            fun, x0, args, jac, bounds, [_with_hessian(c, with_hessians) for c in constraints]
        )
        # The solver passes `args` on only beside a SumOfSquares, so they are bound here.
        hessians: dict[str, Any] = {}
        if with_hessians and callable(hess):
            hessians["hess"] = lambda x, *_: Hessian(hess)(x, *posed.args)
        elif hess is None and callable(hessp):
            hessians["hessp"] = lambda x, p, *_: hessp(x, p, *posed.args)
        states = States(posed, given.get("sparse_jacobian"), callback, hess, level >= 2)
        result, outcome = shared.run(posed, chosen, states.observe, **hessians)
        states.complete(result, (outcome.problem, outcome.iterate) if outcome else None)
        shared.leave_at_answer(posed, result)
        return result

    try:
        result = solved(with_hessians=True)
    except MisshapenHessian:
        result = solved(with_hessians=False)
    shared.in_words_of(result, ENDINGS, UNFINISHED)
    if level >= 1:
        print(printing.trust_constr_summary(result))
    return result


def _options(given: Mapping[str, Any]) -> dict[str, Any]:
    """``gtol`` bounds the violation too."""
    require(set(given) <= {*PASSED_ON, *OTHER_OPTIONS, *OWN_OPTIONS}, "it knows every option")
    options = {name: given.get(name) for name in PASSED_ON}
    for name in "xtol", "gtol", "maxiter":
        if options[name] is not None:
            options[name] = max(np.asarray(options[name], float).item(), 0.0)
    if options["gtol"] is not None and options["gtol"] < DEFAULT_TOLERANCE:
        options["ctol"] = shared.feasibility(options["gtol"])
    options["workers"] = options["workers"] or None
    return options | {name: given[name] for name in OWN_OPTIONS & set(given)}


def _refuse_as_scipy(x0: Any, jac: Any, hess: Any, bounds: Any, constraints: list[Any]) -> None:
    pairs = [(c.jac, c.hess) for c in constraints if isinstance(c, NonlinearConstraint)]
    for first, second in (jac, hess), *pairs:
        known = second is None or callable(second) or isinstance(second, HessianUpdateStrategy)
        exact = callable(first) or first is True
        require(known or (is_scheme(second) and exact), "a differenced `hess` has an exact `jac`")
    if isinstance(bounds, Bounds) and np.any(bounds.keep_feasible):
        lower, upper = np.nextafter(bounds.lb, -np.inf), np.nextafter(bounds.ub, np.inf)
        outside = (x0 < lower) | (x0 > upper)
        require(not (outside & bounds.keep_feasible).any(), "`x0` meets `keep_feasible`")


def _with_hessian(constraint: Any, wanted: bool) -> Any:
    if not (isinstance(constraint, NonlinearConstraint) and callable(constraint.hess)):
        return constraint
    return shared.changed(constraint, hess=Hessian(constraint.hess) if wanted else None)


class States:
    """Adds trust-constr's fields to the states of one run, and shows them to the callback."""

    def __init__(
        self, posed: shared.Posed, sparse: Any, callback: Any, hess: Any, table: bool
    ) -> None:
        self._posed, self._sparse, self._began = posed, sparse, monotonic()
        self._callback, self._table = callback, table
        self._named = callback is not None and shared.wants_result(callback)
        # Callers read their own BFGS or SR1 after the run, for its approximate Hessian.
        self._strategy = hess if isinstance(hess, HessianUpdateStrategy) else None
        self._previous: OptimizeResult | None = None
        if self._strategy is not None:
            self._strategy.initialize(posed.start.size, "hess")

    def observe(self, problem: UserProblem, iterate: Iterate) -> bool:
        """The callback gets the state whatever its parameters are, and any true answer stops."""
        if self._callback is None and self._strategy is None and not self._table:
            return False
        state = shared.with_numpy_scalars(full_state_of(problem, iterate))
        if self._strategy is not None:
            self._teach(self._strategy, state)
        if self._table:
            print(printing.trust_constr_row(state))
        if self._callback is None:
            return False
        self.complete(state, (problem, iterate))
        state["status"] = None
        try:
            if self._named:
                return bool(self._callback(intermediate_result=state))
            return bool(self._callback(state.x.copy(), state))
        except StopIteration:
            return True

    def complete(self, state: OptimizeResult, at: tuple[UserProblem, Iterate] | None) -> None:
        """`at` is None for a run that could not start."""
        posed, size = self._posed, state.x.size
        if at is None:
            blocks = [np.full((each.size, size), np.nan) for each in state.v[: len(posed.rows)]]
        else:
            blocks = self._with_fixed_variables(state, _blocks(*at))
        blocks += [] if posed.bounds is None else [sp.identity(size)]
        bounded = posed.bounds is not None and np.isfinite(shared.limits(posed.bounds)).any()
        interior = bounded or any(map(_has_inequality, posed.constraints))
        of_bounds = [] if posed.bounds is None else [0]
        hessians = [getattr(each, "hess", None) for each in posed.constraints]
        state.update(
            WORKINGS | (BARRIER if interior else {}),
            jac=[self._in_form(block) for block in blocks],
            constr_nfev=[rows.calls if rows else 0 for rows in posed.rows] + of_bounds,
            constr_njev=[rows.jacobian_calls if rows else 0 for rows in posed.rows] + of_bounds,
            constr_nhev=[getattr(each, "calls", 0) for each in hessians] + of_bounds,
            method="tr_interior_point" if interior else "equality_constrained_sqp",
            execution_time=monotonic() - self._began,
        )

    def _teach(self, strategy: HessianUpdateStrategy, state: OptimizeResult) -> None:
        previous, self._previous = self._previous, state
        if previous is not None and (change := np.nan_to_num(state.grad - previous.grad)).any():
            strategy.update(state.x - previous.x, change)

    def _with_fixed_variables(self, state: OptimizeResult, blocks: list[Matrix]) -> list[Matrix]:
        """lmec takes no derivative along a variable whose bounds are equal. trust-constr does."""
        posed, x = self._posed, state.x
        if posed.bounds is None or not (posed.bounds.lb == posed.bounds.ub).any():
            return blocks
        fixed = np.flatnonzero(np.broadcast_to(posed.bounds.lb == posed.bounds.ub, x.shape))
        movable = fixed[~np.broadcast_to(posed.bounds.keep_feasible, x.shape)[fixed]]
        spread = sp.csr_array(sp.identity(x.size))[movable]
        if np.isnan(state.grad[fixed]).any():
            state.grad[fixed] = 0.0
            state.grad[movable] = _columns(posed.cost, x, state.fun, movable)[0]
        lagrangian, whole = state.grad.copy(), []
        for i, (constraint, rows) in enumerate(zip(posed.constraints, posed.rows, strict=True)):
            if rows is None:
                block = constraint.A
            elif rows.jacobian_calls:
                block = rows.jacobian(x.copy())
                block = block.reshape(-1, x.size) if isinstance(block, np.ndarray) else block
            else:
                block = blocks[i] + _columns(rows, x, state.constr[i], movable) @ spread
            whole.append(block)
            lagrangian += block.T @ state.v[i]
        state.v[-1][fixed], state.lagrangian_grad[fixed] = -lagrangian[fixed], 0.0
        state["optimality"] = np.abs(state.lagrangian_grad).max()
        return whole

    def _in_form(self, block: Matrix) -> Matrix:
        """Sparse if that was asked for, if a constraint's is, or if there are only bounds."""
        if isinstance(block, LinearOperator):
            return block
        sparse, constraints = self._sparse, self._posed.constraints
        if sparse is None:
            sparse = not constraints or any(map(_is_sparse, constraints, self._posed.rows))
        return scipys_sparse(block) if sparse else np.array(to_dense(block))


def _has_inequality(constraint: Any) -> bool:
    lower, upper = shared.limits(constraint)
    return bool(np.any((lower < upper) & (np.isfinite(lower) | np.isfinite(upper))))


def _is_sparse(constraint: Any, rows: Any) -> bool:
    if rows is None:
        return sp.issparse(constraint.A)
    pattern = getattr(constraint, "finite_diff_jac_sparsity", None)
    return rows.sparse or (pattern is not None and not rows.jacobian_calls)


def _blocks(problem: UserProblem, iterate: Iterate) -> list[Matrix]:
    """Each constraint's Jacobian. A fixed variable's column is left empty."""
    whole, variables = iterate.point.jacobian, problem.variables
    operator = isinstance(whole, LinearOperator)
    if variables.free is not None:
        spread = sp.csr_array(sp.identity(variables.size))[variables.free]
        whole = whole @ (aslinearoperator(spread) if operator else spread)
    if operator:
        identity = sp.csr_array(sp.identity(whole.shape[0]))
        return [aslinearoperator(identity[rows]) @ whole for rows in problem.slices]
    whole = sp.csr_array(whole) if sp.issparse(whole) else whole
    return [whole[rows] for rows in problem.slices]


def _columns(fun: Any, x: Array, values: Any, indices: Array) -> Array:
    """Forward differences with SciPy's steps, which cross a bound unless it has `keep_feasible`."""
    columns = np.empty((np.size(values), indices.size))
    for column, i in zip(columns.T, indices, strict=True):
        moved = x.copy()
        moved[i] += EPS**0.5 * max(1.0, abs(x[i]))
        step = moved[i] - x[i]
        column[:] = (fun(moved) - values) / step
    return columns
