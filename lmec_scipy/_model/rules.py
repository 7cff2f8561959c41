"""A fit's constraints, for many sets of parameters at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from .._linalg.matrices import Array, to_dense
from .._problem.constraints import parse_constraints
from .._problem.functions import Differencing
from .._problem.rows import Rows
from .._problem.variables import Variables
from .parameters import Parameters
from .stacked import Stacked


@dataclass(frozen=True)
class Rules:
    """lower <= c(p) <= upper, with the rows of all the constraints in one stack."""

    #: A matrix for each linear constraint, and a function for each other.
    parts: tuple[Array | Stacked, ...]
    lower: Array
    upper: Array

    @property
    def linear(self) -> bool:
        return not any(isinstance(part, Stacked) for part in self.parts)

    def __call__(self, parameters: Array) -> Array:
        """A column of values for each column of `parameters`."""
        return np.concatenate(
            [p(parameters).T if isinstance(p, Stacked) else p @ parameters for p in self.parts]
        )

    def jacobian(self, parameters: Array, free: Array, steps: Array) -> Array:
        """Of shape (rows, free parameters, sets), by forward `steps` for a function."""
        blocks = []
        for part in self.parts:
            if isinstance(part, Stacked):
                base = part(parameters).copy()
                columns = [
                    part(moved(parameters, j, step)) - base
                    for j, step in zip(free, steps, strict=True)
                ]
                blocks.append(np.transpose(columns, (2, 0, 1)) / steps)
            else:
                blocks.append(np.broadcast_to(part[:, free, None], (len(part), *steps.shape)))
        return np.concatenate(blocks)


def moved(parameters: Array, index: Any, steps: Array) -> Array:
    parameters = parameters.copy()
    parameters[index] += steps
    return parameters


def rules_of(constraints: Any, parameters: Parameters) -> Rules | None:
    """None if there are no constraints. They are checked at the start, as a single fit would."""
    start, unbounded = parameters.start, np.full(parameters.start.size, np.inf)
    variables = Variables.checked(start, -unbounded, unbounded)
    if not (parsed := parse_constraints(constraints, variables, Differencing())):
        return None
    blocks = [each.function.values(start) for each in parsed]
    rows = Rows(parsed, blocks)
    parts: list[Array | Stacked] = []
    single = isinstance(constraints, Mapping) or not isinstance(constraints, Iterable)
    for given, block in zip([constraints] if single else constraints, blocks, strict=True):
        if isinstance(given, LinearConstraint):
            parts.append(np.array(to_dense(given.A), float))
            continue
        fun, args = (
            (given["fun"], given.get("args", ())) if isinstance(given, Mapping) else (given.fun, ())
        )
        call = _Rule(fun, tuple(args) if isinstance(args, Iterable) else (args,))
        parts.append(
            Stacked(call, call, block.shape).probed(start, parameters.lower, parameters.upper)
        )
    return Rules(tuple(parts), rows.lower, rows.upper)


@dataclass(frozen=True)
class _Rule:
    """For many sets, ``p[0]`` is a row of values, and so is each entry of the answer."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, parameters: Array) -> Array:
        return np.reshape(self.fun(parameters, *self.args), (-1, *parameters.shape[1:])).T
