"""The result of a global fit: a fit's, with a curve and a panel for each data set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from ..._inference.pointwise import require_pointwise
from ..._linalg.matrices import EPS, Array
from ..._model.losses import Deviance
from ..._model.noise import Noise
from ..._model.sets import DataSets
from ..._results.model_result import ModelResult
from ..._results.observed import Observed
from ..._results.report import MOST_PARAMETERS, Report, Table
from ..._results.series import Series
from .report import own_parameters, sets_table


class GlobalResult(ModelResult):
    """A `ModelResult` of several data sets."""

    _fitted: tuple[DataSets, Noise] | None

    def __init__(
        self, *parts: Any, fitted: tuple[DataSets, Noise] | None = None, **named: Any
    ) -> None:
        super().__init__(*parts, **named)
        self.__dict__.update(_fitted=fitted)
        if fitted is not None:
            sizes = np.array([data.y.size for data in fitted[0].sets])
            terms = 0.5 * _roots(self._misfits(), fitted[1]) ** 2
            self.update(set_sizes=sizes, set_costs=np.add.reduceat(terms, sizes.cumsum() - sizes))

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter by its name: a number if it is shared, and otherwise an array."""
        return {
            name: self.x[place] if np.ndim(place) else float(self.x[place])
            for name, place in self._groups.items()
        }

    @cached_property
    def _groups(self) -> dict[str, Any]:
        """The place of each shared parameter, and the places of each of the others."""
        stems = (name if name in self.shared else name.rpartition("[")[0] for name in self.names)
        return {stem: self._places[stem] for stem in stems}

    def standard_errors(self, indices: Any = None, *, absolute_sigma: bool | None = None) -> Array:
        """Return the standard errors, as for `fit`. However many the sets, all are cheap."""
        every = slice(None) if indices is None else indices
        return super().standard_errors(every, absolute_sigma=absolute_sigma)

    def predict(self, x: Any = None, *, data_set: int | None = None) -> Any:
        """Return the model's value at the fitted parameters, for one data set or for each.

        Parameters
        ----------
        x : array_like or object, optional
            Where to evaluate the model, in the form that a set's x had. By default, at its own x.
        data_set : int, optional
            The set's place in ``ys``.

        Returns
        -------
        ndarray, or a list with one for each set

        Examples
        --------
        >>> from lmec_scipy import fit_global
        >>> ys = [[1.0, 3.1, 4.9], [5.0, 6.9, 9.1]]
        >>> result = fit_global(lambda x, a, b: a * x + b, [0, 1, 2], ys, shared="a")
        >>> result.predict([0, 10], data_set=1).round(2)
        array([ 5., 25.])
        """
        if data_set is None:
            return [self.predict(x, data_set=k) for k in range(self.set_sizes.size)]
        observed = self._set(data_set, "A prediction")
        return self._predict(observed, observed.x if x is None else observed.as_fitted(x))

    def band(
        self,
        x: Any,
        level: float = 0.95,
        prediction: bool = False,
        sigma: Any = None,
        *,
        absolute_sigma: bool | None = None,
        data_set: int | None = None,
    ) -> Any:
        """Return a confidence band or a prediction band, for one data set or for each.

        Parameters
        ----------
        x, level, prediction, sigma, absolute_sigma
            As for the result of `fit`.
        data_set : int, optional
            The set's place in ``ys``.

        Returns
        -------
        (lower, upper), or a list with a pair for each set

        Examples
        --------
        >>> from lmec_scipy import fit_global
        >>> ys = [[1.0, 3.1, 4.9], [5.0, 6.9, 9.1]]
        >>> result = fit_global(lambda x, a, b: a * x + b, [0, 1, 2], ys, shared="a")
        >>> lower, upper = result.band([1], data_set=1)
        >>> lower.round(2), upper.round(2)
        (array([6.79]), array([7.21]))
        """
        if data_set is None:
            band = partial(self.band, x, level, prediction, sigma, absolute_sigma=absolute_sigma)
            return [band(data_set=k) for k in range(self.set_sizes.size)]
        observed = self._set(data_set, "A band")
        x = observed.as_fitted(x)
        assert observed.y is not None
        require_pointwise(partial(self._predict, observed), observed.x, observed.y, x)
        return self._band(observed, x, level, prediction, sigma, absolute_sigma)

    def _set(self, k: Any, purpose: str) -> Observed:
        count = self.set_sizes.size
        if not (isinstance(k, Integral) and -count <= int(k) < count):
            raise IndexError(f"`data_set` must be a number from 0 to {count - 1}, not {k!r}.")
        if self._fitted is None:
            raise self._no_model(purpose)
        block, noise = self._fitted
        misfit, _, places = block.members[int(k)]
        return Observed.of(_OfAll(misfit.model, places), misfit.data, noise)

    def _series(self) -> list[Series]:
        misfits = np.split(self._misfits(), self.set_sizes.cumsum()[:-1])
        return [
            self._series_of(self._set(k, "A picture"), each, title=f"set {k}")
            for k, each in enumerate(misfits)
        ]

    def _report(self, indices: Any, absolute_sigma: bool | None) -> Report:
        """Too many parameters to list are given as the shared ones, and a line for each other."""
        sets = sets_table(self.set_sizes, self.set_costs, self._likelihood.noise)
        if indices is not None:
            return super()._report(indices, absolute_sigma)
        if self.x.size <= MOST_PARAMETERS:
            whole = super()._report(None, absolute_sigma)
            return Report(whole.verdict, [*whole.parts, *sets])
        own = {name: place for name, place in self._groups.items() if np.ndim(place)}
        shared = [place for place in self._groups.values() if not np.ndim(place)]
        brief = super()._report(np.array(shared[:MOST_PARAMETERS], int), absolute_sigma)
        listed, _, *rest = brief.parts  # The second says that there are more.
        assert isinstance(listed, Table)
        known = self._covariance() if self.success else None
        others = own_parameters(
            self, self._linearisation, known, own, self._absolute(absolute_sigma)
        )
        return Report(brief.verdict, [*[listed] * bool(listed.rows), *others, *rest, *sets])


@dataclass(frozen=True)
class _OfAll:
    """One set's model, as a function of all the parameters."""

    model: Callable[..., Any]
    places: Array

    def __call__(self, x: Any, *parameters: float) -> Any:
        return self.model(x, *(parameters[place] for place in self.places))


def _roots(misfits: Array, noise: Noise) -> Array:
    """Those whose squares add up to twice the cost."""
    if isinstance(noise.loss, Deviance):
        counts = noise.loss.counts
        means = np.maximum(counts + misfits, EPS * counts)  # Rounding hides any lower one.
        return noise.loss.signed_roots(means)
    return misfits if noise.loss is None else noise.loss(misfits).residuals
