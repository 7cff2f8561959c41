"""Everyday curve fits, each with as many simulated data sets as are wanted.

A model takes its array module first, so that NumPy and JAX run the same formula.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Curve:
    model: Callable[..., Any]
    x: np.ndarray
    #: Each set's true parameters are drawn from between these.
    least: tuple[float, ...]
    most: tuple[float, ...]
    start: tuple[float, ...]
    noise: float

    def data(self, count: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        truth = rng.uniform(self.least, self.most, (count, len(self.start)))
        return rng.normal(self.model(np, self.x, *truth.T[..., None]), self.noise)


def recovery(xp, t, full, inversion, t1):
    """Inversion recovery, as in a map of T1."""
    return full * (1 - inversion * xp.exp(-t / t1))


def binding(xp, dose, top, half, slope):
    """Hill's equation."""
    return top / (1 + (half / dose) ** slope)


def peak(xp, x, height, centre, width, level, tilt):
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2) + level + tilt * x


def ringing(xp, t, height, rate, frequency, phase):
    return height * xp.exp(-rate * t) * xp.cos(frequency * t - phase)


#: Every parameter is positive, so each can be fitted with a bound at zero too.
CURVES = {
    "recovery": Curve(
        recovery, np.geomspace(50, 5000, 12), (500, 1.7, 400), (1500, 2, 1800), (900, 1.8, 900), 15
    ),
    "binding": Curve(
        binding, np.geomspace(0.01, 100, 24), (60, 0.3, 0.8), (120, 3, 2), (100, 1, 1), 2
    ),
    "peak": Curve(
        peak,
        np.linspace(0, 10, 120),
        (3, 4.3, 0.5, 1, 0.1),
        (9, 5.7, 1.1, 2, 0.3),
        (5, 5, 1, 1, 0.2),
        0.2,
    ),
    "ringing": Curve(
        ringing, np.linspace(0, 6, 60), (1, 0.3, 3.7, 0.5), (3, 0.8, 4.3, 1.3), (2, 0.5, 4, 1), 0.05
    ),
}
