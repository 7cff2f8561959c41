"""The noise of a fit's data: the cost that it implies, and what it makes of the error bars.

The covariance is always σ² (JᵀW²J)⁻¹ on the active constraints, with σ² = squares / degrees of
freedom unless the noise is known. Each kind of noise gives the weights W and those squares.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .data import Data
from .losses import Deviance, Loss, Softened, parse_loss


@dataclass(frozen=True)
class Noise:
    """Normal noise. Under a `loss` it has SciPy's statistics, which take the loss at its word."""

    loss: Loss | Deviance | None = None
    #: Whether the residuals are in units of their true standard deviations.
    absolute: bool = False
    #: The residuals that have an infinite sigma, and so are no observations.
    blank: Array | None = None

    @property
    def of_means(self) -> bool:
        """Whether the blocks must return the model's values, with nothing subtracted."""
        return isinstance(self.loss, Deviance) and self.loss.of_means

    def misfits(self, values: Array) -> Array:
        """The model less the data, and any priors' residuals, from what the solver was given."""
        if not (isinstance(self.loss, Deviance) and self.loss.of_means):
            return values
        return values - np.pad(self.loss.counts, (0, values.size - self.loss.counts.size))

    def observations(self, residuals: int) -> int:
        return residuals if self.blank is None else residuals - self.blank.size

    def information(
        self, softened: Softened, cost: float, priors: int, free: int
    ) -> tuple[Array, float]:
        """Under a loss: W, and half the squares. The last residuals are those of the `priors`."""
        return softened.weight, cost

    def spread(self, residuals: Array) -> float:
        """The variance of an observation with a sigma of 1, over σ²."""
        return 1.0


@dataclass(frozen=True)
class Outliers(Noise):
    """Noise that needs a robust loss, whose first and second derivatives in r are ψ and ψ′.

    Over m observations and n parameters, Huber's formula for the covariance is

        K² Σψ² / (m - n) / mean(ψ′)² (JᵀJ)⁻¹,    K = 1 + (n / m) var(ψ′) / mean(ψ′)².

    W² takes one factor mean(ψ′). JᵀW²J is then the expected Hessian of the cost, so that the same
    σ² serves the profiles.
    """

    def information(
        self, softened: Softened, cost: float, priors: int, free: int
    ) -> tuple[Array, float]:
        residuals = softened.given[: softened.given.size - priors]
        seen, curvature = self._seen(residuals.size), self._curvature(residuals)
        influence = softened.influence[seen]
        mean = curvature.mean()
        if not mean > 0:  # Nearly every point is an outlier, and the formula has no value.
            return softened.weight, cost
        correction = 1 + free / seen.size * curvature.var() / mean**2
        weights = np.full(softened.weight.size, mean**0.5)
        weights[weights.size - priors :] = 1.0
        of_priors = softened.influence[weights.size - priors :]
        squares = correction**2 * (influence @ influence) / mean + of_priors @ of_priors
        return weights, 0.5 * float(squares)

    def spread(self, residuals: Array) -> float:
        mean = self._curvature(residuals).mean()
        return float(1 / mean) if mean > 0 else 1.0

    def _curvature(self, residuals: Array) -> Array:
        assert isinstance(self.loss, Loss)
        return self.loss.sampled_curvature(residuals, self._seen(residuals.size))

    def _seen(self, residuals: int) -> Array:
        every = np.arange(residuals)
        return every if self.blank is None else np.delete(every, self.blank)


@dataclass(frozen=True)
class Counts(Noise):
    """Poisson noise: the cost is half the deviance, and JᵀW²J the Fisher information."""


NORMAL, KNOWN = Noise(), Noise(absolute=True)


def scipy_noise(loss: Any, f_scale: Any, absolute_sigma: bool = False) -> Noise:
    """For `least_squares` and `curve_fit`."""
    if isinstance(loss, str) and loss == "linear":
        return KNOWN if absolute_sigma else NORMAL
    if isinstance(loss, str) and loss == "poisson":
        raise ValueError("`loss` cannot be 'poisson' here; for counts, use `lmec_scipy.fit`.")
    return Noise(parse_loss(loss, f_scale), bool(absolute_sigma))


def parse_noise(
    loss: Any, f_scale: Any, absolute_sigma: bool, sets: Sequence[Data], of_means: bool = False
) -> Noise:
    """For `fit` and its relatives, whose residuals are those of the `sets` in turn.

    `of_means` offers that, for counts, the blocks return the model's values themselves.
    """
    if isinstance(loss, str) and loss == "poisson":
        for data in sets:
            if data.sigma is not None or data.x_sigma is not None or data.is_complex:
                raise ValueError(
                    "`loss='poisson'` takes real counts, whose noise follows from the model: leave "
                    "out `sigma` and `x_sigma`."
                )
        return counts_noise(np.concatenate([data.y for data in sets]), sets[0].y_label, of_means)
    blank = None
    if any(data.sigma is not None for data in sets):
        infinite = np.concatenate([data.blank for data in sets])
        if infinite.all():
            raise ValueError("`sigma` is infinite for every observation, so none can be fitted.")
        blank = np.flatnonzero(infinite)
    robust = parse_loss(loss, f_scale, ("poisson",))
    if robust is None:
        return Noise(None, bool(absolute_sigma), blank)
    # Outliers belie any sigma, so Huber's formula measures the noise in either case.
    return Outliers(robust, False, blank)


def counts_noise(counts: Array, label: str, of_means: bool = False) -> Counts:
    if (counts < 0).any():
        raise ValueError(
            f"With `loss='poisson'`, {label} must hold counts, but it has {np.nanmin(counts):g}. "
            "Fit the raw counts, with any background as a part of the model."
        )
    return Counts(Deviance(counts, of_means), True)
