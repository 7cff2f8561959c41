"""The arguments of a call, with each call of the model's functions counted."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any

from .._problem.objective import SumOfSquares
from .minimize import listed

#: The arguments that are one function of the model, and those that are a list of them.
FUNCTIONS = (
    *("fun", "f", "func", "jac", "hess", "hessp"),
    *("fprime", "f_eqcons", "f_ieqcons", "fprime_eqcons", "fprime_ieqcons"),
)
FUNCTION_LISTS = "eqcons", "ieqcons"


class Watched:
    """Counts the calls. Workers can unpickle it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Under this name its signature shows through, where `curve_fit` reads the parameters.
        self.__wrapped__, self.calls = function, 0

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        self.calls += 1
        return self.__wrapped__(*args, **kwargs)


def watched_arguments(arguments: dict[str, Any]) -> tuple[dict[str, Any], list[Watched]]:
    """The arguments with all of the model's functions watched, and those functions."""
    functions: list[Watched] = []

    def watched(given: Any) -> Any:
        if not callable(given):
            return given
        functions.append(Watched(given))
        return functions[-1]

    def constraint(given: Any) -> Any:
        twin = dict(given) if isinstance(given, Mapping) else copy.copy(given)
        fields = twin if isinstance(twin, dict) else getattr(twin, "__dict__", {})
        fields.update({name: watched(fields[name]) for name in FUNCTIONS if name in fields})
        return twin

    new = {name: watched(arguments[name]) for name in FUNCTIONS if name in arguments}
    if isinstance(fun := arguments.get("fun"), SumOfSquares):
        new["fun"] = SumOfSquares(watched(fun.residuals), watched(fun.jac))
        if arguments.get("jac") == fun.gradient:
            new["jac"] = new["fun"].gradient
    for name in set(FUNCTION_LISTS) & set(arguments):
        new[name] = [watched(each) for each in arguments[name]]
    if "constraints" in arguments:
        new["constraints"] = [constraint(each) for each in listed(arguments["constraints"])]
    return arguments | new, functions
