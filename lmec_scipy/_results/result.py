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
from .._inference.intervals import linear, profiled, quantile, traced
from .._inference.jacobians import portable
from .._inference.profiles import Profile
from .._inference.propagation import propagated
from .._linalg.matrices import Array
from .._model.likelihood import Likelihood
from .._model.names import ByName, Places
from .criteria import FIGURES, Criteria
from .export import exported
from .report import MOST_PARAMETERS, Report, report


class FitResult(Criteria, OptimizeResult):
    """An ``OptimizeResult`` that can also give the uncertainty of its ``x``."""

    _names: tuple[str, ...] | None
    #: A `Refit`, or whatever else can solve the fit again in the same way.
    _refit: Any

    def __init__(
        self,
        fields: Any = (),
        linearisation: Linearisation | Callable[[], Linearisation] | None = None,
        names: tuple[str, ...] | None = None,
        absolute_sigma: bool = False,
        likelihood: tuple[Any, ...] | None = None,
        *,
        refit: Any = None,
    ) -> None:
        """`linearisation` may be a function, which is called when it is first needed."""
        super().__init__(fields)
        if likelihood is None:  # An earlier release's pickle shows a loss only by its cost.
            fun, cost = self.get("fun", np.empty(0)), self.get("cost", 0.0)
            likelihood = ("normal" if np.isclose(2 * cost, fun @ fun, 1e-9, 0) else "robust",)
        # Plain assignment would make these fields, and print them.
        self.__dict__.update(
            _source=linearisation,
            _names=names,
            _absolute_sigma=absolute_sigma,
            _likelihood=Likelihood(*likelihood),
            _refit=refit,
        )

    @cached_property
    def _linearisation(self) -> Linearisation:
        return self._source() if callable(self._source) else self._source

    @cached_property
    def _factorised(self) -> Covariance:
        return Covariance(self._linearisation, self.x, self._names)

    @cached_property
    def _places(self) -> Places:
        return Places(self.names)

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
        indices : name, int, slice, or a sequence of names, ints or bools, optional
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
        if method == "linear" or covariance.variance(absolute) == np.inf:
            ends, remarks = linear(self.x, covariance, chosen, absolute, factor)
        else:
            profile = self._profile(absolute, factor)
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

    def profile(self, name: Any, *, absolute_sigma: bool | None = None) -> tuple[Array, Array]:
        """Return the rise of chi-squared as one parameter is moved and the others are fitted again.

        Parameters
        ----------
        name : str or int
            The parameter.
        absolute_sigma : bool, optional
            As for `covariance`. Without it, the rises are divided by the estimated variance.

        Returns
        -------
        values, rises : ndarray
            Rising values, from below its 95 % interval to above it, as far as the bounds and
            constraints allow; and the rise at each.

        Examples
        --------
        >>> from lmec_scipy import least_squares
        >>> fit = least_squares(lambda x: x - [1.0, 3.0], 0.0, names=["mean"])
        >>> values, rises = fit.profile("mean", absolute_sigma=True)
        >>> values[[0, -1]].round(2), rises[[0, -1]].round(1)
        (array([0.27, 3.73]), array([6., 6.]))
        """
        chosen, absolute = self._chosen(name), self._absolute(absolute_sigma)
        if chosen.size != 1:
            raise ValueError(f"`name` must pick one parameter, and {name!r} picks {chosen.size}.")
        covariance = self._covariance()
        if covariance.variance(absolute) == np.inf:
            raise ValueError(
                "No degrees of freedom are left to measure the noise, which a profile needs. Add "
                "data, or give the true `sigma` with `absolute_sigma=True`."
            )
        factor = quantile(0.95, covariance.degrees_of_freedom, absolute)
        return traced(self._profile(absolute, factor), covariance, chosen[0])

    def propagate(
        self, f: Callable[[Array], Any], *, absolute_sigma: bool | None = None
    ) -> tuple[Any, Any]:
        """Return the value of a function of the parameters, and its standard error to first order.

        Parameters
        ----------
        f : callable
            ``f(parameters)`` returns a number or an array. It gets one array, which also answers
            to names, as in ``p["rate"]``.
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
        absolute, f = self._absolute(absolute_sigma), ByName(f, self._places) if self._names else f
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

    def to_dict(self) -> dict[str, Any]:
        """Return the fit as plain data, which ``json`` takes.

        Returns
        -------
        dict
            ``"parameters"`` lists a dict for each, with its ``name``, ``value`` and ``error``, its
            ``lower`` and ``upper`` bound, its ``prior`` and the report's ``note``. Beside it are
            ``success``, ``message``, ``noise``, ``absolute_sigma``, ``cost``, ``observations``,
            ``degrees_of_freedom``, ``aic``, ``bic``, ``p_value``, and up to 500 parameters the
            ``covariance``. None stands for whatever is infinite, or does not apply.

        Examples
        --------
        >>> from lmec_scipy import least_squares
        >>> stored = least_squares(lambda x: x - [1.0, 3.0], 0.0, names=["mean"]).to_dict()
        >>> print("{name} = {value:.1f} ± {error:.1f}".format(**stored["parameters"][0]))
        mean = 2.0 ± 1.0
        """
        known = self._covariance() if self.success and not self._lost() else None
        figures = {f: getattr(self, f) if known and not self._lacks(f) else None for f in FIGURES}
        at, absolute = self._linearisation, self._absolute_sigma
        return exported(self, at, known, absolute, self._likelihood, figures)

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
        elif self.success and indices is None and self._lost():
            found = "The error bars were lost in pickling, with the Jacobian's operator."
        elif self.success:
            found = self._covariance()
        absolute = self._absolute(absolute_sigma)
        return report(self, at, self._name, chosen, found, absolute, self._likelihood)

    def _observations(self) -> int:
        return self._linearisation.residuals or self.fun.size

    def _lost(self) -> bool:
        """Whether a Jacobian was an operator that could not be pickled."""
        return self._linearisation.fit is None or self._linearisation.constraints is None

    def _profile(self, absolute_sigma: bool, factor: float) -> Profile:
        if self._refit is None:
            raise self._no_model("A profile")
        if not self.success:
            raise ValueError(
                f"A profile starts from a minimum, and this fit failed: {self.message}"
            )
        covariance = self._covariance()
        variance = covariance.variance(absolute_sigma)
        return Profile(self._refit, self, Bounds(*covariance.bounds), variance, factor)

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
        key: Any = [indices] if isinstance(indices, str) else indices
        key = slice(None) if key is None else key
        if np.iterable(key) and any(isinstance(each, str) for each in key):
            found = (self._places.find(k, "`indices`") if isinstance(k, str) else k for k in key)
            key = np.hstack(list(found))
        try:
            return np.arange(size)[list(key) if isinstance(key, tuple) else key].ravel()
        except IndexError as error:
            raise IndexError(f"`indices` must pick from {size} parameters: {error}") from None

    def __dir__(self) -> list[str]:
        """Tools read each name that is listed, so a figure that would raise an error is not."""
        ours = (vars(kind) for kind in type(self).__mro__ if issubclass(kind, Criteria))
        public = {name for names in ours for name in names if not name.startswith("_")}
        lacking = {name for name in FIGURES if self._lacks(name)}
        return [*self, *(public - lacking - set(self))]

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
        return type(self), (fields, at, self._names, self._absolute_sigma, tuple(self._likelihood))
