"""``curve_fit``: SciPy's reading of the data, its covariance, and MINPACK's keywords and words."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import scipy
from scipy.linalg import cholesky, lapack, qr, solve_triangular
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._linalg.matrices import EPS, Array
from .._model.data import Data
from .._model.parameters import UNBOUNDED, default_start
from .._problem.calls import signature_of
from .._scipy import curve_fit as own
from .caller import warn_caller
from .functions import require
from .least_squares import KEYWORDS, as_scipy, has_bounds, is_meant_for_lmec, keywords_of, sides
from .squares import SPENT, Jacobian, Residuals, solved

#: MINPACK's pivots count from 1 before this version of SciPy, and from 0 since.
PIVOTS_FROM_ZERO = "1.15.0"
#: MINPACK's budget of calls for each parameter and one more, with differences and without.
MINPACK_CALLS = 200, 100
#: Its words for the code 1.
CONVERGED = "Both actual and predicted relative reductions in the sum of squares\n  are at most"


def curve_fit(**arguments: Any) -> tuple[Any, ...]:
    method, bounds = arguments.get("method"), arguments.get("bounds")
    if method is None and bounds is not None and not isinstance(bounds, Mapping):
        method = "trf" if has_bounds(*sides(bounds, 1)) else "lm"
    keywords = MINPACK_KEYWORDS if method in (None, "lm") else OTHER_KEYWORDS
    return (own.curve_fit if is_meant_for_lmec(arguments, keywords) else _as_scipy)(**arguments)


def _as_scipy(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    require("args" not in kwargs, "the model takes no `args`")
    lower, upper = sides(bounds, _count_parameters(f) if p0 is None else np.size(p0))
    bounded = has_bounds(lower, upper)
    start = default_start(lower, upper) if p0 is None else np.array(p0, float).ravel()
    curve = Curve(f, jac, xdata, ydata, sigma, check_finite, nan_policy)
    # Which minimum a run finds from the default start is luck, so a poor one is not kept.
    sets = curve.sets() if p0 is None else ()
    if method == "lm" or (method is None and not bounded):
        require(not bounded, "'lm' has no bounds")
        result, info = _as_minpack(curve, start, jac, not full_output, sets, **kwargs)
        covariance = _inverse(result["jac"])
        if full_output:
            info |= _minpack_factors(result)
    else:
        if "max_nfev" not in kwargs:
            kwargs["max_nfev"] = kwargs.pop("maxfev", None)
        jac = curve.jacobian if callable(jac) else jac or "2-point"
        problem = curve.residuals, start, jac, (lower, upper), method or "trf"
        result = as_scipy(not full_output, sets, *problem, **kwargs)
        if not result["success"]:
            raise RuntimeError(f"Optimal parameters not found: {result.message}")
        info, covariance = {"nfev": result.get("nfev")}, _pseudo_inverse(result["jac"])
    freedom = result["fun"].size - start.size
    if covariance is None or np.isnan(covariance).any() or not (absolute_sigma or freedom > 0):
        covariance = np.full((start.size, start.size), np.inf)
        warn_caller("Covariance of the parameters could not be estimated", OptimizeWarning)
    elif not absolute_sigma:
        covariance *= 2 * result["cost"] / freedom
    if not full_output:
        return result["x"], covariance
    info |= {"fvec": result.fun, "result": result}
    return result.x, covariance, info, result.message, result.status


class Curve:
    """A model and its data. Masks and labels are ignored, and any other `xdata` is passed on."""

    def __init__(
        self,
        model: Callable[..., Any],
        jac: Any,
        x: Any,
        y: Any,
        sigma: Any,
        check_finite: bool | None,
        nan_policy: str | None,
    ) -> None:
        checked = nan_policy is None if check_finite is None else check_finite
        read: Any = np.asarray_chkfinite if checked else np.asarray
        x, y = read(x, float) if isinstance(x, list | tuple | np.ndarray) else x, read(y, float)
        require(y.size, "there are data")
        sigma = None if sigma is None else np.asarray(sigma, float)
        if not checked and nan_policy is not None:
            x, y, sigma = _without_nans(x, y, sigma, nan_policy)
        self._model, self._jac, self._x, self._y, self._sigma = model, jac, x, y, sigma
        self._weights = self._factor = None
        if sigma is not None and (sigma.size == 1 or sigma.shape == (y.size,)):
            self._weights = 1 / sigma.ravel()
        elif sigma is not None:
            require(sigma.shape == (y.size, y.size), "`sigma` fits the data")
            self._factor = cholesky(sigma, lower=True)

    def sets(self) -> Sequence[Data]:
        """The data as lmec's own fits hold them, if they are plain numbers."""
        if isinstance(self._x, np.ndarray) or hasattr(self._x, "to_numpy"):
            with suppress(TypeError, ValueError):
                return (Data(np.asarray(self._x), self._y, self._sigma, True, None),)
        return ()

    def residuals(self, parameters: Array) -> Any:
        predicted = self._model(self._x, *parameters)
        misfit = predicted - self._y
        if self._weights is not None:
            misfit = self._weights * misfit
        elif self._factor is not None:
            misfit = solve_triangular(self._factor, misfit, lower=True, check_finite=False)
        # The differences choose their steps by the precision that the model works in.
        single = getattr(predicted, "dtype", None) == np.float32
        return np.asarray(misfit, np.float32) if single else misfit

    def jacobian(self, parameters: Array, transposed: bool = False) -> Array:
        matrix = np.asarray(self._jac(self._x, *parameters))
        matrix = matrix.T if transposed else matrix
        matrix = matrix.reshape(-1, parameters.size) if matrix.ndim < 2 else matrix
        if self._factor is not None:
            return solve_triangular(self._factor, matrix, lower=True, check_finite=False)
        return matrix if self._weights is None else self._weights[:, None] * matrix


def _without_nans(x: Any, y: Array, sigma: Any, policy: str) -> tuple[Any, Array, Any]:
    require(policy in ("raise", "omit"), "`nan_policy` is 'raise' or 'omit'")
    gaps = np.asarray(x) != np.asarray(x)
    if not (gaps.any() or np.isnan(y).any()):
        return x, y, sigma
    require(policy == "omit", "the data have no NaN")
    kept = ~(gaps.any(axis=tuple(range(gaps.ndim - 1))) | np.isnan(y))
    if sigma is not None and sigma.size > 1:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return x[..., kept], y[kept], sigma


def _count_parameters(model: Callable[..., Any]) -> int:
    parameters = (signature_of(model) or inspect.Signature()).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    require(count > 0, "`p0` or the model's signature gives the number of parameters")
    return count


def _as_minpack(
    curve: Curve,
    start: Array,
    jac: Any,
    brief: bool,
    sets: Sequence[Data],
    /,
    col_deriv: Any = False,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    maxfev: int = 0,
    epsfcn: float | None = None,
    factor: float | None = None,
    diag: Any = None,
) -> tuple[OptimizeResult, dict[str, Any]]:
    """A start that is not finite comes back unchanged, and then has no covariance."""
    chosen = {"ftol": ftol, "xtol": xtol, "gtol": gtol, "max_nfev": maxfev or None}
    chosen["x_scale"] = None if diag is None else 1 / np.asarray(diag, float)
    require(jac is None or callable(jac), "'lm' has a callable `jac` or none")
    jacobian = None
    if jac is not None:
        jacobian = Jacobian(curve.jacobian, (bool(col_deriv),), dense=True, operators=False)
    elif epsfcn is not None and epsfcn > EPS:
        chosen["diff_step"] = epsfcn**0.5
    residuals = Residuals(curve.residuals, (), jacobian, minpack=True, sets=sets)
    result = solved(residuals, start, sides(UNBOUNDED, start.size), chosen, brief)
    if result["success"]:
        result["message"] = f"{CONVERGED} {ftol or 0:f}"
    elif result.history is not None:
        budget = maxfev or MINPACK_CALLS[jac is not None] * (start.size + 1)
        spent = f"Number of calls to function has reached maxfev = {budget}."
        reason = spent if result.message == SPENT else result.message
        raise RuntimeError(f"Optimal parameters not found: {reason}")
    # MINPACK counts the calls for differences too.
    return result, {"nfev": residuals.calls} | ({"njev": result.get("njev")} if jacobian else {})


MINPACK_KEYWORDS = keywords_of(_as_scipy) | keywords_of(_as_minpack)
OTHER_KEYWORDS = keywords_of(_as_scipy) | KEYWORDS | {"maxfev"}


def _inverse(jacobian: Array) -> Array | None:
    """(JᵀJ)⁻¹ = R⁻¹R⁻ᵀ, or None where R is singular."""
    size = jacobian.shape[1]
    # With R as the Cholesky factor of JᵀJ, dpotrs solves for each column of the identity.
    triangle = lapack.dgeqrf(jacobian)[0][:size]
    inverse = lapack.dpotrs(triangle, np.eye(size))[0]
    return 0.5 * (inverse + inverse.T) if np.isfinite(inverse).all() else None


def _pseudo_inverse(jacobian: Any) -> Array:
    """(JᵀJ)⁺, whatever bounds are active. It leaves out the singular values below rounding."""
    dense = jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
    _, singular, directions = np.linalg.svd(dense, full_matrices=False)
    kept = singular > EPS * max(dense.shape) * singular[0]
    scaled = directions[kept] / singular[kept, None]
    return scaled.T @ scaled


def _minpack_factors(result: OptimizeResult) -> dict[str, Any]:
    """The pivoted QR factors of the Jacobian, laid out as the method 'lm' reports them."""
    q, r, pivots = qr(result.jac, mode="economic", pivoting=True, check_finite=False)
    fjac = np.zeros(result.jac.shape[::-1])
    fjac[:, : len(r)] = r.T
    first = int(np.lib.NumpyVersion(scipy.__version__) < PIVOTS_FROM_ZERO)
    return {"fjac": fjac, "ipvt": pivots + first, "qtf": q.T @ result.fun}
