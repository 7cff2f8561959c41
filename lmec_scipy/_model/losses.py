"""Robust losses and the deviance of counts, each as a change of the residuals.

With z = (r / s)², the robust cost ½ s² Σ ρ(z) is the plain sum of squares of

    t = sign(r) s √ρ(z),    whose slope is    dt/dr = ρ'(z) √(z / ρ(z)).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from .._linalg.matrices import EPS, Array
from .._problem.arrays import plain, real_array

#: Below this z, ρ(z) comes from its derivatives: formulas such as √(1 + z) - 1 cancel there.
SERIES_BELOW = 1e-5
#: A smaller mean counts as this one in the Fisher information, which is infinite at zero.
LEAST_MEAN = EPS**0.5


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Array) -> tuple[Array, Array, Array]:
    root, outlier = np.sqrt(np.maximum(z, 1.0)), z > 1
    return np.where(outlier, 2 * root - 1, z), 1 / root, outlier * -0.5 / root**3


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope**2


NAMED = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


@dataclass(frozen=True)
class Softened:
    """What a loss makes of some residuals r."""

    #: t, and dt/dr.
    residuals: Array
    slope: Array
    #: The cost's first and second derivatives in r; for counts, the second's expected value.
    influence: Array
    curvature: Array
    #: What the loss was given.
    given: Array

    @property
    def weight(self) -> Array:
        """The root of the curvature, kept positive: SciPy scales the rows of ``jac`` by this."""
        return np.sqrt(np.maximum(self.curvature, EPS))


class Loss:
    """A named one takes residuals of any shape, and the user's own takes a vector."""

    def __init__(self, rho: Callable[[Array], Any], scale: float) -> None:
        self._rho, self._scale = rho, scale
        #: ρ(0). It moves no minimum, so it is left out until the cost is reported.
        self._floor: Array | None = None

    @property
    def elementwise(self) -> bool:
        return self._rho in NAMED.values()

    @property
    def offset(self) -> float:
        """The robust cost, less ½‖t‖²."""
        return 0.0 if self._floor is None else 0.5 * self._scale**2 * float(self._floor.sum())

    def __call__(self, residuals: Array) -> Softened:
        if self._floor is None and self._rho not in NAMED.values():
            self._floor = np.nan_to_num(self._evaluate(np.zeros(residuals.size))[0])
        with np.errstate(all="ignore"):
            z = (residuals / self._scale) ** 2
            rho, first, second = self._evaluate(z)
            rho = rho if self._floor is None else rho - self._floor
            series = first - 0.5 * z * second
            # A loss with a sharper bend, such as a power of z, is taken at its word.
            smooth = (z < SERIES_BELOW) & (np.abs(z * second) <= 10 * SERIES_BELOW * first)
            ratio = np.where(smooth | (z == 0), series, rho / z)
            if (ratio < 0).any():
                raise ValueError("`loss` must be smallest at zero: rho(z) >= rho(0) for every z.")
            root = np.sqrt(ratio)
            slope = np.where(root > 0, first / root, 0.0)
            curvature = first + 2 * second * z
            return Softened(residuals * root, slope, first * residuals, curvature, residuals)

    def sampled_curvature(self, residuals: Array, seen: Array) -> Array:
        """The cost's second derivative at the `seen` residuals, to estimate its expected value.

        If most of them lie beyond the scale, nearly all of it is at the few that the fit itself
        has drawn to zero. A central difference over their median size is then taken instead.
        """
        step = np.median(np.abs(residuals[seen]))
        if step <= self._scale:
            return self(residuals).curvature[seen]
        change = self(residuals + step).influence - self(residuals - step).influence
        return change[seen] / (2 * step)

    def _evaluate(self, z: Array) -> Any:
        if self._rho in NAMED.values():
            return self._rho(z)
        with np.errstate(all="ignore"):
            values = real_array(self._rho(z.copy()), "The value of `loss`")
        if values.shape != (3, z.size):
            raise ValueError(
                f"`loss` returned shape {values.shape} for {z.size} values; it must return "
                f"{(3, z.size)}: rho(z), then its first and second derivatives."
            )
        return values


@dataclass(frozen=True)
class Deviance:
    """For counts y of any shape, with means μ = y + r. A mean below zero gives NaN.

    Half the deviance is Σ μ - y + y log(y / μ), and t is the signed root of twice each term. In an
    empty bin √(2μ) would have an infinite slope at zero, so t is √(2μ + 1) there.
    """

    counts: Array
    #: Whether it is given μ and not r, in which a mean far below its count loses its digits.
    of_means: bool = False

    @property
    def offset(self) -> float:
        """Half the deviance, less ½‖t‖²."""
        return -0.5 * np.count_nonzero(self.counts == 0)

    def signed_roots(self, values: Array) -> Array:
        """The deviance residuals: t, but √(2μ) in the empty bins."""
        return np.where(self.counts == 0, np.sqrt(2 * abs(values)), self(values).residuals)

    def __call__(self, values: Array) -> Softened:
        counts, empty = self.counts, self.counts == 0
        with np.errstate(all="ignore"):
            mean = values if self.of_means else values + counts
            residuals = values - counts if self.of_means else values
            mean = np.where(mean < 0, np.nan, mean)
            u = residuals / counts
            logarithm = np.where(u < -0.5, np.log(mean / counts), np.log1p(u))
            series = 1 - u * (2 / 3 - u / 2)
            root = np.sqrt(np.where(abs(u) < SERIES_BELOW, series, 2 * (u - logarithm) / u**2))
            softened = np.where(empty, np.sqrt(2 * mean + 1), u * root * np.sqrt(counts))
            slope = np.where(empty, 1 / softened, np.sqrt(counts) / (mean * root))
            influence = np.where(empty, 1.0, residuals / mean)
            return Softened(softened, slope, influence, 1 / np.maximum(mean, LEAST_MEAN), values)


@dataclass(frozen=True)
class SparingPriors:
    """A loss for all residuals but the last `priors`, which stay as they are."""

    loss: Loss | Deviance
    priors: int

    @property
    def offset(self) -> float:
        return self.loss.offset

    def __call__(self, residuals: Array) -> Softened:
        data, rest = self.loss(residuals[: -self.priors]), residuals[-self.priors :]
        parts = data.residuals, data.slope, data.influence, data.curvature, data.given
        plain_parts = rest, np.ones(self.priors), rest, np.ones(self.priors), rest
        return Softened(*map(np.append, parts, plain_parts))


def parse_loss(loss: Any, f_scale: Any, others: tuple[str, ...] = ()) -> Loss | None:
    """None stands for plain least squares. `others` are the names that the caller knows too."""
    if not (callable(loss) or (isinstance(loss, str) and loss in ("linear", *NAMED))):
        known = "linear", *NAMED, *others
        raise ValueError(f"`loss` must be a callable or one of {known}, not {loss!r}.")
    if loss == "linear":
        return None
    scale = plain(np.asarray(f_scale).reshape(())) if np.size(f_scale) == 1 else None
    if not (isinstance(scale, Real) and 0 < float(scale) < np.inf):
        raise ValueError(f"`f_scale` must be one positive number, not {f_scale!r}.")
    return Loss(loss if callable(loss) else NAMED[loss], float(scale))
