"""Data along one axis with the curve through them, and their residuals below."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._inference.pointwise import is_pointwise
from ..._linalg.matrices import Array
from ..series import Series
from .places import Places, drawn, places_of

#: The points of a curve.
CURVE_POINTS = 500
#: Beyond this many observations, markers shrink and error bars would only blot them out.
CROWDED = 500
#: A legend tells up to this many curves apart, as matplotlib has this many colours.
MOST_CURVES = 10
DATA, CURVE, IGNORED = "C0", "C3", "0.7"


@dataclass(frozen=True)
class _Trace:
    """One series as it is drawn: the data at `x`, and the fit on `grid`."""

    places: Places
    x: Array
    x_sigma: Array | None
    y: Array
    y_sigma: Array | None
    residuals: Array
    grid: Array
    curve: Array
    band: tuple[Array, Array] | None


def draw_curves(group: Sequence[Series], axes: Sequence[Any], level: float | None) -> None:
    """On two Axes. A third is the complex plane."""
    top, bottom, *plane = axes
    traces = [_trace(series, top.get_xscale() == "log", level) for series in group]
    parts = [
        (trace, part, ", ".join(filter(None, (series.label, name))))
        for series, trace in zip(group, traces, strict=True)
        for name, part in _parts(series)
    ]
    for k, (trace, part, name) in enumerate(parts):
        alone = len(parts) == 1
        data, curve = (DATA, CURVE) if alone else (f"C{k}", f"C{k}")
        y_sigma = None if trace.y_sigma is None else part(trace.y_sigma)
        label = "Data" if alone else name or str(k)
        draw_points(top, trace.x, part(trace.y), trace.x_sigma, y_sigma, data, label)
        top.plot(trace.grid, part(trace.curve), color=curve, label="Fit" * alone, zorder=3)
        if trace.band is not None and level is not None:
            style = {"color": curve, "alpha": 0.25, "linewidth": 0}
            label = f"{100 * level:g} % band" * (k == 0)
            top.fill_between(trace.grid, *map(part, trace.band), label=label, **style)
        ignored = y_sigma is not None and np.isinf(y_sigma)
        draw_residuals(bottom, trace.x, np.where(ignored, np.nan, part(trace.residuals)), data)
    series, places = group[0], traces[0].places
    name = "Residual" if series.x_sigma is None else "Distance"
    weighted = series.y_sigma is not None or series.x_sigma is not None
    top.set_ylabel(series.y_label)
    bottom.set(xlabel=places.label, ylabel=f"{name} / σ" if weighted else name)
    for panel in top, bottom:
        _mark_axis(panel, traces[0])
    for panel in plane:
        _draw_plane(traces, panel)


def _parts(series: Series) -> list[tuple[str, Any]]:
    if np.iscomplexobj(series.y):
        return [("Real part", np.real), ("Imaginary part", np.imag)]
    return [("", np.real)]


def _trace(series: Series, logarithmic: bool, level: float | None) -> _Trace:
    places, y = places_of(series), series.y
    at = _grid(series, places.values, logarithmic) if places.are_x else None
    order: Any = slice(None)
    if at is None:
        at, order = series.x, np.argsort(places.values, kind="stable")
    grid, shape = (places.values, y.shape) if at is series.x else (at, at.shape)

    def along(values: Array) -> Array:
        values = np.broadcast_to(values, shape).ravel()[order]
        return np.where(np.isfinite(values), values, np.nan)

    band = None
    if level is not None and series.band is not None:
        lower, upper = series.band(at, level)
        band = along(lower), along(upper)
    times = series.time_type if places.are_x else None
    x = drawn(places.values, times)
    in_numbers = places.are_x and x.dtype.kind != "M"
    x_sigma = series.x_sigma.ravel() if in_numbers and series.x_sigma is not None else None
    y_sigma = None if series.y_sigma is None else np.broadcast_to(series.y_sigma, y.shape).ravel()
    data = x, x_sigma, y.ravel(), y_sigma, residuals_of(series).ravel()
    return _Trace(places, *data, drawn(grid[order], times), along(series.curve(at)), band)


def residuals_of(series: Series) -> Array:
    if series.residuals is not None:
        return series.residuals
    return (series.y - series.curve(series.x)) / (1 if series.y_sigma is None else series.y_sigma)


def _grid(series: Series, x: Array, logarithmic: bool) -> Array | None:
    """Many x across the data, or None for a model that is the fit only on the data's own."""
    seen = x[np.isfinite(x)]
    spaced = np.geomspace if logarithmic and seen.min() > 0 else np.linspace
    # The data's own x keep narrow features, and unevenly spaced stretches, in the picture.
    own = np.quantile(seen, np.linspace(0, 1, min(seen.size, 10 * CURVE_POINTS)), method="nearest")
    grid = np.union1d(spaced(seen.min(), seen.max(), CURVE_POINTS), own)
    if series.pointwise:
        return grid
    with suppress(Exception):  # A model that needs its x in a container fails in a way of its own.
        scatter = np.nanmedian(np.abs(series.y - (fitted := series.curve(series.x))))
        same = x is series.x or np.allclose(series.curve(x), fitted, atol=scatter, equal_nan=True)
        if same and is_pointwise(series.curve, x, series.y, grid):
            return grid
    return None


def _mark_axis(panel: Any, trace: _Trace) -> None:
    if trace.places.ticks:
        panel.set_xticks(range(len(trace.places.ticks)), trace.places.ticks)
    elif trace.x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))


def _draw_plane(traces: Sequence[_Trace], panel: Any) -> None:
    for trace in traces:
        draw_points(panel, trace.y.real, trace.y.imag, None, None, "0.3", "Data")
        panel.plot(trace.curve.real, trace.curve.imag, color=CURVE, label="Fit", zorder=3)
    panel.set(xlabel="Real part", ylabel="Imaginary part")
    panel.set_aspect("equal", adjustable="datalim")


def draw_residuals(panel: Any, x: Array, residuals: Array, colour: str = DATA) -> None:
    if not panel.lines:
        panel.axhline(0, color="0.3", linewidth=1)
    draw_points(panel, x, residuals, None, None, colour, "")


def draw_points(
    panel: Any, x: Array, y: Array, x_sigma: Any, y_sigma: Any, colour: str, label: str
) -> None:
    """A point with an infinite sigma had no part in the fit, and is drawn grey."""
    if y_sigma is not None and (ignored := np.isinf(y_sigma)).any():
        panel.plot(x[ignored], y[ignored], ".", color=IGNORED)
        y, y_sigma = np.where(ignored, np.nan, y), np.where(ignored, 0.0, y_sigma)
    style = {"color": colour, "label": label}
    if y.size > CROWDED:
        panel.plot(x, y, ".", markersize=2, alpha=0.5, rasterized=True, **style)
    else:
        panel.errorbar(x, y, y_sigma, x_sigma, "o", markersize=3.5, elinewidth=0.8, **style)
    panel.grid(True, alpha=0.3)
