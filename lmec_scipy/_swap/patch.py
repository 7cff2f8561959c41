"""`patch_scipy`: put routers in the place of SciPy's functions, and take them out again.

A router asks the latest swap in force to answer a call, and with none it calls SciPy. So one that
a program has kept, where no undoing can reach it, is harmless.
"""

from __future__ import annotations

import functools
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import scipy.optimize

from .stand_ins import STAND_INS, Request, method_named

#: They run the local method that their caller chose. Any other call from within SciPy is a part of
#: another method, such as COBYLA's projection of its start.
GLOBAL_OPTIMISERS = "basinhopping", "dual_annealing", "shgo"

#: The swaps in force, the latest last, and each replaced function with its router.
_swaps: list[Swap] = []
_routers: list[tuple[Any, Any]] = []


def patch_scipy() -> Swap:
    """Run SciPy's constrained and least-squares calls here, with no edit of the code making them.

    It acts at once on ``minimize`` with SLSQP or trust-constr, ``fmin_slsqp``, ``least_squares``
    and ``curve_fit``: in ``scipy.optimize``, and in every module that has imported them by name.
    Each call returns the status codes and fields of the method that it named. Other methods are
    untouched. The swap holds for all threads, and swaps may nest.

    Returns
    -------
    context manager
        The end of its ``with`` block restores SciPy, and so does its ``undo()``.

    Examples
    --------
    >>> import scipy.optimize
    >>> from lmec_scipy import patch_scipy
    >>> def library():
    ...     line = {"type": "eq", "fun": lambda x: x[0] + x[1] - 2}
    ...     return scipy.optimize.minimize(lambda x: x @ x, [3, 0], constraints=line)
    >>> with patch_scipy():
    ...     result = library()
    >>> result.x.round(6), result.status, "history" in result
    (array([1., 1.]), 0, True)
    >>> "history" in library()
    False
    """
    return Swap(Request.by_lmec)


class Swap:
    """From its making until it is undone, `answer` gets the calls."""

    def __init__(self, answer: Callable[[Request], Any]) -> None:
        self.answer = answer
        if not _swaps:
            originals = {name: getattr(scipy.optimize, name) for name in STAND_INS}
            _routers[:] = [(each, _router(name, each)) for name, each in originals.items()]
            _rebind(_routers)
        _swaps.append(self)

    def undo(self) -> None:
        """End this swap. SciPy is restored when no other is in force."""
        if self in _swaps:
            _swaps.remove(self)
            if not _swaps:
                _rebind([(router, original) for original, router in _routers])
                _routers.clear()

    def __enter__(self) -> Swap:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def __repr__(self) -> str:
        return f"<lmec_scipy in SciPy's place: {'in force' if self in _swaps else 'undone'}>"


def _router(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(STAND_INS[name])

    @functools.wraps(original)
    def route(*args: Any, **kwargs: Any) -> Any:
        latest, caller = _swaps[-1:], sys._getframe().f_back
        if latest and not (caller and _is_scipys_own(caller.f_globals.get("__name__"))):
            arguments = _by_name(signature, args, kwargs)
            if arguments and (method := method_named(name, arguments)):
                return latest[0].answer(Request(name, method, arguments, original))
        return original(*args, **kwargs)

    return route


def _by_name(signature: inspect.Signature, args: Any, kwargs: Any) -> dict[str, Any] | None:
    """None for a call that does not fit, which SciPy refuses in its own words."""
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return None
    return dict(zip(signature.parameters, args, strict=False), **kwargs)


def _is_scipys_own(module: Any) -> bool:
    if not str(module).startswith("scipy."):
        return False
    return all(getattr(scipy.optimize, name).__module__ != module for name in GLOBAL_OPTIMISERS)


def _rebind(pairs: list[tuple[Any, Any]]) -> None:
    """In every module, give each name of a pair's first function to its second."""
    replacements = {id(old): new for old, new in pairs}
    for module in list(sys.modules.values()):
        if issubclass(type(module), ModuleType):
            # Ordinary access would make a lazy module load.
            names = object.__getattribute__(module, "__dict__")
            for name, value in list(names.items()):
                if id(value) in replacements:
                    names[name] = replacements[id(value)]
