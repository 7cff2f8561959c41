"""`curve_fit`: SciPy's function of that name, with constraints and a covariance to match."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._problem.arrays import real_array
from .._problem.variables import bounds_around, parse_bounds
from .covariance import Covariance
from .data import Data
from .least_squares import least_squares


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit a model to data, under constraints and bounds on its parameters.

    It takes the arguments of ``scipy.optimize.curve_fit``, and `constraints` as well.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *parameters)``.
    xdata : array_like or object
        The predictor, or k predictors in shape (k, m). Lists, tuples and arrays reach `f` as float
        arrays; anything else, such as a pandas column or table, reaches it as it is.
    ydata : array_like, shape (m,)
        The observations.
    p0 : array_like, shape (n,), optional
        The start. By default it is all ones, or inside the bounds, with n from `f`'s signature.
    sigma : float or array_like, shape (m,) or (m, m), optional
        The standard deviations of `ydata`, or its covariance matrix.
    absolute_sigma : bool, optional
        Whether `sigma` is the true size of the errors. By default it only weights them, and their
        size is estimated from the residuals.
    check_finite : bool, optional
        Whether to refuse data with NaN or infinities. True unless `nan_policy` is given.
    bounds : (lb, ub) or Bounds, optional
        Each side is one number, or one for each parameter. Equal bounds fix a parameter.
    method : {'lm', 'trf', 'dogbox'}, optional
        All three run `lmec`.
    jac : callable or {'2-point', '3-point', 'cs'}, optional
        ``jac(xdata, *parameters)`` returns the model's Jacobian, in shape (m, n).
    full_output : bool, optional
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {None, 'raise', 'omit'}, optional
        'omit' leaves out each observation that has a NaN in `xdata` or `ydata`.
    constraints : NonlinearConstraint, LinearConstraint, dict or a list of them, optional
        As ``minimize`` takes them: their functions receive the parameters as one array.
    **kwargs
        Passed on to `least_squares`. Of ``leastsq``'s, ``maxfev`` means ``max_nfev``, ``epsfcn``,
        ``diag`` and ``col_deriv`` are honoured, and ``factor`` has no effect.

    Returns
    -------
    popt : ndarray, shape (n,)
        The parameters.
    pcov : ndarray, shape (n, n)
        Their covariance on the active constraints. It is zero for a parameter that is fixed or
        held by a bound, and infinite for one that the data do not determine.
    infodict : dict
        ``nfev``; ``fvec``, the weighted residuals; and ``result``, as from `least_squares`.
    mesg : str
        Why the run ended.
    ier : int
        1, for success.

    Raises
    ------
    RuntimeError
        If no solution was found.

    Warns
    -----
    OptimizeWarning
        If a variance is infinite. It names the parameters.

    Examples
    --------
    A line that must pass through (1, 3):

    >>> import numpy as np
    >>> from lmec_scipy import curve_fit
    >>> through = {"type": "eq", "fun": lambda p: p[0] + p[1] - 3}
    >>> popt, pcov = curve_fit(
    ...     lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 7.0], constraints=through
    ... )
    >>> popt.round(3), np.sqrt(np.diag(pcov)).round(3)
    (array([2., 1.]), array([0.041, 0.041]))
    """
    if not callable(f):
        raise TypeError(f"`f` must be a callable, not {type(f).__name__}.")
    if "args" in kwargs or "kwargs" in kwargs:
        raise ValueError(
            "`curve_fit` takes no `args` or `kwargs`; bind them with functools.partial."
        )
    names = _parameter_names(f)
    start = None if p0 is None else real_array(p0, "`p0`").ravel()
    if start is None and not names:
        raise ValueError("Unable to determine number of fit parameters from `f`; give `p0`.")
    if start is not None and not (start.size and np.isfinite(start).all()):
        raise ValueError(f"`p0` must hold a finite number for each parameter, not {p0!r}.")
    size = len(names) if start is None else start.size
    start = _default_start(*parse_bounds(bounds, size)) if start is None else start
    bounds_around(bounds, start, "p0")

    data = Data(xdata, ydata, sigma, check_finite, nan_policy)
    transposed = kwargs.pop("col_deriv", False)
    result = least_squares(
        _Misfit(f, data),
        start,
        _MisfitJacobian(jac, data, transposed) if callable(jac) else jac or "2-point",
        bounds,
        method or "trf",
        constraints=constraints,
        **_translated(kwargs),
    )
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    names += [f"p[{i}]" for i in range(len(names), size)]
    covariance = Covariance(result._linearisation, names)
    pcov = covariance.of(np.arange(size), absolute_sigma, diagonal=False, stacklevel=2)
    if not full_output:
        return result.x, pcov
    info = {"nfev": result.nfev, "fvec": result.fun, "result": result}
    return result.x, pcov, info, result.message, result.status


class _Misfit:
    """The weighted residuals. Workers can unpickle it."""

    def __init__(self, model: Callable[..., Any], data: Data) -> None:
        self._model, self._data = model, data

    def __call__(self, parameters: Array) -> Array:
        predicted, y = self._model(self._data.x, *parameters), self._data.y
        complex_step = parameters.dtype.kind == "c"
        values = (
            np.asarray(predicted) if complex_step else real_array(predicted, "The value of `f`")
        )
        if values.ndim > 1 or (values.size != y.size and 1 not in (values.size, y.size)):
            raise ValueError(
                f"`f` returned shape {values.shape}; it must return {y.shape}, as `ydata` has."
            )
        misfit = self._data.weighted(values - y)
        # The differences choose their steps by the precision that the model works in.
        return misfit.astype(np.float32) if np.asarray(predicted).dtype == np.float32 else misfit


class _MisfitJacobian:
    def __init__(self, jac: Callable[..., Any], data: Data, transposed: bool) -> None:
        self._jac, self._data, self._transposed = jac, data, transposed

    def __call__(self, parameters: Array) -> Any:
        matrix = self._jac(self._data.x, *parameters)
        if not hasattr(matrix, "tocsr") and not hasattr(matrix, "matvec"):
            matrix = real_array(matrix, "The value of `jac`")
        return self._data.weighted(matrix.T if self._transposed else matrix)


def _parameter_names(model: Callable[..., Any]) -> list[str]:
    """The model's positional arguments after the first, as far as they have names."""
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][
        1:
    ]


def _default_start(lower: Array, upper: Array) -> Array:
    """SciPy's: the middle of two bounds, one inside a single bound, and otherwise 1."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(below, lower, 0.0), np.where(above, upper, 0.0)
    return np.select([below & above, below, above], [(low + high) / 2, low + 1, high - 1], 1.0)


def _translated(kwargs: dict[str, Any]) -> dict[str, Any]:
    """``leastsq``'s keywords as those of `least_squares`."""
    kwargs = {name: value for name, value in kwargs.items() if name != "factor"}
    if maxfev := kwargs.pop("maxfev", None):
        kwargs.setdefault("max_nfev", maxfev)
    if epsfcn := kwargs.pop("epsfcn", None):
        kwargs.setdefault("diff_step", epsfcn**0.5)
    if (diag := kwargs.pop("diag", None)) is not None:
        kwargs.setdefault("x_scale", 1 / real_array(diag, "`diag`"))
    return kwargs
