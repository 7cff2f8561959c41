"""Where a fit's observations lie along the horizontal axis."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ..._model.quantities import magnitude, unit_of
from ..series import Series

#: Up to this many distinct labels are written along the axis.
MOST_LABELS = 20
DURATIONS = {"days": "D", "hours": "h", "minutes": "m", "s": "s", "ms": "ms", "µs": "us"}


@dataclass(frozen=True)
class Places:
    #: Numbers or NumPy's dates, one for each observation.
    values: Array
    label: str
    #: Whether `values` are what the model takes, so that it may be tried between them.
    are_x: bool = False
    #: The words for the places 0, 1 and so on.
    ticks: tuple[str, ...] = ()


def places_of(series: Series) -> Places:
    """Observations are numbered, unless x holds one number, time or label for each."""
    count, label = series.y.size, series.x_label
    if (unit := unit_of(series.x)) is not None:
        label = f"{label} ({unit})"
    with suppress(TypeError, ValueError, RuntimeError):  # Only the model can read such an x.
        values = np.asarray(magnitude(series.x))
        if values.size == count and count in values.shape and count in series.y.shape:
            places = _read(values.ravel(), label)
            return places if series.y.ndim == 1 else replace(places, are_x=False)
    return Places(np.arange(count), "Observation")


def _read(values: Array, label: str) -> Places:
    if values.dtype == object:
        values = np.array([_plain(each) for each in values])
    if values.dtype.kind in "biuf":
        return Places(values.astype(float), label, are_x=True)
    if values.dtype.kind == "M":
        return Places(values, label)
    if values.dtype.kind == "m":
        counts = {name: values / np.ones((), f"m8[{unit}]") for name, unit in DURATIONS.items()}
        name = next((name for name in counts if np.nanmax(np.abs(counts[name])) >= 2), "µs")
        return Places(counts[name], f"{label} ({name})")
    words = values.astype(str).tolist()
    place = {word: i for i, word in enumerate(dict.fromkeys(words))}
    if len(place) > MOST_LABELS:
        return Places(np.arange(values.size), "Observation")
    return Places(np.array([place[word] for word in words]), label, ticks=tuple(place))


def _plain(entry: Any) -> Any:
    """A period is at its start, an interval at its middle, and a time as its own clock has it."""
    entry = getattr(entry, "start_time", getattr(entry, "mid", entry))
    if isinstance(entry, date):
        return np.datetime64(entry.replace(tzinfo=None) if isinstance(entry, datetime) else entry)
    return np.timedelta64(entry) if isinstance(entry, timedelta) else entry


def drawn(places: Array, like: np.dtype | None) -> Array:
    """Counts of a date's unit as dates, with their fractions: months and years differ in length."""
    if like is None or like.kind != "M":
        return places
    whole = np.floor(places).astype(np.int64)
    start, end = (each.astype(like).astype("datetime64[us]") for each in (whole, whole + 1))
    return start + (end - start) * (places - whole)
