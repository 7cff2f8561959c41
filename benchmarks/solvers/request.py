"""What a solver is asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: lmec's default, which the peers are given too.
TOLERANCE = 1e-8
#: Near rounding: a solver's own test then leaves the ending to whoever observes it.
TIGHT = 1e-14


class Stop(Exception):
    """Raised by an observer to end a run. Every solver lets it through."""


@dataclass(frozen=True)
class Request:
    iterations: int
    #: For the solver's own stopping test. lmec's default preset always keeps its own.
    tolerance: float = TOLERANCE
    #: Called with each iterate.
    observe: Callable[[np.ndarray], None] | None = None
