"""Confidence intervals of parameters: linear ones, and the driver of the profiles."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from .._linalg.matrices import EPS, Array
from .._problem.arrays import plain
from .covariance import Covariance
from .profiles import ON_BOUND, OPEN, Profile

#: What must be said of an interval: the parameter, and the words.
Remarks = list[tuple[int, str]]
HELD = "has no width, since a bound or an inequality holds it (method='profile' gives it one)"
#: A traced profile runs to this multiple of the quantile, in this many points on each side.
BEYOND, SIDE_POINTS = 1.25, 10


def quantile(level: Any, freedom: int, absolute_sigma: bool) -> float:
    """Student's, or the normal's where the noise is known, for a two-sided `level`."""
    level = plain(level)
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"`level` must be between 0 and 1, as 0.95 is, not {level!r}.")
    share = (1 + float(level)) / 2
    # With no degrees of freedom the errors are infinite or zero, and any number will do.
    return float(ndtri(share) if absolute_sigma or freedom < 1 else stdtrit(freedom, share))


def linear(
    x: Array, covariance: Covariance, chosen: Array, absolute_sigma: bool, factor: float
) -> tuple[Array, Remarks]:
    """The value ± `factor` standard errors, cut off at the bounds."""
    errors = np.sqrt(covariance.block(chosen, absolute_sigma, diagonal=True)[0])
    lower, upper = (side[chosen, None] for side in covariance.bounds)
    wide = x[chosen, None] + factor * np.outer(errors, [-1, 1])
    ends = np.clip(wide, lower, upper)
    reasons = (
        (np.isinf(ends).any(axis=1), OPEN),
        ((ends != wide).any(axis=1), ON_BOUND),
        (covariance.limited(chosen), HELD),
    )
    return ends, [(k, words) for where, words in reasons for k in chosen[where]]


def profiled(
    profile: Profile, covariance: Covariance, chosen: Array, name: Callable[[int], str] | None
) -> tuple[Array, Remarks]:
    """With `name`, a line goes to stderr as each parameter is done."""
    x, (lower, upper) = profile.best.x, covariance.bounds
    ends, remarks = np.column_stack([x[chosen], x[chosen]]), []
    profile.check()
    for row, k in enumerate(chosen):
        step = _first_step(profile, covariance, k) if lower[k] < upper[k] else None
        for side, sign in enumerate((-1, 1)):
            if step is not None:
                ends[row, side], words = profile.end(k, sign * step)
                remarks += [(k, f"{words} ({'upper' if side else 'lower'} end)")] if words else []
        if name is not None:
            found = f"{ends[row, 0]:.6g} to {ends[row, 1]:.6g}"
            print(f"Profile {row + 1} of {chosen.size}, {name(k)}: {found}", file=sys.stderr)
    return ends, remarks


def traced(profile: Profile, covariance: Covariance, k: int) -> tuple[Array, Array]:
    """Rising values of parameter k, past its interval, and the rise of χ²/σ² at each."""
    profile.check()
    profile, (lower, upper) = (
        replace(profile, quantile=BEYOND * profile.quantile),
        covariance.bounds,
    )
    rises = {profile.best.x[k]: 0.0}
    if lower[k] < upper[k] and (step := _first_step(profile, covariance, k)) is not None:
        for sign in -1, 1:
            rises.update(profile.trace(k, sign * step, SIDE_POINTS))
    values = sorted(rises)
    return np.array(values), np.array([rises[value] for value in values])


def _first_step(profile: Profile, covariance: Covariance, k: int) -> Array | None:
    """To the end of the linear interval, with the other parameters following where they can.

    None if the fit is so exact that the interval is lost in the rounding of the value.
    """
    x, reach = profile.best.x, profile.quantile * profile.variance**0.5
    column = covariance.column(k)
    if column[k] > 0:
        step = reach * column / column[k] ** 0.5
    else:
        step = np.zeros(x.size)
        step[k] = reach * covariance.size_of(k)
    return step if step[k] > 1e3 * EPS * max(abs(x[k]), covariance.reach_of(k)) else None
