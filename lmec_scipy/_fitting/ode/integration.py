"""Plain integration forward in time, for a start and for times past the record."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import odeint

from ..._linalg.matrices import Array
from .mesh import RESOLUTION, sizes_of
from .system import System

#: The tolerance of shooting, and the steps that it may take from one time to the next.
SHOOTING_TOLERANCE, MOST_STEPS = 1e-8, 2000


def solution(system: System, x: Array, experiment: int, times: Array) -> Array:
    """The states at `times`, which rise, by shooting from the initial state."""
    record, initial = system.record, system.initial(x)
    rates = partial(system.rhs.at, p=x[: system.count])
    atol = SHOOTING_TOLERANCE**2.5 * sizes_of(initial)
    start, breaks = (record.t0[experiment], initial[experiment]), record.breaks[experiment]
    return integrate(
        rates, *start, times, breaks, rtol=SHOOTING_TOLERANCE, atol=atol, mxstep=MOST_STEPS
    )


def sampled(system: System, x: Array) -> Array:
    """The same at all the data's times."""
    parts = []
    for i in range(len(system.record.t0)):
        times, places = np.unique(system.record.times[system.record.rows(i)], return_inverse=True)
        parts.append(solution(system, x, i, times)[places])
    return np.vstack(parts)


def integrate(
    rates: Callable[[float, Array], Array],
    now: float,
    state: Array,
    times: Array,
    breaks: Array,
    **options: Any,
) -> Array:
    """The states at `times`, which rise from `now`, or NaN if ``odeint`` with `options` fails."""
    states = np.full((times.size, state.size), np.nan)
    for end in (*breaks[(now < breaks) & (breaks < times[-1])], times[-1]):
        gap = RESOLUTION * max(abs(now), abs(end))

        def inside(t: float, y: Array, first: float = now + gap, last: float = end - gap) -> Array:
            return rates(min(max(t, first), last), y)

        wanted = np.flatnonzero((now <= times) & (times <= end))
        stops = np.r_[now, times[wanted], end]
        stops[stops < now + gap] = now  # The integrator refuses a first step so short.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            path, report = odeint(
                inside, state, stops, tfirst=True, tcrit=[end], full_output=True, **options
            )
        if "successful" not in report["message"]:
            break
        states[wanted], now, state = path[1:-1], end, path[-1]
    return states
