"""A claim of the paper, beside what a run measured."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from .referee import OUT_OF_TIME, Record


class Claim(NamedTuple):
    paper: str
    measured: str
    #: "yes", "no", or why there is no answer.
    holds: str


def verdict(holds: bool, cut_short: Iterable[Record] = ()) -> str:
    """Yes or no, unless a time cap, which the paper did not have, ended one of these runs."""
    if any(record.ending == OUT_OF_TIME for record in cut_short):
        return "open: time cap"
    return "yes" if holds else "no"


def beyond(measured: str) -> Claim:
    """A result of the default preset, of which the paper says nothing."""
    return Claim("(not in the paper)", measured, "n/a")
