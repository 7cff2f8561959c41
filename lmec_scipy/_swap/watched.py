"""A user's functions, with a note kept of their calls."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import scipy.sparse as sp


class Watched:
    """Counts the calls, and notes whether they return sparse matrices. Workers can unpickle it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Under this name its signature shows through, where `curve_fit` reads the parameters.
        self.__wrapped__ = function
        self.calls, self.sparse = 0, False

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.calls += 1
        value = self.__wrapped__(*args, **kwargs)
        self.sparse = sp.issparse(value)
        return value


def listed(constraints: Any) -> list[Any]:
    """Any of the forms of `constraints`, as a list."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, Mapping):
        return list(constraints)
    return [constraints] if constraints else []


def watch(constraint: Any) -> tuple[Any, dict[str, Watched]]:
    """A copy of a constraint whose functions are watched, and those functions by name."""
    if isinstance(constraint, Mapping):
        constraint = fields = dict(constraint)
    else:
        constraint = copy.copy(constraint)
        fields = getattr(constraint, "__dict__", {})
    names = [name for name in ("fun", "jac", "hess") if callable(fields.get(name))]
    watched = {name: Watched(fields[name]) for name in names}
    fields.update(watched)
    return constraint, watched
