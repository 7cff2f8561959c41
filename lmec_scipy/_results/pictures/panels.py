"""A result's series, sorted into panels and laid out on a figure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ..series import Series
from .curves import CURVE, DATA, MOST_CURVES, draw_curves, draw_points, residuals_of
from .places import places_of
from .surfaces import draw_image

#: Up to this many panels are all drawn. Of more, this many typical ones and as many of the worst.
MOST_PANELS, SAMPLED = 9, 3
#: The width and height in inches of curves, of complex ones, and of an image, when each is alone.
SIZES = {"curves": (7.0, 5.0), "complex": (11.0, 5.0), "image": (12.0, 3.8)}


@dataclass(frozen=True)
class Panel:
    title: str
    series: list[Series]

    @property
    def kind(self) -> str:
        first = self.series[0]
        if np.squeeze(first.y).ndim > 1:
            return "image"
        return "complex" if np.iscomplexobj(first.y) else "curves"

    @property
    def scatter(self) -> float:
        """The root mean square of the residuals."""
        residuals = np.concatenate([residuals_of(each).ravel() for each in self.series])
        seen = np.abs(residuals[np.isfinite(residuals)])
        return float(seen @ seen / max(seen.size, 1)) ** 0.5

    def new_axes(self, figure: Any) -> list[Any]:
        if self.kind == "image":
            return list(figure.subplots(1, 3, sharex=True, sharey=True))
        layout = {"height_ratios": (3, 1), "width_ratios": (3, 2)[: 1 + (self.kind == "complex")]}
        grid = figure.add_gridspec(2, len(layout["width_ratios"]), **layout)
        top = figure.add_subplot(grid[0, 0])
        axes = [top, figure.add_subplot(grid[1, 0], sharex=top)]
        top.tick_params(labelbottom=False)
        if self.kind == "complex":
            axes.append(figure.add_subplot(grid[:, 1]))
            top.set_xscale("log" if _is_sweep(self.series[0]) else "linear")
        return axes

    def draw(self, axes: Sequence[Any], level: float | None, legend: bool) -> None:
        if self.kind == "image":
            draw_image(self.series[0], axes)
            axes[0].set_ylabel(f"{self.title}\nRow".strip())
            return
        draw_curves(self.series, axes, level)
        axes[0].set_title(self.title)
        if legend and len(self.series) <= MOST_CURVES:
            axes[0].legend(fontsize="small" if self.title else None)


def panels_of(every: list[Series]) -> list[Panel]:
    panels: dict[str, Panel] = {}
    for series in every:
        panels.setdefault(series.title, Panel(series.title, [])).series.extend(_curves_in(series))
    return list(panels.values())


def _curves_in(series: Series) -> list[Series]:
    """A few rows or columns of y over one x are so many curves, and no image."""
    x, y = series.x, series.y
    if y.ndim != 2 or getattr(x, "ndim", 0) != 1 or len(x) not in y.shape:
        return [series]
    axis, residuals = int(len(x) != y.shape[1]), residuals_of(series)
    if y.shape[axis] > MOST_CURVES:
        return [series]

    def curve(k: int) -> Series:
        def part(values: Array) -> Array:
            return np.take(values, k, axis)

        def band(at: Any, level: float) -> tuple[Array, Array]:
            assert series.band is not None
            lower, upper = series.band(at, level)
            return part(lower), part(upper)

        return replace(
            series,
            y=part(y),
            curve=lambda at: part(series.curve(at)),
            band=None if series.band is None else band,
            residuals=part(residuals),
            y_sigma=None if series.y_sigma is None else part(series.y_sigma),
            label=f"{series.label} y[{':, ' * axis}{k}]".strip(),
        )

    return [curve(k) for k in range(y.shape[axis])]


def _is_sweep(series: Series) -> bool:
    """Whether x is spread over decades, as frequencies are: its middle is near its start."""
    x = (places := places_of(series)).values
    return bool(places.are_x and x.min() > 0 and np.median(x) < x.max() / 10)


def picked(panels: list[Panel], wanted: Any) -> list[Panel]:
    """Those that the user names or numbers."""
    titles = [panel.title for panel in panels]
    chosen = []
    for key in [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted:
        try:
            chosen.append(panels[titles.index(key) if isinstance(key, str) else key])
        except (ValueError, IndexError, TypeError):
            raise ValueError(
                f"`panels` has {key!r}; give numbers below {len(panels)}, or titles such as "
                f"{titles[0]!r}."
            ) from None
    if not chosen:
        raise ValueError("`panels` is empty; leave it out to have them chosen.")
    return chosen


def draw_on(panels: list[Panel], axes: Array, level: float | None) -> None:
    """On the user's Axes. Complex data may do without their plane."""
    counts = [2 if panel.kind == "curves" else 3 for panel in panels]
    if axes.size != sum(counts):
        counts = [3 if panel.kind == "image" else 2 for panel in panels]
    if axes.size != sum(counts):
        more = " Choose fewer with `panels`." * (len(panels) > 1)
        raise ValueError(f"`axes` must hold {sum(counts)} Axes, not {axes.size}.{more}")
    for k, own in enumerate(np.split(axes, np.cumsum(counts)[:-1])):
        panels[k].draw(list(own), level, legend=k == 0)


def columns_for(count: int) -> int:
    """Of a grid of that many panels: one row for a few, and about a square for more."""
    return count if count <= 3 else ceil(count**0.5)


def lay_out(panels: list[Panel], figure: Any, level: float | None, sample: bool) -> None:
    """On an empty figure, which is sized to suit. With `sample`, many panels give way to a few."""
    width, height = max(SIZES[panel.kind] for panel in panels)
    overview, cells = sample and len(panels) > MOST_PANELS, [figure]
    if overview:
        above, below = figure.subfigures(2, height_ratios=(1, 3))
        panels = _draw_overview(panels, above.subplots())
    if len(panels) > 1:
        curves = all(panel.kind == "curves" for panel in panels)
        columns = columns_for(len(panels)) if curves else 1
        rows = ceil(len(panels) / columns)
        cells = (below if overview else figure).subfigures(rows, columns).ravel()
        width, height = (
            columns * width * (0.62 if curves else 0.9),
            0.7 * height * (rows + overview),
        )
    figure.set_size_inches(width, height)
    for k, (panel, cell) in enumerate(zip(panels, cells, strict=False)):
        panel.draw(panel.new_axes(cell), level, legend=k == 0)


def _draw_overview(panels: list[Panel], axes: Any) -> list[Panel]:
    """How well each is fitted. Returns a few from across the range, and then the worst."""
    scatter, numbers = np.array([panel.scatter for panel in panels]), np.arange(len(panels))
    worst = np.argsort(-scatter, kind="stable")[:SAMPLED]
    others = np.delete(numbers, worst)
    typical = others[np.linspace(0, others.size - 1, SAMPLED).astype(int)]
    draw_points(axes, numbers, scatter, None, None, DATA, "")
    for chosen, colour, label in (typical, "k", "Drawn below"), (worst, CURVE, "The worst"):
        style = {"color": colour, "fillstyle": "none", "markersize": 9}
        axes.plot(chosen, scatter[chosen], "o", label=label, **style)
    weighted = " / σ" * (panels[0].series[0].y_sigma is not None)
    axes.set(xlabel="Data set", ylabel=f"RMS residual{weighted}", ylim=(0, None))
    axes.legend(fontsize="small")
    return [panels[k] for k in (*typical, *worst)]
