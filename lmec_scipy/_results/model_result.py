"""The result of `fit` and `fit_implicit`: one that knows its model and its data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inference.intervals import quantile
from .._inference.propagation import propagated
from .._linalg.matrices import Array
from .._model.data import Data
from .._model.noise import Counts, Noise
from .._model.predictors import in_unit, is_converted
from .._problem.arrays import real_array
from .result import FitResult


@dataclass(frozen=True)
class Observed:
    """What was fitted. A relation has its points in `x`, and no `y`."""

    model: Callable[..., Any]
    x: Any
    y: Array | None
    #: The standard deviations, where they were given.
    x_sigma: Array | None
    y_sigma: Array | None
    time_type: np.dtype | None = None
    #: Whether `y` holds counts, with Poisson noise.
    counts: bool = False

    @classmethod
    def of(cls, model: Callable[..., Any], data: Data, noise: Noise) -> Observed:
        """`y` and `y_sigma` have the model's shape, with NaN in the gaps, and may be complex."""
        y, y_sigma = data.y, data.y_sigma
        if not data.is_vector:
            y, y_sigma = data.shaped(y), None if y_sigma is None else data.shaped(y_sigma)
        counts = isinstance(noise, Counts)
        return cls(model, data.x, y, data.x_sigma, y_sigma, data.time_type, counts)


class ModelResult(FitResult):
    """A `FitResult` that can also give the uncertainty of its curve."""

    _observed: Observed | None

    def __init__(self, *parts: Any, observed: Observed | None = None, **named: Any) -> None:
        super().__init__(*parts, **named)
        self.__dict__.update(_observed=observed)

    def band(
        self,
        x: Any,
        level: float = 0.95,
        prediction: bool = False,
        sigma: Any = 1,
        *,
        absolute_sigma: bool | None = None,
    ) -> tuple[Array, Array]:
        """Return a confidence band for the curve, or a prediction band for a new observation.

        The band is pointwise and linear in the parameters, and respects the active constraints.

        Parameters
        ----------
        x : array_like or object
            Where to evaluate the model, in the form that the fit's x had.
        level : float, optional
            The chance that the band holds the truth at any one x.
        prediction : bool, optional
            Whether to add the noise of a new observation at exactly that x.
        sigma : float or array_like, optional
            That observation's sigma, on the scale of the fit's.
        absolute_sigma : bool, optional
            As for `covariance`.

        Returns
        -------
        lower, upper : ndarray

        Examples
        --------
        >>> from lmec_scipy import fit
        >>> result = fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 7.0])
        >>> lower, upper = result.band([1.5, 10])
        >>> lower.round(2), upper.round(2)
        (array([ 3.78, 19.02]), array([ 4.27, 22.86]))
        """
        observed, covariance = self._data("A band"), self._covariance()
        if observed.y is None:
            raise ValueError(
                "An implicit fit has no y to put a band around. Use `propagate` on a function of "
                "the parameters."
            )
        absolute = self._absolute(absolute_sigma)
        factor = quantile(level, covariance.degrees_of_freedom, absolute)
        if is_converted(x) or isinstance(observed.x, np.ndarray):
            x = in_unit(x, observed.time_type, "`x`")
        value, error = propagated(
            lambda p: observed.model(x, *p), "the model", self.x, covariance, absolute
        )
        if not value.ndim and np.ndim(x) == np.ndim(observed.x) == 1:  # The model is a constant.
            value = np.full(len(x), value)
        if prediction:
            noise = real_array(sigma, "`sigma`")
            if noise.shape not in ((), (1,), value.shape) or not (noise >= 0).all():
                raise ValueError("`sigma` must be one standard deviation, or one for each x.")
            error = np.hypot(error, noise * covariance.variance(absolute) ** 0.5)
        return value - factor * error, value + factor * error

    def _data(self, purpose: str) -> Observed:
        if self._observed is None:
            raise self._no_model(purpose)
        return self._observed

    def __repr__(self) -> str:
        return self.summary()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary())

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), "band"]


def model_result(result: FitResult, observed: Observed, absolute_sigma: bool) -> ModelResult:
    parts = result, result._linearisation, result._names, bool(absolute_sigma)
    return ModelResult(*parts, refit=result._refit, observed=observed)
