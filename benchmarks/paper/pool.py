"""Shares the experiments' runs among processes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

from ..machine import single_threaded
from ..problems.problem import Problem
from ..report import progress
from ..solvers import Solver
from .referee import Record, Rules, referee

PROCESSES = 2
#: A run that may take more seconds than this starts first, and the rest go on beside it.
LONG_RUN = 200
#: Progress is shown about this many times in an experiment.
PROGRESS_LINES = 20


@dataclass(frozen=True)
class Job:
    """A run that can be sent to another process. A problem cannot be, so it is built there."""

    solver: Solver
    build: Callable[[], Problem]
    rules: Rules

    def __call__(self) -> Record:
        return referee(self.solver, self.build(), self.rules)


def records_of(
    experiments: Mapping[str, Mapping[Any, Job]], processes: int
) -> Iterator[dict[Any, Record]]:
    """Yield each experiment's records, under its jobs' keys, as soon as it has them all."""
    queue = [(name, key, job) for name, jobs in experiments.items() for key, job in jobs.items()]
    queue.sort(key=lambda entry: entry[2].rules.seconds <= LONG_RUN)
    with single_threaded() as context:
        pool = ProcessPoolExecutor(processes, context)
        try:
            futures = {(name, key): pool.submit(job) for name, key, job in queue}
            for name, jobs in experiments.items():
                _wait(name, {futures[name, key]: job for key, job in jobs.items()})
                yield {key: futures[name, key].result() for key in jobs}
        finally:
            pool.shutdown(cancel_futures=True)


def _wait(name: str, jobs: Mapping[Future[Record], Job]) -> None:
    total = len(jobs)
    progress(f"{name}: 0 of {total} runs", passing=True)
    for done, future in enumerate(as_completed(jobs), 1):
        latest = f"{jobs[future].solver.name}: {future.result().ending}"
        if done % max(1, total // PROGRESS_LINES) == 0 or done == total:
            progress(f"{name}: {done} of {total} runs ({latest})", passing=done < total)
