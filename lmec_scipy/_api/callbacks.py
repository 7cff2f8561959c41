"""SciPy's forms of a callback, as observers of a run."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.problem import UserProblem
from .._solver.progress import Iterate
from .driver import Observer


def observer_for(
    callback: Callable[..., Any] | None,
    state_of: Callable[[UserProblem, Iterate], Any],
    trust_constr: bool,
) -> Observer | None:
    """Call ``callback(intermediate_result)`` or ``callback(xk)``; StopIteration ends the run.

    `trust_constr` adds that method's conventions: ``callback(xk, state)``, and stopping when a
    callback that is given the state returns True.
    """
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"`callback` must be a callable, not {type(callback).__name__}.")
    try:
        signature = inspect.signature(callback)
    except (TypeError, ValueError):
        signature = inspect.signature(lambda xk: None)
    named = set(signature.parameters) == {"intermediate_result"}
    with_state = trust_constr and _takes_state(signature)

    def observe(problem: UserProblem, iterate: Iterate) -> bool:
        x = problem.variables.expand(iterate.point.x)
        try:
            if named:
                answer = callback(intermediate_result=state_of(problem, iterate))
            elif with_state:
                answer = callback(x, state_of(problem, iterate))
            else:
                callback(x)
                return False
        except StopIteration:
            return True
        return trust_constr and isinstance(answer, bool | np.bool_) and bool(answer)

    return observe


def _takes_state(signature: inspect.Signature) -> bool:
    try:
        signature.bind(None)
    except TypeError:
        return True
    return list(signature.parameters)[1:2] == ["state"]
