"""The line that made a call, so that warnings name it as if nothing stood in between."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Container
from types import FrameType, FunctionType
from typing import Any

import scipy.optimize


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def frame_outside(packages: Container[str] = ("lmec_scipy",)) -> FrameType:
    """The nearest frame that belongs to none of the `packages`."""
    frame = sys._getframe()
    while frame.f_back and package_of(frame) in packages:
        frame = frame.f_back
    return frame


def from_callers_line(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Call it from a frame that has the caller's file, line and module.

    SciPy's warnings count frames up to its caller, and filters match the module found there.
    """
    frame = frame_outside()
    code = _relay.__code__.replace(
        co_filename=frame.f_code.co_filename,
        co_name=frame.f_code.co_name,
        co_firstlineno=frame.f_lineno or 0,
    )
    return FunctionType(code, frame.f_globals)(function, args, kwargs)


# On one line, so that its call is at its first line.
_relay = lambda function, args, kwargs: function(*args, **kwargs)  # noqa: E731


def warn_caller(message: str, category: type[Warning]) -> None:
    from_callers_line(warnings.warn, (message, category), {})


def warn_within(function: str, message: str, category: type[Warning]) -> None:
    """For the warnings that SciPy puts down to its own `function`, where filters look for them."""
    module = sys.modules[getattr(scipy.optimize, function).__module__]
    registry = vars(module).setdefault("__warningregistry__", {})
    warnings.warn_explicit(message, category, str(module.__file__), 0, module.__name__, registry)
