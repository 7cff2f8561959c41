"""Fits with errors in every coordinate: `fit_implicit`, and the run that `fit` shares with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._inference.covariance_dense import MARGIN
from ..._linalg.matrices import Array
from ..._model.data import check_policy, coordinate_sigma, require_usable
from ..._model.misfit import translated
from ..._model.parameters import Parameters, parse_parameters
from ..._problem.arrays import GAPS, read
from ..._results.model_result import ModelResult, Observed, model_result
from ..._results.outcome import CODES
from ..._results.result import FitResult
from ..._scipy.least_squares import TOLERANCE, least_squares
from ..._solver.status import Status
from .distances import Curve, Distances


def fit_implicit(
    relation: Callable[..., Any],
    points: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    bounds: Any = (-np.inf, np.inf),
    constraints: Any = (),
    nan_policy: str | None = None,
    names: Any = None,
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
    absolute_sigma, bounds, constraints, nan_policy, names, **kwargs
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
    parameters = parse_parameters(relation, "`relation`", p0, bounds, names)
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
    jac, kwargs = translated(kwargs.pop("jac", None), kwargs)
    curve = Curve(relation, "`relation`", points, deviations, jac=jac if callable(jac) else None)
    if len(deviations) > deviations.shape[1]:
        _check_rows(relation, points, parameters.start)
    result = fit_distances(curve, parameters, constraints=constraints, **kwargs)
    observed = Observed(relation, points, None, None if sigma is None else deviations, None)
    return model_result(result, observed, absolute_sigma)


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


def fit_distances(curve: Curve, parameters: Parameters, **keywords: Any) -> FitResult:
    start, bounds = parameters.start, parameters.bounds
    start = np.clip(start, bounds.lb, bounds.ub)
    distances = Distances(curve, start, bounds)
    on_bound = ((start == bounds.lb) != (start == bounds.ub)).any()  # The solver may step off it.
    if not on_bound and not np.isfinite(distances(start)).all():
        raise ValueError(
            f"At `p0`, {curve.label} or its slope is not finite at some point, or it has no slope "
            "there. Start with a curve that passes near the points."
        )
    if "tol" not in keywords:
        # The solver takes a given Jacobian for exact, so must not ask more of it than it has.
        keywords.setdefault("gtol", max(TOLERANCE, MARGIN * distances.relative_error))
    result = least_squares(
        distances, start, distances.jacobian, bounds, names=parameters.names, **keywords
    )
    feet, at = distances.feet(result.x), result._linearisation
    result["adjusted"] = feet.points.reshape(curve.points.shape).copy()
    if result.success and not feet.reached.all():
        result.update(success=False, status=CODES[Status.STALLED])
        result["message"] = (
            f"No point of the curve was found for {np.count_nonzero(~feet.reached)} of the "
            "points. Start with a curve that passes near them."
        )
    # The test for undetermined parameters needs the Jacobian's true error.
    columns = np.sqrt(np.asarray((at.fit * at.fit).sum(axis=0))).ravel()
    result.__dict__["_linearisation"] = replace(at, fit_error=distances.relative_error * columns)
    return result
