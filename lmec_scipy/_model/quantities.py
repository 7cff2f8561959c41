"""Values that are more than real numbers: complex ones, and those with units."""

from __future__ import annotations

from typing import Any

import numpy as np


def is_complex(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(is_complex, values)) if not set(map(type, values)) <= {float, int} else False
    return isinstance(values, complex) or getattr(getattr(values, "dtype", None), "kind", "") == "c"


def parts_of(values: Any) -> Any:
    """The real and imaginary parts along a new last axis. Gaps stay gaps."""
    if not isinstance(values, np.ma.MaskedArray):
        values = np.asarray(values, complex)
        return np.stack([values.real, values.imag], -1)
    return np.ma.stack([values.real, values.imag], -1)


def unit_of(values: Any) -> Any:
    """That of a quantity, which astropy calls ``unit`` and pint ``units``; otherwise None."""
    if not hasattr(values, "to") or hasattr(values, "iloc"):
        return None
    return getattr(values, "unit", None) or getattr(values, "units", None)


def in_unit_of(values: Any, sigma: Any, label: str) -> Any:
    """`sigma` as plain numbers in the unit of `values`. Plain numbers are taken to be in it."""
    given, wanted = unit_of(sigma), unit_of(values)
    if given is None or wanted is None:
        return sigma
    try:
        # A deviation is a difference, which matters on a scale with an offset such as Celsius.
        step = (1 * given - 0 * given).to((1 * wanted - 0 * wanted).units)
    except AttributeError:
        step = (1 * given).to(wanted)
    return np.asarray(sigma) * float(np.asarray(step))
