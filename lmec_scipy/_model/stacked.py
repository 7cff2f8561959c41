"""A user's function of the parameters, evaluated for many sets of them.

Most NumPy code gives all the answers in one call, if each parameter is a column of values. But
such a call may also mix the sets without raising anything, as ``np.max`` would. So it is used only
while it agrees with separate calls.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._linalg.matrices import Array

#: The rounding by which two ways to compute a value may differ, beside the largest of them.
AGREEMENT = 1e-12
#: A probe has this many sets, within this share of the start's size from it.
PROBED, SPREAD = 5, 0.2


@dataclass(frozen=True)
class Stacked:
    """Both functions take the parameters as one array: `one` of shape (n,), `many` of (n, K)."""

    one: Callable[[Array], Any]
    many: Callable[[Array], Any] | None
    #: The shape of the values for one set.
    shape: tuple[int, ...]
    dtype: type = float
    #: Whether `many` is right by construction, as JAX's map of `one` is.
    trusted: bool = False

    def __call__(self, parameters: Array) -> Array:
        """A row of values for each column of `parameters`; NaN where the function raises."""
        if self.many is not None:
            try:
                return self._together(parameters)
            except Exception:  # One set may be to blame.
                pass
        return self._apart(parameters)

    def checked(self, parameters: Array) -> Stacked:
        """Without `many`, unless it gives these sets their own answers.

        Only those in which some parameter is extreme are tried, since they set off any branch.
        """
        if self.many is None or self.trusted or not parameters.size:
            return self
        parameters = parameters[:, np.unique([parameters.argmin(1), parameters.argmax(1)])]
        if parameters.shape[1] in (len(parameters), *self.shape):  # A mix-up of axes must show.
            parameters = np.column_stack([parameters, parameters[:, 0]])
        try:
            together = self._together(parameters)
        except Exception:
            return replace(self, many=None)
        apart = self._apart(parameters)
        sizes = np.where(np.isfinite(apart), abs(apart), 0.0).reshape(len(apart), -1).max(axis=1)
        allowed = AGREEMENT * sizes.reshape(-1, *[1] * len(self.shape))
        same = (abs(together - apart) <= allowed) | ~(np.isfinite(together) | np.isfinite(apart))
        return self if same.all() else replace(self, many=None)

    def probed(self, start: Array, lower: Array, upper: Array) -> Stacked:
        """`checked` on a few sets around the start."""
        sizes = np.minimum(np.where(start == 0, 1.0, abs(start)), upper - lower)
        moves = SPREAD * sizes * np.random.default_rng(0).uniform(-1, 1, (PROBED, start.size))
        inside = (lower < start + moves) & (start + moves < upper)
        return self.checked(np.clip(start + np.where(inside, moves, -moves), lower, upper).T)

    def _together(self, parameters: Array) -> Array:
        assert self.many is not None
        values, shape = self.many(parameters.copy()), (parameters.shape[1], *self.shape)
        if type(values) is np.ndarray and values.shape == shape and values.dtype == self.dtype:
            return values
        return np.broadcast_to(self._numbers(values), shape)

    def _apart(self, parameters: Array) -> Array:
        values: Array = np.empty((parameters.shape[1], *self.shape), self.dtype)
        for row, each in zip(values, parameters.T.copy(), strict=True):
            try:
                row[...] = self._numbers(self.one(each))
            except Exception:  # The set will be solved alone, which reports it.
                row[...] = np.nan
        return values

    def _numbers(self, values: Any) -> Array:
        """With NaN for what is masked. Complex values for real data raise."""
        if isinstance(values, np.ma.MaskedArray):
            values = values.filled(np.nan)
        return np.asarray(values).astype(self.dtype, casting="same_kind", copy=False)


@dataclass(frozen=True)
class OfParameters:
    """``model(x, *parameters)``, which gets a column for each if there are many sets."""

    model: Callable[..., Any]
    x: Any

    def __call__(self, parameters: Array) -> Any:
        return self.model(self.x, *(parameters if parameters.ndim == 1 else parameters[..., None]))
