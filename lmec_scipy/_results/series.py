"""What a result gives `plot.fit` to draw: its method ``_series()`` returns a list of these."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.matrices import Array


@dataclass(frozen=True)
class Series:
    """Some data, and the fit through them. Making one must call no model: few may be drawn."""

    #: As the model takes it.
    x: Any
    #: Of any shape, and real or complex. NaN marks a gap.
    y: Array
    #: The fitted values at any x.
    curve: Callable[[Any], Array]
    #: ``band(x, level)`` gives the lower and upper edges of the curve's confidence band.
    band: Callable[[Any, float], tuple[Array, Array]] | None = None
    #: The data less the fit, weighted, in the shape of y. By default (y - curve(x)) / y_sigma.
    residuals: Array | None = None
    x_sigma: Array | None = None
    y_sigma: Array | None = None
    #: Series with the same title share a panel, whose legend tells them apart by `label`.
    title: str = ""
    label: str = ""
    x_label: str = "x"
    y_label: str = "y"
    #: True if the curve at one x is known not to depend on the others, which saves testing that.
    pointwise: bool = False
    #: The type of NumPy's times, of whose unit x holds counts.
    time_type: np.dtype | None = None
