"""A fit as plain data, which ``json`` takes."""

from __future__ import annotations

from math import isfinite
from typing import Any


def jsonable(value: Any) -> Any:
    """With lists for arrays, and None for each number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: jsonable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(each) for each in value]
    return None if isinstance(value, float) and not isfinite(value) else value
