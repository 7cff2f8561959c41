"""Measure the noise of a function from a short table of values along one line.

Over a short enough line a smooth function is a polynomial of low degree, so what that leaves is
noise (Moré and Wild, 2011). The points are unevenly spaced, since on an even grid the errors of a
rounded straight line can repeat and cancel.
"""

from __future__ import annotations

import numpy as np

from .._linalg.matrices import Array, norm
from .stencils import Stencil

#: Seven points and the centre leave four degrees of freedom beside a cubic. A parabola would not
#: do: over the best central step, the cubic term is as large as the noise.
POSITIONS = np.array([0.0, 0.13, 0.3, 0.41, 0.59, 0.71, 0.87, 1.0])
BEYOND_CUBIC = np.linalg.qr(np.vander(POSITIONS, increasing=True))[0][:, 4:]
#: Moré and Wild's change of spacing after a table that was too short or too long.
RESCALE = 100.0
#: So many take the first line down to the rounding of x.
SHORTENINGS = 4
#: A line along which a function is known to be rough is shortened by less, to span some stairs.
ROUGH_RESCALE = 10.0
#: Noise grows at most as the root of the line's length, as a random walk does. What a kink or
#: x log x leaves grows as the length, and a smooth term faster. This power lies between.
POWER = 0.75
#: A scatter above this share of the values may be the function's own, on a line far too long.
WIDE = 1e-3


def measure_noise(
    stencil: Stencil, line: Array, longest: Array, rounding: Array, rough: bool
) -> Array:
    """The standard deviation of each value's noise. `rounding` is the least to expect."""
    noise, flat = scatter(stencil, line)
    if flat:  # The function rounds its arguments or its values, more coarsely than the line.
        while flat and (abs(line := RESCALE * line) <= longest).all():
            noise, flat = scatter(stencil, line)
        noise = np.nan_to_num(noise, posinf=0.0)
        return np.maximum(noise, np.median(noise))  # Some values may not have moved a notch.
    factor, widest = (ROUGH_RESCALE, np.inf) if rough else (RESCALE, WIDE * norm(stencil.value))
    for _ in range(SHORTENINGS):
        if norm(noise) <= RESCALE * norm(rounding):
            break
        line = line / factor
        finer, flat = scatter(stencil, line)
        if flat or norm(noise) / factor**POWER < norm(finer) < widest:
            break
        noise = finer
    # So short a table reads far too low in a few rows out of many: lift those towards the rest.
    usual = np.median(noise := np.nan_to_num(noise, posinf=0.0))
    # A rough function's line moves only some variables, and leaves some rows with no reading.
    low = (RESCALE * noise > usual) | (rough & (noise == 0))
    return np.where(low, np.maximum(noise, usual / 2), noise)


def scatter(stencil: Stencil, line: Array) -> tuple[Array, bool]:
    """The scatter of each value about its best cubic, and whether the line was too short."""
    x, line = stencil.x, stencil.moved(line) - stencil.x
    points = (np.clip(x + t * line, stencil.lower, stencil.upper) for t in POSITIONS[1:])
    table = np.array([stencil.value, *stencil.evaluate(points)])
    table -= stencil.value
    if not np.isfinite(table).all():
        return np.full(stencil.value.size, np.inf), False  # The line is too long.
    # The values of a function that only just feels the line are a staircase, level at its foot.
    repeats = np.diff(table[:, table.any(axis=0)], axis=0) == 0
    flat = not repeats.size or (repeats.mean() >= 1 / 3 and repeats[0].mean() >= 1 / 3)
    return np.sqrt(np.mean((BEYOND_CUBIC.T @ table) ** 2, axis=0)), bool(flat)
