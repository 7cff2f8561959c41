"""Confidence intervals from the profile of the cost.

With parameter k held at v and the others fitted again, under the same constraints, let

    τ(v) = √(2 (cost(v) - least cost) / σ²).

The interval is where τ is at most the quantile (Bates and Watts, 1988, chapter 6). τ is linear in v
for a linear model, and nearly so for most, so each end takes few fits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, brentq

from .._linalg.matrices import Array
from .._model.refit import Refit
from .._model.solve import Solution

#: An end is found once τ is within this share of the quantile.
ACCURACY = 1e-4
#: While the end is not yet passed, the distance grows by a factor between these.
LEAST_GROWTH, MOST_GROWTH = 1.02, 4.0
#: An interval still open at this many first steps from the fit is taken never to close.
FARTHEST = 1e8
#: The profile of such an interval is traced for this many.
FARTHEST_TRACED = 20.0
#: The cost counts as changed, or as lower than the fit's, by this much in τ².
NOTICED = 1e-2
#: τ over the quantile, less 1, beyond which a fit may have strayed, and serves as no start.
JUMP = 0.5
#: How often one search may find that a fit has strayed, and go on.
MOST_RECOVERIES = 20

ON_BOUND, ON_CONSTRAINT, OPEN = "ends on a bound", "ends on a constraint", "never closes"
UNSURE = "ends where the model is undefined, or its fit fails or jumps"
NOT_LEAST = "passes a lower cost than the fit's, so fit again from there"


@dataclass(frozen=True)
class Profile:
    """A fit, with σ² and the quantile that its intervals are to use."""

    refit: Refit
    best: OptimizeResult
    bounds: Bounds
    variance: float
    quantile: float

    def check(self) -> None:
        """A function that reads a variable of a loop, say, may no longer be the one fitted."""
        x, cost = self.best.x, self.best.cost
        again = self.refit(x, Bounds(x, x))
        allowed = NOTICED * self.variance + 1e-6 * abs(cost)
        if again is None or not 2 * abs(again.cost - cost) <= allowed:
            raise ValueError(
                "The residuals at the solution are no longer those of the fit: the function or "
                "its data have changed since. Fit again, and ask for the profile then."
            )

    def end(self, k: int, step: Array) -> tuple[float, str]:
        """One end, and a remark if it needs one. `step` leads to a first guess, of all of x."""
        return _Side(self, k, step).end()

    def trace(self, k: int, step: Array, count: int) -> dict[float, float]:
        """τ² at `count` values on the way to that end. Any whose fit fails is left out."""
        return _Side(self, k, step).trace(count)


class _Side:
    """One side of one profile. Distances from the fit are counted in first steps."""

    def __init__(self, profile: Profile, k: int, step: Array) -> None:
        self._profile, self._k, self._step = profile, k, step
        self._origin = profile.best.x[k]
        self._edge = (profile.bounds.ub if step[k] > 0 else profile.bounds.lb)[k]
        self._path = {0.0: profile.best.x}
        self._excess = {0.0: -1.0}
        self._rises: dict[float, float] = {}
        self._unsure: set[float] = set()
        self._warm: Solution | None = None
        self._lower_found, self._recoveries = False, 0

    def end(self) -> tuple[float, str]:
        value, remark = self._search()
        return value, NOT_LEAST if self._lower_found else remark

    def trace(self, count: int) -> dict[float, float]:
        end = self._distance(self._search()[0])
        end = end if end < FARTHEST else FARTHEST_TRACED
        # The points are evenly spread over a first step or two, and ever wider apart beyond.
        distances = 2 * np.sinh(np.linspace(0, np.arcsinh(end / 2), count + 1)[1:])
        distances[-1] = end
        rises = {}
        for distance in distances[distances > 0].tolist():
            self._excess_at(distance)
            if distance in self._rises:
                rises[self._value(distance)] = self._rises[distance]
        return rises

    def _search(self) -> tuple[float, str]:
        inside, trial, remark = 0.0, 1.0, ON_BOUND
        while True:
            limit = self._distance(self._edge)
            if limit <= inside:
                return self._edge, remark
            trial = min(trial, limit)
            excess = self._excess_at(trial)
            blocked = excess > 0 and trial in self._unsure and remark == ON_BOUND
            if blocked and (edge := self._constraint_before(inside, trial)) is not None:
                self._edge, remark = edge, ON_CONSTRAINT
                # On the edge itself the constraints are degenerate, so look from just inside.
                near = self._distance(edge) * (1 - ACCURACY)
                if near <= max(inside, ACCURACY**1.5):
                    return edge, remark
                trial, excess = near, self._excess_at(near)
                if excess < 0:
                    return edge, remark
            if excess >= 0:
                if (found := self._root(inside, trial)) is not None:
                    return found
                trial, excess = max(self._excess.items())
            if trial >= FARTHEST:
                return self._edge, OPEN if np.isinf(self._edge) else remark
            growth = LEAST_GROWTH / max(1 + excess, 1 / MOST_GROWTH)
            # A profile that flattens out below the quantile must not be crept along.
            inside, trial = trial, trial * max(growth, min(trial**0.5, MOST_GROWTH))

    def _root(self, inside: float, outside: float) -> tuple[float, str] | None:
        """None if the fits outside had only strayed into a worse minimum."""
        root = brentq(self._excess_at, inside, outside, xtol=1e-12, rtol=ACCURACY / 10, disp=False)
        beyond = min(distance for distance, excess in self._excess.items() if excess >= 0)
        if (
            self._excess_at(root)
            and self._excess[beyond] > JUMP
            and self._recoveries < MOST_RECOVERIES
        ):
            self._recoveries += 1
            self._excess = {known: each for known, each in self._excess.items() if known < beyond}
            if self._excess_at(beyond) < 0:
                return None
        unsure = beyond in self._unsure or self._excess[beyond] > JUMP
        return self._value(root), UNSURE if unsure and self._excess_at(root) else ""

    def _value(self, distance: float) -> float:
        at_edge = distance >= self._distance(self._edge)
        return self._edge if at_edge else self._origin + distance * self._step[self._k]

    def _distance(self, value: float) -> float:
        return float((value - self._origin) / self._step[self._k])

    def _constraint_before(self, inside: float, trial: float) -> float | None:
        profile, value = self._profile, self._value(trial)
        if not profile.refit.constraints:
            return None
        edge = profile.refit.nearest(self._path[inside], profile.bounds, self._k, value)
        return edge if edge is not None and self._distance(edge) < trial * (1 - 1e-6) else None

    def _excess_at(self, distance: float) -> float:
        """τ over the quantile, less 1. It is capped, and zero when near enough."""
        if distance not in self._excess:
            fit = self._fit(distance)
            excess = self._excess_of(fit)
            if fit is None or not fit.success:
                self._unsure.add(distance)
            else:
                self._rises[distance] = self._rise(fit)
            if fit is not None and excess <= JUMP:
                self._path[distance] = fit.x
                self._warm = fit if fit.success else None
            self._excess[distance] = excess if abs(excess) > ACCURACY else 0.0
        return self._excess[distance]

    def _excess_of(self, fit: Solution | None) -> float:
        # A run that stalled at a feasible point still bounds the profile from above.
        if fit is None or not (fit.success or self._feasible(fit)):
            return MOST_GROWTH
        rise = self._rise(fit)
        self._lower_found |= rise < -NOTICED
        return min(max(rise, 0.0) ** 0.5 / self._profile.quantile - 1, MOST_GROWTH)

    def _rise(self, fit: Solution) -> float:
        return 2 * (fit.cost - self._profile.best.cost) / self._profile.variance

    def _feasible(self, fit: Solution) -> bool:
        return bool(fit.constr_violation <= max(self._profile.best.constr_violation, 1e-8))

    def _fit(self, distance: float) -> Solution | None:
        """From the line through the two nearest fits; failing that, from the nearest itself."""
        near, *others = sorted(self._path, key=lambda known: abs(known - distance))
        slope = self._step
        if others:
            slope = (self._path[others[0]] - self._path[near]) / (others[0] - near)
        lower, upper = self._profile.bounds.lb.copy(), self._profile.bounds.ub.copy()
        lower[self._k] = upper[self._k] = self._value(distance)
        fits = []
        for start in self._path[near] + (distance - near) * slope, self._path[near]:
            held = np.clip(start, lower, upper)
            fit = self._profile.refit(held, Bounds(lower, upper), warm_start=self._warm)
            if fit is not None and fit.success and self._excess_of(fit) <= JUMP:
                return fit
            fits.append(fit)
        return min(fits, key=lambda fit: (self._excess_of(fit), not (fit and fit.success)))
