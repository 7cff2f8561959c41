"""Where results go: tables to the screen and a text file, figures to PNG files."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path
from typing import Any

PAGE_WIDTH = 100
#: A longer cell is wrapped.
CELL_WIDTH = 44
DPI = 110


class Report:
    """Writes as it goes, so that an interrupted run keeps the tables it has finished."""

    def __init__(self, directory: Path, name: str) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self.path = directory / f"{name}.txt"
        self.path.write_text("")

    def heading(self, title: str) -> None:
        self._write(f"{title}\n{'=' * len(title)}")

    def note(self, text: str) -> None:
        self._write(textwrap.fill(text, PAGE_WIDTH, break_on_hyphens=False))

    def table(self, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        self._write(format_table(header, rows))

    def figure(self, name: str, draw: Callable[..., None], *data: Any) -> None:
        """Save what ``draw(figure, *data)`` puts on a new figure."""
        if find_spec("matplotlib") is None:
            self.note(f"{name}.png is skipped: it needs matplotlib, from the `bench` extra.")
            return
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        draw(figure, *data)
        figure.savefig(self.path.with_name(f"{name}.png"), dpi=DPI)
        self.note(f"Figure: {name}.png")

    def _write(self, block: str) -> None:
        print(block, end="\n\n", flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(block + "\n\n")


def progress(text: str, passing: bool = False) -> None:
    """Show progress apart from the tables. On a terminal, the next line replaces a passing one."""
    if sys.stderr.isatty():
        print(f"\x1b[K{text}", end="\r" if passing else "\n", file=sys.stderr, flush=True)
    else:
        print(text, file=sys.stderr, flush=True)


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Lay out a simple table of reStructuredText, which reads as plain text too.

    Examples
    --------
    >>> print(format_table(["solver", "solved"], [["lmec", 20]]))
    ======  ======
    solver  solved
    ======  ======
    lmec    20
    ======  ======
    """

    def lines(row: Sequence[object]) -> list[tuple[str, ...]]:
        # A line with an empty first cell continues the row, so that cell is never wrapped.
        cells = [textwrap.wrap(str(cell), CELL_WIDTH, break_on_hyphens=False) for cell in row[1:]]
        return list(zip_longest([str(row[0])], *cells, fillvalue=""))

    head, body = lines(header), [line for row in rows for line in lines(row)]
    widths = [max(map(len, column)) for column in zip(*head, *body, strict=True)]
    rule = tuple("=" * width for width in widths)
    return "\n".join(
        "  ".join(map(str.ljust, line, widths)).rstrip()
        for line in [rule, *head, rule, *body, rule]
    )
