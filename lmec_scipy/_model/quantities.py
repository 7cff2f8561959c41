"""Values that are more than real numbers: complex ones, and those with units."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._problem.arrays import with_nans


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
    if not hasattr(values, "to") or hasattr(values, "iloc"):  # A table's attributes are columns.
        return None
    unit = getattr(values, "unit", None)
    return getattr(values, "units", None) if unit is None else unit


def magnitude(quantity: Any) -> Any:
    """Without its unit, which pint would drop with a warning. A mask stays."""
    return quantity.magnitude if hasattr(type(quantity), "magnitude") else quantity


def in_unit_of(unit: Any, values: Any, label: str) -> Any:
    """A quantity's numbers in `unit`. Plain numbers are taken to be in it already."""
    given = None if unit is None else unit_of(values)
    if given is None:
        return values
    try:
        return magnitude(values if given == unit else values.to(unit))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{label} is in {given}, which cannot be converted to the data's unit, {unit}."
        ) from error


def as_deviation_in(unit: Any, sigma: Any, label: str, power: int = 1) -> Any:
    """The numbers of `sigma` in the unit of a difference of two values in `unit`, to this `power`.

    That is another unit on a scale with an offset, as for Celsius or astronomers' magnitudes.
    """
    if unit is not None and isinstance(sigma, list | tuple):
        return [as_deviation_in(unit, each, label, power) for each in sigma]
    given = unit_of(sigma)
    if unit is None or given is None:
        return magnitude(sigma)
    factor = in_unit_of(_of_difference(unit) ** power, 1 * _of_difference(given), label)
    return with_nans(magnitude(sigma), label) * np.asarray(factor)


def _of_difference(unit: Any) -> Any:
    unit = getattr(unit, "function_unit", unit)  # That of astropy's magnitudes and decibels.
    return unit_of(1 * unit - 1 * unit)
