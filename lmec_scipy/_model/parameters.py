"""A model's parameters: their names, start and bounds, given by place or by name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._linalg.matrices import Array
from .._problem.arrays import real_array
from .._problem.calls import signature_of
from .._problem.variables import bounds_around, parse_bounds


@dataclass(frozen=True)
class Parameters:
    names: tuple[str, ...]
    start: Array
    bounds: Bounds


def parse_parameters(
    model: Callable[..., Any], label: str, p0: Any, bounds: Any, names: Any = None
) -> Parameters:
    """`label` is what the caller names the model. `names` overrides its signature."""
    if not callable(model):
        raise TypeError(f"{label} must be a callable, not {type(model).__name__}.")
    defaults, open_ended = _signature(model)
    known = list(defaults) if names is None else list(parse_names(names))
    start = None
    if isinstance(p0, Mapping) and open_ended and names is None:
        known += [name for name in p0 if name not in known]
    elif p0 is not None and not isinstance(p0, Mapping):
        start = real_array(p0, "`p0`").ravel()
        known = known[: start.size] + [f"p[{i}]" for i in range(len(known), start.size)]
    if start is None and not known:
        raise ValueError(f"Unable to determine number of fit parameters from {label}; give `p0`.")
    if isinstance(bounds, Mapping):
        bounds = _named_bounds(bounds, known)
    if start is None and known:
        start = _default_start(*parse_bounds(bounds, len(known)))
    assert start is not None
    if isinstance(p0, Mapping):
        _check_known(p0, known, "`p0`")
        for i, name in enumerate(known):
            if name in p0 or isinstance(defaults.get(name), Real):
                start[i] = _one_number(p0.get(name, defaults.get(name)), f"`p0[{name!r}]`")
    if not (start.size and np.isfinite(start).all()):
        raise ValueError(f"`p0` must hold a finite number for each parameter, not {p0!r}.")
    lower, upper = bounds_around(bounds, start, "p0", known if isinstance(p0, Mapping) else None)
    chosen = parse_names(known if names is None else names, start.size)
    return Parameters(chosen, start, Bounds(lower, upper))


def parse_names(given: Any, size: int | None = None) -> tuple[str, ...]:
    names = tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("`names` must be strings, one for each parameter.")
    if size is not None and len(names) != size:
        raise ValueError(f"`names` has {len(names)} entries; give one for each of {size}.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"`names` has {twice[0]!r} more than once; make them all differ.")
    return tuple(map(str, names))


def _signature(model: Callable[..., Any]) -> tuple[dict[str, Any], bool]:
    """The positional arguments after x, with their defaults; and whether more may follow."""
    signature = signature_of(model)
    if signature is None:
        return {}, True
    every = signature.parameters.values()
    named = [p for p in every if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return {p.name: p.default for p in named[1:]}, any(p.kind is p.VAR_POSITIONAL for p in every)


def _check_known(given: Mapping[str, Any], known: list[str], label: str) -> None:
    for name in given:
        if name not in known:
            raise ValueError(f"{label} names {name!r}, but the parameters are {', '.join(known)}.")


def _named_bounds(given: Mapping[str, Any], known: list[str]) -> Bounds:
    _check_known(given, known, "`bounds`")
    lower, upper = parse_bounds(None, len(known))
    for name, pair in given.items():
        i = known.index(name)
        try:
            (lower[i],), (upper[i],) = parse_bounds([pair], 1, pairs=True)
        except ValueError:
            raise ValueError(
                f"`bounds[{name!r}]` must be (low, high) in that order, with None for no bound, "
                f"not {pair!r}. Equal bounds fix a parameter."
            ) from None
    return Bounds(lower, upper)


def _one_number(given: Any, label: str) -> float:
    value = real_array(given, label)
    if value.size != 1:
        raise ValueError(f"{label} must be one number, not {given!r}.")
    return value.item()


def _default_start(lower: Array, upper: Array) -> Array:
    """SciPy's: the middle of two bounds, one inside a single bound, and otherwise 1."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(below, lower, 0.0), np.where(above, upper, 0.0)
    return np.select([below & above, below, above], [(low + high) / 2, low + 1, high - 1], 1.0)
