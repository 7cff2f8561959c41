"""The table of ``--compare``: both solvers' totals for each call site."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

HEADER = "call site", "method", "solver", "success", "cost", "violation", "calls", "seconds"
#: The columns of words, which come first.
WORDS = 3
#: Costs this close, relative to 1 + their size, are the same: it is SLSQP's default accuracy.
SAME_COST = 1e-6
WIDTH = 100
LEGEND = (
    "The script got SciPy's answers, and its model ran for both solvers. Over a site's solves, the "
    "cost is the mean, the violation is the largest, and calls and seconds are sums. Calls are "
    "those of all the model's functions and derivatives."
)
NOTHING = (
    "lmec_scipy: nothing to compare. This process made no call to SLSQP, trust-constr, fmin_slsqp, "
    "least_squares or curve_fit."
)


@dataclass(frozen=True)
class Trial:
    """One solver's run of one call. `failure` is what the solver itself said or raised."""

    calls: int
    seconds: float
    cost: float = np.nan
    violation: float = np.nan
    failure: str | None = None
    #: Why its answer has no cost and no violation.
    unmeasured: str | None = None


@dataclass
class Site:
    scipy: list[Trial] = field(default_factory=list)
    lmec: list[Trial] = field(default_factory=list)

    def add(self, theirs: Trial, ours: Trial) -> None:
        self.scipy.append(theirs)
        self.lmec.append(ours)


def table(sites: Mapping[tuple[str, str], Site], left_alone: Mapping[tuple[str, str], int]) -> str:
    """Both have a key (place, method) for each call site. `left_alone` counts its calls."""
    lines = [_compared(sites) if sites else NOTHING]
    if left_alone:
        lines.append("\nThese calls were left alone, since their methods are not swapped:")
    for (place, method), count in left_alone.items():
        lines.append(f"    {place}  {method}, {count} call{'s' * (count > 1)}")
    return "\n".join(lines)


def _compared(sites: Mapping[tuple[str, str], Site]) -> str:
    rows, notes = [list(HEADER)], []
    for (place, method), site in sites.items():
        rows.append([place, method, "SciPy", *_totals(site.scipy)])
        rows.append(["", "", "lmec", *_totals(site.lmec)])
        notes += [f"{place}: {note}" for note in _notes(site)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if index < WORDS else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    notes = [textwrap.fill(note, WIDTH, subsequent_indent="    ") for note in notes]
    return "\n".join(["", *lines, "", *notes, textwrap.fill(LEGEND, WIDTH)])


def _totals(trials: list[Trial]) -> list[str]:
    ended = [trial for trial in trials if not np.isnan(trial.cost)]
    return [
        f"{sum(trial.failure is None for trial in trials)}/{len(trials)}",
        f"{sum(trial.cost for trial in ended) / len(ended):.8g}" if ended else "-",
        f"{max(trial.violation for trial in ended):.1e}" if ended else "-",
        str(sum(trial.calls for trial in trials)),
        f"{sum(trial.seconds for trial in trials):.3f}",
    ]


def _notes(site: Site) -> list[str]:
    """What totals hide: each solver's first failure, and single solves whose costs differ."""
    notes, total = [], len(site.scipy)
    for name, trials in ("SciPy", site.scipy), ("lmec", site.lmec):
        if failures := [trial.failure for trial in trials if trial.failure is not None]:
            notes.append(f"{name} failed in {len(failures)} of {total}. {failures[0]}")
        if errors := [trial.unmeasured for trial in trials if trial.unmeasured is not None]:
            notes.append(f"No cost is shown for {len(errors)} of {name}'s answers. {errors[0]}")
    gaps = [
        (ours.cost - theirs.cost) / (1 + abs(theirs.cost))
        for theirs, ours in zip(site.scipy, site.lmec, strict=True)
        if theirs.failure is None and ours.failure is None
    ]
    lower, higher = sum(gap < -SAME_COST for gap in gaps), sum(gap > SAME_COST for gap in gaps)
    if lower or higher:
        notes.append(f"lmec's cost is lower in {lower} of {total}, and higher in {higher}.")
    return notes
