"""The figures by which a fit's model is judged, and compared with others."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from .._model.likelihood import Likelihood

FIGURES = "aic", "bic", "p_value"


class Criteria:
    """A part of `FitResult`, which supplies what is declared here."""

    cost: float
    degrees_of_freedom: Callable[..., int]
    _observations: Callable[..., int]
    _absolute_sigma: bool
    _likelihood: Likelihood

    @property
    def aic(self) -> float:
        """Akaike's criterion -2 log L + 2k, where k directions were fitted. Lower is better."""
        misfit, rank, _ = self._evidence("aic")
        return misfit + 2 * rank

    @property
    def bic(self) -> float:
        """The Bayesian criterion -2 log L + k log m, for m observations. Lower is better."""
        misfit, rank, observations = self._evidence("bic")
        return misfit + rank * float(np.log(observations))

    @property
    def p_value(self) -> float:
        """The chance of a larger chi-squared if the model is right. It needs `absolute_sigma`."""
        self._require("p_value")
        freedom = self.degrees_of_freedom()
        return float(chdtrc(freedom, max(2 * self.cost, 0.0))) if freedom > 0 else np.nan

    def _evidence(self, figure: str) -> tuple[float, int, int]:
        """-2 log L, the number of directions that were fitted, and that of the observations."""
        self._require(figure)
        count = self._observations()
        misfit = self._likelihood.minus_twice_log(2 * self.cost, count, self._absolute_sigma)
        return float(misfit), count - self.degrees_of_freedom(), count

    def _lacks(self, figure: str) -> str:
        """What one of the `FIGURES` needs and this fit does not have, if anything."""
        if self._likelihood.noise in ("robust", "huber"):
            return "a likelihood, and a robust `loss` is none. Fit without it."
        if figure == "p_value" and not self._absolute_sigma:
            return "known noise. Give `fit` the true `sigma`, with `absolute_sigma=True`."
        return ""

    def _require(self, figure: str) -> None:
        if missing := self._lacks(figure):
            raise ValueError(f"`{figure}` needs {missing}")
