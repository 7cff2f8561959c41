"""The map that evaluates finite differences."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from .._problem.maps import Processes


@contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    if callable(workers):
        yield workers
    elif workers in (None, 1):
        yield map
    else:
        with closing(Processes(workers)) as processes:
            yield processes
