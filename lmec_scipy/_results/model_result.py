"""The result of `fit` and its relatives: one that knows its model and its data."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._inference.intervals import quantile
from .._inference.pointwise import require_pointwise
from .._inference.propagation import propagated
from .._linalg.matrices import EPS, Array
from .._model.losses import Deviance
from .._model.quantities import as_deviation_in, parts_of
from .._problem.arrays import real_array, with_nans
from .observed import Observed
from .result import FitResult
from .series import Series

__all__ = ["ModelResult", "Observed"]


class ModelResult(FitResult):
    """A `FitResult` that can also give its curve, and the uncertainty of that."""

    _observed: Observed | None

    def __init__(self, *parts: Any, observed: Observed | None = None, **named: Any) -> None:
        super().__init__(*parts, **named)
        self.__dict__.update(_observed=observed)

    def predict(self, x: Any = None) -> Array:
        """Return the model's value at the fitted parameters.

        Parameters
        ----------
        x : array_like or object, optional
            Where to evaluate the model, in the form that the fit's x had. By default, at that x.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from lmec_scipy import fit
        >>> result = fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 7.0])
        >>> result.predict([1.5, 10]).round(3)
        array([ 4.025, 20.94 ])
        """
        observed = self._explicit("A prediction")
        return self._predict(observed, observed.x if x is None else observed.as_fitted(x))

    def band(
        self,
        x: Any,
        level: float = 0.95,
        prediction: bool = False,
        sigma: Any = None,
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
            That observation's sigma, on the scale of the fit's. By default it is the fit's own, if
            that was one number. Counts need none.
        absolute_sigma : bool, optional
            As for `covariance`.

        Returns
        -------
        lower, upper : ndarray
            For complex data, the real parts bound the real part, and likewise the imaginary ones.

        Raises
        ------
        ValueError
            If `x` is not the fit's, and the model's value at one x depends on the others.

        Examples
        --------
        >>> from lmec_scipy import fit
        >>> result = fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 7.0])
        >>> lower, upper = result.band([1.5, 10])
        >>> lower.round(2), upper.round(2)
        (array([ 3.78, 19.02]), array([ 4.27, 22.86]))
        """
        observed = self._explicit("A band")
        x = observed.as_fitted(x)
        assert observed.y is not None
        require_pointwise(partial(self._predict, observed), observed.x, observed.y, x)
        return self._band(observed, x, level, prediction, sigma, absolute_sigma)

    def _predict(self, observed: Observed, x: Any) -> Array:
        value = observed.curve(x, self.x)
        return np.array(value) if np.iscomplexobj(value) else with_nans(value, "The model's value")

    def _band(
        self,
        observed: Observed,
        x: Any,
        level: float,
        prediction: bool = False,
        sigma: Any = None,
        absolute_sigma: bool | None = None,
    ) -> tuple[Array, Array]:
        covariance, absolute = self._covariance(), self._absolute(absolute_sigma)
        factor = quantile(level, covariance.degrees_of_freedom, absolute)

        def curve(parameters: Array) -> Any:
            value = observed.curve(x, parameters)
            return parts_of(value) if observed.is_complex else value

        value, error = propagated(curve, "the model", self.x, covariance, absolute)
        if prediction:
            variance = covariance.variance(absolute) * observed.noise.spread(self._misfits())
            error = np.hypot(error, _new_sigma(observed, sigma, value) * variance**0.5)
        lower, upper = value - factor * error, value + factor * error
        if observed.is_complex:
            return lower.view(complex)[..., 0], upper.view(complex)[..., 0]
        return np.maximum(lower, 0.0) if observed.counts else lower, upper

    def _misfits(self) -> Array:
        """The residuals of the data, without those of the priors."""
        return self.fun[: self.fun.size - len(self._likelihood.priors)]

    def _series(self) -> list[Series]:
        return [self._series_of(self._explicit("A picture"), self._misfits())]

    def _series_of(self, observed: Observed, misfits: Array, **labels: Any) -> Series:
        """`misfits` are its part of ``fun``. Those of counts are drawn as deviance residuals."""
        assert observed.y is not None
        y_sigma = observed.y_sigma
        if observed.counts:
            counts = observed.y[~np.isnan(observed.y)]
            means = np.maximum(counts + misfits, EPS * counts)  # Rounding hides any lower one.
            misfits = Deviance(counts, of_means=True).signed_roots(means)
            y_sigma = np.sqrt(observed.y)
        return Series(
            observed.x,
            observed.y,
            partial(self._predict, observed),
            partial(self._band, observed),
            observed.shaped(misfits),
            observed.x_sigma,
            y_sigma,
            time_type=observed.time_type,
            **labels,
        )

    def _data(self, purpose: str) -> Observed:
        if self._observed is None:
            raise self._no_model(purpose)
        return self._observed

    def _explicit(self, purpose: str) -> Observed:
        if (observed := self._data(purpose)).y is None:
            raise ValueError(
                f"{purpose} is of y, and an implicit fit has no y. Use `propagate` on a function "
                "of the parameters."
            )
        return observed

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary())


def _new_sigma(observed: Observed, given: Any, value: Array) -> Array | float:
    """The sigma of a new observation of each `value`, whose last axis may hold complex parts."""
    if observed.counts and given is not None:
        raise ValueError("The noise of counts follows from the model; leave out `sigma`.")
    if observed.counts:
        return np.sqrt(np.maximum(value, 0.0))
    if given is None and observed.one_sigma is None:
        message = "The fit had many sigmas, so the band takes a new one as 1. Give it as `sigma`."
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    if given is None:
        return observed.one_sigma or 1.0
    sigma = real_array(as_deviation_in(observed.y_unit, given, "`sigma`"), "`sigma`")
    shape = value.shape[: value.ndim - observed.is_complex] or (1,)
    pairs = zip(sigma.shape[::-1], shape[::-1], strict=False)
    broadcasts = sigma.ndim <= len(shape) and all(own in (1, size) for own, size in pairs)
    if not (broadcasts and (sigma >= 0).all()):
        raise ValueError("`sigma` must be one standard deviation, or one for each x.")
    return sigma[..., None] if observed.is_complex else sigma
