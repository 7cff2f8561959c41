"""The option `starts`: a run from each of many points, and the best of them.

The first start runs here, as it would without the option. The others go through a batch if there
is one, and what that leaves unsolved goes to the workers, or runs here in turn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil
from time import monotonic
from typing import Any, Protocol

import numpy as np

from .._linalg.matrices import Array
from .minima import End, best_of, distinct
from .options import Options
from .report import is_live
from .workers import mapper

#: Workers get the starts in a few rounds, so that Ctrl-C and `max_time` keep what is done.
ROUNDS, LEAST_ROUND = 4, 16


class Runs(Protocol):
    """One problem, to be solved from any start. Workers can unpickle it."""

    def solve(self, start: Array, options: Options) -> Any:
        """A result. A ``KeyboardInterrupt`` may carry one too."""

    def end_of(self, result: Any, start: Array) -> End: ...

    def with_fields(self, result: Any, fields: dict[str, Any]) -> Any: ...


#: Solves many starts at once: the ends that it reached, and the starts that it left.
Batch = Callable[[Array], tuple[list[End], Array]]


def best_from(
    runs: Runs, starts: Array, options: Options, watched: bool, batch: Batch | None = None
) -> Any:
    """The best result, with its `minima`. If a callback has `watched`, every run is made here."""
    search = _Search(runs, starts, options)
    try:
        search.run_here(starts[0])
        rest = starts[1:]
        watched = watched or is_live(options)
        if batch is not None and not watched and len(rest) and search.going:
            with suppress(Exception):  # The runs in turn will meet the same fault, if it is one.
                ends, rest = batch(rest)
                search.add(ends)
        if watched or options.workers in (None, 1):
            for start in rest:
                if search.going:
                    search.run_here(start)
        else:
            search.run_on_workers(rest)
        return search.result()
    except KeyboardInterrupt as stop:
        vars(stop).update(result=search.result_so_far())
        raise


class _Search:
    def __init__(self, runs: Runs, starts: Array, options: Options) -> None:
        self._runs, self._spread, self._workers = runs, np.ptp(starts, axis=0), options.workers
        self._options = replace(options, starts=None, warm_start=None, workers=None)
        self._deadline = monotonic() + options.max_time
        self._ctol = options.tolerances.ctol
        self._ends: list[End] = []
        self._tried, self._stopped = 0, False
        #: The best of the runs that were made here, with its result; and the first error.
        self._held: tuple[End, Any] | None = None
        self._error: Exception | None = None

    @property
    def going(self) -> bool:
        return not self._stopped and monotonic() < self._deadline

    def add(self, ends: list[Any]) -> None:
        """None stands for a start that gave no result."""
        self._tried += len(ends)
        self._ends += [end for end in ends if end is not None]

    def run_here(self, start: Array) -> None:
        """A model may fail in any way at a start that its author never tried."""
        try:
            with np.errstate(all="ignore" if self._tried else None):
                result = self._runs.solve(start, self._in_time())
        except KeyboardInterrupt as stop:
            if (result := getattr(stop, "result", None)) is not None:
                self._hold(result, start)
            raise
        except Exception as error:
            self._error = self._error or error
            self.add([None])
        else:
            self._hold(result, start)

    def run_on_workers(self, starts: Array) -> None:
        with mapper(self._workers) as workers:
            for some in _rounds(starts):
                if self.going:
                    self.add(list(workers(partial(_end_from, self._runs, self._in_time()), some)))

    def result(self) -> Any:
        if not self._ends:
            assert self._error is not None
            raise self._error
        best = best_of(self._ends, self._ctol)
        if self._held is not None and self._held[0] is best:
            return self._with_minima(self._held[1])
        # A minimum is confirmed in a step or so. A failure is repeated, to say how it failed.
        start = best.start if self.going and not best.converged else best.x
        with np.errstate(all="ignore"):
            result = self._runs.solve(start, self._options if best.converged else self._in_time())
        return self._with_minima(result)

    def result_so_far(self) -> Any:
        self._deadline = monotonic()
        if self._ends:
            with suppress(KeyboardInterrupt):
                return self.result()
        return None if self._held is None else self._with_minima(self._held[1])

    def _hold(self, result: Any, start: Array) -> None:
        end = self._runs.end_of(result, start)
        self.add([end])
        self._stopped = end.stopped
        if self._held is None or best_of([self._held[0], end], self._ctol) is end:
            self._held = end, result

    def _in_time(self) -> Options:
        return replace(self._options, max_time=max(self._deadline - monotonic(), 0.0))

    def _with_minima(self, result: Any) -> Any:
        fields = {"minima": distinct(self._ends, self._spread), "starts": self._tried}
        return self._runs.with_fields(result, fields)


def _rounds(starts: Array) -> Iterator[Array]:
    size = max(ceil(len(starts) / ROUNDS), LEAST_ROUND)
    return (starts[first : first + size] for first in range(0, len(starts), size))


def _end_from(runs: Runs, options: Options, start: Array) -> End | None:
    try:
        with np.errstate(all="ignore"):
            return runs.end_of(runs.solve(start, options), start)
    except Exception:
        return None
