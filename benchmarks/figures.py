"""The drawings. Each solver keeps one colour, dash and marker, and legends lie outside the axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .paper.referee import Record

#: Okabe and Ito's colours, which colour-blind readers can tell apart.
STYLES = {
    "lmec": ("#000000", "-", "o"),
    "lmec, matrix-free": ("#000000", "-", "o"),
    "lmec-no-qdldl": ("#777777", "--", "D"),
    "lmec-hess": ("#777777", "-", "s"),
    "LM-EC-EXACT": ("#0072B2", "-", "s"),
    "LM-EC-MATRIXFREE": ("#0072B2", "--", "D"),
    "GN-EC-EXACT": ("#D55E00", "-", "^"),
    "GN-EC-MATRIXFREE": ("#D55E00", ":", "v"),
    "TR-EC-EXACT": ("#009E73", "-.", "P"),
    "SLSQP": ("#E69F00", ":", "X"),
    "trust-constr": ("#CC79A7", "-.", "<"),
    "IPOPT": ("#56B4E9", "--", ">"),
    "IPOPT-hess": ("#0072B2", "-", ">"),
    "POUNCE": ("#009E73", "--", "P"),
    "POUNCE-hess": ("#D55E00", "-", "P"),
}
#: Norms are drawn within this range: one of zero, or one that overflows, would hide the rest.
NORM_RANGE = 1e-16, 1e16
SMALL_LEGEND = {"frameon": False, "fontsize": "small", "columnspacing": 1.0}
#: A run that another one covers is drawn beneath it as a band.
COVERED = {"linewidth": 7.0, "alpha": 0.55, "markersize": 14, "zorder": 1.9}
#: The relative errors of parameters that are shown.
ERROR_RANGE = 1e-12, 1e4
ITERATION_TICKS = 0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000


def profiles(figure: Figure, panels: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Dolan-Moré profiles, from each solver's performance ratios."""
    for axes, (title, ratios) in zip(_panels(figure, len(panels)), panels.items(), strict=True):
        every = np.concatenate(list(ratios.values()))
        end = 2 * every[np.isfinite(every)].max(initial=1.0)
        for name, own in ratios.items():
            taus = np.unique([1.0, *own[np.isfinite(own)], end])
            shares = [np.mean(own <= tau) for tau in taus]
            axes.step(taus, shares, where="post", markevery=[0, -1], **_style(name))
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(title=title, xlim=(1, end), ylim=(0, 1.03))
        axes.set(xlabel="τ: iterations over the best solver's", ylabel="share solved within τ")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, **SMALL_LEGEND)


def convergence(
    figure: Figure,
    title: str,
    records: Mapping[str, Record],
    tolerance: float,
    by_products: bool = False,
) -> None:
    """‖C‖ and ‖Wg‖ against iterations, and below them against products if asked."""
    panels = _panels(figure, 2, rows=1 + by_products)
    for index, axes in enumerate(panels):
        against_products, of_gradient = divmod(index, 2)
        for name, record in records.items():
            products, *norms = np.transpose(record.trace)
            along = products if against_products else np.arange(products.size)
            heights = np.clip(norms[of_gradient], *NORM_RANGE)
            label = name if products.size > 1 else f"{name} (no step)"
            style = _style(name) | {"label": label}
            if cover := _cover(name, records):
                style |= COVERED | {"label": f"{name} (same as {cover})"}
            axes.plot(along, heights, markevery=[-1], **style)
        axes.axhline(tolerance, color="0.5", linewidth=0.8, label=f"tolerance, {tolerance:.0e}")
        # Linear near zero, so that the start has a place.
        axes.set_xscale("symlog", linthresh=100 if against_products else 1, linscale=0.3)
        end = axes.get_xlim()[1]
        if not against_products:
            axes.set_xticks(ITERATION_TICKS, map(str, ITERATION_TICKS))
        axes.set_xlim(0, max(end, 1.2 * axes.dataLim.x1))
        axes.set(
            yscale="log",
            xlabel="Jacobian products" if against_products else "iterations",
            ylabel="projected gradient ‖Wg‖" if of_gradient else "violation ‖C‖",
        )
    figure.suptitle(title)
    _legend(figure, columns=4)


def recovery(
    figure: Figure, title: str, panels: Mapping[str, Mapping[str, Sequence[float]]], level: float
) -> None:
    """For each form and solver, the share of the starts that end within each error."""
    grid = _panels(figure, len(panels), sharey=True)
    for axes, (form, solvers) in zip(grid, panels.items(), strict=True):
        for name, errors in solvers.items():
            levels = np.unique(np.clip([*ERROR_RANGE, level, *errors], *ERROR_RANGE))
            shares = [100 * np.mean(np.less_equal(errors, each)) for each in levels]
            marked = [int(np.searchsorted(levels, level))]
            axes.step(levels, shares, where="post", markevery=marked, **_style(name))
        axes.axvline(level, color="0.5", linewidth=0.8, label=f"recovered: within {level:.0%}")
        axes.set(
            title=f"{form}, {len(errors)} starts", xscale="log", xlim=ERROR_RANGE, ylim=(-3, 103)
        )
        axes.set(xlabel="largest relative error of a parameter", ylabel="% of starts within it")
        axes.set_xticks(np.geomspace(*ERROR_RANGE, 5))
        axes.label_outer()
    figure.suptitle(title)
    _legend(figure, columns=3)


def times(
    figure: Figure, panels: Mapping[str, Mapping[str, Sequence[tuple[int, float]]]], limit: float
) -> None:
    """Time against size: for each problem, each solver's (variables, seconds)."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    grid = _panels(figure, columns, rows=-(-len(panels) // columns), sharex=True, sharey=True)
    for unused in grid[len(panels) :]:
        unused.remove()
    for axes, (title, curves) in zip(grid, panels.items(), strict=False):
        for name, points in curves.items():
            axes.plot(*np.reshape(points, (-1, 2)).T, **_style(name))
        axes.axhline(limit, color="0.5", linewidth=0.8, label=f"time limit, {limit:g} s")
        axes.set(title=title, xscale="log", yscale="log", xlabel="variables", ylabel="seconds")
        axes.label_outer()
    figure.suptitle("Time to a checked answer, on one thread. A run that gave none has no point.")
    _legend(figure, columns=5)


def _cover(name: str, records: Mapping[str, Record]) -> str | None:
    """A solver that is drawn after this one, and whose norms no eye could tell from its own."""
    names, own = list(records), np.array(records[name].trace)
    for other in names[names.index(name) + 1 :]:
        theirs = np.array(records[other].trace)
        if len(own) == len(theirs) > 1 and np.allclose(own, theirs, rtol=0.2, atol=0):
            return other
    return None


def _style(name: str) -> dict[str, Any]:
    colour, dashes, marker = STYLES[name]
    # The default's line is wide and lies below, so that one which follows it leaves both in view.
    ours = name in ("lmec", "lmec, matrix-free")
    line = {"color": colour, "linestyle": dashes, "linewidth": 3.0 if ours else 1.6}
    # Markers may overhang the frame, but must not move it.
    overhang = {"clip_on": False, "in_layout": False}
    return line | overhang | {"label": name, "marker": marker, "zorder": 2 if ours else 3}


def _panels(figure: Figure, columns: int, rows: int = 1, **sharing: bool) -> list[Any]:
    figure.set_size_inches(10, 1.4 + 3.1 * rows)
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in panels:
        axes.grid(color="0.9")
    return panels


def _legend(figure: Figure, columns: int) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
