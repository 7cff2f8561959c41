"""What a report says of the starts, where there was more than one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._run.minima import SAME_COST

#: A start of more parameters than this is not written out.
MOST_SHOWN = 8


def about_starts(result: Mapping[str, Any]) -> list[str]:
    """From the fields that the option `starts` adds, and those of a fit with no `p0`."""
    if "minima" in result:
        return [_minima(result)]
    if "restarts" not in result:
        return []
    count, start = result["restarts"], result["restarted_from"]
    words = "There was no p0, and the default start gave a doubtful fit, so "
    words += "one more was tried." if count == 1 else f"{count} more were tried."
    if start is None:
        return [f"{words} {'It did no' if count == 1 else 'None did'} better."]
    shown = ", ".join(f"{value:.3g}" for value in start)
    origin = f"[{shown}]" if start.size <= MOST_SHOWN else "`restarted_from`"
    return [f"{words} This fit is from {origin}."]


def _minima(result: Mapping[str, Any]) -> str:
    minima, starts = result["minima"], result["starts"]
    of_all = f"of {starts} start{'s' * (starts != 1)}"
    if not minima:
        return f"None {of_all} converged."
    failed = starts - sum(each["count"] for each in minima)
    if not result["success"]:
        return (
            f"{starts - failed} {of_all} converged, at best to a cost of {minima[0]['cost']:.6g}: "
            f"see `minima`. This run has {result['cost']:.6g}."
        )
    words = f"{minima[0]['count']} {of_all} reached this minimum"
    words += f", and {failed} failed." if failed else "."
    if len(minima) == 1:
        return words
    best, second = minima[0]["cost"], minima[1]["cost"]
    excess = f"{second / best:.3g} times its cost" if best > 0 else f"a cost of {second:.3g}"
    words += f" The next of the {len(minima)} in `minima` "
    words += "is as good." if second - best <= SAME_COST * abs(best) else f"has {excess}."
    return words + " More starts may find a lower one." * (minima[0]["count"] == 1)
