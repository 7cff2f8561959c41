"""The arguments of `fit_many` that vary over the batch: checked, and read a chunk at a time.

Nothing here copies the data, which may fill the memory or be mapped from a file.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..._linalg.matrices import Array
from ..._model.names import arguments_of
from ..._model.parameters import UNBOUNDED, Parameters, by_place, labelled, parse_parameters
from ..._model.quantities import as_deviation_in, magnitude, unit_of
from ..._problem.arrays import with_nans
from ..._problem.variables import parse_bounds


class Chunk(NamedTuple):
    """A row for each of some sets, in the types that they came in."""

    starts: Array
    y: Array
    sigma: Array | None


@dataclass(frozen=True)
class Inputs:
    """Each array has the batch's shape, and then one axis: the observations, or the parameters."""

    starts: Array
    y: Array
    sigma: Array | None
    #: The observations to read, if x has gaps.
    columns: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.y.shape[:-1]

    def chunk(self, first: int, last: int, stride: int = 1) -> Chunk:
        sets = np.arange(first, min(last, prod(self.shape)), stride)
        place = np.unravel_index(sets, self.shape) if self.shape else None
        sigma = None if self.sigma is None else self.sigma[place][:, self.columns]
        return Chunk(self.starts[place], self.y[place][:, self.columns], sigma)


def stacked_data(y: Any, sigma: Any, axis: Any) -> tuple[Array, Array | None]:
    """Views of both with `axis` last, as numbers in the unit of y."""
    y, sigma = _array(magnitude(y), "`y`"), as_deviation_in(unit_of(y), sigma, "`sigma`")
    if (
        not isinstance(axis, Integral)
        or isinstance(axis, bool)
        or not -y.ndim <= int(axis) < y.ndim
    ):
        raise ValueError(
            f"`axis` must be the number of one axis of `y`, whose shape is {y.shape}, not {axis!r}."
        )
    if not y.size:
        raise ValueError(f"`y` must not be empty; its shape is {y.shape}.")
    moved = np.moveaxis(y, int(axis), -1)
    if sigma is None:
        return moved, None
    sigma = _array(sigma, "`sigma`")
    if sigma.dtype.kind == "c":
        raise ValueError("`sigma` must be real; it applies to both parts of a complex `y`.")
    sigma = with_nans(sigma, "`sigma`") if isinstance(sigma, np.ma.MaskedArray) else sigma
    if sigma.ndim == 0 or sigma.shape == moved.shape[-1:]:
        if not (sigma != 0).all():
            raise ValueError(
                "`sigma` has a zero. To make the curves meet a point, use `constraints`."
            )
        return moved, np.broadcast_to(sigma, moved.shape)
    if sigma.shape == moved.shape[:-1]:
        return moved, np.broadcast_to(sigma[..., None], moved.shape)
    try:
        return moved, np.moveaxis(np.broadcast_to(sigma, y.shape), int(axis), -1)
    except ValueError:
        raise ValueError(
            f"`sigma` has shape {sigma.shape}. Give one standard deviation, or one for each of the "
            f"{moved.shape[-1]} observations, or for each set in shape {moved.shape[:-1]}, or an "
            f"array that broadcasts to the shape of `y`, {y.shape}."
        ) from None


def stacked_parameters(
    model: Callable[..., Any],
    shape: tuple[int, ...],
    p0: Any,
    bounds: Any,
    names: Any,
    fixed: Any,
    priors: Any,
) -> tuple[Parameters, Array]:
    """The parameters of a typical set, and every set's start. Those of its own are clipped."""
    maps: dict[str, Array] = {}
    if hasattr(p0, "columns"):  # A row for each set.
        p0 = labelled(p0, names or tuple(arguments_of(model)[0]))
    if isinstance(p0, Mapping):
        p0 = _typical(p0, "p0", shape, maps)
    elif p0 is not None and not hasattr(p0, "iloc") and (table := _starts(p0, shape)).ndim > 1:
        p0 = [_middle(table[..., j], "`p0`") for j in range(table.shape[-1])]
        known = parse_parameters(model, "`model`", p0, UNBOUNDED, names, _ones(fixed)).names or ()
        known = known if len(known) == len(p0) else tuple(k for k in known if k not in fixed)
        maps = {name: table[..., j] for j, name in enumerate(known)}
    if maps and bounds is not UNBOUNDED:
        known = parse_parameters(model, "`model`", p0, UNBOUNDED, names, _ones(fixed)).names or ()
        limits = dict(
            zip(known, np.transpose(parse_bounds(by_place(bounds, known), len(known))), strict=True)
        )
        for j, name in enumerate(maps):
            key = name if isinstance(p0, dict) else j
            p0[key] = np.clip(p0[key], *limits[name])
    held: dict[str, Array] = {}
    if isinstance(fixed, Mapping):
        fixed = _typical(fixed, "fixed", shape, held)
    parameters = parse_parameters(model, "`model`", p0, bounds, names, fixed, priors)
    for extreme in (np.min, np.max) if held else ():  # Every set's value must be within the bounds.
        extremes = {name: extreme(values[np.isfinite(values)]) for name, values in held.items()}
        parse_parameters(model, "`model`", p0, bounds, names, fixed | extremes)
    starts = np.broadcast_to(parameters.start, (*shape, parameters.start.size))
    if maps or held:
        starts = starts.copy()
        for j, name in enumerate(parameters.names or ()):
            if name in held:
                starts[..., j] = held[name]
            elif name in maps:
                starts[..., j] = np.clip(maps[name], parameters.lower[j], parameters.upper[j])
    return parameters, starts


def _array(given: Any, label: str) -> Array:
    """An array of numbers as it is, with any mask; anything else as floats with NaN in the gaps."""
    if isinstance(given, np.ndarray | list | tuple) or not hasattr(given, "__array__"):
        array = given
    else:
        array = np.asarray(given)
    if isinstance(array, np.ndarray) and array.dtype.kind in "fiubc":
        return array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)
    try:
        return with_nans(given, label)
    except ValueError as error:
        if "complex" not in str(error):
            raise
        return np.array(given, complex)


def _starts(p0: Any, shape: tuple[int, ...]) -> Array:
    try:
        table = with_nans(p0, "`p0`")
    except ValueError as error:
        raise ValueError(
            f"{error} To give some parameters a start for each set, use a dict."
        ) from None
    if table.ndim > 1:
        _check_shape(
            table.shape[:-1], shape, f"`p0` has shape {table.shape}. But for its last axis, it"
        )
    return table


def _typical(
    given: Mapping[str, Any], label: str, shape: tuple[int, ...], maps: dict[str, Array]
) -> dict[str, Any]:
    """With one number in place of each array of values, which goes into `maps`."""
    typical = dict(given)
    for name, value in given.items():
        if np.size(value) > 1:
            entry = f"`{label}[{name!r}]`"
            maps[name] = values = with_nans(value, entry)
            _check_shape(values.shape, shape, f"{entry} has shape {values.shape}. It")
            typical[name] = _middle(values, entry)
    return typical


def _check_shape(given: tuple[int, ...], shape: tuple[int, ...], subject: str) -> None:
    pairs = zip(given[::-1], shape[::-1], strict=False)
    if len(given) > len(shape) or any(one not in (1, other) for one, other in pairs):
        raise ValueError(f"{subject} must broadcast to the batch's shape, {shape}.")


def _middle(values: Array, label: str) -> float:
    finite = values[np.isfinite(values)]
    if not finite.size:
        raise ValueError(f"{label} is not finite for any set.")
    return float(np.median(finite))


def _ones(fixed: Any) -> Any:
    """The same names, for a parse that only asks which parameters there are."""
    return dict.fromkeys(fixed, 1.0) if isinstance(fixed, Mapping) else fixed
