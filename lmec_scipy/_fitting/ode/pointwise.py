"""A user's ``f(t, state, *p)`` at many times and states, with its derivatives there.

No point's value depends on another's. So one call that moves a state at all points gives that
state's derivatives at each, and a Jacobian costs a call for each state and parameter.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._derivatives.jax_models import JaxRows
from ..._linalg.matrices import EPS, Array
from ..._problem.arrays import precision_of, with_nans

#: The probe compares the two ways of calling at this many points.
PROBED = 7
#: They agree if they are within this many roundings: sums may be taken in another order.
AGREEMENT = 1e4
#: A difference step follows its variable, down to this share of the variable's usual size.
LEAST_SHARE = 1e-3


@dataclass(frozen=True)
class Pointwise:
    function: Callable[..., Any]
    label: str
    outputs: int
    #: The relative rounding of its values.
    precision: float
    #: The lower and upper bounds of the states, outside which it is never called.
    domain: tuple[Array, Array] | None = None
    #: Whether it takes a vector of times, with a row of as many values for each state.
    vectorised: bool = False
    traced: JaxRows | None = None
    #: A difference step is this power of the precision. The root gives the least error, but the
    #: solver differences the Jacobian again for curvature, and needs it smooth more than exact.
    power: float = 3 / 8
    least_share: float = LEAST_SHARE

    @property
    def share(self) -> float:
        return self.precision**self.power

    @classmethod
    def of(cls, function: Any, label: str, t: float, state: Array, p: Array) -> Pointwise:
        """From one call, whose faults are the user's to see."""
        with np.errstate(all="ignore"):
            value = function(t, state.copy(), *p)
        checked = with_nans(value, f"The value of {label}")
        if checked.ndim > 1:
            raise ValueError(
                f"{label} returned shape {checked.shape} for one state; it must return a vector."
            )
        return cls(function, label, checked.size, precision_of(value))

    def prepared(self, domain: tuple[Array, Array], count: int, derivatives: Any) -> Pointwise:
        """With the states' bounds, and traced for `count` parameters if `derivatives` is "jax"."""
        bounded, n = (
            replace(self, domain=domain if np.isfinite(domain).any() else None),
            domain[0].size,
        )
        if derivatives != "jax":
            return bounded

        def joined(z: Any) -> Any:
            return self.function(z[0], z[1 : 1 + n], *z[1 + n :])

        return replace(bounded, precision=EPS, traced=JaxRows(joined, self.label, 1 + n + count))

    def probed(self, t: Array, states: Array, p: Array) -> Pointwise:
        """Vectorised, if one call on all these points agrees with single calls on some."""
        if self.traced is not None:
            return self
        # In a square array, a vector over the states would pass for one over the times.
        if len(states) == states.shape[1]:
            t, states = np.append(t, t[0]), np.vstack([states, states[0]])
        states, some = self.inside(states), np.linspace(0, t.size - 1, PROBED).astype(int)
        apart, agree = self._apart(t[some], states[some], p), False
        with suppress(Exception):
            together, known = self._together(t, states, p)[some], np.isfinite(apart)
            slack = AGREEMENT * self.precision * np.abs(apart).max(0, where=known, initial=0.0)
            agree = bool(known.any() and (np.abs(together - apart) <= slack)[known].all())
        return replace(self, vectorised=agree)

    def inside(self, states: Array) -> Array:
        return states if self.domain is None else np.clip(states, *self.domain)

    def __call__(self, t: Array, states: Array, p: Array) -> Array:
        """A row for each point, with NaN where the function is undefined.

        Polynomials overshoot a bound b a little. There f(y) = 2 f(b) - f(2b - y), which is smooth.
        """
        inside = self.inside(states)
        values = self._values(t, inside, p)
        if self.domain is not None and (out := (inside != states).any(axis=1)).any():
            mirrored = self.inside(2 * inside[out] - states[out])
            values[out] = 2 * values[out] - self._values(t[out], mirrored, p)
        return values

    def at(self, t: float, state: Array, p: Array) -> Array:
        return self._apart(np.array([t]), self.inside(state)[None], p)[0]

    def slopes(self, t: Array, states: Array, p: Array, steps: Array) -> sp.csr_array:
        """The Jacobian of the flat values in the parameters, and then the flat states.

        `steps` are the parameters' for differences. Where one is zero, its column is left empty.
        """
        (points, count), k = states.shape, p.size
        moving = [*np.flatnonzero(steps), *range(k, k + count)]
        if self.traced is None:
            columns = self._differences(t, states, p, steps)
        else:
            whole = self.traced.jacobians(_rows(t, self.inside(states), p))
            whole = np.roll(whole.reshape(points, self.outputs, -1)[..., 1:], k, axis=2)
            columns = (whole[..., j] for j in moving)
        # Only the pairs of an output and an input that are coupled somewhere are stored.
        outputs, inputs, entries = [], [], []
        for j, column in zip(moving, columns, strict=True):
            coupled = np.flatnonzero(column.any(axis=0))
            outputs.append(coupled)
            inputs.append(np.full(coupled.size, j))
            entries.append(column[:, coupled])
        output = np.concatenate(outputs)
        order = np.argsort(output, kind="stable")
        place = np.concatenate(inputs)[order]
        indices = place + np.outer(count * np.arange(points), place >= k)
        lengths = np.tile(np.bincount(output, minlength=self.outputs), points)
        parts = np.hstack(entries)[:, order].ravel(), indices.ravel(), np.r_[0, lengths.cumsum()]
        return sp.csr_array(parts, (points * self.outputs, k + points * count))

    def _differences(self, t: Array, states: Array, p: Array, steps: Array) -> Iterator[Array]:
        values, share, least = self(t, states, p), self.share, self.precision**0.5
        for j in np.flatnonzero(steps).tolist():
            moved = p.copy()
            moved[j] += steps[j]
            yield (self(t, states, moved) - values) / (moved[j] - p[j])
        for j, state in enumerate(states.T):
            moved, size = states.copy(), np.abs(state)
            size = np.maximum(size, self.least_share * (size.max() or 1.0))
            # A state may vary by only a small share of its value.
            moved[:, j] += np.maximum(share * np.minimum(size, np.ptp(state)), least * size)
            yield (self(t, moved, p) - values) / (moved[:, j] - state)[:, None]

    def _values(self, t: Array, states: Array, p: Array) -> Array:
        if self.traced is not None:
            return self.traced.values(_rows(t, states, p)).reshape(t.size, self.outputs)
        if self.vectorised:
            # Some branch may take numbers only. A true fault shows again in the single calls.
            with suppress(Exception):
                return self._together(t, states, p)
        return self._apart(t, states, p)

    def _together(self, t: Array, states: Array, p: Array) -> Array:
        with np.errstate(all="ignore"):
            given = self.function(t.copy(), states.T.copy(), *p)
        bare = self.outputs == 1 and not isinstance(given, list | tuple) and np.ndim(given) < 2
        values = np.empty((t.size, self.outputs))
        for column, each in zip(values.T, [given] if bare else given, strict=True):
            np.copyto(column, each)
        return values

    def _apart(self, t: Array, states: Array, p: Array) -> Array:
        values, function, parameters = np.empty((t.size, self.outputs)), self.function, tuple(p)
        with np.errstate(all="ignore"):
            for i, (time, state) in enumerate(zip(t, states.copy(), strict=True)):
                try:
                    values[i] = function(time, state, *parameters)
                except (ArithmeticError, ValueError):  # As from math.log, at a wild trial.
                    values[i] = np.nan
        return values


def _rows(t: Array, states: Array, p: Array) -> Array:
    return np.column_stack([t, states, np.broadcast_to(p, (t.size, p.size))])
