"""A fit's parameters: names, start, bounds, fixed values and priors, given by place or by name."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from .._linalg.matrices import Array
from .._problem.arrays import real_array
from .._problem.variables import bounds_around, parse_bounds
from .names import REQUIRED, WithFlags, arguments_of, check_known, parse_names

#: SciPy's default for `bounds`. Where a signature has this very object, nothing needs checking.
UNBOUNDED = (-np.inf, np.inf)


@dataclass(frozen=True)
class Priors:
    """Each adds the residual weight (p[index] - mean) / sigma, after those of the data."""

    indices: Array
    means: Array
    sigmas: Array
    #: The standard deviation of the data's residuals, which is 1 if their noise is known.
    weight: float = 1.0

    @property
    def slopes(self) -> Array:
        return self.weight / self.sigmas

    def __call__(self, parameters: Array) -> Array:
        return (parameters[..., self.indices] - self.means) * self.slopes


@dataclass(frozen=True)
class Parameters:
    """A fixed parameter has equal bounds. `start` is within the bounds."""

    #: None stands for ``x[0]`` and so on.
    names: tuple[str, ...] | None
    start: Array
    lower: Array
    upper: Array
    priors: Priors | None = None
    #: The arguments among the model's that are no parameters: see `WithFlags`.
    flags: tuple[tuple[int, Any], ...] = ()
    #: If no start was given: `start` with the signature's defaults put in. Others may be tried.
    defaults: Array | None = None

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.lower, self.upper)

    def calling(self, model: Callable[..., Any]) -> Callable[..., Any]:
        """`model`, or its Jacobian, as a function that takes these parameters and no flags."""
        return WithFlags(model, self.flags) if self.flags else model


def parse_parameters(
    model: Callable[..., Any],
    label: str,
    p0: Any,
    bounds: Any,
    names: Any = None,
    fixed: Any = None,
    priors: Any = None,
    *,
    leading: int = 1,
    flags: bool = True,
) -> Parameters:
    """Those of ``model(*leading arguments, *parameters)``, which the caller names `label`.

    `names` overrides its signature. Without `flags`, every argument counts, as in SciPy.
    """
    if not callable(model):
        raise TypeError(f"{label} must be a callable, not {type(model).__name__}.")
    arguments, open_ended = arguments_of(model, leading)
    names = None if names is None else parse_names(names)
    fixed = {} if fixed is None else _by_name(fixed, "`fixed`", "value")
    p0 = labelled(p0, names or tuple(arguments), any_labels=open_ended and not arguments)
    if p0 is not None and not hasattr(p0, "keys"):
        p0 = real_array(p0, "`p0`").ravel()
    defaults = _without_flags(arguments, p0, names, bounds, fixed, priors) if flags else arguments
    known = list(names or defaults)

    by_name = p0 is not None and not isinstance(p0, np.ndarray)
    if by_name and open_ended and names is None:
        known = list(parse_names(known + [name for name in p0 if name not in known]))
    elif fixed and isinstance(p0, np.ndarray) and _is_for_the_rest(p0, known, defaults, fixed):
        p0, by_name = dict(zip([n for n in known if n not in fixed], p0, strict=True)), True
    elif isinstance(p0, np.ndarray) and p0.size not in (0, len(known)):
        known = known[: p0.size] + [f"p[{i}]" for i in range(len(known), p0.size)]
        known = known if names is None else list(parse_names(names, p0.size))
    if not (known or isinstance(p0, np.ndarray)):
        raise ValueError(f"Unable to determine number of fit parameters from {label}; give `p0`.")

    bounds = bounds if bounds is UNBOUNDED else by_place(bounds, known)
    start = p0 if isinstance(p0, np.ndarray) else _named_start(p0, known, defaults, bounds)
    if not (start.size and np.isfinite(start).all()):
        raise ValueError(f"`p0` must hold a finite number for each parameter, not {p0!r}.")
    if fixed:
        start, bounds = _with_fixed(fixed, known, start, bounds)
    parameters = parameters_at(start, bounds, tuple(known), "p0", known if by_name else None)
    # A model that takes *parameters needs a `p0` to count them, and ones are the default start.
    if p0 is None or (open_ended and not arguments and not by_name and np.all(p0 == 1)):
        parameters = replace(parameters, defaults=_with_defaults(parameters, defaults))
    if priors is not None:
        parameters = replace(parameters, priors=parse_priors(priors, known, parameters))
    if defaults is not arguments:
        parameters = replace(parameters, flags=_skipped(arguments, defaults, len(known), leading))
    return parameters


def parse_variables(x0: Any, bounds: Any, names: Any) -> Parameters:
    """Those of `least_squares`, which have no signature to name them."""
    if names is not None:
        names = parse_names(names)
        if isinstance(x0 := labelled(x0, names), dict):
            check_known(x0, names, "`x0`")
            x0 = [x0[name] for name in names if name in x0]
    start = np.atleast_1d(real_array(x0, "`x0`"))
    if start.ndim != 1 or not start.size:
        raise ValueError(f"`x0` must be a non-empty 1-D array, not of shape {start.shape}.")
    if not (finite := np.isfinite(start)).all():
        i = int(np.argmin(finite))
        raise ValueError(f"`x0` must be finite, but x0[{i}] is {start[i]}.")
    if names is not None:
        bounds = by_place(bounds, parse_names(names, start.size))
    elif isinstance(bounds, dict):
        raise ValueError("A dict as `bounds` needs `names`, one for each variable.")
    return parameters_at(start, bounds, names, "x0")


def parameters_at(
    start: Array,
    bounds: Any,
    names: tuple[str, ...] | None,
    label: str,
    keys: list[str] | None = None,
) -> Parameters:
    """From a checked start, which the caller names `label`, and bounds by place."""
    if bounds is UNBOUNDED:
        upper = start + np.inf
        return Parameters(names, start, -upper, upper)
    lower, upper = bounds_around(bounds, start, label, keys)
    return Parameters(names, np.minimum(np.maximum(start, lower), upper), lower, upper)


def labelled(given: Any, known: Sequence[str], any_labels: bool = False) -> Any:
    """A pandas Series as a dict, if its labels name parameters, and otherwise as its values."""
    if not hasattr(given, "iloc"):
        return given
    if given.ndim == 1 and any_labels and all(isinstance(each, str) for each in given.index):
        return dict(given.items())
    if given.ndim == 2 and any(each in known for each in given.columns):
        given = given.T
    if not any(each in known for each in given.index):
        return given.to_numpy()
    if not given.index.is_unique:
        raise ValueError(f"The labels {list(given.index)} name a parameter more than once.")
    return dict(zip(given.index, given.to_numpy(), strict=True))


def by_place(bounds: Any, known: Sequence[str]) -> Any:
    """Bounds that go by name, as a dict or with pandas' labels, in the order of `known`."""
    bounds = labelled(bounds, known)
    if isinstance(bounds, Mapping):
        return _named_bounds(bounds, known)
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        return _side(bounds[0], known, -np.inf), _side(bounds[1], known, np.inf)
    return bounds


def parse_priors(given: Any, known: Sequence[str], parameters: Parameters) -> Priors | None:
    given = _by_name(given, "`priors`", "(mean, sigma)")
    check_known(given, known, "`priors`")
    rows = []
    for name, pair in given.items():
        values, i = real_array(pair, f"`priors[{name!r}]`"), known.index(name)
        if values.shape != (2,) or not (np.isfinite(values).all() and values[1] > 0):
            raise ValueError(
                f"`priors[{name!r}]` must be (mean, sigma) with sigma above zero, not {pair!r}. "
                "For an exact value, use `fixed`."
            )
        if parameters.lower[i] == parameters.upper[i]:
            raise ValueError(f"`priors` names {name!r}, which is fixed; leave out one of the two.")
        rows.append((i, *values))
    if not rows:
        return None
    indices, means, sigmas = np.transpose(sorted(rows))
    return Priors(indices.astype(int), means, sigmas)


def _by_name(given: Any, label: str, entry: str) -> Mapping[str, Any]:
    if not hasattr(given, "items"):
        raise TypeError(f"{label} must be a dict {{name: {entry}}}, not {type(given).__name__}.")
    return dict(given.items())


def _without_flags(
    arguments: dict[str, Any], p0: Any, names: Any, bounds: Any, *others: Any
) -> dict[str, Any]:
    """A default that is a bool, a string or None marks a flag, unless `p0` gives it a value.

    Bounds on an argument, or its name in one of the `others`, also show it to be a parameter.
    """
    flags = {name for name, value in arguments.items() if isinstance(value, bool | str | None)}
    if not flags:
        return arguments
    by_order = p0 if isinstance(p0, np.ndarray) else names
    if by_order is None:
        flags -= set(p0 or ())
        if hasattr(bounds, "keys"):
            others += (bounds,)
        elif _has_limits_for(len(arguments), bounds):
            return arguments
    elif len(by_order) <= len(arguments) - len(flags):  # A number may well be meant for a None.
        flags = {name for name in flags if arguments[name] is not None}
    else:
        return arguments
    flags = flags.difference(*(each.keys() for each in others if hasattr(each, "keys")))
    return {name: value for name, value in arguments.items() if name not in flags}


def _has_limits_for(count: int, bounds: Any) -> bool:
    sides = (bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    return count > 1 and np.iterable(sides) and any(np.size(side) == count for side in sides)


def _skipped(
    arguments: dict[str, Any], kept: dict[str, Any], count: int, leading: int
) -> tuple[tuple[int, Any], ...]:
    """The places and values of the flags that come before the last of `count` parameters."""
    skipped: list[tuple[int, Any]] = []
    for place, (name, value) in enumerate(arguments.items()):
        if name not in kept and place - len(skipped) < count:
            skipped.append((leading + place, value))
    return tuple(skipped)


def _is_for_the_rest(
    start: Array, known: list[str], defaults: dict[str, Any], fixed: Mapping[str, Any]
) -> bool:
    """Whether a start is too short for all the parameters, and suits those that are not fixed."""
    left_out = known[start.size :]
    short = any(name in fixed or defaults.get(name, REQUIRED) is REQUIRED for name in left_out)
    return short and start.size == sum(name not in fixed for name in known)


def _named_start(p0: Any, known: list[str], defaults: dict[str, Any], bounds: Any) -> Array:
    start = default_start(*parse_bounds(None if bounds is UNBOUNDED else bounds, len(known)))
    if p0 is not None:
        check_known(p0, known, "`p0`")
        for i, name in enumerate(known):
            if name in p0 or isinstance(defaults.get(name), Real):
                start[i] = _one_number(p0.get(name, defaults.get(name)), f"`p0[{name!r}]`")
    return start


def _with_defaults(parameters: Parameters, defaults: dict[str, Any]) -> Array:
    start = parameters.start.copy()
    for i, name in enumerate(parameters.names or ()):
        value = defaults.get(name, REQUIRED)
        if value is not REQUIRED and isinstance(value, Real) and np.isfinite(float(value)):
            start[i] = min(max(value, parameters.lower[i]), parameters.upper[i])
    return start


def _with_fixed(
    fixed: Mapping[str, Any], known: list[str], start: Array, bounds: Any
) -> tuple[Array, Bounds]:
    check_known(fixed, known, "`fixed`")
    start, (lower, upper) = start.copy(), parse_bounds(bounds, start.size)
    for name, given in fixed.items():
        i, value = known.index(name), _one_number(given, f"`fixed[{name!r}]`")
        if isinstance(given, bool) or not (np.isfinite(value) and lower[i] <= value <= upper[i]):
            raise ValueError(
                f"`fixed[{name!r}]` must be the value to hold it at, finite and within its bounds "
                f"[{lower[i]}, {upper[i]}], not {given!r}."
            )
        start[i] = lower[i] = upper[i] = value
    return start, Bounds(lower, upper)


def _side(given: Any, known: Sequence[str], default: float) -> Any:
    given = labelled(given, known)
    if not isinstance(given, dict):
        return given
    check_known(given, known, "`bounds`")
    return [given.get(name, default) for name in known]


def _named_bounds(given: Mapping[str, Any], known: Sequence[str]) -> Bounds:
    check_known(given, known, "`bounds`")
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


def default_start(lower: Array, upper: Array) -> Array:
    """SciPy's: the middle of two bounds, one inside a single bound, and otherwise 1."""
    below, above = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(below, lower, 0.0), np.where(above, upper, 0.0)
    one_side = np.where(below, low + 1, np.where(above, high - 1, 1.0))
    return np.where(below & above, (low + high) / 2, one_side)
