"""A fit as plain data, which ``json`` takes."""

from __future__ import annotations

from math import isfinite
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._inference.covariance import DENSE_PARAMETERS, Covariance, Linearisation
from .._model.likelihood import Likelihood
from .report import note


def exported(
    result: OptimizeResult,
    at: Linearisation,
    known: Covariance | None,
    absolute_sigma: bool,
    likelihood: Likelihood,
    figures: dict[str, float | None],
) -> dict[str, Any]:
    """`known` is None for a fit that has no error bars."""
    every, priors = np.arange(at.size), {k: pair for k, *pair in likelihood.priors}
    errors, matrix = np.full(at.size, np.nan), None
    if known is not None:
        errors = np.sqrt(known.block(every, absolute_sigma, diagonal=True)[0])
    if known is not None and at.size <= DENSE_PARAMETERS:
        matrix = known.block(every, absolute_sigma, diagonal=False)[0]
    lower, upper = result.x.copy(), result.x.copy()
    lower[at.free], upper[at.free] = at.bounds.lower, at.bounds.upper
    parameters = [
        {
            "name": name,
            "value": result.x[k],
            "error": errors[k],
            "lower": lower[k],
            "upper": upper[k],
            "prior": priors.get(k),
            "note": note(result, at, k, errors[k], known),
        }
        for k, name in enumerate(result.names)
    ]
    stored = {
        "success": result.success,
        "message": result.message,
        "parameters": parameters,
        "covariance": matrix,
        "noise": likelihood.noise,
        "absolute_sigma": absolute_sigma,
        "cost": result.cost,
        "observations": at.residuals or result.fun.size,
        "degrees_of_freedom": None if known is None else known.degrees_of_freedom,
    }
    return _plain(stored | figures)


def _plain(value: Any) -> Any:
    """With lists for arrays, and None for each number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not isfinite(value) else value
