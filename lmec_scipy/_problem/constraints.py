"""SciPy's three spellings of a constraint, each as lower <= c(x) <= upper."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .calls import Call
from .functions import Differencing, Function, LinearFunction
from .maps import for_constraint
from .variables import Variables


@dataclass
class Constraint:
    """The limits are as given: only the first values tell how many rows they must cover."""

    function: Function | LinearFunction
    lower: Any
    upper: Any
    keep_feasible: Any = False
    hess: Call | None = None
    #: Whether the limits are ours, as a dict's are, and need no check.
    checked: bool = False


def parse_constraints(
    given: Any, variables: Variables, differencing: Differencing
) -> list[Constraint]:
    if given is None:
        return []
    if isinstance(given, Mapping) and not given:
        return []
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        return [_parse(given, "the constraint", variables, differencing)]
    return [
        _parse(one, f"constraints[{i}]", variables, differencing) for i, one in enumerate(given)
    ]


def _parse(given: Any, name: str, variables: Variables, differencing: Differencing) -> Constraint:
    differencing = replace(
        differencing, sparsity=None, workers=for_constraint(differencing.workers)
    )
    if isinstance(given, LinearConstraint):
        linear = LinearFunction(name, given.A, variables)
        return Constraint(linear, given.lb, given.ub, given.keep_feasible)
    if isinstance(given, NonlinearConstraint):
        differencing = replace(differencing, sparsity=given.finite_diff_jac_sparsity)
        if given.finite_diff_rel_step is not None:
            step = given.finite_diff_rel_step
            differencing = replace(differencing, relative_step=step, absolute_step=None)
        function = Function(name, given.fun, given.jac, (), variables, differencing)
        hess = Call(given.hess, (), variables) if callable(given.hess) else None
        return Constraint(function, given.lb, given.ub, given.keep_feasible, hess)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"`constraints`: {name} is a {type(given).__name__}; it must be a NonlinearConstraint, "
            "a LinearConstraint or a dict with 'type' and 'fun'."
        )
    kind = given.get("type")
    if not isinstance(kind, str) or kind.lower() not in ("eq", "ineq"):
        raise ValueError(f"The 'type' of {name} must be 'eq' or 'ineq', not {kind!r}.")
    if "fun" not in given:
        raise ValueError(f"The dict of {name} has no 'fun'; give it the function to constrain.")
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, Iterable) else (args,)
    function = Function(name, given["fun"], given.get("jac"), args, variables, differencing)
    return Constraint(function, 0.0, 0.0 if kind.lower() == "eq" else np.inf, checked=True)
