"""Users' numbers, in whatever container, as float64 arrays. All gaps are found here.

A gap is an entry that its container marks as missing: a masked one, NaT, None, or pandas' NA.
Whatever number lies beneath it is never read. Times become counts of their own unit.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.matrices import Array

GAPS = "missing values (masked, NaN, NA, NaT or None)"
PLAIN_NUMBERS = {float, int, np.float64}
TIMES_TO_NUMBERS = "Turn times into numbers first, as in (t - t[0]) / np.timedelta64(1, 'D')."


def real_array(value: Any, name: str) -> Array:
    """A float64 copy with no gap, or an error that names the culprit."""
    array, gaps = read(value, name)
    if gaps:
        raise ValueError(f"{name} has {GAPS}; fill them in or leave them out.")
    return array


def with_nans(value: Any, name: str) -> Array:
    """A float64 copy, with NaN in each gap."""
    return read(value, name)[0]


def read(value: Any, name: str) -> tuple[Array, bool]:
    """A float64 copy with NaN in each gap, and whether there is one."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value.astype(float), False
    kinds = set(map(type, value)) if type(value) in (list, tuple) else {type(value)}
    if kinds <= PLAIN_NUMBERS:
        return np.array(value, float), False
    if value is None:
        raise ValueError(f"{name} is None; it must be real numbers. Is a `return` missing?")
    try:
        array, gaps = _converted(value)
    except (TypeError, ValueError) as error:
        cure = f" {TIMES_TO_NUMBERS}" if "time" in str(error).lower() else ""
        raise ValueError(f"{name} must be real numbers in a regular array: {error}{cure}") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex; split it into its real and imaginary parts.")
    return array, gaps


def plain(value: Any) -> Any:
    """Python's own number for a 0-d array or a scalar of any library; anything else as it is."""
    if getattr(value, "ndim", None) != 0 or not hasattr(value, "item") or np.ma.is_masked(value):
        return value
    item = value.item()
    return float(item) if isinstance(item, np.floating) else item  # A long double stays one.


def precision_of(value: Any) -> float:
    """The relative rounding of the type that `value` comes in, and at least float64's."""
    dtype = getattr(value, "dtype", None)
    dtype = dtype if isinstance(dtype, np.dtype) else np.asarray(value).dtype
    return float(max(np.finfo(dtype if dtype.kind == "f" else float).eps, np.finfo(float).eps))


def _converted(value: Any) -> tuple[Array, bool]:
    # NumPy would drop the masks of the parts, and cannot join times to numbers.
    if isinstance(value, list | tuple) and any(map(_may_mark_gaps, set(map(type, value)))):
        parts = [_converted(part) for part in value]
        return np.array([part for part, _ in parts]), any(gaps for _, gaps in parts)
    array = np.asarray(value)
    gaps = np.ma.getmask(value) if isinstance(value, np.ma.MaskedArray) else np.False_
    if array.dtype.kind in "mM":
        gaps = gaps | np.isnat(array)
    elif array.dtype.kind == "O":
        gaps = gaps | np.array([_is_gap(entry) for entry in array.flat], bool).reshape(array.shape)
        array = np.where(gaps, np.nan, array)
    elif hasattr(getattr(value, "dtype", None), "na_value"):
        gaps = np.asarray(value.isna())  # One of pandas' nullable types.
    if array.dtype.kind == "c":
        return array, False
    array = array.astype(float)
    if found := bool(gaps.any()):
        array[gaps] = np.nan
    return array, found


def _may_mark_gaps(kind: type) -> bool:
    return issubclass(kind, np.ndarray | list | tuple) or hasattr(kind, "isna")


def _is_gap(entry: Any) -> bool:
    try:
        return entry is None or entry is np.ma.masked or bool(entry != entry)
    except TypeError:  # pandas' NA is neither true nor false.
        return True
