"""Pictures of a fit and of a run. They need matplotlib, which the extra ``plot`` installs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ._results.model_result import ModelResult
from ._results.picture import draw_fit

__all__ = ["convergence", "fit"]

#: A column of the history, and its title.
_PANELS = {
    "fun": "Objective",
    "constr_violation": "Constraint violation",
    "optimality": "Optimality (scaled)",
    "gamma": "Damping γ",
}
#: Iterates are marked up to this many; more would blot the line out.
_MOST_MARKED = 60


def fit(result: Any, axes: Any = None, *, level: float | None = 0.95) -> Any:
    """Plot a fit's data with their error bars, its curve and band, and its residuals below.

    Parameters
    ----------
    result : OptimizeResult
        From `fit` or `fit_implicit`. With several predictors, the data and the fitted values are
        drawn against the observation's number. A relation must have two coordinates.
    axes : array_like of two matplotlib Axes, optional
        Where to draw. By default, a new figure.
    level : float or None, optional
        The confidence of the band. None draws no band.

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
        raise TypeError("`result` must come from `fit` or `fit_implicit`, which keep the data.")
    observed = result._data("A picture")
    if observed.y is None and (
        observed.x.shape[:-1] != (2,) or result.fun.size > len(observed.x.T)
    ):
        raise ValueError("Only a relation with two coordinates and one condition can be drawn.")
    if axes is None:
        shared = observed.y is not None
        axes = _new_axes(2, 1, figsize=(7, 5 if shared else 7), sharex=shared, height_ratios=(3, 1))
    panels = np.ravel(axes)
    if panels.size != 2:
        raise ValueError(f"`axes` must hold 2 Axes, not {panels.size}.")
    draw_fit(result, observed, panels[0], panels[1], level)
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
    panels = np.ravel(_new_axes(2, 2, figsize=(9, 6)) if axes is None else axes)
    if panels.size != len(_PANELS):
        raise ValueError(f"`axes` must hold {len(_PANELS)} Axes, not {panels.size}.")
    for panel, (key, title) in zip(panels, _PANELS.items(), strict=True):
        _draw(panel, np.asarray(history[key]), label)
        panel.set(title=title, xlabel="Iteration")
    if label is not None:
        panels[0].legend()
    return panels[0].figure


def _new_axes(rows: int, columns: int, **layout: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return pyplot.subplots(rows, columns, layout="constrained", **layout)[1]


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
