"""Parameters by name: in a model's signature, as an index, and in the array that functions get."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from inspect import CO_VARARGS, Parameter
from types import FunctionType
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from .._derivatives import jax_models
from .._linalg.matrices import Array
from .._problem.calls import signature_of

#: Stands for the default of an argument that has none.
REQUIRED = Parameter.empty
#: An error lists at most this many names.
MOST_LISTED = 30


def parse_names(given: Any, size: int | None = None) -> tuple[str, ...]:
    names = tuple(given) if np.iterable(given) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError("`names` must be strings, one for each parameter.")
    if size is not None and len(names) != size:
        raise ValueError(f"`names` has {len(names)} entries; give one for each of {size}.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"`names` has {twice[0]!r} more than once; make them all differ.")
    return tuple(map(str, names))


def arguments_of(model: Callable[..., Any], leading: int = 1) -> tuple[dict[str, Any], bool]:
    """The positional arguments after the `leading` ones, with defaults; and if more may follow."""
    if type(model) is FunctionType and not model.__dict__:  # `inspect` is slow beside a small fit.
        code, given = model.__code__, model.__defaults__ or ()
        names = code.co_varnames[: code.co_argcount]
        defaults = (REQUIRED,) * (len(names) - len(given)) + given
        pairs = zip(names[leading:], defaults[leading:], strict=False)
        return dict(pairs), bool(code.co_flags & CO_VARARGS)
    signature = signature_of(model)
    if signature is None:
        return {}, True
    every = signature.parameters.values()
    named = [p for p in every if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    open_ended = any(p.kind is p.VAR_POSITIONAL for p in every)
    return {p.name: p.default for p in named[leading:]}, open_ended


@dataclass(frozen=True)
class WithFlags:
    """A model called with its parameters alone. Each flag among them keeps its default."""

    model: Callable[..., Any]
    #: The flags' places among all the arguments, rising, with their values.
    flags: tuple[tuple[int, Any], ...]

    def __call__(self, *given: Any) -> Any:
        arguments = list(given)
        for place, value in self.flags:
            arguments.insert(place, value)
        return self.model(*arguments)


def check_known(given: Iterable[Any], known: Sequence[str], label: str) -> None:
    for name in given:
        if name not in known:
            raise ValueError(_unknown(name, known, label))


def _unknown(name: Any, known: Sequence[str], label: str) -> str:
    more = f" and {len(known) - MOST_LISTED} more" * (len(known) > MOST_LISTED)
    return f"{label} names {name!r}, but the parameters are {', '.join(known[:MOST_LISTED])}{more}."


class UnknownName(KeyError, IndexError, ValueError):
    """A name is a key, serves as an index, and is an argument's value: callers may expect any."""

    def __str__(self) -> str:
        return str(self.args[0])


class Places(dict[str, Any]):
    """Each name's index. Where there are ``a[0]``, ``a[1]`` and so on, ``a`` stands for all."""

    def __init__(self, names: Sequence[str] = ()) -> None:
        groups: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            if name.endswith("]"):
                groups.setdefault(name.rpartition("[")[0], []).append(index)
        super().__init__({stem: np.array(indices) for stem, indices in groups.items()})
        self.update(zip(names, range(len(names)), strict=True))

    def find(self, name: str, label: str) -> Any:
        if name not in self:
            stems = [each for each in self if each.rpartition("[")[0] not in self]
            raise UnknownName(_unknown(name, stems, label))
        return self[name]

    def index(self, key: Any) -> Any:
        """A name or a list of names as an index. Any other key is one already."""
        if isinstance(key, list) and any(isinstance(each, str) for each in key):
            return np.hstack([self.index(each) for each in key])
        return self.find(key, "The index") if isinstance(key, str) else key


class Named(np.ndarray):
    """The parameters, which also answer to ``p["rate"]``. Whatever is made of them is plain."""

    _places: Places | None = None

    def __new__(cls, values: Array, places: Places) -> Named:
        self = values.view(cls)
        self._places = places
        return self

    def __getitem__(self, key: Any) -> Any:
        if self._places is not None:
            key = self._places.index(key)
        return self.view(np.ndarray)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(np.ndarray) if array.ndim else array[()]


@dataclass(frozen=True)
class ByName:
    """A function of the parameters, called with a `Named` array. Workers can unpickle it."""

    function: Callable[..., Any]
    places: Places

    def __call__(self, parameters: Array, *more: Any) -> Any:
        if not isinstance(parameters, np.ndarray):  # JAX is tracing the function.
            return jax_models.by_name(self.function, parameters, self.places.index, *more)
        return self.function(Named(parameters, self.places), *more)


def by_name(constraints: Any, names: Sequence[str]) -> Any:
    """The same constraints, with functions that get a `Named` array."""
    if not constraints and isinstance(constraints, tuple):
        return constraints
    places = Places(names)

    def wrapped(function: Any) -> Any:
        return ByName(function, places) if callable(function) else function

    def named(one: Any) -> Any:
        if isinstance(one, Mapping):
            return {key: wrapped(v) if key in ("fun", "jac") else v for key, v in one.items()}
        if isinstance(one, NonlinearConstraint):
            one = copy(one)
            one.fun, one.jac, one.hess = wrapped(one.fun), wrapped(one.jac), wrapped(one.hess)
        return one

    single = isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    return named(constraints) if single else [named(one) for one in constraints]
