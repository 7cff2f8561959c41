"""The arguments of `fit_ode`, read and checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ..._linalg.matrices import Array, to_dense
from ..._model.blocks import Residuals
from ..._model.data import Data
from ..._model.names import arguments_of
from ..._model.parameters import Parameters, by_place, parse_parameters, parse_priors
from ..._model.quantities import unit_of
from ..._problem.arrays import real_array, with_nans
from ..._problem.variables import parse_bounds
from .pointwise import Pointwise
from .system import Record


def require_plain(**arguments: Any) -> None:
    """`rhs` works on bare numbers, so no unit could be converted to the one that it expects."""
    for name, given in arguments.items():
        if unit_of(given) is not None:
            raise TypeError(
                f"`{name}` has the unit {unit_of(given)}. Give `fit_ode` plain numbers, all in the "
                "units that `rhs` works in."
            )
        if isinstance(given, list | tuple | dict):
            for each in given.values() if isinstance(given, dict) else given:
                if not isinstance(each, float | int):
                    require_plain(**{name: each})


def by_label(y0: Any, state_names: Any) -> tuple[Any, Any]:
    """`y0` by place and the states' names, where dicts or pandas' labels name its entries."""
    if hasattr(y0, "columns"):
        y0 = [row for _, row in y0.iterrows()]
    several = isinstance(y0, list | tuple)
    placed = []
    for each in y0 if several else [y0]:
        if hasattr(each, "keys") and all(isinstance(key, str) for key in dict(each)):
            state_names = list(dict(each)) if state_names is None else state_names
            if sorted(dict(each)) != sorted(names := parse_state_names(state_names, len(each))):
                raise ValueError(
                    f"`y0` names {list(dict(each))}, but the states are {list(names)}."
                )
            each = [each[name] for name in names]
        placed.append(each)
    return placed if several else placed[0], state_names


def parse_record(
    t: Any, y: Any, y0: Any, t0: Any, breaks: Any, sigma: Any, nan_policy: Any
) -> Record:
    initial = np.atleast_1d(real_array(y0, "`y0`"))
    if initial.ndim > 2 or not initial.size or not np.isfinite(initial).all():
        raise ValueError("`y0` must hold a finite number for each state, or a list of such arrays.")
    listed = _is_list(t) or initial.ndim == 2
    count = len(t) if _is_list(t) else len(np.atleast_2d(initial))
    if initial.ndim == 2:
        _one_each(initial, count, "`y0`")
    given = _one_each(y, count, "`y`") if listed else [y]
    if all(hasattr(each, "columns") and set(each) == set(given[0]) for each in given):
        given = [each[list(given[0])] for each in given]
    times = [np.atleast_1d(with_nans(each, "`t`")) for each in (t if _is_list(t) else [t] * count)]
    values = [np.atleast_1d(with_nans(each, "`y`")) for each in given]
    for time, value in zip(times, values, strict=True):
        if time.ndim > 1 or not time.size:
            raise ValueError(f"`t` must be 1-D and not empty; its shape is {time.shape}.")
        if value.ndim > 2 or len(value) != time.size or value.shape[1:] != values[0].shape[1:]:
            raise ValueError(
                f"`y` has shape {value.shape}; it must have a row for each of the {time.size} "
                f"times, and a column for each measured quantity{' of any experiment' * listed}."
            )
    flat, table = np.concatenate(times), np.concatenate([v.reshape(len(v), -1) for v in values])
    if sigma is not None:
        sigma = _joined_sigma(sigma, [value.shape for value in values], listed)
    if np.isinf(flat).any():
        raise ValueError("`t` must be finite.")
    repeated = np.broadcast_to(flat[:, None], table.shape)
    data = Data(repeated, table, sigma, None, nan_policy, ("`t`", "`y`"), any_shape=True)
    first, experiment = _first_times(t0, times), np.repeat(range(count), list(map(len, times)))
    jumps = _one_each(breaks, count, "`breaks`") if _is_list(breaks) else [breaks] * count
    jumps = [np.unique(real_array(() if each is None else each, "`breaks`")) for each in jumps]
    if any(np.isnan(each).any() for each in jumps):
        raise ValueError("`breaks` must be times, not NaN.")
    columns = tuple(map(str, given[0].columns)) if hasattr(given[0], "columns") else None
    flat = np.where(np.isnan(flat), first[experiment], flat)
    initial = np.broadcast_to(initial, (count, initial.shape[-1])).copy()
    is_vector = values[0].ndim == 1
    return Record(data, flat, experiment, first, jumps, initial, listed, is_vector, columns)


def _is_list(given: Any) -> bool:
    """Whether it holds an array for each experiment."""
    return isinstance(given, list | tuple) and any(np.ndim(each) for each in given)


def _one_each(given: Any, count: int, label: str) -> list[Any]:
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != count:
        raise ValueError(f"{label} must be a list with an entry for each of {count} experiments.")
    return list(given)


def _joined_sigma(given: Any, shapes: list[tuple[int, ...]], listed: bool) -> Array:
    """In the shape of all the y together. A list of one number for each column is for all."""
    by_column = not _is_list(given) and np.shape(given) in ((), (1,), shapes[0][1:])
    apart = listed and isinstance(given, list | tuple) and not by_column
    parts = []
    for i, each in enumerate(_one_each(given, len(shapes), "`sigma`") if apart else [given]):
        sigma = with_nans(each, "`sigma`")
        if not listed and sigma.shape == (np.prod(shapes[0]),) * 2:
            return sigma
        for shape in shapes[i : i + 1] if apart else shapes:
            try:
                parts.append(np.broadcast_to(sigma, shape).reshape(shape[0], -1))
            except ValueError:
                raise ValueError(
                    f"`sigma` has shape {sigma.shape}; it must broadcast to {shape}, as `y` has."
                ) from None
    return np.concatenate(parts)


def _first_times(t0: Any, times: list[Array]) -> Array:
    if any(np.isnan(each).all() for each in times):
        raise ValueError("`t` has only missing values in an experiment; leave that one out.")
    earliest, latest = np.transpose([(np.nanmin(each), np.nanmax(each)) for each in times])
    first = earliest if t0 is None else real_array(t0, "`t0`")
    if first.shape not in ((), earliest.shape) or not np.isfinite(first).all():
        raise ValueError(f"`t0` must be one finite time, or one for each experiment, not {t0!r}.")
    first = np.broadcast_to(first, earliest.shape)
    if (early := np.flatnonzero(earliest < first)).size:
        raise ValueError(
            f"`t` has the time {earliest[early[0]]:g}, which is before `t0` = {first[early[0]]:g}. "
            "Give the state at an earlier `t0`."
        )
    if (latest == first).any():
        raise ValueError("`t` must have a time after `t0`, in each experiment.")
    return first


def parse_state_names(given: Any, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(map(str, range(count)))
    names = (given,) if isinstance(given, str) else tuple(given)
    if not (
        all(isinstance(name, str) for name in names) and len(set(names)) == len(names) == count
    ):
        raise ValueError(f"`state_names` must be {count} different strings, one for each of `y0`.")
    return names


def parse_states(given: Any, names: Sequence[str], label: str) -> Array:
    """The indices of states that are listed by index or by name, or marked by bools."""
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if len(listed) == len(names) and all(isinstance(each, bool | np.bool_) for each in listed):
        return np.flatnonzero(listed)
    indices = []
    for each in listed:
        is_index = isinstance(each, Integral) and not isinstance(each, bool)
        if is_index and -len(names) <= each < len(names):
            indices.append(each % len(names))
        elif isinstance(each, str) and each in names:
            indices.append(names.index(each))
        else:
            raise ValueError(f"{label} has {each!r}, but the states are {', '.join(names)}.")
    return np.array(indices, dtype=int)


def parse_state_bounds(given: Any, names: Sequence[str], y0: Array) -> tuple[Array, Array]:
    if isinstance(given, Mapping):
        keys = parse_states(list(given), names, "`state_bounds`")
        given = {names[key]: pair for key, pair in zip(keys, given.values(), strict=True)}
    try:
        lower, upper = parse_bounds(by_place(given, names), len(names))
    except ValueError as error:
        raise ValueError(str(error).replace("`bounds", "`state_bounds")) from None
    if (outside := ((y0 < lower) | (y0 > upper)).any(axis=0)).any():
        raise ValueError(
            f"`y0` is outside `state_bounds`, in state {names[int(outside.argmax())]}."
        )
    return lower, upper


def parse_fitted(fit_y0: Any, names: Sequence[str], record: Record) -> tuple[Array, list[str]]:
    """The entries of the flat y0 to estimate, and their names."""
    count = len(record.y0)
    if fit_y0 is None or isinstance(fit_y0, bool | np.bool_):
        fit_y0 = range(len(names) * bool(fit_y0))
    indices, labels = [], []
    for i, own in enumerate(
        _one_each(fit_y0, count, "`fit_y0`") if _is_list(fit_y0) else [fit_y0] * count
    ):
        states = parse_states(own, names, "`fit_y0`")
        if np.unique(states).size < states.size:
            raise ValueError("`fit_y0` lists a state more than once.")
        indices += list(i * len(names) + states)
        labels += [f"y0{f'[{i}]' * record.listed}[{names[state]}]" for state in states]
    return np.array(indices, dtype=int), labels


def parse_unknowns(
    rhs: Any, p0: Any, bounds: Any, names: Any, fixed: Any, priors: Any, initial: Parameters
) -> Parameters:
    """The parameters of `rhs`, and then the `initial` values, which the dicts may name too."""
    labels = initial.names or ()
    (bounds, own_bounds), (fixed, own_fixed) = _apart(bounds, labels), _apart(fixed, labels)
    first = Parameters((), *np.empty((3, 0)))
    only_initial = labels and callable(rhs) and arguments_of(rhs, 2) == ({}, False)
    if not only_initial or (p0 is not None and np.size(p0)):
        first = parse_parameters(rhs, "`rhs`", p0, bounds, names, fixed, leading=2)
    lower, upper = parse_bounds(by_place(own_bounds, labels) if own_bounds else None, len(labels))
    lower, upper = np.maximum(lower, initial.lower), np.minimum(upper, initial.upper)
    if (outside := (initial.start < lower) | (initial.start > upper)).any():
        raise ValueError(f"`y0` is outside `bounds`, in {labels[outside.argmax()]}.")
    start = initial.start.copy()
    for label, value in own_fixed.items():
        i = labels.index(label)
        start[i] = lower[i] = upper[i] = real_array(value, f"`fixed[{label!r}]`").item()
    known = (*(first.names or ()), *labels)
    joined = np.r_[first.start, start], np.r_[first.lower, lower], np.r_[first.upper, upper]
    whole = Parameters(known, *joined, flags=first.flags)
    return whole if priors is None else replace(whole, priors=parse_priors(priors, known, whole))


def _apart(given: Any, labels: Sequence[str]) -> tuple[Any, dict[str, Any]]:
    """A dict without these keys, and with only them."""
    if not isinstance(given, Mapping):
        return given, {}
    rest = {name: value for name, value in given.items() if name not in labels}
    return rest, {name: value for name, value in given.items() if name in labels}


def parse_functions(
    rhs: Any, observe: Any, record: Record, p: Array, names: Sequence[str]
) -> tuple[Pointwise, Array | Pointwise]:
    """Each is called once, at the start."""
    t0, y0 = record.t0[0], record.y0[0]
    field = Pointwise.of(rhs, "`rhs`", t0, y0, p)
    if field.outputs != y0.size:
        raise ValueError(
            f"`rhs` returned {field.outputs} values; it must return one for each of the {y0.size} "
            "states in `y0`."
        )
    if not (finite := np.isfinite(field(record.t0, record.y0, p)).all(axis=1)).all():
        i = finite.argmin()
        raise ValueError(
            f"`rhs` is not finite at the start, where t = {record.t0[i]:g}, the state is "
            f"{record.y0[i]} and the parameters are {p}. Change `p0` or `y0`."
        )
    measured: Array | Pointwise
    if callable(observe):
        # The initial state may be where it is undefined, as a logarithm is at zero.
        inside = np.where(y0, y0, np.finfo(float).eps)
        measured = Pointwise.of(observe, "`observe`", record.times[0], inside, p)
        outputs = measured.outputs
    else:
        measured = _measured_states(observe, record.columns, names)
        outputs = measured.size
    if outputs != (columns := record.data.shape[1]):
        raise ValueError(
            f"`y` has {columns} column{'s' * (columns != 1)}, but `observe` gives {outputs}"
            f"{' by default, one for each state' * (observe is None)}. List the measured states in "
            "`observe`, in the order of the columns."
        )
    return field, measured


def _measured_states(observe: Any, columns: Sequence[str] | None, names: Sequence[str]) -> Array:
    """A table whose columns all name states says by itself what it measures."""
    listed = parse_states(range(len(names)) if observe is None else observe, names, "`observe`")
    if columns is None or not all(each in names and not each.isdigit() for each in columns):
        return listed
    labelled = parse_states(columns, names, "`y`")
    if observe is not None and not np.array_equal(listed, labelled):
        raise ValueError(
            f"`observe` lists {[names[i] for i in listed]}, but the columns of `y` are "
            f"{list(columns)}. Leave out `observe`, or choose the columns in its order."
        )
    return labelled


def parse_constraints(given: Any, x: Array) -> list[LinearConstraint | NonlinearConstraint]:
    """In two of SciPy's three forms. A matrix may leave out the columns of the initial values."""
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        given = [given] if given else []
    return [_constraint(one, f"constraints[{i}]", x.size) for i, one in enumerate(given)]


def _constraint(given: Any, label: str, size: int) -> LinearConstraint | NonlinearConstraint:
    if isinstance(given, NonlinearConstraint):
        return given
    if isinstance(given, LinearConstraint):
        matrix = to_dense(given.A)
        if matrix.shape[1] > size:
            raise ValueError(f"{label} has {matrix.shape[1]} columns, for {size} parameters.")
        matrix = np.pad(matrix, [(0, 0), (0, size - matrix.shape[1])])
        return LinearConstraint(matrix, given.lb, given.ub, given.keep_feasible)
    kind = str(given.get("type")).lower() if isinstance(given, Mapping) else None
    if kind not in ("eq", "ineq") or "fun" not in given:
        raise TypeError(
            f"{label} must be a NonlinearConstraint, a LinearConstraint, or a dict with a 'fun' "
            "and the 'type' 'eq' or 'ineq'."
        )
    args = tuple(args) if isinstance(args := given.get("args", ()), Iterable) else (args,)
    fun, jac = Residuals(given["fun"], args=args), given.get("jac")
    jacobian = Residuals(given["fun"], jac, args).jacobian if callable(jac) else "2-point"
    return NonlinearConstraint(fun, 0.0, 0.0 if kind == "eq" else np.inf, jacobian)
