"""The maps that spread finite differences: our own processes, or a map of the user's."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from math import ceil
from typing import Any

from scipy.optimize import OptimizeWarning

#: What pickle raises for a lambda, a local function, and an object such as a lock.
NOT_PICKLED = pickle.PicklingError, AttributeError, TypeError
#: Batches for each process, as in ``multiprocessing.Pool``: enough to even out their loads.
BATCHES = 4


class Processes:
    """A map over fresh processes. A fork would hang once JAX, or the like, has started threads."""

    def __init__(self, count: int) -> None:
        self._count = (os.cpu_count() or 1) if count == -1 else count
        self._default = multiprocessing.get_start_method(allow_none=True)
        served = "forkserver" in multiprocessing.get_all_start_methods()
        method = "forkserver" if served and self._default != "spawn" else "spawn"
        # Unlike a Pool, an executor reports a process that has died, and does not wait for it.
        self._executor = ProcessPoolExecutor(self._count, multiprocessing.get_context(method))
        self._usable = True

    def __call__(self, fun: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        points = list(points)
        if self._usable:
            size = max(1, ceil(len(points) / (BATCHES * self._count)))
            try:
                return list(self._executor.map(partial(_call, _sent(fun)), points, chunksize=size))
            except (BrokenExecutor, _NotLoaded) as error:
                self._usable = False
                message = (
                    "`workers` could not run the function in new processes, so it runs in this "
                    "one. Define it in a module that they can import, and start a script's work "
                    f"under `if __name__ == '__main__':`. The cause: {error}"
                )
                warnings.warn(message, OptimizeWarning, stacklevel=2)
        return list(map(fun, points))

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)
        # Starting any process settles the program's default method, which is the user's to choose.
        if self._default is None:
            multiprocessing.set_start_method(None, force=True)


class _NotLoaded(Exception):
    """A worker could not find the function, as when it was typed into a notebook."""


def _sent(fun: Callable[[Any], Any]) -> bytes:
    try:
        return pickle.dumps(fun)
    except NOT_PICKLED as error:
        raise TypeError(
            f"With a number of `workers`, the function and its arguments must pickle: {error}. "
            "Define it at the top of a module, or pass the `map` of a pool of threads."
        ) from None


def _call(sent: bytes, point: Any) -> Any:
    try:
        fun = pickle.loads(sent)
    except (AttributeError, ImportError) as error:
        raise _NotLoaded(str(error)) from None
    return fun(point)


def for_constraint(workers: Callable[..., Any]) -> Callable[..., Any]:
    """As in SciPy, a constraint need not pickle. The user's own map gets those that it can take."""
    return map if workers is map or isinstance(workers, Processes) else _WherePossible(workers)


class _WherePossible:
    def __init__(self, workers: Callable[..., Any]) -> None:
        self._workers = workers

    def __call__(self, fun: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        points = list(points)
        if self._workers is not map:
            try:
                return list(self._workers(fun, points))
            except NOT_PICKLED:  # If the fault is the function's own, it recurs below.
                self._workers = map
        return list(map(fun, points))
