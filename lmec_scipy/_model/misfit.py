"""A model and its data as the residuals, Jacobian and keywords that `least_squares` takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._linalg.matrices import EPS, Array
from .._problem.arrays import GAPS, TIMES_TO_NUMBERS, precision_of, real_array, with_nans
from .data import Data
from .predictors import holds_times


class Misfit:
    """The weighted residuals. Workers can unpickle it."""

    def __init__(self, model: Callable[..., Any], label: str, data: Data) -> None:
        self._model, self._label, self._data = model, label, data
        self._started = False

    def __call__(self, parameters: Array) -> Array:
        data, name = self._data, f"The value of {self._label}"
        if not self._started:
            predicted, values = self._first(parameters, name)
        else:
            predicted = self._model(data.x, *parameters)
            complex_step = parameters.dtype.kind == "c"
            values = np.array(predicted, complex) if complex_step else with_nans(predicted, name)
        if values.ndim > 1 or (values.size != data.y.size and 1 not in (values.size, data.y.size)):
            raise ValueError(
                f"{self._label} returned shape {values.shape}; it must return {data.y.shape}, as "
                f"{data.y_label} has."
            )
        in_place = values if values.shape == data.y.shape else None
        misfit = data.weighted(np.subtract(values, data.y, out=in_place))
        # The differences choose their steps by the precision that the model works in.
        return misfit.astype(np.float32) if precision_of(predicted) > EPS else misfit

    def _first(self, parameters: Array, name: str) -> tuple[Any, Array]:
        """What goes wrong at the start may be the data's fault, and must then be blamed on them."""
        data, self._started = self._data, True
        try:
            predicted = self._model(data.x, *parameters)
        except TypeError as error:
            if not holds_times(data.x):
                raise
            raise TypeError(
                f"{data.x_label} holds times, which {self._label} could not use: {error}. "
                f"{TIMES_TO_NUMBERS}"
            ) from error
        if data.unchecked_gaps and np.isnan(with_nans(predicted, name)).any():
            raise ValueError(
                f"{data.x_label} has {GAPS}, and {self._label} reads them; "
                "`nan_policy='omit'` drops them."
            )
        return predicted, real_array(predicted, name)


class MisfitJacobian:
    def __init__(self, jac: Callable[..., Any], data: Data) -> None:
        self._jac, self._data = jac, data

    def __call__(self, parameters: Array) -> Any:
        return self._data.weighted(self._jac(self._data.x, *parameters))


class ModelJacobian:
    """The user's ``jac(x, *parameters)`` as a matrix with a row for each observation."""

    def __init__(self, jac: Callable[..., Any], transposed: bool) -> None:
        self._jac, self._transposed = jac, transposed

    def __call__(self, x: Any, *parameters: float) -> Any:
        matrix = self._jac(x, *parameters)
        if not hasattr(matrix, "tocsr") and not hasattr(matrix, "matvec"):
            matrix = real_array(matrix, "The value of `jac`")
        return matrix.T if self._transposed else matrix


def translated(jac: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """`jac`, and ``leastsq``'s keywords as those of `least_squares`."""
    if "args" in kwargs or "kwargs" in kwargs:
        raise ValueError("A model takes no `args` or `kwargs`; bind them with functools.partial.")
    kwargs = {name: value for name, value in kwargs.items() if name != "factor"}
    if maxfev := kwargs.pop("maxfev", None):
        kwargs.setdefault("max_nfev", maxfev)
    if epsfcn := kwargs.pop("epsfcn", None):
        kwargs.setdefault("diff_step", epsfcn**0.5)
    if (diag := kwargs.pop("diag", None)) is not None:
        kwargs.setdefault("x_scale", 1 / real_array(diag, "`diag`"))
    transposed = kwargs.pop("col_deriv", False)
    return ModelJacobian(jac, transposed) if callable(jac) else jac or "2-point", kwargs
