"""``--compare``: SciPy answers each call, and then lmec solves it again for the record."""

from __future__ import annotations

import copy
import os
import random
import sys
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from .caller import frame_outside
from .compare_table import Site, Trial, table
from .measures import MEASURES
from .request import STAND_INS, Request
from .watched import watched_arguments

#: The swapped functions, and SciPy's other ways to fit, whose calls are only listed.
WATCHED = (
    *STAND_INS,
    *("leastsq", "lsq_linear", "nnls", "fmin", "fmin_powell", "fmin_cg", "fmin_bfgs", "fmin_ncg"),
    *("fmin_l_bfgs_b", "fmin_tnc", "fmin_cobyla", "differential_evolution"),
)
#: What silences a run, as an argument or an option.
QUIET = {"callback": None, "disp": False, "iprint": 0, "verbose": 0}

Solver = Callable[[Request], Any]


class Comparison:
    """Give `answer` to a swap, and print the `table` at the end."""

    def __init__(self) -> None:
        self._sites: dict[tuple[str, str], Site] = {}
        self._left_alone: Counter[tuple[str, str]] = Counter()
        self._folder, self._process, self._lock = os.getcwd(), os.getpid(), threading.Lock()
        #: A solve inside the model is part of the outer run, and goes to that run's solver.
        self._running: ContextVar[Solver | None] = ContextVar("running", default=None)

    def answer(self, request: Request) -> Any:
        if (solver := self._running.get()) is not None:
            return solver(request) if request.swapped else request.by_scipy()
        if os.getpid() != self._process:  # A forked worker's rows would never be printed.
            return request.by_scipy()
        if request.swapped:
            return self._compared(request.repeatable())
        with self._lock:
            self._left_alone[self._place(), request.method] += 1
        return request.by_scipy()

    def table(self) -> str:
        with self._lock:
            return table(self._sites, self._left_alone)

    def _compared(self, request: Request) -> Any:
        # Without its full output, `fmin_slsqp` keeps a failure to itself.
        x_alone = request.function == "fmin_slsqp" and not request.arguments.get("full_output")
        if x_alone:
            request = replace(request, arguments=request.arguments | {"full_output": True})
        again = replace(request, arguments=_second_call(request.arguments))
        # SciPy goes first, so that it meets the model as the script left it.
        answer, error, theirs = self._run(Request.by_scipy, request)
        with _warnings_muted(), _random_numbers_kept():
            theirs = self._measured(Request.by_scipy, again, answer, theirs)
            with suppress(Exception), self._inner(Request.by_lmec):
                MEASURES[again.function](**again.arguments).at_start()
            our_answer, _, ours = self._run(Request.by_lmec, again)
            ours = self._measured(Request.by_lmec, again, our_answer, ours)
            # This leaves a model that has state at the answer which the script gets.
            self._measured(Request.by_scipy, again, answer, theirs)
        with self._lock:
            self._sites.setdefault((self._place(), request.method), Site()).add(theirs, ours)
        if error is not None:
            raise error
        return answer[0] if x_alone else answer

    def _run(self, solver: Solver, request: Request) -> tuple[Any, Exception | None, Trial]:
        arguments, functions = watched_arguments(request.arguments)
        answer, error, began = None, None, perf_counter()
        try:
            with self._inner(solver):
                answer = solver(replace(request, arguments=arguments))
        except Exception as raised:
            error = raised
        seconds, calls = perf_counter() - began, sum(each.calls for each in functions)
        failure = _failure(request.function, answer) if error is None else _named(error)
        return answer, error, Trial(calls, seconds, failure=failure)

    def _measured(self, solver: Solver, request: Request, answer: Any, trial: Trial) -> Trial:
        """With the cost and violation of the answer, from the model and not from the solver."""
        if answer is None:
            return trial
        try:
            with self._inner(solver):
                measure = MEASURES[request.function](**request.arguments)
                cost, violation = measure.at(answer[0] if isinstance(answer, tuple) else answer.x)
        except Exception as error:
            return replace(trial, unmeasured=_named(error))
        return replace(trial, cost=cost, violation=violation)

    @contextmanager
    def _inner(self, solver: Solver) -> Iterator[None]:
        token = self._running.set(solver)
        try:
            yield
        finally:
            self._running.reset(token)

    def _place(self) -> str:
        """The nearest line outside SciPy and this package, as ``file:line``."""
        frame = frame_outside(("scipy", "lmec_scipy"))
        path = frame.f_code.co_filename
        roots = [root for root in (self._folder, *sys.path) if path.startswith(f"{root}{os.sep}")]
        return f"{os.path.relpath(path, max(roots, key=len)) if roots else path}:{frame.f_lineno}"


def _failure(function: str, answer: Any) -> str | None:
    """Why the solver says that it failed, if it does. A ``curve_fit`` that fails raises."""
    if function == "fmin_slsqp":
        return answer[4] if answer[3] else None
    return (
        None if function == "curve_fit" or answer.success else answer.get("detail", answer.message)
    )


def _named(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _second_call(arguments: dict[str, Any]) -> dict[str, Any]:
    """With no callback or printing, and its own copy of whatever either run may change."""
    again = {name: QUIET.get(name, value) for name, value in arguments.items()}
    again |= {name: copy.deepcopy(arguments[name]) for name in ("x0", "p0") if name in arguments}
    if not callable(hess := arguments.get("hess")) and hess is not None:
        again["hess"] = copy.deepcopy(hess)
    if isinstance(options := arguments.get("options"), dict):
        again["options"] = {name: QUIET.get(name, value) for name, value in options.items()}
    if "func" in arguments:
        again["iprint"] = 0  # `fmin_slsqp` prints by default
    return again


_muting: ContextVar[bool] = ContextVar("muting", default=False)


class _WhileMuting(type):
    def __subclasscheck__(cls, subclass: type) -> bool:
        return subclass is cls or _muting.get()


class _Muted(Warning, metaclass=_WhileMuting):
    """Every category counts as this one in a thread that is muting, and none does elsewhere."""


@contextmanager
def _warnings_muted() -> Iterator[None]:
    """In this thread alone. ``catch_warnings`` would mute them all, and can do so for good."""
    if not warnings.filters or warnings.filters[0][2] is not _Muted:
        warnings.simplefilter("ignore", _Muted)
    token = _muting.set(True)
    try:
        yield
    finally:
        _muting.reset(token)


@contextmanager
def _random_numbers_kept() -> Iterator[None]:
    """The script goes on with the random numbers that it was due, unless it has other threads.

    They may draw meanwhile, and rewinding would hand out their numbers a second time.
    """
    if threading.active_count() > 1:
        yield
        return
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
