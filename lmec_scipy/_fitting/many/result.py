"""The result of `fit_many`: a map of each parameter, of its error, and of how each fit ended."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..._linalg.matrices import Array
from ..._model.names import Places
from .chunks import NO_DATA, NOT_REACHED, UNDEFINED

ENDINGS = {
    1: "converged",
    0: "ran out of iterations, evaluations or time",
    NO_DATA: "had no usable data or start",
    NOT_REACHED: "were not reached before the interruption",
    -3: "could not meet the constraints",
    -4: "stalled, or had parameters that ran away",
    -5: "seemed unbounded",
    UNDEFINED: "had a model that raised, or was not finite at the start",
}
#: A summary lists at most this many parameters.
MOST_PARAMETERS = 12


class ManyResult(OptimizeResult):
    """An ``OptimizeResult`` whose fields have the batch's shape."""

    _covariance: Array
    _freedom: Array
    _alone: Callable[[int, Array | None], Any] | None

    def __init__(
        self,
        fields: Any,
        covariance: Array,
        freedom: Array,
        alone: Callable[[int, Array | None], Any] | None = None,
    ) -> None:
        super().__init__(fields)
        # Plain assignment would make these fields.
        self.__dict__.update(_covariance=covariance, _freedom=freedom, _alone=alone)

    @property
    def params(self) -> dict[str, Array]:
        """Each parameter's map, by its name."""
        return {name: self.x[..., j] for j, name in enumerate(self.names)}

    def covariance(self) -> Array:
        """Return each set's covariance matrix, on the constraints that are active in it.

        Returns
        -------
        ndarray, shape (*batch, n, n)
            Zero for a parameter that is fixed or held by a bound, infinite for one that the data
            do not determine, and NaN for a set that failed.

        Examples
        --------
        >>> from lmec_scipy import fit_many
        >>> fit_many(lambda x, a: a * x, [1, 1], [[1, 3], [2, 6]], [0.5]).covariance().round(6)
        array([[[1.]],
        <BLANKLINE>
               [[4.]]])
        """
        return self._covariance.copy()

    def standard_errors(self, indices: Any = None) -> Array:
        """Return the roots of the diagonal of each set's `covariance`.

        Parameters
        ----------
        indices : str, int, or a list of them, optional
            The parameters wanted; all by default. A single one gives a map.

        Returns
        -------
        ndarray, shape (*batch, k), or the batch's shape

        Examples
        --------
        >>> from lmec_scipy import fit_many
        >>> result = fit_many(lambda x, a: a * x, [1, 1], [[1, 3], [2, 6]], [0.5])
        >>> result.standard_errors("a").round(6)
        array([1., 2.])
        """
        places = Places(self.names)

        def place(key: Any) -> Any:
            return places.find(key, "`indices`") if isinstance(key, str) else key

        if isinstance(indices, list | tuple):
            indices = [place(each) for each in indices]
        chosen = slice(None) if indices is None else place(indices)
        variances = self._covariance.diagonal(axis1=-2, axis2=-1)[..., chosen]
        return np.sqrt(np.maximum(variances, 0.0))

    def degrees_of_freedom(self) -> Array:
        """Return each set's number of observations, less that of the directions which they fix.

        Returns
        -------
        ndarray of int, in the batch's shape
            Zero for a set that failed. The reduced chi-squared is ``2 * cost`` over this.

        Examples
        --------
        >>> from lmec_scipy import fit_many
        >>> y = [[1, 2, 4], [2, float("nan"), 7]]
        >>> result = fit_many(lambda x, a: a * x, [1, 2, 3], y, [1], nan_policy="omit")
        >>> result.degrees_of_freedom().tolist()
        [2, 1]
        """
        return self._freedom.copy()

    def at(self, index: Any) -> Any:
        """Return the whole result of one set, as from `fit`.

        The set is fitted again, from its answer if it has one, so `y` must be as it was. For a set
        that could not be fitted at all, this raises the error that says why.

        Parameters
        ----------
        index : int or tuple of int
            The set's place in the batch.

        Returns
        -------
        OptimizeResult
            With its report, intervals and bands.

        Examples
        --------
        >>> from lmec_scipy import fit_many
        >>> result = fit_many(lambda x, a: a * x, [1, 1], [[1, 3], [2, 6]], [0.5])
        >>> result.at(1).intervals(0.5).round(6)
        array([[2., 6.]])
        """
        if self._alone is None:
            raise ValueError(
                "`at` needs the model and the data, which a pickled result does not keep. Call "
                "`fit` on that set, starting from its x."
            )
        shape, place = self.cost.shape, index if isinstance(index, tuple) else (index,)
        fits = len(place) == len(shape) and all(
            isinstance(i, int | np.integer) and -size <= i < size
            for i, size in zip(place, shape, strict=True)
        )
        if not fits:
            raise IndexError(
                f"`index` must pick one set from a batch of shape {shape}, not {index!r}."
            )
        number = int(np.ravel_multi_index(place, shape, mode="wrap")) if shape else 0
        return self._alone(number, self.x[place] if self.success[place] else None)

    def summary(self) -> str:
        """Return what ``print`` shows: the count of each ending, and each parameter's range.

        Returns
        -------
        str

        Examples
        --------
        >>> from lmec_scipy import fit_many
        >>> print(fit_many(lambda x, a: a * x, [1, 1], [[1, 3], [2, 6]], [0.5]).summary())
        2 fits, in shape (2,):
          2 converged (status 1)
        <BLANKLINE>
        parameter  median  5 %  95 %  median error
        a               3  2.1   3.9           1.5
        """
        total, errors = self.cost.size, self.standard_errors()[self.success]
        lines = [f"{total:,} fit{'s' * (total != 1)}, in shape {self.cost.shape}:"]
        width = len(f"{total:,}") + 2
        remarks = (
            (np.isinf(errors), "an infinite error bar"),
            ((errors == 0) & errors.any(axis=0), "an error bar of zero, as on a bound"),
        )
        for code, words in ENDINGS.items():
            if count := np.count_nonzero(self.status == code):
                lines.append(f"{count:{width},} {words} (status {code})")
            for sets, remark in remarks if code == 1 else ():
                if count := np.count_nonzero(sets.any(axis=-1)):
                    lines.append(f"{count:{width},} of those have {remark}")
        if not len(errors):
            return "\n".join(lines)
        table = [["parameter", "median", "5 %", "95 %", "median error"]]
        for j, name in enumerate(self.names[:MOST_PARAMETERS]):
            figures = np.percentile(self.x[..., j][self.success], [50, 5, 95])
            table.append(
                [name, *(f"{each:.4g}" for each in figures), f"{np.median(errors[:, j]):.2g}"]
            )
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines.append("")
        for name, *cells in table:
            padded = (cell.rjust(size) for cell, size in zip(cells, widths[1:], strict=True))
            lines.append("  ".join([name.ljust(widths[0]), *padded]))
        if (more := len(self.names) - MOST_PARAMETERS) > 0:
            lines.append(f"and {more} more")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.summary())

    def __dir__(self) -> list[str]:
        return [*self, *(name for name in vars(ManyResult) if not name.startswith("_"))]

    def __copy__(self) -> ManyResult:
        """Unlike a pickle, a copy keeps the model."""
        return ManyResult(self, self._covariance, self._freedom, self._alone)

    def __deepcopy__(self, memo: dict[int, Any]) -> ManyResult:
        return ManyResult(deepcopy(dict(self), memo), self._covariance, self._freedom, self._alone)

    def __reduce__(self) -> tuple[Any, ...]:
        return ManyResult, (dict(self), self._covariance, self._freedom)
