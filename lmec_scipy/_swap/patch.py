"""`patch_scipy`: put routers in the place of SciPy's functions, and take them out again.

A router asks the latest swap in force to answer a call, and with none it calls SciPy. So one that
a program has kept, where no undoing can reach it, is harmless.
"""

from __future__ import annotations

import functools
import inspect
import os
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import scipy.optimize

from .caller import from_callers_line
from .request import STAND_INS, Request

#: They run the local method that their caller chose. Any other call from within SciPy is a part of
#: another method, such as COBYLA's projection of its start.
GLOBAL_OPTIMISERS = "basinhopping", "dual_annealing", "shgo"

#: The swaps in force, the latest last, and the routers that stand in SciPy's place.
_swaps: list[Swap] = []
_routers: dict[str, Router] = {}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child must not inherit the lock from a thread that it does not have.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def patch_scipy() -> Swap:
    """Run SciPy's constrained and least-squares calls here, with no edit of the code making them.

    It acts at once on ``minimize`` with SLSQP or trust-constr, ``fmin_slsqp``, ``least_squares``
    and ``curve_fit``: in ``scipy.optimize``, and in every module that has imported them by name.
    Each call takes the arguments, and gives the fields, codes, errors and warnings, of the method
    that it named. Other methods are untouched. The swap holds for all threads, and swaps may nest.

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
    return Swap(Request.answer)


class Swap:
    """From its making until it is undone, `answer` gets the calls of the `functions`."""

    def __init__(
        self, answer: Callable[[Request], Any], functions: Iterable[str] = STAND_INS
    ) -> None:
        self.answer = answer
        with _lock:
            new = {name: Router(name) for name in functions if name not in _routers}
            _rebind([(router.__wrapped__, router) for router in new.values()])
            vars(scipy.optimize).update(new)
            _routers.update(new)
            _swaps.append(self)

    def undo(self) -> None:
        """End this swap. SciPy is restored when no other is in force."""
        with _lock:
            if self in _swaps:
                _swaps.remove(self)
                if not _swaps:
                    _rebind([(router, router.__wrapped__) for router in _routers.values()])
                    _routers.clear()

    def __enter__(self) -> Swap:
        return self

    def __exit__(self, *_: object) -> None:
        self.undo()

    def __repr__(self) -> str:
        return f"<lmec_scipy in SciPy's place: {'in force' if self in _swaps else 'undone'}>"


class Router:
    """Stands for ``scipy.optimize.<name>``, with its signature and its documentation."""

    __wrapped__: Callable[..., Any]

    def __init__(self, name: str) -> None:
        original = getattr(scipy.optimize, name)
        if isinstance(original, Router):  # Kept from an earlier swap, and put back by a mock.
            original = original.__wrapped__
        functools.update_wrapper(self, original)
        self._name, self.__signature__ = name, inspect.signature(original)
        parameters = self.__signature__.parameters.values()
        self._positions = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        self._global = {getattr(scipy.optimize, each).__module__ for each in GLOBAL_OPTIMISERS}

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        latest, caller = _swaps[-1:], sys._getframe().f_back
        module = str(caller and caller.f_globals.get("__name__"))
        arguments = dict(zip(self._positions, args, strict=False), **kwargs)
        fits = len(arguments) == len(args) + len(kwargs)
        if latest and fits and (not module.startswith("scipy.") or module in self._global):
            return latest[0].answer(Request(self._name, arguments, self.__wrapped__))
        return from_callers_line(self.__wrapped__, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        """Such as ``__code__`` and ``__defaults__``, from which wrappers choose their keywords."""
        return getattr(vars(self).get("__wrapped__"), name)

    def __reduce__(self) -> tuple[Any, ...]:
        """It loads as whatever has its name then, so the pickle needs SciPy alone."""
        return pkgutil.resolve_name, (f"scipy.optimize:{self._name}",)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


def _rebind(pairs: list[tuple[Any, Any]]) -> None:
    """In every module, give each name of a pair's first function to its second.

    The module that defines a function keeps it, since pickle looks for it there.
    """
    replacements = {id(old): new for old, new in pairs}
    for name, module in sys.modules.copy().items() if pairs else ():
        if issubclass(type(module), ModuleType):
            # Ordinary access would make a lazy module load.
            names = object.__getattribute__(module, "__dict__")
            if replacements.keys().isdisjoint(map(id, names.values())):
                continue
            for key, value in names.copy().items():
                if id(value) in replacements and value.__module__ != name:
                    names[key] = replacements[id(value)]
