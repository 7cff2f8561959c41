"""A model's ``jac`` and ``leastsq``'s keywords, as `least_squares` takes them."""

from __future__ import annotations

from typing import Any

from .blocks import ModelJacobian
from .settings import from_leastsq


def translated(jac: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    transposed = kwargs.get("col_deriv", False)
    given = ModelJacobian(jac, transposed) if callable(jac) else jac or "2-point"
    return given, from_leastsq(kwargs)
