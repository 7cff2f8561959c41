"""SciPy's forms of a callback, as observers of a run."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from .._problem.calls import signature_of
from .._problem.problem import UserProblem
from .._solver.progress import Iterate
from .driver import Observer


def observer_for(
    callback: Callable[..., Any] | None,
    state_of: Callable[[UserProblem, Iterate], Any],
    trust_constr: bool,
) -> Observer | None:
    """Call ``callback(intermediate_result)`` or ``callback(xk)``; StopIteration ends the run.

    ``callback(xk, state)`` is trust-constr's form, and any true answer from it ends the run too.
    With `trust_constr`, so does one from ``callback(intermediate_result)``, and a second parameter
    gets the state even if it is optional.
    """
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"`callback` must be a callable, not {type(callback).__name__}.")
    signature = signature_of(callback) or inspect.signature(lambda xk: None)
    named = set(signature.parameters) == {"intermediate_result"}
    with_state = _takes_state(signature, trust_constr)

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
        return (trust_constr or not named) and _is_true(answer)

    return observe


def _takes_state(signature: inspect.Signature, even_if_optional: bool) -> bool:
    """A default other than None binds something of the user's, as in ``lambda xk, log=log``."""
    positional = [
        each
        for each in signature.parameters.values()
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
    ]
    if len(positional) < 2:
        return False
    second = positional[1]
    optional = second.default is None or second.name == "state"
    return second.default is second.empty or (even_if_optional and optional)


def _is_true(answer: Any) -> bool:
    try:
        return bool(answer)
    except (TypeError, ValueError):  # An array of several numbers is no answer.
        return False
