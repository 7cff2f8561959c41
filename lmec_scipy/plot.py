"""Pictures of a fit and of a run. They need matplotlib, which the extra ``plot`` installs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np

from ._inference.intervals import quantile
from ._results.model_result import ModelResult
from ._results.pictures.curves import CURVE, DATA
from ._results.pictures.panels import columns_for, draw_on, lay_out, panels_of, picked
from ._results.pictures.surfaces import draw_relation
from ._results.result import FitResult

__all__ = ["convergence", "fit", "profile"]

#: The confidence levels that are marked on a profile, with their lines' styles.
_LEVELS = {0.683: ":", 0.95: "--"}
#: The most profiles that are drawn unasked. Each takes some thirty fits.
_MOST_PROFILES = 12
#: A column of the history, and its title.
_PANELS = {
    "fun": "Objective",
    "constr_violation": "Constraint violation",
    "optimality": "Optimality (scaled)",
    "gamma": "Damping γ",
}
#: Iterates are marked up to this many; more would blot the line out.
_MOST_MARKED = 60


def fit(result: Any, axes: Any = None, *, level: float | None = 0.95, panels: Any = None) -> Any:
    """Plot a fit's data with their error bars, its curve and band, and its residuals below.

    An image is drawn beside its fit and its residuals, and complex data in their plane too. A model
    whose value at one x depends on the others is drawn at the data's own x.

    Parameters
    ----------
    result : OptimizeResult
        From `fit` or one of its relatives. With several predictors, the data and the fitted values
        are drawn against the observation's number. A relation must have two coordinates.
    axes : array_like of matplotlib Axes, optional
        Where to draw: two for each panel in turn, or three for an image or with a complex plane.
        By default, a new figure.
    level : float or None, optional
        The confidence of the band. None draws no band.
    panels : int, str or a sequence of them, optional
        The data sets or measured quantities to draw, by number or by title. By default, up to nine
        are all drawn. Of more, each one's scatter is shown, above three and the worst three.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from lmec_scipy import fit, plot
    >>> result = fit(lambda x, a, b: a * x + b, [0, 1, 2, 3], [1.1, 2.9, 5.1, 7.0], sigma=0.1)
    >>> plot.fit(result).savefig("fit.png")  # doctest: +SKIP
    """
    if not isinstance(result, ModelResult):
        raise TypeError(
            "`result` must come from `fit` or one of its relatives, which keep the data."
        )
    if result._observed is not None and result._observed.y is None:
        figure = _relation(result, axes)
    else:
        every, level = panels_of(result._series()), level if result.success else None
        chosen = every if panels is None else picked(every, panels)
        if axes is None:
            figure = _pyplot().figure(layout="constrained")
            lay_out(chosen, figure, level, sample=panels is None)
        else:
            draw_on(chosen, np.ravel(axes), level)
            figure = np.ravel(axes)[0].figure
    if not result.success:
        first = figure.axes[0] if axes is None else np.ravel(axes)[0]
        first.set_title(f"The fit failed\n{first.get_title()}".strip())
    return figure


def _relation(result: ModelResult, axes: Any) -> Any:
    observed, distances = result._data("A picture"), result._misfits()
    if observed.x.shape != (2, distances.size):
        raise ValueError("Only a relation with two coordinates and one condition can be drawn.")
    panels = _axes(axes, 2, 1, figsize=(7, 7), height_ratios=(3, 1))
    draw_relation(observed, result.x, result.adjusted, distances, panels)
    return panels[0].figure


def profile(result: Any, indices: Any = None, axes: Any = None) -> Any:
    """Plot the rise of χ² along the profile of each parameter, and the parabola of its error bar.

    The two agree where the error bar can be trusted. The 68 % and 95 % intervals end where the
    profile crosses the marked levels.

    Parameters
    ----------
    result : OptimizeResult
        From `fit`, one of its relatives, or `least_squares`.
    indices : str, int or a sequence of them, optional
        The parameters, by name or by place. By default all that are not fixed, up to 12.
    axes : array_like of matplotlib Axes, optional
        Where to draw: one for each parameter. By default, a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from lmec_scipy import fit, plot
    >>> result = fit(lambda x, a, b: a * x**b, [1, 2, 3, 4], [1.1, 2.9, 5.1, 8.2])
    >>> plot.profile(result, "b").savefig("profile.png")  # doctest: +SKIP
    """
    if not isinstance(result, FitResult):
        raise TypeError("`result` must come from `fit`, one of its relatives, or `least_squares`.")
    chosen = result._linearisation.free if indices is None else result._chosen(indices)
    if not chosen.size or (indices is None and chosen.size > _MOST_PROFILES):
        raise ValueError(
            f"There are {chosen.size} parameters to profile. Choose some by `indices`."
        )
    profiles = [result.profile(k) for k in chosen.tolist()]
    columns = columns_for(chosen.size)
    rows = ceil(chosen.size / columns)
    size = 0.6 + 3.6 * columns, 0.2 + 3.1 * rows
    panels = _axes(axes, rows, columns, chosen.size, figsize=size, sharey=True)
    covariance, absolute = result._covariance(), result._absolute(None)
    limits = {k: quantile(k, covariance.degrees_of_freedom, absolute) ** 2 for k in _LEVELS}
    variances = covariance.block(chosen, absolute, diagonal=True)[0]
    for panel, k, (values, rises), variance in zip(
        panels, chosen, profiles, variances, strict=True
    ):
        panel.plot(values, rises, ".-", color=DATA, label="Profile", zorder=3)
        if 0 < variance < np.inf:
            grid = np.linspace(values[0], values[-1], 200)
            parabola = (grid - result.x[k]) ** 2 / variance
            panel.plot(grid, parabola, color=CURVE, linewidth=1, label="Error bar")
        for level, limit in limits.items():
            panel.axhline(
                limit, color="0.4", linestyle=_LEVELS[level], label=f"{100 * level:.0f} %"
            )
        lowest = min(0.0, *(each.min() for _, each in profiles))
        panel.set(xlabel=result._name(k), ylim=(lowest, 1.7 * limits[0.95]))
        panel.grid(True, alpha=0.3)
    for panel in panels[::columns]:
        panel.set_ylabel("Rise of χ²" if absolute else "Rise of χ² / σ²")
    panels[0].legend(fontsize="small")
    return panels[0].figure


def convergence(result: Mapping[str, Any], axes: Any = None, *, label: str | None = None) -> Any:
    """Plot a run's objective, violation, optimality and damping against the iteration.

    Parameters
    ----------
    result : OptimizeResult
        From ``minimize(..., method=lmec)`` or from `least_squares`.
    axes : array_like of four matplotlib Axes, optional
        Where to draw. Pass an earlier figure's ``axes`` to compare runs. By default, a new figure.
    label : str, optional
        The run's name in the legend.

    Returns
    -------
    matplotlib.figure.Figure
        On a logarithmic axis, a triangle on the lower edge stands for an exact zero.

    Examples
    --------
    >>> from lmec_scipy import least_squares, plot
    >>> result = least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1.0])
    >>> plot.convergence(result).savefig("convergence.png")  # doctest: +SKIP
    """
    history = result.get("history") if isinstance(result, Mapping) else None
    if not (isinstance(history, Mapping) and set(_PANELS) <= set(history)):
        raise TypeError(
            "`result` must come from `lmec` or `least_squares` of this package. For `curve_fit`, "
            "set `full_output=True` and pass `infodict['result']`."
        )
    panels = _axes(axes, 2, 2, figsize=(9, 6))
    for panel, (key, title) in zip(panels, _PANELS.items(), strict=True):
        # Matplotlib leaves a label that starts with an underscore out of the legend.
        _draw(
            panel,
            np.asarray(history[key]),
            None if label is None else re.sub("^_", " _", str(label)),
        )
        panel.set(title=title, xlabel="Iteration")
    if label is not None:
        panels[0].legend()
    return panels[0].figure


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return pyplot


def _axes(given: Any, rows: int, columns: int, count: int = 0, **layout: Any) -> Any:
    """The user's, or a new figure's. `count` may be fewer than fill its grid."""
    count = count or rows * columns
    if given is None:
        grid = np.ravel(_pyplot().subplots(rows, columns, layout="constrained", **layout)[1])
        for spare in grid[count:]:
            spare.remove()
        return grid[:count]
    if np.size(given) != count:
        raise ValueError(f"`axes` must hold {count} Axes, not {np.size(given)}.")
    return np.ravel(given)


def _draw(panel: Any, values: Any, label: str | None) -> None:
    """The axis is logarithmic if the runs on it have positive values and no negative ones."""
    from matplotlib.ticker import MaxNLocator

    marker = "." if values.size <= _MOST_MARKED else None
    (line,) = panel.plot(values, marker=marker, label=label)
    runs = [each for each in panel.lines if each.get_transform() is panel.transData]
    drawn = np.concatenate([run.get_ydata() for run in runs])
    if (drawn > 0).any() and not (drawn < 0).any():
        panel.set_yscale("log", nonpositive="mask")
        zeros = np.flatnonzero(values == 0)
        edge = {"transform": panel.get_xaxis_transform(), "clip_on": False, "scaley": False}
        if zeros.size:
            panel.plot(zeros, np.zeros(zeros.size), "v", color=line.get_color(), **edge)
    else:
        panel.set_yscale("linear")
    if isinstance(locator := panel.xaxis.get_major_locator(), MaxNLocator):
        locator.set_params(integer=True)
    panel.grid(True, alpha=0.3)
