"""The map that evaluates finite differences."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    if callable(workers):
        yield workers
    elif workers in (None, 1):
        yield map
    else:
        with multiprocessing.Pool(None if workers == -1 else workers) as pool:
            yield pool.map
