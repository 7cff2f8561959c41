"""The parameters of a global fit. Each set's are read as `fit` reads them, and then joined.

A shared parameter keeps its name, and set k's own is ``name[k]``. They are in the order of the
models' signatures, with the sets' values of one name together.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ..._model.names import arguments_of, check_known, parse_names
from ..._model.parameters import UNBOUNDED, Parameters, Priors, labelled, parse_parameters
from ..._problem.arrays import real_array

#: The labelled model of each set.
Models = Sequence[tuple[Callable[..., Any], str]]
#: The sets that have each name.
Owners = dict[str, list[int]]


def parse_each(
    models: Models, shared: list[str], p0: Any, bounds: Any, names: Any, fixed: Any, priors: Any
) -> list[Parameters]:
    """Each set's parameters, from the arguments of `fit_global`."""
    signatures = [arguments_of(model) if callable(model) else ({}, True) for model, _ in models]
    names = None if names is None else parse_names(names)
    first = list(names or signatures[0][0])
    p0, bounds = labelled(p0, first, not first), labelled(bounds, first)
    known = [list(names or _possible_names(*signature, p0)) for signature in signatures]
    owners, count = _owners(known), len(models)

    def dealt(given: Any, label: str, pairs: bool = False) -> list[Any]:
        if hasattr(given, "items"):
            return _dealt(dict(given.items()), label, owners, shared, count, pairs)
        if label in ("p0", "bounds") and given is not None and given is not UNBOUNDED:
            if any(each != known[0] for each in known):
                raise ValueError(f"The models' parameters differ, so give `{label}` as a dict.")
            if label == "p0":
                return _rows(given, count, len(known[0]))
        return [given] * count

    starts, limits = dealt(p0, "p0"), dealt(bounds, "bounds", pairs=True)
    held, beliefs = dealt(fixed, "fixed"), dealt(priors, "priors", pairs=True)
    each: list[Parameters] = []
    last: tuple[Any, ...] = ()
    for k, (model, label) in enumerate(models):
        if held[k] and beliefs[k]:  # A value for one set overrides a prior for all.
            beliefs[k] = {n: v for n, v in beliefs[k].items() if f"{n}[{k}]" not in fixed}
        given = starts[k], limits[k], names, held[k], beliefs[k]
        if last and all(map(_same, (model, *given), last)):
            each.append(each[-1])
        else:
            each.append(parse_parameters(model, label, *given))
        last = model, *given
    check_known(shared, list(_owners([one.names or () for one in each])), "`shared`")
    return each


def joined(each: list[Parameters], shared: list[str]) -> tuple[Parameters, list[Array]]:
    """All the parameters, and the places of each set's among them."""
    names: list[str] = []
    place: dict[tuple[str, int], int] = {}
    for name, sets in _owners([one.names or () for one in each]).items():
        for k in sets:
            if name not in shared or k == sets[0]:
                names.append(name if name in shared else f"{name}[{k}]")
            place[name, k] = len(names) - 1
    places = [np.array([place[name, k] for name in one.names or ()]) for k, one in enumerate(each)]
    # The first set that has a shared parameter speaks for all.
    first = np.unique(np.concatenate(places), return_index=True)[1]

    def gathered(field: str) -> Array:
        return np.concatenate([getattr(one, field) for one in each])[first]

    whole = Parameters(tuple(names), gathered("start"), gathered("lower"), gathered("upper"))
    if all(one.defaults is not None for one in each):
        whole = replace(whole, defaults=gathered("defaults"))
    return replace(whole, priors=_joined_priors(each, places)), places


def _possible_names(arguments: dict[str, Any], open_ended: bool, p0: Any) -> list[str]:
    """`p0` names or counts the parameters that a signature leaves open."""
    if not open_ended or p0 is None:
        return list(arguments)
    if isinstance(p0, Mapping):
        return [*arguments, *(str(key).partition("[")[0] for key in p0)]
    count = np.atleast_1d(real_array(p0, "`p0`")).shape[-1]
    return [*arguments, *(f"p[{i}]" for i in range(len(arguments), count))]


def _same(one: Any, other: Any) -> bool:
    return one is other or (isinstance(one, dict) and one == other)


def _joined_priors(each: list[Parameters], places: list[Array]) -> Priors | None:
    """A prior on a shared parameter counts once."""
    rows = [
        (own[one.priors.indices], one.priors.means, one.priors.sigmas)
        for one, own in zip(each, places, strict=True)
        if one.priors is not None
    ]
    if not rows:
        return None
    indices, means, sigmas = map(np.concatenate, zip(*rows, strict=True))
    indices, first = np.unique(indices, return_index=True)
    return Priors(indices, means[first], sigmas[first])


def _owners(names: Sequence[Sequence[str]]) -> Owners:
    owners: Owners = {}
    for k, own in enumerate(names):
        for name in dict.fromkeys(own):
            owners.setdefault(name, []).append(k)
    return owners


def _rows(p0: Any, count: int, most: int) -> list[Array]:
    start = np.atleast_1d(real_array(p0, "`p0`"))
    if start.shape[:-1] not in ((), (count,)) or start.shape[-1] > most:
        raise ValueError(
            f"`p0` has shape {start.shape}; give a start for each of the model's parameters, a "
            f"row of them for each of the {count} sets, or a dict such as a result's `params`."
        )
    return list(start) if start.ndim == 2 else [start] * count


def _dealt(
    given: dict[str, Any], label: str, owners: Owners, shared: list[str], count: int, pairs: bool
) -> list[dict[str, Any]]:
    """A dict for each set. An entry for one set, as ``"height[2]"``, overrides that for all."""
    each: list[dict[str, Any]] = [{} for _ in range(count)]
    for key in sorted(given, key=lambda key: key not in owners):
        name, sets = _meant(key, label, owners, shared)
        number, place = 1 if name in shared else len(sets), f"`{label}[{key!r}]`"
        values = _for_each(given[key], place, number, pairs)
        for i, k in enumerate(sets):
            each[k][name] = values[i % number]
    return each


def _meant(key: Any, label: str, owners: Owners, shared: list[str]) -> tuple[str, list[int]]:
    """The name in a key, and the sets that it stands for."""
    if key in owners:
        return key, owners[key]
    name, _, index = str(key).removesuffix("]").rpartition("[")
    check_known([name or key], list(owners), f"`{label}`")
    if name in shared or not (index.isdigit() and int(index) in owners[name]):
        reason = "is shared" if name in shared else f"is no parameter of a set {index}"
        raise ValueError(f"`{label}` names {key!r}, but {name} {reason}.")
    return name, [int(index)]


def _for_each(value: Any, label: str, count: int, pairs: bool) -> list[Any]:
    """From one value or `count` of them. Either side of a pair may be so."""
    if pairs:
        if not (np.iterable(value) and len(list(value)) == 2):
            raise ValueError(
                f"{label} must be a pair, not {value!r}. Either side may have a value for each set."
            )
        return list(zip(*(_for_each(side, label, count, False) for side in value), strict=True))
    values = [value] if value is None or np.isscalar(value) else _numbers(value, label)
    if len(values) not in (1, count):
        several = f", or one for each of the {count} sets that have it" * (count > 1)
        raise ValueError(f"{label} has {len(values)} values; give one{several}.")
    return values * (count // len(values))


def _numbers(values: Any, label: str) -> list[Any]:
    """None, which is no bound, stays as it is."""
    if np.ndim(values) > 1:
        raise ValueError(f"{label} must be a number or a sequence of them, not {values!r}.")
    return np.ravel(values).tolist()
