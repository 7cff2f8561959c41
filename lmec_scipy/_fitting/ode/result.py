"""The result of `fit_ode`: a fit's, which also has the states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ..._model.noise import Noise
from ..._problem.arrays import real_array
from ..._results.model_result import ModelResult
from ..._results.observed import Observed
from ..._results.series import Series
from .arguments import require_plain
from .integration import integrate
from .mesh import Accuracy, Mesh, Trajectory
from .sensitivity import Tangent
from .system import System

#: Past the record the integrator's tolerance is this share of the fit's, since bands difference it.
TIGHTER, TIGHTEST = 1e-4, 1e-13
#: It may take this many steps from one time to the next.
MOST_STEPS = 10**6


@dataclass(frozen=True)
class Curves:
    """The states and the measured quantities, at any time and for any x near the answer."""

    system: System
    tangent: Tangent
    accuracy: Accuracy
    noise: Noise

    def states(self, experiment: int, t: Array, x: Array) -> Array:
        system, trajectory = self.system, self.tangent.trajectory_at(x)
        states, end = _interpolated(trajectory, experiment, t)
        if (later := t > end).any():
            times, places = np.unique(t[later], return_inverse=True)
            rtol = max(TIGHTER * self.accuracy.rtol, TIGHTEST)
            last = trajectory.mesh.offsets[experiment + 1] - 1
            sizes = self.accuracy.sizes(self.tangent.trajectory, system.contrast)
            atol = rtol * self.accuracy.small * sizes[last]
            rates = partial(system.rhs.at, p=x[: system.count])
            start, breaks = (end, states[later.argmax()]), system.record.breaks[experiment]
            path = integrate(rates, *start, times, breaks, rtol=rtol, atol=atol, mxstep=MOST_STEPS)
            states[later] = path[places]
        return np.clip(states, system.lower, system.upper)

    def observed(self, experiment: int, column: int | None = None) -> Observed:
        """One experiment's data, or one column of them, with their model."""
        record = self.system.record
        rows, data = record.rows(experiment), record.data
        chosen = column if column is not None else 0 if record.flat else slice(None)

        def model(t: Array, *parameters: float) -> Array:
            x, flat = np.array(parameters), np.ravel(t)
            values = self.system.measure(flat, self.states(experiment, flat, x), x)[:, chosen]
            return values.reshape(np.shape(t) + values.shape[1:])

        y = data.shaped(data.y)[rows, chosen]
        sigma = None if data.y_sigma is None else data.shaped(data.y_sigma)[rows, chosen]
        return Observed(model, record.times[rows], y, None, sigma, noise=self.noise)

    def usual_sigma(self, experiment: int) -> Array | None:
        """The one sigma of each column, if it has one: in this experiment, or else in all."""
        record = self.system.record
        if record.data.y_sigma is None:
            return None
        table = np.where(np.isnan(record.table), np.nan, record.data.shaped(record.data.y_sigma))
        own = (record.experiment == experiment)[:, None]
        table = np.where(own | np.isnan(table[own[:, 0]]).all(axis=0), table, np.nan)
        least, most = np.fmin.reduce(table), np.fmax.reduce(table)
        return (least[0] if record.flat else least) if np.array_equal(least, most) else None

    def title(self, column: int) -> str:
        system = self.system
        if system.record.columns is not None:
            return system.record.columns[column]
        if isinstance(system.observe, np.ndarray):
            name = system.names[system.observe[column]]
            return f"state {name}" if name.isdigit() else name
        return "y" if system.record.flat else f"y[:, {column}]"


def _times(given: Any) -> Array:
    require_plain(t=given)
    return real_array(given, "`t`")


def _interpolated(trajectory: Trajectory, experiment: int, t: Array) -> tuple[Array, float]:
    """The states, held still past the end of the record; and that end."""
    mesh = trajectory.mesh
    first, end = mesh.left[mesh.offsets[experiment]], mesh.right[mesh.offsets[experiment + 1] - 1]
    if not ((first <= t) & (t < np.inf)).all():
        raise ValueError(f"`t` must be finite, and not before `t0` = {first:g}.")
    matrix = mesh.interpolation(np.full(t.size, experiment), np.minimum(t, end))
    return matrix @ trajectory.values, end


class OdeResult(ModelResult):
    """The result of a fit to a differential equation.

    If the fit had a list of experiments, `states`, `predict` and `band` give a list with an entry
    for each, unless `experiment` chooses one.
    """

    _curves: Curves | None
    #: What a pickle keeps of the states, as plain arrays.
    _kept: tuple[Any, ...]

    def __init__(self, *parts: Any, curves: Curves | None = None, **named: Any) -> None:
        super().__init__(*parts, **named)
        self.__dict__.update(_curves=curves)
        if curves is not None:
            trajectory, system = curves.tangent.trajectory, curves.system
            limits = system.lower, system.upper
            kept = astuple(trajectory.mesh), trajectory.values, limits, system.record.listed
            self.__dict__.update(_kept=kept)

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"_kept": self._kept}

    def states(self, t: Any, experiment: int | None = None) -> Any:
        """Return all the states, measured or not.

        Parameters
        ----------
        t : float or array_like
            Any times from `t0` on. Past the last measurement the equations are integrated, which
            gives NaN if the solution blows up, and which a pickled result cannot do.
        experiment : int, optional
            One of the fit's list of experiments. By default there is a list with an entry for each.

        Returns
        -------
        ndarray
            A row for each time, and a column for each state.

        Examples
        --------
        >>> from lmec_scipy import fit_ode
        >>> result = fit_ode(lambda t, y, k: -k * y, [0, 1, 2], [8.0, 4.0, 2.0], [1.0], [8.0])
        >>> result.states([0.5, 3]).round(3)
        array([[5.657],
               [1.   ]])
        """
        return self._each(partial(self._states, _times(t)), experiment)

    def predict(self, x: Any = None, experiment: int | None = None) -> Any:
        """Return the measured quantities at the times `x`, by default those of the data.

        They have the layout of the fit's y. `experiment` is as for `states`.
        """

        def one(i: int) -> Array:
            observed = self._model("A prediction").observed(i)
            return self._predict(observed, observed.x if x is None else _times(x))

        return self._each(one, experiment)

    def band(
        self,
        x: Any,
        level: float = 0.95,
        prediction: bool = False,
        sigma: Any = None,
        *,
        absolute_sigma: bool | None = None,
        experiment: int | None = None,
    ) -> tuple[Any, Any]:
        """Return the edges of a band for the measured quantities at the times `x`.

        Each has the layout of the fit's y. `sigma` may have an entry for each column, and
        `experiment` is as for `states`. The rest is as for the result of `fit`.
        """
        t = _times(x)
        require_plain(sigma=sigma)

        def one(i: int) -> tuple[Array, Array]:
            curves = self._model("A band")
            observed = curves.observed(i)
            new = curves.usual_sigma(i) if sigma is None else sigma
            assert observed.y is not None
            if new is not None and np.shape(new) == observed.y.shape[1:]:
                new = np.broadcast_to(new, t.shape + np.shape(new))
            return self._band(observed, t, level, prediction, new, absolute_sigma)

        bands = self._each(one, experiment)
        return bands if isinstance(bands, tuple) else ([b[0] for b in bands], [b[1] for b in bands])

    def _states(self, t: Array, experiment: int) -> Array:
        mesh, values, limits, _ = self._kept
        states, end = _interpolated(Trajectory(Mesh(*mesh), values), experiment, t.ravel())
        if (t > end).any():
            states = self._model("A time past the record").states(experiment, t.ravel(), self.x)
        return np.clip(states, *limits).reshape(*t.shape, values.shape[1])

    def _each(self, one: Callable[[int], Any], experiment: int | None) -> Any:
        mesh, *_, listed = self._kept
        every = range(Mesh(*mesh).experiments)
        if experiment is None:
            return [one(i) for i in every] if listed else one(0)
        if experiment not in range(-len(every), len(every)):
            raise ValueError(f"`experiment` must be from 0 to {every[-1]}, not {experiment!r}.")
        return one(every[experiment])

    def _model(self, purpose: str) -> Curves:
        if self._curves is None:
            raise self._no_model(purpose)
        return self._curves

    def _series(self) -> list[Series]:
        curves = self._model("A picture")
        record = curves.system.record
        misfits, series = record.data.shaped(self._misfits()), []
        for column in range(misfits.shape[1]):
            for i in range(len(record.t0)):
                own = misfits[record.rows(i), column]
                if (own := own[~np.isnan(own)]).size:
                    labels = {"label": f"experiment {i}" * record.listed, "x_label": "t"}
                    labels |= {"title": curves.title(column), "y_label": curves.title(column)}
                    observed = curves.observed(i, column)
                    series.append(self._series_of(observed, own, pointwise=True, **labels))
        return series
