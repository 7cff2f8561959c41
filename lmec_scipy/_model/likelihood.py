"""What a result keeps of its noise model: enough for the report and for comparing models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from .data import Data
from .losses import Deviance
from .noise import Noise, Outliers
from .parameters import Priors


class Likelihood(NamedTuple):
    """A pickle holds this as a plain tuple."""

    #: "normal", "poisson", "huber" for Huber's error bars, or "robust" for SciPy's.
    noise: str = "normal"
    #: What the sigmas or the counts add to -2 log L, whatever the parameters.
    constant: float = 0.0
    #: (index, mean, sigma) for each prior.
    priors: tuple[tuple[int, float, float], ...] = ()

    def minus_twice_log(self, squares: float, observations: int, absolute_sigma: bool) -> float:
        """-2 log L, from χ² or the deviance. An unknown variance takes its likeliest value."""
        if self.noise == "poisson":
            return squares + self.constant + len(self.priors) * np.log(2 * np.pi)
        if absolute_sigma:
            return squares + self.constant + observations * np.log(2 * np.pi)
        with np.errstate(divide="ignore"):
            return self.constant + observations * (1 + np.log(2 * np.pi * squares / observations))


def likelihood_of(noise: Noise, sets: Sequence[Data], priors: Priors | None) -> Likelihood:
    constant, listed = 0.0, []
    if priors is not None:
        constant = 2 * np.log(priors.sigmas / priors.weight).sum()
        columns = priors.indices.tolist(), priors.means.tolist(), priors.sigmas.tolist()
        listed = list(zip(*columns, strict=True))
    if isinstance(noise.loss, Deviance):
        y, kind = noise.loss.counts, "poisson"
        constant += 2 * (y + gammaln(y + 1) - xlogy(y, y)).sum()
    else:
        kind = "huber" if isinstance(noise, Outliers) else "robust" if noise.loss else "normal"
        constant += sum(data.log_determinant for data in sets)
    return Likelihood(kind, float(constant), tuple(listed))
