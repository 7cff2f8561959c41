"""Times a solver in a process of its own, with one thread and a time limit."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from multiprocessing.connection import Connection
from time import perf_counter

import numpy as np

from ..machine import peak_memory, single_threaded
from ..problems.problem import Problem
from ..solvers import Solver
from ..solvers.request import Request

ITERATIONS = 1000
#: A short run is repeated, up to this often and within this time, and the least time is kept.
REPEATS, REPEAT_SECONDS = 5, 0.3
TIMED_OUT, CRASHED = "timed out", "crashed"


@dataclass(frozen=True)
class Timing:
    """A run that ended by itself, with the problem's own measures of its answer."""

    seconds: float
    #: In bytes, with the interpreter and the problem.
    memory: float
    variables: int
    cost: float
    violation: float
    stationarity: float


def time_apart(
    solver: Solver, build: Callable[[], Sequence[Problem]], limit: float
) -> list[Timing] | str:
    """Solve the problems in one new process, or say why not. Only solving counts as time."""
    with single_threaded() as context:
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(solver, build, sender))
        process.start()
    sender.close()
    try:
        timings = []
        for _ in range(receiver.recv()):
            receiver.recv()  # the solve begins
            if not receiver.poll(limit) or receiver.recv() > limit:
                return TIMED_OUT
            timings.append(receiver.recv())
        return timings
    except EOFError:
        return CRASHED
    finally:
        process.kill()
        process.join()
        receiver.close()


def _work(solver: Solver, build: Callable[[], Sequence[Problem]], sender: Connection) -> None:
    warnings.simplefilter("ignore")  # the check of the answer says all that matters of a run
    if solver.needs:
        import_module(solver.needs)
    problems = build()
    sender.send(len(problems))
    for problem in problems:
        sender.send(None)
        x, first = _timed(solver, problem)
        sender.send(first)
        memory, times = peak_memory(), [first]
        while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
            times.append(_timed(solver, problem)[1])
        measures = problem.cost(x), problem.violation(x), problem.projected_gradient(x)
        sender.send(Timing(min(times), memory, x.size, *measures))


def _timed(solver: Solver, problem: Problem) -> tuple[np.ndarray, float]:
    began = perf_counter()
    x = solver.solve(problem, Request(ITERATIONS))
    return x, perf_counter() - began
