"""Fits that are drawn on a plane: an image, and an implicit curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ..._problem.arrays import with_nans
from ..observed import Observed
from ..series import Series
from .curves import CURVE, DATA, draw_points, draw_residuals, residuals_of

#: The points along each side of a relation's grid.
GRID_POINTS = 300
#: Sides within this factor of each other are likely in one unit, and are drawn to one scale.
ELONGATED = 5


def draw_image(series: Series, axes: Sequence[Any]) -> None:
    """The data and the fit on one scale of colours, and the residuals on one about zero.

    Of complex values it shows the modulus; and of a stack of images, the most varied one.
    """
    fitted = np.broadcast_to(series.curve(series.x), series.y.shape)
    data, fitted, residuals = map(np.squeeze, (series.y, fitted, residuals_of(series)))
    varied = np.nanstd(fitted, axis=(-2, -1))
    index = np.unravel_index(np.nanargmax(varied), varied.shape)
    images = [each[index] for each in (data, fitted, residuals)]
    weighted = " / σ" * (series.y_sigma is not None)
    titles = [f"Data{[int(i) for i in index] or ''}", "Fit", f"Residual{weighted}"]
    if is_complex := np.iscomplexobj(data):
        images, titles = [np.abs(each) for each in images], [f"|{each}|" for each in titles]
    common = {"vmin": np.nanmin(images[:2]), "vmax": np.nanmax(images[:2])}
    most = np.nanmax(np.abs(images[2]), initial=0.0) or 1.0
    signed = {"vmin": 0, "cmap": "Reds"} if is_complex else {"vmin": -most, "cmap": "RdBu_r"}
    shape, styles = images[0].shape, (common, common, {"vmax": most, **signed})
    aspect = "equal" if max(shape) < ELONGATED * min(shape) else "auto"
    for panel, image, title, style in zip(axes, images, titles, styles, strict=True):
        shown = panel.imshow(image, aspect=aspect, **style)
        panel.figure.colorbar(shown, cax=panel.inset_axes([1.03, 0, 0.05, 1]))
        panel.set(title=title, xlabel="Column")
        panel.locator_params(integer=True)
    axes[0].set_ylabel("Row")


def draw_relation(
    observed: Observed, parameters: Array, adjusted: Array, distances: Array, axes: Sequence[Any]
) -> None:
    top, bottom = axes
    x_sigma, y_sigma = (None, None) if observed.x_sigma is None else observed.x_sigma
    draw_points(top, observed.x[0], observed.x[1], x_sigma, y_sigma, DATA, "Data")
    both = np.hstack([observed.x, adjusted])
    spans = np.ptp(both, axis=1)
    margin = 0.1 * np.where(spans > 0, spans, 1.0)
    sides = np.linspace(both.min(axis=1) - margin, both.max(axis=1) + margin, GRID_POINTS).T
    mesh = np.array(np.meshgrid(*sides))
    with np.errstate(all="ignore"):
        values = with_nans(observed.model(mesh.reshape(2, -1), *parameters), "The relation")
    top.contour(*mesh, values.reshape(mesh[0].shape), [0], colors=CURVE, zorder=3)
    top.plot([], [], color=CURVE, label="Fit")
    top.set(xlabel="x", ylabel="y")
    top.legend()
    if spans.max() < ELONGATED * spans.min():
        top.set_aspect("equal", adjustable="datalim")
    draw_residuals(bottom, np.arange(distances.size), distances)
    bottom.set(xlabel="Point", ylabel="Distance" if x_sigma is None else "Distance / σ")
