"""A fit drawn on two of matplotlib's Axes."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .._model.predictors import holds_times, numbers_in
from .._problem.arrays import with_nans
from .model_result import ModelResult, Observed

#: The points of a curve, and those along each side of a relation's grid.
CURVE_POINTS, GRID_POINTS = 500, 300
#: Beyond this many observations, markers shrink and error bars would only blot them out.
CROWDED = 500
DATA, CURVE = "C0", "C3"


def draw_fit(
    result: ModelResult, observed: Observed, top: Any, bottom: Any, level: float | None
) -> None:
    if observed.y is None:
        places, label = np.arange(result.fun.size), "Point"
        _draw_relation(result, observed, top)
    else:
        places, label = _draw_model(result, observed, top, level)
    weighted = observed.y_sigma is not None or observed.x_sigma is not None
    name = "Distance" if "adjusted" in result else "Residual"
    bottom.axhline(0, color=CURVE, linewidth=1)
    # The solver's residuals are the model less the data, and a plot's are the reverse.
    _draw_points(bottom, places, result.fun if observed.y is None else -result.fun, None, None)
    bottom.set(xlabel=label, ylabel=f"{name} / σ" if weighted else name)
    top.legend()
    if places.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        for axis in top.xaxis, bottom.xaxis:
            axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    if not result.success:
        top.set_title("The fit failed")


def _draw_model(
    result: ModelResult, observed: Observed, top: Any, level: float | None
) -> tuple[Array, str]:
    """Returns where the observations lie along the axis, and its label."""
    assert observed.y is not None
    x, x_sigma = numbers_in(observed.x), None
    at, label = observed.x, "x"
    if x is None or x.shape != observed.y.shape:
        places = grid = np.arange(observed.y.size)
        order, label = places, "Observation"
    else:
        places, order = np.asarray(observed.x) if holds_times(observed.x) else x, np.argsort(x)
        grid = places[order]
        x_sigma = None if observed.x_sigma is None else observed.x_sigma[0]
        if (smooth := _grid(result, observed, x, top.get_xscale() == "log")) is not None:
            at = grid = smooth
            order = np.arange(grid.size)
        if observed.time_type is not None and observed.time_type.kind == "M":
            places, grid = _dates(places, observed.time_type), _dates(grid, observed.time_type)
            x_sigma = None
    _draw_points(top, places, observed.y, x_sigma, observed.y_sigma)
    curve = with_nans(observed.model(at, *result.x), "The value of the model")
    top.plot(grid, np.broadcast_to(curve, order.shape)[order], color=CURVE, label="Fit", zorder=3)
    if level is not None and result.success:
        lower, upper = (
            np.broadcast_to(side, order.shape)[order] for side in result.band(at, level)
        )
        name = f"{100 * level:g} % band"
        top.fill_between(grid, lower, upper, color=CURVE, alpha=0.25, linewidth=0, label=name)
    top.set_ylabel("y")
    return places, label


def _grid(result: ModelResult, observed: Observed, x: Array, logarithmic: bool) -> Array | None:
    """Many x across the data, or None for a model that works only on the data's own."""
    if holds_times(observed.x):
        return None
    spaced = np.geomspace if logarithmic and x.min() > 0 else np.linspace
    # The data's own x keep narrow features, and unevenly spaced stretches, in the picture.
    own = np.quantile(x, np.linspace(0, 1, min(x.size, 10 * CURVE_POINTS)), method="nearest")
    grid = np.union1d(spaced(x.min(), x.max(), CURVE_POINTS), own)
    try:
        shape = np.shape(observed.model(grid, *result.x))
    except (ValueError, TypeError, AttributeError, IndexError):
        return None
    return grid if shape in ((), grid.shape) else None


def _dates(counts: Array, like: np.dtype) -> Array:
    """Counts of a unit as dates, with their fractions: months and years differ in length."""
    whole = np.floor(counts).astype(np.int64)
    start, end = (each.astype(like).astype("datetime64[us]") for each in (whole, whole + 1))
    return start + (end - start) * (counts - whole)


def _draw_relation(result: ModelResult, observed: Observed, top: Any) -> None:
    x_sigma, y_sigma = (None, None) if observed.x_sigma is None else observed.x_sigma
    _draw_points(top, observed.x[0], observed.x[1], x_sigma, y_sigma)
    both = np.hstack([observed.x, result.adjusted])
    spans = np.ptp(both, axis=1)
    margin = 0.1 * np.where(spans > 0, spans, 1.0)
    sides = np.linspace(both.min(axis=1) - margin, both.max(axis=1) + margin, GRID_POINTS).T
    mesh = np.array(np.meshgrid(*sides))
    with np.errstate(all="ignore"):
        values = with_nans(observed.model(mesh.reshape(2, -1), *result.x), "The relation")
    top.contour(*mesh, values.reshape(mesh[0].shape), [0], colors=CURVE, zorder=3)
    top.plot([], [], color=CURVE, label="Fit")
    top.set(xlabel="x", ylabel="y")
    if spans.max() < 5 * spans.min():  # Likely in one unit, so a circle should look round.
        top.set_aspect("equal", adjustable="datalim")


def _draw_points(panel: Any, x: Array, y: Array, x_sigma: Any, y_sigma: Any) -> None:
    style = {"color": DATA, "label": "Data"}
    if y.size > CROWDED:
        panel.plot(x, y, ".", markersize=2, alpha=0.5, rasterized=True, **style)
    else:
        panel.errorbar(x, y, y_sigma, x_sigma, "o", markersize=3.5, elinewidth=0.8, **style)
    panel.grid(True, alpha=0.3)
