"""A run in trust-constr's conventions: its options, callback, fields and status codes."""

from __future__ import annotations

from collections.abc import Mapping
from time import monotonic
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._linalg.matrices import Matrix, to_dense
from .._problem.calls import signature_of
from .._problem.problem import UserProblem
from .._run.driver import Observer, Outcome
from .._run.results import full_state_of
from .._solver.progress import Iterate
from .._solver.status import Status
from .watched import listed, watch

#: Any other ending is 0, its only code for a run that did not converge.
CODES = {Status.SUCCESS: 1, Status.CALLBACK: 3, Status.INFEASIBLE: 4}
#: Its own workings, which have no counterpart here. A test against NaN stops no run.
WORKINGS = {"tr_radius": np.nan, "constr_penalty": np.nan, "cg_niter": 0, "cg_stop_cond": 0}
BARRIER = {"barrier_parameter": np.nan, "barrier_tolerance": np.nan}


class TrustConstr:
    """Solve with its `constraints`, `options` and `observer`, then ask it for the `result`."""

    def __init__(self, constraints: Any, options: Mapping[str, Any]) -> None:
        pairs = [watch(each) for each in listed(constraints)]
        self.constraints = [constraint for constraint, _ in pairs]
        self._watched = [functions for _, functions in pairs]
        self._sparse, self._began = options.get("sparse_jacobian"), monotonic()
        self.options = dict(options)
        if options.get("verbose") == 1:
            self.options.update(verbose=0, disp=True)

    def observer(self, callback: Any) -> Observer | None:
        """The callback gets the state whatever its parameters are, and any true answer stops."""
        if callback is None:
            return None
        if not callable(callback):
            raise TypeError(f"`callback` must be a callable, not {type(callback).__name__}.")
        signature = signature_of(callback)
        named = signature is not None and set(signature.parameters) == {"intermediate_result"}

        def observe(problem: UserProblem, iterate: Iterate) -> bool:
            state = full_state_of(problem, iterate)
            state.update(self._fields(problem, iterate))
            state.update(status=None, execution_time=monotonic() - self._began)
            try:
                if named:
                    return bool(callback(intermediate_result=state))
                return bool(callback(state.x.copy(), state))
            except StopIteration:
                return True

        return observe

    def result(self, result: OptimizeResult, outcome: Outcome) -> OptimizeResult:
        fields = self._fields(outcome.problem, outcome.iterate)
        result.update(fields, status=CODES.get(outcome.status, 0))
        return result

    def _fields(self, problem: UserProblem, iterate: Iterate) -> dict[str, Any]:
        variables = problem.variables
        bounded = np.isfinite([problem.lower, problem.upper]).any()
        interior = bounded or (problem.row_lower < problem.row_upper).any()
        of_bounds = [0] if variables.bounds_given else []
        functions = [constraint.function for constraint in problem.constraints]
        return {
            "jac": self._jacobians(problem, iterate.point.jacobian),
            "constr_nfev": [getattr(each, "nfev", 0) for each in functions] + of_bounds,
            "constr_njev": [getattr(each, "njev", 0) for each in functions] + of_bounds,
            "constr_nhev": [w["hess"].calls if "hess" in w else 0 for w in self._watched]
            + of_bounds,
            "method": "tr_interior_point" if interior else "equality_constrained_sqp",
            **WORKINGS,
            **(BARRIER if interior else {}),
        }

    def _jacobians(self, problem: UserProblem, whole: Matrix) -> list[Matrix]:
        """Each constraint's, and last the bounds'. A fixed variable's column is left empty."""
        variables, sparse = problem.variables, self._wants_sparse()
        identity = sp.csr_array(sp.identity(variables.size))
        spread = identity if variables.free is None else identity[variables.free]
        if isinstance(whole, LinearOperator):
            rows, whole = (
                sp.csr_array(sp.identity(whole.shape[0])),
                whole @ aslinearoperator(spread),
            )
            blocks, sparse = [aslinearoperator(rows[s]) @ whole for s in problem.slices], True
        else:
            # A large sparse problem may not fit in memory as a dense one.
            sparse = sparse or (self._sparse is None and sp.issparse(whole))
            whole = sp.csr_array(whole) @ spread
            blocks = [whole[rows] for rows in problem.slices]
        blocks += [identity] if variables.bounds_given else []
        return blocks if sparse else [to_dense(block) for block in blocks]

    def _wants_sparse(self) -> bool:
        if self._sparse is not None:
            return bool(self._sparse)
        given = any(w["jac"].sparse for w in self._watched if "jac" in w)
        linear = any(sp.issparse(getattr(each, "A", None)) for each in self.constraints)
        return given or linear or not self.constraints
