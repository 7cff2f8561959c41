"""``--compare``: SciPy answers each call, and then lmec solves it again for the record."""

from __future__ import annotations

import copy
import os
import random
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from time import perf_counter
from types import FrameType
from typing import Any

import numpy as np

from .._problem.objective import SumOfSquares
from .compare_table import Site, Trial, table
from .measures import MEASURES
from .stand_ins import Request
from .watched import Watched, listed, watch

#: The arguments that are one function of the model, and those that are a list of them.
FUNCTIONS = (
    *("fun", "f", "func", "jac", "hess", "hessp"),
    *("fprime", "f_eqcons", "f_ieqcons", "fprime_eqcons", "fprime_ieqcons"),
)
FUNCTION_LISTS = "eqcons", "ieqcons"
#: What silences a run, as an argument or an option.
QUIET = {"callback": None, "disp": False, "iprint": 0, "verbose": 0}

Solver = Callable[[Request], Any]


class Comparison:
    """Give `answer` to a swap, and print the `table` at the end."""

    def __init__(self) -> None:
        self._sites: dict[tuple[str, str], Site] = {}
        self._folder = os.getcwd()
        #: A solve inside the model is part of the outer run, and goes to that run's solver.
        self._running: ContextVar[Solver | None] = ContextVar("running", default=None)

    def answer(self, request: Request) -> Any:
        if (solver := self._running.get()) is not None:
            return solver(request)
        request = replace(request, arguments=_reusable(request.arguments))
        again = replace(request, arguments=_second_call(request.arguments))
        # Without its full output, `fmin_slsqp` keeps a failure to itself.
        x_alone = request.function == "fmin_slsqp" and not request.arguments.get("full_output")
        if x_alone:
            request.arguments["full_output"] = again.arguments["full_output"] = True
        # SciPy goes first, so that it meets the model as the script left it.
        answer, error, theirs = self._run(Request.by_scipy, request)
        with _unnoticed():
            theirs = self._measured(Request.by_scipy, again, answer, theirs)
            with suppress(Exception), self._inner(Request.by_lmec):
                MEASURES[again.function](**again.arguments).at_start()
            our_answer, _, ours = self._run(Request.by_lmec, again)
            ours = self._measured(Request.by_lmec, again, our_answer, ours)
            # This leaves a model that has state at the answer which the script gets.
            self._measured(Request.by_scipy, again, answer, theirs)
        self._sites.setdefault((self._place(), request.method), Site()).add(theirs, ours)
        if error is not None:
            raise error
        return answer[0] if x_alone else answer

    def table(self) -> str:
        return table(self._sites)

    def _run(self, solver: Solver, request: Request) -> tuple[Any, Exception | None, Trial]:
        arguments, functions = _watched(request.arguments)
        answer, error, began = None, None, perf_counter()
        try:
            with self._inner(solver):
                answer = solver(replace(request, arguments=arguments))
        except Exception as raised:
            error = raised
        trial = Trial(sum(each.calls for each in functions), perf_counter() - began)
        if error is not None:
            trial = replace(trial, failure=f"{type(error).__name__}: {error}")
        return answer, error, trial

    def _measured(self, solver: Solver, request: Request, answer: Any, trial: Trial) -> Trial:
        """With the cost and violation of the answer, from the model and not from the solver."""
        if answer is None:
            return trial
        try:
            with self._inner(solver):
                measure = MEASURES[request.function](**request.arguments)
                cost, violation = measure.at(measure.point(answer))
        except Exception as error:
            return replace(trial, failure=f"its answer could not be evaluated: {error!r}")
        return replace(trial, cost=cost, violation=violation, failure=measure.failure(answer))

    @contextmanager
    def _inner(self, solver: Solver) -> Iterator[None]:
        token = self._running.set(solver)
        try:
            yield
        finally:
            self._running.reset(token)

    def _place(self) -> str:
        """The nearest line outside SciPy and this package, as ``file:line``."""
        frame: FrameType = sys._getframe()
        while frame.f_back and _package(frame) in ("scipy", "lmec_scipy"):
            frame = frame.f_back
        path = frame.f_code.co_filename
        roots = [root for root in (self._folder, *sys.path) if path.startswith(f"{root}{os.sep}")]
        return f"{os.path.relpath(path, max(roots, key=len)) if roots else path}:{frame.f_lineno}"


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _reusable(arguments: dict[str, Any]) -> dict[str, Any]:
    """A generator would be spent by the first solver."""
    names = "constraints", "bounds", *FUNCTION_LISTS
    spent = [name for name in names if isinstance(arguments.get(name), Iterator)]
    return arguments | {name: list(arguments[name]) for name in spent}


def _second_call(arguments: dict[str, Any]) -> dict[str, Any]:
    """With no callback or printing, and its own start: the first run may move a model's array."""
    again = {name: QUIET.get(name, value) for name, value in arguments.items()}
    again |= {name: copy.deepcopy(arguments[name]) for name in ("x0", "p0") if name in arguments}
    if isinstance(options := arguments.get("options"), dict):
        again["options"] = {name: QUIET.get(name, value) for name, value in options.items()}
    if "func" in arguments:
        again["iprint"] = 0  # `fmin_slsqp` prints by default
    return again


def _watched(arguments: dict[str, Any]) -> tuple[dict[str, Any], list[Watched]]:
    """The arguments with all of the model's functions watched, and those functions."""
    functions: list[Watched] = []

    def watched(given: Any) -> Any:
        if not callable(given):
            return given
        functions.append(Watched(given))
        return functions[-1]

    new = {name: watched(arguments[name]) for name in FUNCTIONS if name in arguments}
    if isinstance(fun := arguments.get("fun"), SumOfSquares):
        new["fun"] = SumOfSquares(watched(fun.residuals), watched(fun.jac))
        if arguments.get("jac") == fun.gradient:
            new["jac"] = new["fun"].gradient
    for name in set(FUNCTION_LISTS) & set(arguments):
        new[name] = [watched(each) for each in arguments[name]]
    if "constraints" in arguments:
        pairs = [watch(each) for each in listed(arguments["constraints"])]
        new["constraints"] = [constraint for constraint, _ in pairs]
        functions += [each for _, named in pairs for each in named.values()]
    return arguments | new, functions


@contextmanager
def _unnoticed() -> Iterator[None]:
    """No warning reaches the script, and it goes on with the random numbers that it was due."""
    numpy_state, python_state = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
