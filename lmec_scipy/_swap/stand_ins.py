"""SciPy's functions as this package answers them, in the conventions of the method named."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np
import scipy
from scipy.linalg import qr
from scipy.optimize import OptimizeResult

from .._problem.functions import SCHEMES
from .._run.callbacks import observer_for
from .._run.options import parse_options
from .._run.results import full_state_of
from .._scipy import curve_fit as fitting
from .._scipy import least_squares as squares
from .._scipy.minimize import run
from .._solver.status import Status
from .trust_constr import TrustConstr

#: SLSQP's codes. Its 8, a failed line search, is how it ends wherever it can get no further.
SLSQP_CODES = {
    Status.SUCCESS: 0,
    Status.INFEASIBLE: 4,
    Status.STALLED: 8,
    Status.UNBOUNDED: 8,
    Status.MAX_ITERATIONS: 9,
    Status.MAX_EVALUATIONS: 9,
    Status.MAX_TIME: 9,
    Status.CALLBACK: 99,
}
#: ``least_squares`` has no code below this, and 0 is its only one for a run that did not converge.
LEAST_FIT_CODE = -2
#: From the caller of ``minimize`` down to its stand-in.
FRAMES = 4
#: MINPACK's pivots count from 1 before this version of SciPy, and from 0 since.
PIVOTS_FROM_ZERO = "1.15.0"


@dataclass(frozen=True)
class Request:
    """A call of one of SciPy's functions, which either solver can answer."""

    function: str
    method: str
    arguments: dict[str, Any]
    original: Callable[..., Any]

    def by_lmec(self) -> Any:
        return STAND_INS[self.function](**self.arguments)

    def by_scipy(self) -> Any:
        return self.original(**self.arguments)


def method_named(function: str, arguments: Mapping[str, Any]) -> str | None:
    """The method that a call asks for, or None if it is not one that is swapped."""
    if function != "minimize":
        return function
    method = arguments.get("method")
    if method is None:
        return "SLSQP" if arguments.get("constraints") else None
    known = {"slsqp": "SLSQP", "trust-constr": "trust-constr"}
    return known.get(method.lower()) if isinstance(method, str) else None


def minimize(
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
) -> OptimizeResult:
    """SLSQP, unless `method` is trust-constr."""
    if not (callable(jac) or jac is True or (isinstance(jac, str) and jac in SCHEMES)):
        jac = None
    # Programs read their model after the run, and SLSQP's last call of it is at the answer.
    parts = {"args": args, "jac": jac, "hess": hess, "hessp": hessp, "end_at_answer": True}
    given = {"tol": tol, **(options or {})}
    if str(method).lower() == "trust-constr":
        face = TrustConstr(constraints, given)
        chosen, observer = parse_options(face.options, FRAMES), face.observer(callback)
        result = face.result(*run(fun, x0, bounds, face.constraints, chosen, observer, **parts))
    else:
        chosen = parse_options(given, FRAMES)
        observer = observer_for(callback, full_state_of, trust_constr=False)
        result, _ = run(fun, x0, bounds, constraints, chosen, observer, **parts)
        result["status"] = SLSQP_CODES[result.status]
    return result


def fmin_slsqp(
    func: Any,
    x0: Any,
    eqcons: Any = (),
    f_eqcons: Any = None,
    ieqcons: Any = (),
    f_ieqcons: Any = None,
    bounds: Any = (),
    fprime: Any = None,
    fprime_eqcons: Any = None,
    fprime_ieqcons: Any = None,
    args: Any = (),
    iter: Any = None,
    acc: Any = None,
    iprint: int = 1,
    disp: Any = None,
    full_output: Any = 0,
    epsilon: Any = None,
    callback: Any = None,
) -> Any:
    level = iprint if disp is None else int(disp)
    result = minimize(
        func,
        np.ravel(x0),
        tuple(args),
        jac=fprime,
        bounds=bounds if bounds is not None and len(bounds) else None,
        constraints=old_constraints(
            eqcons, f_eqcons, fprime_eqcons, ieqcons, f_ieqcons, fprime_ieqcons, args
        ),
        callback=callback,
        options={"maxiter": iter, "ftol": acc, "eps": epsilon, "iprint": level, "disp": level > 0},
    )
    if full_output:
        return result.x, result.fun, result.nit, result.status, result.message
    return result.x


def old_constraints(
    eqcons: Any = (),
    f_eqcons: Any = None,
    fprime_eqcons: Any = None,
    ieqcons: Any = (),
    f_ieqcons: Any = None,
    fprime_ieqcons: Any = None,
    args: Any = (),
    **_: Any,
) -> list[dict[str, Any]]:
    """The constraints among ``fmin_slsqp``'s arguments, as dicts. Both forms hold together."""
    constraints = []
    for kind, rows, block, jac in (
        ("eq", eqcons, f_eqcons, fprime_eqcons),
        ("ineq", ieqcons, f_ieqcons, fprime_ieqcons),
    ):
        constraints += [{"type": kind, "fun": row, "args": args} for row in rows]
        if block:
            constraints.append({"type": kind, "fun": block, "jac": jac, "args": args})
    return constraints


@wraps(squares.least_squares, assigned=())
def least_squares(**arguments: Any) -> OptimizeResult:
    result = squares.least_squares(**arguments)
    if result.status < LEAST_FIT_CODE:
        result["status"] = 0
    return result


@wraps(fitting.curve_fit, assigned=())
def curve_fit(**arguments: Any) -> tuple[Any, ...]:
    answer = fitting.curve_fit(**arguments)
    if arguments.get("full_output") and arguments.get("method") in (None, "lm"):
        answer[2].update(_minpack_factors(answer[2]["result"]))
    return answer


def _minpack_factors(result: OptimizeResult) -> dict[str, Any]:
    """The pivoted QR factors of the Jacobian, laid out as the method 'lm' reports them."""
    if not isinstance(result.jac, np.ndarray):
        return {}
    q, r, pivots = qr(result.jac, mode="economic", pivoting=True)
    fjac = np.zeros(result.jac.shape[::-1])
    fjac[:, : len(r)] = r.T
    first = int(np.lib.NumpyVersion(scipy.__version__) < PIVOTS_FROM_ZERO)
    return {"fjac": fjac, "ipvt": pivots + first, "qtf": q.T @ result.fun}


STAND_INS: dict[str, Callable[..., Any]] = {
    "minimize": minimize,
    "fmin_slsqp": fmin_slsqp,
    "least_squares": least_squares,
    "curve_fit": curve_fit,
}
