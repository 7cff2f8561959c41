"""A model's x. Lists and arrays reach it as floats, and other containers as they are."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._problem.arrays import read, real_array, with_nans
from .quantities import is_complex, magnitude


def is_converted(x: Any) -> bool:
    return isinstance(x, list | tuple | np.ndarray | np.generic | float | int)


def read_predictors(x: Any, label: str, any_shape: bool) -> tuple[Any, bool]:
    """x as the model gets it, and whether it marks a gap.

    With `any_shape`, x may also be complex, or arrays of unlike shapes as from ``np.ogrid``.
    """
    if not is_converted(x):
        return x, False
    parts = any_shape and isinstance(x, list | tuple) and x and isinstance(x[0], np.ndarray)
    if parts and len({np.shape(part) for part in x}) > 1:
        return tuple(real_array(part, label) for part in x), False
    return (np.array(x, complex), False) if any_shape and is_complex(x) else read(x, label)


def is_table(x: Any) -> bool:
    """Observations run down the rows of a table, and along the last axis of all else."""
    return hasattr(x, "columns")


def time_type(x: Any) -> np.dtype | None:
    """The type of NumPy's dates or durations, which reach the model as counts of their unit."""
    first = x[0] if isinstance(x, list | tuple) and x else x
    if isinstance(first, np.ndarray | np.generic) and first.dtype.kind in "mM":
        return first.dtype if first.ndim else np.asarray(x).dtype
    return None


def holds_times(x: Any) -> bool:
    return getattr(getattr(x, "dtype", None), "kind", None) in ("m", "M")


def in_unit(times: Any, like: np.dtype | None, name: str) -> Array:
    """Times as counts of the unit of `like`, whatever their own. Numbers stay as they are."""
    if like is None or not (holds_times(times) or time_type(times) is not None):
        return with_nans(times, name)
    unit, count = np.datetime_data(like)
    given = np.asarray(times)
    if given.dtype.kind == "M" and unit in ("Y", "M"):  # These have no fixed length.
        return with_nans(given.astype(like), name)
    if given.dtype.kind == "M":
        given = given - np.zeros((), like)
    return np.asarray(given / np.ones((), f"m8[{count}{unit}]"))


def numbers_in(x: Any) -> Array | None:
    """A container's entries with NaN in the gaps, observations last; None if it shows none."""
    if isinstance(x, np.ndarray):
        return x
    if not hasattr(x, "__array__"):
        return None
    try:
        entries = read(magnitude(x), "x")[0]
    except (ValueError, RuntimeError):  # Text and the like, which only the model can read.
        if not hasattr(x, "isna"):
            return None
        entries = np.where(x.isna(), np.nan, 0.0)
    return entries.T if is_table(x) else entries


def observations(x: Any, kept: Array) -> Any:
    if hasattr(x, "iloc"):
        return x.iloc[kept]
    return x[kept] if is_table(x) or np.ndim(x) == 1 else x[..., kept]
