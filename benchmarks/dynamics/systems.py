"""Simulated experiments on differential equations, each from starts that are far off."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import odeint

Array = np.ndarray


@dataclass(frozen=True)
class System:
    """It starts at time 0, and is measured at `count` even times up to `end`."""

    rhs: Callable[..., Any]
    truth: tuple[float, ...]
    y0: tuple[float, ...]
    end: float
    count: int
    observe: tuple[int, ...]
    fit_y0: bool = False
    #: A start is off by up to this factor, and the noise is this share of a state's spread.
    spread: float = 4.0
    noise: float = 0.05
    #: The elements between two times that CasADi is given, which are enough for it.
    pieces: int = 2

    @property
    def times(self) -> Array:
        return self.end * np.arange(1, self.count + 1) / self.count

    def solution(self, y0: Any, p: Any, times: Array) -> Array:
        """At `times`, the first of which has the state `y0`."""
        options = {"rtol": 1e-10, "atol": 1e-12, "mxstep": 10_000}
        return odeint(self.rhs, y0, times, tuple(p), tfirst=True, **options)


@dataclass(frozen=True)
class Trial:
    system: System
    y: Array
    sigma: Array
    p0: Array
    y0: Array
    #: χ² of the true states, which the best fit cannot exceed.
    target: float


def trial(system: System, seed: int) -> Trial:
    random = np.random.default_rng(seed)
    true = system.solution(system.y0, system.truth, np.r_[0, system.times])[1:, system.observe]
    sigma, noise = system.noise * true.std(axis=0), random.standard_normal(true.shape)
    p0 = system.truth * system.spread ** random.uniform(-1, 1, len(system.truth))
    y0 = system.y0 * (1 + system.fit_y0 * random.uniform(-0.25, 0.25, len(system.y0)))
    return Trial(system, true + sigma * noise, sigma, p0, y0, float(np.sum(noise**2)))


def epidemic(t: Any, y: Any, contact: Any, onset: Any, recovery: Any) -> Any:
    infected = contact * y[0] * y[2]
    return [-infected, infected - onset * y[1], onset * y[1] - recovery * y[2]]


def saturation(t: Any, y: Any, uptake: Any, capacity: Any) -> Any:
    """A drug that is absorbed, and cleared by an enzyme."""
    return [-uptake * y[0], uptake * y[0] - capacity * y[1] / (1 + y[1])]


def enzyme(t: Any, y: Any, affinity: Any, turnover: Any) -> Any:
    """Substrate and complex. Binding is a thousand times as fast as the rest."""
    bound = 2000 * (y[0] * (0.1 - y[1]) - y[1] / affinity)
    return [-bound, bound - turnover * y[1]]


def masses(t: Any, y: Any, spring: Any, coupling: Any, friction: Any) -> Any:
    pull = coupling * (y[2] - y[0])
    return [y[1], pull - spring * y[0] - friction * y[1], y[3], -pull - friction * y[3]]


def van_der_pol(t: Any, y: Any, pumping: Any, spring: Any) -> Any:
    return [y[1], pumping * (1 - y[0] ** 2) * y[1] - spring * y[0]]


def duffing(t: Any, y: Any, friction: Any, hardening: Any, drive: Any) -> Any:
    """Chaotic, between two wells."""
    return [y[1], y[0] - friction * y[1] - hardening * y[0] ** 3 + drive * np.cos(1.2 * t)]


def lorenz_96(t: Any, y: Any, forcing: Any, friction: Any) -> Any:
    """Chaotic, on a ring of five."""
    return [(y[i - 4] - y[i - 2]) * y[i - 1] - friction * y[i] + forcing for i in range(5)]


SYSTEMS = {
    "saturation": System(saturation, (1.2, 0.8), (5, 0), 12, 24, (1,)),
    "epidemic": System(epidemic, (0.9, 0.3, 0.2), (1, 0, 1e-4), 100, 50, (2,)),
    "enzyme": System(enzyme, (2, 2), (2, 0), 20, 40, (0, 1), pieces=3),
    "masses": System(masses, (4, 2, 0.1), (1, 0, 0, 0), 30, 120, (0,)),
    "van-der-pol": System(van_der_pol, (3, 1), (2, 0.1), 30, 150, (0,), True, pieces=3),
    "duffing": System(duffing, (0.3, 1, 0.5), (1, 0.2), 80, 200, (0,), True),
    "lorenz-96": System(lorenz_96, (8, 1), (5, -2, 1, 3, 7), 6, 120, (0, 2, 3), True, 2),
}
