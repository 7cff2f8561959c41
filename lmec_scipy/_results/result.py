"""The result of a fit: SciPy's fields, with error bars, intervals and a report on demand."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from .._inference.covariance import DENSE_PARAMETERS, MANY, MOST_NAMED, Covariance, Linearisation
from .._inference.intervals import linear, profiled, quantile
from .._inference.jacobians import portable
from .._inference.profiles import Profile
from .._inference.propagation import propagated
from .._linalg.matrices import Array
from .report import MOST_PARAMETERS, Report, report


class FitResult(OptimizeResult):
    """An ``OptimizeResult`` that can also give the uncertainty of its ``x``."""

    _names: tuple[str, ...] | None
    _absolute_sigma: bool
    #: A `Refit`, or whatever else can solve the fit again in the same way.
    _refit: Any

    def __init__(
        self,
        fields: Any = (),
        linearisation: Linearisation | Callable[[], Linearisation] | None = None,
        names: tuple[str, ...] | None = None,
        absolute_sigma: bool = False,
        *,
        refit: Any = None,
    ) -> None:
        """`linearisation` may be a function, which is called when it is first needed."""
        super().__init__(fields)
        # Plain assignment would make these fields, and print them.
        self.__dict__.update(
            _source=linearisation, _names=names, _absolute_sigma=absolute_sigma, _refit=refit
        )

    @cached_property
    def _linearisation(self) -> Linearisation:
        return self._source() if callable(self._source) else self._source

    @cached_property
    def _factorised(self) -> Covariance:
        return Covariance(self._linearisation, self.x, self._names)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names: the model's, those given, or else ``x[0]`` and so on."""
        return self.get("names") or tuple(map(self._name, range(self.x.size)))

    @property
    def params(self) -> dict[str, float]:
        """Each parameter's value, by its name."""
        return self.get("params") or dict(zip(self.names, self.x.tolist(), strict=True))

    def covariance(self, indices: Any = None, *, absolute_sigma: bool | None = None) -> Array:
        """Return the covariance matrix of the parameters, on the constraints that are active.

        Parameters
        ----------
        indices : int, slice, or array_like of int or bool, optional
            The parameters wanted; all by default. For a large sparse problem each costs a solve.
        absolute_sigma : bool, optional
            True if the residuals are already divided by their standard deviations. If False,
            their common variance is estimated, as ``2 * cost / degrees_of_freedom()``. The default
            is what `fit` was given, and False for `least_squares`.

        Returns
        -------
        ndarray, shape (k, k)
            Zero for a parameter that is fixed or held by a bound. Infinite, with an
            ``OptimizeWarning``, for one that the data do not determine.

        Examples
        --------
        Three angles of a triangle, each measured to one degree:

        >>> from scipy.optimize import LinearConstraint
        >>> from lmec_scipy import least_squares
        >>> closed = LinearConstraint([1, 1, 1], 180, 180)
        >>> fit = least_squares(lambda x: x - [61, 59, 63], [60, 60, 60], constraints=closed)
        >>> fit.covariance([0, 1], absolute_sigma=True).round(3)
        array([[ 0.667, -0.333],
               [-0.333,  0.667]])
        """
        chosen, absolute = self._chosen(indices), self._absolute(absolute_sigma)
        return self._covariance().of(chosen, absolute, diagonal=False, stacklevel=2)

    def standard_errors(self, indices: Any = None, *, absolute_sigma: bool | None = None) -> Array:
        """Return the roots of the diagonal of `covariance`, without forming the matrix.

        Parameters
        ----------
        indices, absolute_sigma
            As for `covariance`.

        Returns
        -------
        ndarray, shape (k,)

        Examples
        --------
        The standard error of a mean:

        >>> from lmec_scipy import least_squares
        >>> least_squares(lambda x: x - [1.0, 3.0], 0.0).standard_errors().round(6)
        array([1.])
        """
        chosen, absolute = self._chosen(indices), self._absolute(absolute_sigma)
        return np.sqrt(self._covariance().of(chosen, absolute, diagonal=True, stacklevel=2))

    def degrees_of_freedom(self) -> int:
        """Return the number of residuals, less that of the directions which they determine.

        Returns
        -------
        int
            What Student's t and chi-squared take for this fit.

        Examples
        --------
        >>> from lmec_scipy import least_squares
        >>> least_squares(lambda x: x - [1.0, 3.0, 8.0], 0.0).degrees_of_freedom()
        2
        """
        return self._covariance().degrees_of_freedom

    def intervals(
        self,
        level: float = 0.95,
        method: str = "linear",
        indices: Any = None,
        *,
        absolute_sigma: bool | None = None,
        progress: bool = False,
    ) -> Array:
        """Return a confidence interval for each parameter.

        Parameters
        ----------
        level : float, optional
            The chance that an interval holds the truth.
        method : {'linear', 'profile'}, optional
            'linear' is the value ± a quantile times the standard error, cut off at the bounds.
            'profile' holds the parameter at trial values and fits the others again, under the same
            constraints. It follows a lopsided cost, and takes several fits for each parameter.
        indices, absolute_sigma
            As for `covariance`. The quantile is the normal's with `absolute_sigma`, else Student's.
        progress : bool, optional
            Whether to print a line to stderr as each profile is done.

        Returns
        -------
        ndarray, shape (k, 2)
            The lower and upper ends.

        Warns
        -----
        OptimizeWarning
            If an interval ends on a bound or a constraint, or never closes. It names them.

        Examples
        --------
        >>> from lmec_scipy import least_squares
        >>> fit = least_squares(lambda x: x**2 - [3.0, 4.0, 5.0], 1.0)
        >>> fit.intervals().round(2), fit.intervals(method="profile").round(2)
        (array([[1.38, 2.62]]), array([[1.23, 2.55]]))
        """
        if method not in ("linear", "profile"):
            raise ValueError(f"`method` must be 'linear' or 'profile', not {method!r}.")
        chosen, absolute = self._chosen(indices), self._absolute(absolute_sigma)
        covariance = self._covariance()
        factor = quantile(level, covariance.degrees_of_freedom, absolute)
        variance = covariance.variance(absolute)
        if method == "linear" or variance == np.inf:
            ends, remarks = linear(self.x, covariance, chosen, absolute, factor)
        elif self._refit is None:
            raise self._no_model("A profile")
        elif not self.success:
            raise ValueError(
                f"A profile starts from a minimum, and this fit failed: {self.message}"
            )
        else:
            profile = Profile(self._refit, self, Bounds(*covariance.bounds), variance, factor)
            ends, remarks = profiled(profile, covariance, chosen, self._name if progress else None)
        if chosen.size and not self.success:
            remarks.insert(0, (chosen[0], "is not to be trusted, nor any other: the fit failed"))
        if remarks:
            said = [
                f"The interval of {self._name(k)} {words}." for k, words in remarks[:MOST_NAMED]
            ]
            more = [f"There are {len(remarks) - MOST_NAMED} more."] * (len(remarks) > MOST_NAMED)
            warnings.warn(" ".join(said + more), OptimizeWarning, stacklevel=2)
        return ends

    def propagate(
        self, f: Callable[[Array], Any], *, absolute_sigma: bool | None = None
    ) -> tuple[Any, Any]:
        """Return the value of a function of the parameters, and its standard error to first order.

        Parameters
        ----------
        f : callable
            ``f(parameters)`` takes them as one array, and returns a number or an array.
        absolute_sigma : bool, optional
            As for `covariance`.

        Returns
        -------
        value, error : float or ndarray
            The error is infinite, with an ``OptimizeWarning``, if the data do not determine `f`.

        Examples
        --------
        >>> from lmec_scipy import least_squares
        >>> fit = least_squares(lambda x: x - [1.0, 3.0], 0.0)
        >>> print("%.3f ± %.3f" % fit.propagate(lambda p: p[0] ** 2))
        4.000 ± 4.000
        """
        if not callable(f):
            raise TypeError(f"`f` must be a callable, not {type(f).__name__}.")
        absolute = self._absolute(absolute_sigma)
        value, error = propagated(f, "`f`", self.x, self._covariance(), absolute)
        return (value, error) if value.ndim else (float(value), float(error))

    def summary(self, indices: Any = None, *, absolute_sigma: bool | None = None) -> str:
        """Return the report that ``print`` shows.

        Parameters
        ----------
        indices, absolute_sigma
            As for `covariance`. By default the first 30 parameters are listed, with error bars if
            there are at most 500 in all.

        Returns
        -------
        str

        Examples
        --------
        >>> from lmec_scipy import least_squares
        >>> print(least_squares(lambda x: x - [1.0, 3.0], 0.0, names=["mean"]).summary())
        The fit converged.
        <BLANKLINE>
        parameter  value  error
        mean         2.0  ± 1.0
        <BLANKLINE>
        chi-squared is 2 with 1 degree of freedom, or 2 for each.
        The errors are scaled to this scatter.
        """
        return self._report(indices, absolute_sigma).text()

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._report(None, None).html()

    def _report(self, indices: Any, absolute_sigma: bool | None) -> Report:
        at = self._linearisation
        chosen = self._chosen(slice(MOST_PARAMETERS) if indices is None else indices)
        # Printing must be quick, and must not run the user's operators.
        live = any(isinstance(each, LinearOperator) for each in (at.fit, at.constraints))
        found: Covariance | str = "These are the best values found, and have no error bars."
        if self.success and indices is None and (live or at.size > DENSE_PARAMETERS):
            found = "The error bars of a fit this large are worked out by summary(indices)."
        elif self.success and indices is None and (at.fit is None or at.constraints is None):
            found = "The error bars were lost in pickling, with the Jacobian's operator."
        elif self.success:
            found = self._covariance()
        return report(self, at, self._name, chosen, found, self._absolute(absolute_sigma))

    def _name(self, index: int) -> str:
        return self._names[index] if self._names else f"x[{index}]"

    def _absolute(self, given: bool | None) -> bool:
        return self._absolute_sigma if given is None else bool(given)

    def _no_model(self, purpose: str) -> ValueError:
        return ValueError(
            f"{purpose} needs the model, which a pickled result does not keep. Fit again, starting "
            "from this result's x."
        )

    def _covariance(self) -> Covariance:
        return self._factorised

    def _chosen(self, indices: Any) -> Array:
        size = self._linearisation.size
        if indices is None and size > MANY:
            raise ValueError(
                f"There are {size} parameters, and each costs a solve. Choose some with `indices`, "
                "or pass `indices=slice(None)` to have them all."
            )
        key = slice(None) if indices is None else indices
        try:
            return np.arange(size)[list(key) if isinstance(key, tuple) else key].ravel()
        except IndexError as error:
            raise IndexError(f"`indices` must pick from {size} parameters: {error}") from None

    def __dir__(self) -> list[str]:
        return [*self, *(name for name in vars(FitResult) if not name.startswith("_"))]

    def __copy__(self) -> FitResult:
        """Unlike a pickle, a copy keeps the model."""
        twin = type(self)(self)
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> FitResult:
        twin = copy(self)
        twin.update({name: deepcopy(portable(value), memo) for name, value in self.items()})
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        at = self._linearisation
        at = replace(at, fit=portable(at.fit), constraints=portable(at.constraints))
        fields = {name: portable(value) for name, value in self.items()}
        return type(self), (fields, at, self._names, self._absolute_sigma)
