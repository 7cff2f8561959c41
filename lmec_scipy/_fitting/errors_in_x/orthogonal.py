"""Fits with errors in every coordinate: `fit_implicit`, and the run that `fit` shares with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._derivatives.jax_models import JaxModel
from ..._inference.covariance_dense import MARGIN
from ..._linalg.matrices import Array, Norms
from ..._model.blocks import Misfit, ModelJacobian
from ..._model.data import check_policy, coordinate_sigma, require_usable
from ..._model.description import describe
from ..._model.noise import Noise, parse_noise
from ..._model.parameters import UNBOUNDED, Parameters, parse_parameters
from ..._model.settings import TOLERANCE, Settings, model_settings
from ..._model.solve import CODES, Solution
from ..._model.starts import solve_best
from ..._problem.arrays import GAPS, read
from ..._problem.problem import UndefinedStart
from ..._results.model_result import ModelResult
from ..._results.observed import Observed
from ..._results.outcome import fit_result, linearisation_of
from ..._results.priors import with_weighted_priors
from ..._solver.status import Status
from .distances import Curve, Distances


def fit_implicit(
    relation: Callable[..., Any],
    points: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = UNBOUNDED,
    constraints: Any = (),
    nan_policy: str | None = None,
    names: Any = None,
    fixed: Any = None,
    priors: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    **kwargs: Any,
) -> ModelResult:
    """Fit a curve or surface ``relation(points, *p) = 0`` to points with errors in each coordinate.

    It minimises the sum of the points' squared distances from the curve, measured in standard
    deviations. It needs no derivatives, and its time is linear in the number of points.

    Parameters
    ----------
    relation : callable
        ``relation(points, *parameters)`` returns m values, zero on the curve. Shape (c, m) sets c
        conditions at each point. A point's values must not depend on the other points.
    points : array_like, shape (k, m)
        A row for each coordinate.
    p0 : array_like or dict, optional
        The start, as for `fit`. Its curve must exist, and should pass near the points.
    sigma : float or array_like, shape (k,), (m,) or (k, m), optional
        The standard deviations: of all, of each coordinate, of each point, or of each entry. Zero
        marks a coordinate as exact.
    absolute_sigma, bounds, constraints, nan_policy, names, fixed, priors, loss, f_scale, **kwargs
        As for `fit`. Constraints see the parameters alone.

    Returns
    -------
    OptimizeResult
        As from `fit`, with no band. ``adjusted`` holds the points moved onto the curve, and ``fun``
        their signed distances.

    Examples
    --------
    >>> from lmec_scipy import fit_implicit
    >>> def circle(points, x0, y0, radius):
    ...     x, y = points
    ...     return (x - x0) ** 2 + (y - y0) ** 2 - radius**2
    >>> points = [[3.1, 1.0, -1.1, 1.0], [2.0, 3.9, 2.0, 0.1]]
    >>> result = fit_implicit(circle, points, [0, 1, 1.5])
    >>> result.x.round(4)
    array([1., 2., 2.])
    >>> result.adjusted[:, 0].round(4)
    array([3., 2.])
    """
    parameters = parse_parameters(relation, "`relation`", p0, bounds, names, fixed, priors)
    check_policy(nan_policy)
    points = read(points, "`points`")[0]
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"`points` must have a row for each coordinate, not shape {points.shape}.")
    deviations = coordinate_sigma(1.0 if sigma is None else sigma, points, "`sigma`")
    missing = np.isnan(np.atleast_2d(points) + deviations).any(axis=0)
    if missing.any() and (nan_policy != "omit" or missing.all()):
        raise ValueError(f"`points` or `sigma` has {GAPS}; `nan_policy='omit'` drops such points.")
    points, deviations = points[..., ~missing], deviations[:, ~missing]
    require_usable(points, deviations, "`points`", "`sigma`")
    if not deviations.any(axis=0).all():
        raise ValueError(
            "`sigma` is zero in every coordinate of a point. To make the curve meet a point, use "
            "`constraints`."
        )
    if isinstance(loss, str) and loss == "poisson":
        raise ValueError("`loss` cannot be 'poisson' here: counts are the y of `fit`.")
    jac, method = kwargs.pop("jac", None), kwargs.pop("method", None)
    settings, relation = model_settings(jac, method, kwargs), parameters.calling(relation)
    if callable(jac):
        jac = ModelJacobian(parameters.calling(jac), kwargs.get("col_deriv", False))
    elif kwargs.get("derivatives") == "jax":
        relation = traced = JaxModel(relation, "`relation`")
        jac = ModelJacobian(traced.jac, False)
    if len(deviations) > deviations.shape[1]:
        _check_rows(relation, points, parameters.start)
    curve = Curve(relation, "`relation`", points, deviations, jac=jac if callable(jac) else None)
    noise = parse_noise(loss, f_scale, absolute_sigma, [])
    observed = Observed(relation, points, None, None if sigma is None else deviations, None)
    return _fit(curve, parameters, noise, constraints, settings, observed)


def _check_rows(relation: Callable[..., Any], points: Array, start: Array) -> None:
    """Fewer points than coordinates may be meant, but not if the relation reads only a few rows."""
    blanked, cause = points.copy(), None
    blanked[points.shape[1] :] = np.nan
    try:
        if np.shape(relation(points.copy(), *start))[-1:] == points.shape[1:]:
            with np.errstate(all="ignore"):
                if np.isnan(relation(blanked, *start)).any():
                    return
    except (ValueError, IndexError) as error:
        cause = error
    raise ValueError(
        f"`points` has shape {points.shape}, and needs a row for each coordinate. Should it be "
        "transposed?"
    ) from cause


def fit_with_errors_in_x(
    block: Misfit, parameters: Parameters, noise: Noise, constraints: Any, settings: Settings
) -> ModelResult:
    """For `fit`, whose `block` holds the model, and data that have an `x_sigma`."""
    data = block.data
    assert data.x_sigma is not None
    variance = np.ones(data.y.size) if data.y_sigma is None else data.y_sigma**2
    if not (data.x_sigma.any(axis=0) | (variance > 0)).all():
        raise ValueError(
            "`sigma` and `x_sigma` are both zero at a point. To make the curve meet a point, use "
            "`constraints`."
        )
    curve = Curve(block.model, block.label, data.x, data.x_sigma, data.y, variance, block.model_jac)
    observed = Observed.of(block.model, data, noise)
    guide = block if variance.all() else None  # The fit with exact x finds starts, if need be.
    return _fit(curve, parameters, noise, constraints, settings, observed, guide)


def _fit(
    curve: Curve,
    parameters: Parameters,
    noise: Noise,
    constraints: Any,
    settings: Settings,
    observed: Observed,
    guide: Misfit | None = None,
) -> ModelResult:
    distances = Distances(curve, parameters)
    if settings.options.gtol == TOLERANCE:
        # The solver takes a given Jacobian for exact, so must not ask more of it than it has.
        settings = settings.with_options(gtol=max(TOLERANCE, MARGIN * distances.relative_error))
    description = describe(parameters, [distances], noise, constraints, settings)
    solve = partial(solve_best, guide=guide)
    try:
        solution = solve(with_weighted_priors(description, solve))
    except UndefinedStart:
        raise ValueError(
            f"At `p0`, {curve.label} or its slope is not finite at some point, or it has no slope "
            "there. Start with a curve that passes near the points."
        ) from None
    except KeyboardInterrupt as stop:
        if isinstance(best := getattr(stop, "result", None), Solution):
            vars(stop).update(result=_result(best, distances, observed))
        raise
    return _result(solution, distances, observed)


def _result(solution: Solution, distances: Distances, observed: Observed) -> ModelResult:
    x, at = solution.x, linearisation_of(solution)
    fields: dict[str, Any] = {"adjusted": distances.adjusted(x)}
    if solution.success and (missed := np.count_nonzero(~distances.feet(x).reached)):
        fields.update(success=False, status=CODES[Status.STALLED])
        fields["message"] = (
            f"No point of the curve was found for {missed} of the points. Start with a curve that "
            "passes near them."
        )
    # The test for undetermined parameters needs the Jacobian's true error.
    error = distances.relative_error * Norms(at.fit).of_columns()
    at = replace(at, fit_error=error, noise=distances.noise(x))
    return fit_result(solution, ModelResult, fields=fields, linearisation=at, observed=observed)
