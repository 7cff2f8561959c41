"""`fit`: a model fitted to data, with a result that people can read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._model.blocks import Misfit
from .._model.data import Data
from .._model.description import describe
from .._model.noise import parse_noise
from .._model.parameters import UNBOUNDED, parse_parameters
from .._model.settings import model_settings
from .._results.model_result import ModelResult, Observed
from .._results.priors import solved_with_priors
from .errors_in_x.orthogonal import fit_with_errors_in_x


def fit(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: Any = None,
    jac: Any = None,
    *,
    x_sigma: Any = None,
    constraints: Any = (),
    nan_policy: str | None = None,
    names: Any = None,
    fixed: Any = None,
    priors: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    **kwargs: Any,
) -> ModelResult:
    """Fit a model to data, and return a result with a report, intervals and bands.

    It takes the arguments of `curve_fit`. A fit that fails is returned too, and says so.

    Parameters
    ----------
    model : callable
        ``model(x, *parameters)``. Its signature names the parameters. An argument whose default is
        a bool, a string or None is no parameter, unless `p0` gives it a value.
    x : array_like or object
        The predictors. See `curve_fit`.
    y : array_like
        The observations, in any shape that `model` returns. A complex value is two observations.
    p0 : array_like or dict, optional
        The start, by place or as ``{name: start}``. A parameter that a dict leaves out starts at
        its default in the signature, or else at 1 or inside its bounds. With no `p0`, a fit that
        ends poorly tries the signature's defaults, and then starts on the data's own scales.
    sigma : float or array_like, optional
        The standard deviations of `y`, which broadcast to its shape, or the (m, m) covariance
        matrix of its m observations. An infinite one leaves its observation out. For complex `y`,
        a real `sigma` is that of both parts, and a complex one gives each its own.
    absolute_sigma : bool, optional
        Whether `sigma` and `x_sigma` are the true sizes of the errors, and not only weights. The
        result's methods follow it.
    bounds : (lb, ub), Bounds or dict, optional
        A dict is ``{name: (low, high)}``, with None for no bound.
    x_sigma : float or array_like, shape (m,), (k,) or (k, m), optional
        The standard deviations of `x`, which make this an orthogonal distance regression. Zero
        marks an exact value. `model` then gets arrays, and its value at one x must not depend on
        the others. `sigma` is 1 unless given, and cannot be a matrix.
    constraints : NonlinearConstraint, LinearConstraint, dict or a list of them, optional
        As ``minimize`` takes them. Their functions receive the parameters as one array, which also
        answers to names, as in ``p["rate"]``.
    names : sequence of str, optional
        The parameters' names, in place of those in the signature.
    fixed : dict, optional
        ``{name: value}`` for parameters that are held. A sequence as `p0` may leave them out.
    priors : dict, optional
        ``{name: (mean, sigma)}`` for what is known of parameters from elsewhere. Each counts as one
        more observation, whose sigma is always absolute.
    loss : str or callable, optional
        'poisson' if `y` holds counts, whose means the model gives; leave out `sigma` then. Or a
        robust loss as for `least_squares`, with error bars from Huber's formula.
    f_scale : float, optional
        The size of weighted residual from which a robust loss gives way.
    starts : int or array_like, optional
        Fit from this many seeded starts, spread over the bounds or around `p0`, or from each row
        of an array. The best fit is returned, and its ``minima`` lists all that were found.
    check_finite, method, jac, nan_policy, **kwargs
        As for `curve_fit`.

    Returns
    -------
    OptimizeResult
        As from `least_squares`, with the methods ``predict`` and ``band`` as well. With `x_sigma`,
        ``adjusted`` holds the x of each observation's nearest point on the curve.

    Raises
    ------
    KeyboardInterrupt
        Ctrl-C reaches the caller, with the best fit so far as the exception's ``result``.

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
    parameters = parse_parameters(model, "`model`", p0, bounds, names, fixed, priors)
    kwargs.pop("full_output", None)  # The result holds all of it.
    settings = model_settings(jac, method, kwargs)
    data = Data(x, y, sigma, check_finite, nan_policy, ("`x`", "`y`"), x_sigma, any_shape=True)
    noise = parse_noise(loss, f_scale, absolute_sigma, [data], of_means=True)
    transposed, derivatives = kwargs.get("col_deriv", False), kwargs.get("derivatives")
    block = Misfit(model, "`model`", data, parameters, jac, transposed, derivatives, noise.of_means)
    if data.x_sigma is not None:
        return fit_with_errors_in_x(block, parameters, noise, constraints, settings)
    description = describe(parameters, [block], noise, constraints, settings)
    observed = Observed.of(block.model, data, noise)
    return solved_with_priors(description, ModelResult, observed=observed)
