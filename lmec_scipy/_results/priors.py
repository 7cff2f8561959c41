"""Priors beside data whose noise is not known.

A prior's sigma is absolute, while the data's residuals then have an unknown variance σ². So the
priors' residuals are multiplied by σ, and the fit is repeated until that σ is the one it measures.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._inference.covariance import Covariance
from .._model.description import Description
from .._model.solve import Solution
from .._model.starts import solve_best
from .outcome import give_result, linearisation_of, solved
from .result import FitResult

#: σ is settled to this share, far below its own uncertainty for any ordinary amount of data.
SETTLED = 1e-3
#: σ² moves by the priors' share of χ² in each round, so a few do. Exact data never settle.
MOST_ROUNDS = 20


def solved_with_priors(description: Description, kind: type[FitResult], **more: Any) -> Any:
    """As `solved`, once the priors are weighted."""
    try:
        description = with_weighted_priors(description)
    except KeyboardInterrupt as stop:
        give_result(stop, kind, **more)
        raise
    return solved(description, kind, **more)


def with_weighted_priors(
    description: Description, solve: Callable[[Description], Solution] = solve_best
) -> Description:
    """The description to solve, which starts near its answer if that took any fits."""
    if description.parameters.priors is None or description.noise.absolute:
        return description
    loud = description.settings
    quiet = replace(loud, callback=None, summary=False).with_options(verbose=0, disp=False)
    trial = replace(description, settings=quiet)
    for _ in range(MOST_ROUNDS):
        solution = solve(trial)
        priors = trial.parameters.priors
        assert priors is not None
        sigma = Covariance(linearisation_of(solution), solution.x).variance(False) ** 0.5
        if sigma == np.inf:
            raise ValueError(
                "There are too few data to measure their noise, and so to weigh them against "
                "`priors`. Give `sigma` with `absolute_sigma=True`."
            )
        if not sigma > 0 or abs(sigma - priors.weight) <= SETTLED * sigma:
            break
        weighted = replace(trial.parameters, priors=replace(priors, weight=sigma))
        trial = replace(trial, parameters=weighted)
        if solution.search is None:  # A search is repeated, since the weight may change its winner.
            trial = trial.at(solution.x)
    return replace(trial, settings=loud)
