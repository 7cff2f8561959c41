"""A model and the data that it was fitted to, as predictions, bands and pictures need them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._model.data import Data
from .._model.noise import NORMAL, Counts, Noise
from .._model.predictors import in_unit, is_converted, read_predictors, time_type
from .._model.quantities import in_unit_of, magnitude, unit_of


@dataclass(frozen=True)
class Observed:
    """What was fitted. A relation has its points in `x`, and no `y`."""

    #: ``model(x, *parameters)``, for all the parameters of the result.
    model: Callable[..., Any]
    x: Any
    #: In the model's shape, with NaN in the gaps. It may be complex, and `y_sigma` is then too.
    y: Array | None
    #: The standard deviations, where they were given.
    x_sigma: Array | None
    y_sigma: Array | None
    time_type: np.dtype | None = None
    noise: Noise = NORMAL
    #: Those of astropy or pint, if the data had any.
    x_unit: Any = None
    y_unit: Any = None

    @classmethod
    def of(cls, model: Callable[..., Any], data: Data, noise: Noise) -> Observed:
        y, y_sigma = data.y, data.y_sigma
        if not data.is_vector:
            y, y_sigma = data.shaped(y), None if y_sigma is None else data.shaped(y_sigma)
        units = data.x_unit, data.y_unit
        return cls(model, data.x, y, data.x_sigma, y_sigma, data.time_type, noise, *units)

    @property
    def counts(self) -> bool:
        return isinstance(self.noise, Counts)

    @property
    def is_complex(self) -> bool:
        return self.y is not None and self.y.dtype.kind == "c"

    @property
    def one_sigma(self) -> float | None:
        """The sigma that all observations share, which is 1 if none was given."""
        if self.y_sigma is None:
            return 1.0
        given = self.y_sigma[np.isfinite(self.y_sigma)].view(float)
        return float(given[0]) if given.size and (given == given[0]).all() else None

    def as_fitted(self, x: Any) -> Any:
        """Another x in the form and the unit in which the model had the data's."""
        if unit_of(self.x) is not None and not is_converted(self.x):
            return x  # The model works in quantities.
        x = in_unit_of(self.x_unit, x, "`x`")
        if not (is_converted(x) or isinstance(self.x, np.ndarray)):
            return x
        if self.time_type is None and time_type(x) is None and is_converted(x):
            return read_predictors(x, "`x`", any_shape=True)[0]
        return in_unit(x, self.time_type, "`x`")

    def curve(self, x: Any, parameters: Array) -> Any:
        """The model's value, in the data's unit. `x` is `as_fitted`."""
        value = magnitude(in_unit_of(self.y_unit, self.model(x, *parameters), "The model's value"))
        if not np.ndim(value) and np.ndim(x) == np.ndim(self.x) == 1:  # The model is a constant.
            return np.full(len(x), value)
        return value

    def shaped(self, residuals: Array) -> Array:
        """The first of a fit's residuals in the shape of `y`, as the data less the model."""
        assert self.y is not None
        whole = self.y.copy()
        entries = whole.reshape(-1).view(float)
        seen = ~np.isnan(entries)
        entries[seen] = -residuals[: np.count_nonzero(seen)]
        return whole
