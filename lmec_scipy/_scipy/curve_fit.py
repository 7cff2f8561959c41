"""`curve_fit`: SciPy's function of that name, with constraints and a covariance to match."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._inference.covariance import Covariance
from .._model.blocks import Misfit
from .._model.data import Data
from .._model.description import describe
from .._model.noise import scipy_noise
from .._model.parameters import UNBOUNDED, parse_parameters
from .._model.settings import model_settings
from .._model.starts import solve_best
from .._results.outcome import fit_result, give_result, linearisation_of


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: Any = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit a model to data, under constraints and bounds on its parameters.

    It takes the arguments of ``scipy.optimize.curve_fit``, and `constraints` as well. `fit` takes
    the same, and returns a result with a report, intervals and bands.

    Parameters
    ----------
    f : callable
        The model, ``f(xdata, *parameters)``.
    xdata : array_like or object
        The predictor, or k predictors in shape (k, m). Lists, tuples and arrays reach `f` as float
        arrays, and datetime64 as counts of its unit. Anything else, such as a pandas column or
        table, reaches it as it is.
    ydata : array_like, shape (m,)
        The observations.
    p0 : array_like, shape (n,), optional
        The start. By default it is all ones, or inside the bounds, with n from `f`'s signature.
        Without it, a fit that ends poorly tries the signature's defaults, and then starts on the
        data's own scales.
    sigma : float or array_like, shape (m,) or (m, m), optional
        The standard deviations of `ydata`, or its covariance matrix.
    absolute_sigma : bool, optional
        Whether `sigma` is the true size of the errors. By default it only weights them, and their
        size is estimated from the residuals.
    check_finite : bool, optional
        Whether to refuse data with NaN or infinities. True unless `nan_policy` is given.
    bounds : (lb, ub) or Bounds, optional
        Each side is one number, or one for each parameter. Equal bounds fix a parameter. If `f`
        is not finite on a bound, or raises an ``ArithmeticError``, the answer stays just inside.
    method : {'lm', 'trf', 'dogbox'}, optional
        All three run `lmec`.
    jac : callable or {'2-point', '3-point', 'cs'}, optional
        ``jac(xdata, *parameters)`` returns the model's Jacobian, in shape (m, n).
    full_output : bool, optional
        Whether to return `infodict`, `mesg` and `ier` too.
    nan_policy : {None, 'raise', 'omit'}, optional
        'omit' leaves out each observation that has a gap in `xdata`, `ydata` or `sigma`: a NaN,
        a masked entry, NaT, None or pandas' NA. Otherwise a gap is an error.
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
    parameters = parse_parameters(f, "`f`", p0, bounds, kwargs.pop("names", None), flags=False)
    noise = scipy_noise(kwargs.pop("loss", "linear"), kwargs.pop("f_scale", 1.0), absolute_sigma)
    settings = model_settings(jac, method, kwargs)
    data = Data(xdata, ydata, sigma, check_finite, nan_policy)
    block = Misfit(
        f, "`f`", data, parameters, jac, kwargs.get("col_deriv", False), kwargs.get("derivatives")
    )
    description = describe(parameters, [block], noise, constraints, settings, named=False)
    try:
        solution = solve_best(description)
    except KeyboardInterrupt as stop:
        give_result(stop)
        raise
    result = fit_result(solution) if full_output or settings.summary else None
    if not solution.success:
        raise RuntimeError(f"Optimal parameters not found: {solution.message}")
    if result is None:
        popt = solution.x
        if (pcov := solution.plain_covariance) is not None:
            return popt, pcov
        covariance = Covariance(linearisation_of(solution), popt, parameters.names)
    else:
        popt, covariance = result.x, result._covariance()
    pcov = covariance.pcov(absolute_sigma, stacklevel=2)
    if result is None or not full_output:
        return popt, pcov
    info = {"nfev": result.nfev, "fvec": result.fun, "result": result}
    return popt, pcov, info, result.message, result.status
