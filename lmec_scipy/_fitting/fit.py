"""`fit`: a model fitted to data, with a result that people can read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._model.data import Data
from .._model.misfit import Misfit, MisfitJacobian, translated
from .._model.parameters import parse_parameters
from .._results.model_result import ModelResult, Observed, model_result
from .._scipy.least_squares import least_squares
from .errors_in_x.distances import Curve
from .errors_in_x.orthogonal import fit_distances


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: Any = None,
    jac: Any = None,
    *,
    x_sigma: Any = None,
    constraints: Any = (),
    nan_policy: str | None = None,
    names: Any = None,
    **kwargs: Any,
) -> ModelResult:
    """Fit a model to data, and return a result with a report, intervals and bands.

    It takes the arguments of `curve_fit`. A fit that fails is returned too, and says so.

    Parameters
    ----------
    model : callable
        ``model(x, *parameters)``. Its signature names the parameters.
    x, y : array_like
        The predictor, or k of them in shape (k, m); and the m observations. See `curve_fit`.
    p0 : array_like or dict, optional
        The start, by place or as ``{name: start}``. A parameter that a dict leaves out starts at
        its default in the signature, or else at 1 or inside its bounds.
    sigma : float or array_like, shape (m,) or (m, m), optional
        The standard deviations of `y`, or its covariance matrix.
    absolute_sigma : bool, optional
        Whether `sigma` and `x_sigma` are the true sizes of the errors, and not only weights. The
        result's methods follow it.
    bounds : (lb, ub), Bounds or dict, optional
        A dict is ``{name: (low, high)}``, with None for no bound. Equal bounds fix a parameter.
    x_sigma : float or array_like, shape (m,), (k,) or (k, m), optional
        The standard deviations of `x`, which make this an orthogonal distance regression. Zero
        marks an exact value. `model` then gets arrays, and its value at one x must not depend on
        the others. `sigma` is 1 unless given, and cannot be a matrix.
    constraints : NonlinearConstraint, LinearConstraint, dict or a list of them, optional
        As ``minimize`` takes them: their functions receive the parameters as one array.
    names : sequence of str, optional
        The parameters' names, in place of those in the signature.
    check_finite, method, jac, nan_policy, **kwargs
        As for `curve_fit`.

    Returns
    -------
    OptimizeResult
        As from `least_squares`, with the method ``band`` as well. With `x_sigma`, ``adjusted``
        holds the x of each observation's nearest point on the curve.

    Examples
    --------
    >>> import numpy as np
    >>> from lmec_scipy import fit
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> t, y = [0, 1, 2, 3, 4], [2.05, 1.18, 0.76, 0.41, 0.29]
    >>> print(fit(decay, t, y, {"height": 2}, bounds={"rate": (0, None)}))
    The fit converged.
    <BLANKLINE>
    parameter  value  error
    height     2.038  ± 0.035
    rate       0.515  ± 0.017
    <BLANKLINE>
    chi-squared is 0.004143 with 3 degrees of freedom, or 0.00138 for each.
    The errors are scaled to this scatter.
    """
    parameters = parse_parameters(model, "`model`", p0, bounds, names)
    kwargs.pop("full_output", None)  # The result holds all of it.
    jac, kwargs = translated(jac, kwargs)
    kwargs.update(method=method or "trf", constraints=constraints)
    data = Data(x, y, sigma, check_finite, nan_policy, ("`x`", "`y`"), x_sigma)
    if data.x_sigma is None:
        result = least_squares(
            Misfit(model, "`model`", data),
            parameters.start,
            MisfitJacobian(jac, data) if callable(jac) else jac,
            parameters.bounds,
            names=parameters.names,
            **kwargs,
        )
    else:
        variance = np.ones(data.y.size) if data.y_sigma is None else data.y_sigma**2
        given = jac if callable(jac) else None
        curve = Curve(model, "`model`", data.x, data.x_sigma, data.y, variance, given)
        result = fit_distances(curve, parameters, **kwargs)
    observed = Observed(model, data.x, data.y, data.x_sigma, data.y_sigma, data.time_type)
    return model_result(result, observed, absolute_sigma)
