"""Whether a model may be evaluated away from its data.

One that reads all of x, through a mean, a convolution or a running sum, is another function on
another x. Its values there are not those of the fit.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._linalg.matrices import Array, largest
from .._model.predictors import is_table, observations

#: Values may differ by this share of the data's scatter about the fit, and by this of their size.
#: That leaves room for a solver inside the model which chooses its own steps, and for float32.
SCATTER_SHARE, SIZE_SHARE = 0.1, 1e-6


def require_pointwise(curve: Callable[[Any], Array], x: Any, y: Array, new_x: Any) -> None:
    if not is_pointwise(curve, x, y, new_x):
        raise ValueError(
            "The model's value at one x depends on the other x, as through a mean or a "
            "convolution, so on this `x` it is not the fitted curve. Pass the x that was fitted, "
            "or work such terms out beforehand."
        )


def is_pointwise(curve: Callable[[Any], Array], x: Any, y: Array, new_x: Any) -> bool:
    """Whether ``curve(new_x)`` continues the fit ``curve(x)`` of the data y."""
    plain = isinstance(x, np.ndarray) and isinstance(new_x, np.ndarray)
    if new_x is x or (plain and np.array_equal(x, new_x)):
        return True
    with np.errstate(all="ignore"):
        fitted = np.broadcast_arrays(curve(x), y)[0]
        allowed = SCATTER_SHARE * np.nanmedian(np.abs(y - fitted))
        allowed += SIZE_SHARE * largest(np.nan_to_num(fitted).ravel())

        def gap(axis: int) -> float:
            along, values = partial(_with_last, axis, curve), _with_last(axis, np.asarray, fitted)
            if plain and x.ndim == 1 and new_x.ndim <= 1 and values.shape[-1:] == x.shape:
                return _gap_when_merged(along, x, values, new_x.ravel())
            return _gap_when_thinned(along, x, values)

        return any(not gap(axis) > allowed for axis in _axes_along(x, fitted.shape))


def _axes_along(x: Any, shape: tuple[int, ...]) -> list[int]:
    """The axes of y, from its end, along which the observations may run: those as long as x."""
    lengths = getattr(x, "shape", ())[: 1 if is_table(x) else None]
    return [axis for axis in range(-len(shape), 0) if (shape[axis],) == lengths] or [-1]


def _with_last(axis: int, curve: Callable[[Any], Array], x: Any) -> Array:
    return curve(x) if axis == -1 else np.moveaxis(curve(x), axis, -1)


def _gap_when_merged(curve: Callable[[Any], Array], x: Array, fitted: Array, new_x: Array) -> float:
    """Given both x at once, the model must return the values that it has for each alone."""
    merged, places = np.unique(np.concatenate([x, new_x]), return_inverse=True)
    if x[0] > x[-1]:  # Some models, as those that integrate, need x in its own direction.
        merged, places = merged[::-1].copy(), merged.size - 1 - places
    try:
        together = np.broadcast_to(curve(merged), (*fitted.shape[:-1], merged.size))[..., places]
        apart = np.broadcast_to(curve(new_x), (*fitted.shape[:-1], new_x.size))
    except Exception:  # A lookup table or a fixed length fails in a way of its own.
        return np.inf
    return largest(np.nan_to_num(together - np.concatenate([fitted, apart], axis=-1)).ravel())


def _gap_when_thinned(curve: Callable[[Any], Array], x: Any, fitted: Array) -> float:
    """For an x that cannot be merged: leave out some observations, and compare the others."""
    try:
        count = fitted.shape[-1]
        kept = np.flatnonzero((np.arange(count) % 3 != 1) | (np.arange(count) > count // 2))
        expected = fitted[..., kept]
        thinned = np.broadcast_to(curve(observations(x, kept)), expected.shape) - expected
    except Exception:  # Only the model can take this x apart, so nothing is known against it.
        return 0.0
    return largest(np.nan_to_num(thinned).ravel())
