"""A fit solved again with other bounds, as its profiles need."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._linalg.matrices import Array
from .blocks import Residuals
from .description import Description
from .parameters import Parameters
from .solve import Solution, solve


@dataclass(frozen=True)
class Refit:
    description: Description

    @property
    def constraints(self) -> Any:
        return self.description.constraints

    @cached_property
    def _quiet(self) -> Description:
        return replace(self.description, settings=self.description.settings.repeated())

    def __call__(
        self, start: Array, bounds: Bounds, warm_start: Solution | None = None
    ) -> Solution | None:
        """None where the functions are undefined at the start."""
        description = self._quiet.at(start, bounds.lb, bounds.ub)
        if warm_start is not None:
            settings = description.settings.with_options(warm_start=warm_start.warm_start)
            description = replace(description, settings=settings)
        return attempt(description)

    def nearest(self, start: Array, bounds: Bounds, k: int, value: float) -> float | None:
        """How near to `value` the constraints let parameter k come."""
        unit = np.eye(1, start.size, k) / abs(value - start[k])
        gap = Residuals(lambda x: unit[0, k] * (x[k] - value), lambda x: unit)
        parameters = Parameters(None, start, bounds.lb, bounds.ub)
        found = attempt(Description(parameters, (gap,), constraints=self.constraints))
        return float(found.x[k]) if found is not None and found.success else None


def attempt(description: Description) -> Solution | None:
    """For a start that is ours and not the user's: None if the functions are undefined there."""
    try:
        with np.errstate(all="ignore"):
            return solve(description)
    except (ValueError, ArithmeticError):
        return None
