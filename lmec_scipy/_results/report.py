"""What a fit's report says, and how it reads as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from math import floor, isfinite, log10

import numpy as np
from scipy.optimize import OptimizeResult

from .._inference.covariance import Covariance, Linearisation
from .._linalg.matrices import Array
from .._model.likelihood import Likelihood
from .starts_report import about_starts

#: The most parameters that are listed unasked, and the most constraints and correlations.
MOST_PARAMETERS, MOST_LINES = 30, 6
STRONG_CORRELATION = 0.8
WIDTH = 88
#: The powers of ten that are written out without an exponent.
PLAIN = range(-4, 7)
#: A double holds no more digits than these, however small the error.
MOST_DIGITS = 15
#: What twice the cost is called, for each kind of noise.
SQUARES = {"normal": "chi-squared", "poisson": "The deviance"}
AT_A_LIMIT = (
    "A parameter that a bound or an inequality holds has no error here, and the others' errors "
    "take it as exact. Use intervals(method='profile') to see how far each may move."
)


@dataclass(frozen=True)
class Table:
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    #: For each column, "<" or ">".
    sides: str


@dataclass(frozen=True)
class Report:
    verdict: str
    #: Tables and sentences.
    parts: list[Table | str]

    def text(self) -> str:
        blocks = [self.verdict, *self.parts]
        return "\n\n".join(_wrapped(b) if isinstance(b, str) else _aligned(b) for b in blocks)

    def html(self) -> str:
        blocks = [
            f"<p>{escape(b).replace('chi-squared is', 'χ² is')}</p>"
            if isinstance(b, str)
            else _html_table(b)
            for b in self.parts
        ]
        # The classes keep a notebook from reading dollar signs in a name as mathematics.
        opening = '<div class="tex2jax_ignore mathjax_ignore">'
        page = "\n".join([opening, f"<p><strong>{escape(self.verdict)}</strong></p>", *blocks])
        return page.encode("ascii", "xmlcharrefreplace").decode() + "\n</div>"


def report(
    result: OptimizeResult,
    at: Linearisation,
    name: Callable[[int], str],
    chosen: Array,
    covariance: Covariance | str,
    absolute_sigma: bool,
    likelihood: Likelihood,
) -> Report:
    """`covariance` is a sentence where there is none to be had."""
    known = covariance if isinstance(covariance, Covariance) else None
    matrix = known.block(chosen, absolute_sigma, diagonal=False)[0] if known else None
    errors = np.full(chosen.size, np.nan) if matrix is None else np.sqrt(matrix.diagonal())
    names = [" ".join(name(k).split()) for k in chosen]  # A line break would split the table.
    priors = {k: f"prior {mean:.6g} ± {sigma:.6g}" for k, mean, sigma in likelihood.priors}
    rows: list[tuple[str, ...]] = []
    for k, shown, error in zip(chosen, names, errors, strict=True):
        notes = filter(None, (note(result, at, k, error, known), priors.get(k)))
        rows.append((shown, *_rounded(result.x[k], error), ", ".join(notes)))
    parts: list[Table | str] = [Table(("parameter", "value", "error", ""), rows, "<><<")]
    if chosen.size < at.size:
        parts.append(f"These are {chosen.size} of {at.size}; summary(indices) shows others.")
    if not known:
        parts.append(str(covariance))
    parts.append(_goodness(result, known, absolute_sigma, likelihood))
    parts += about_starts(result)
    if known and known.limited(chosen).any():
        parts.append(AT_A_LIMIT)
    if known and (doubt := known.doubt(absolute_sigma)):
        parts.append(doubt)
    if known and known.active.size:
        parts.append(_constraints(result, at, known.active))
    if matrix is not None and (pairs := _correlations(matrix, names)).rows:
        parts.append(pairs)
    return Report(_verdict(result), parts)


def _verdict(result: OptimizeResult) -> str:
    if result.success:
        return "The fit converged."
    return f"The fit FAILED. {result.message}"


def note(
    result: OptimizeResult, at: Linearisation, k: int, error: float, known: Covariance | None
) -> str:
    """What holds parameter k, or that nothing does."""
    place = int(np.searchsorted(at.free, k))
    if place == at.free.size or at.free[place] != k:
        return "fixed"
    if result.active_mask[k] or (known and known.held[k]):
        side = result.active_mask[k] or at.bounds.multipliers[place]
        return f"at its {'upper' if side > 0 else 'lower'} bound"
    if error == np.inf:
        return "undetermined"
    settled = error == 0 and known and known.active.size and not known.column(k)[k]
    return "set by the constraints" if settled else ""


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same decimal place."""
    if not (isfinite(error) and error > 0):
        return f"{value:.6g}", "± inf" if error == np.inf else ""
    last = int(f"{error:.1e}".split("e")[1]) - 1
    first = max(floor(log10(abs(value))) if value else last, last + 1)
    last = max(last, first - MOST_DIGITS + 1)
    value = round(float(value), -last) + 0.0  # Adding zero turns -0.0 into 0.0.
    if first in PLAIN and last >= -MOST_DIGITS:
        places = max(-last, 0)
        shown = f"{round(float(error), -last):.{places}f}" if error >= 10.0**last else None
        return f"{value:.{places}f}", f"± {shown or format(error, '.1e')}"
    digits = max(floor(log10(abs(value))) - last, 0) if value else 0
    return f"{value:.{digits}e}", f"± {error:.1e}"


def _goodness(
    result: OptimizeResult, known: Covariance | None, absolute_sigma: bool, likelihood: Likelihood
) -> str:
    squares, priors = 2 * result.cost, len(likelihood.priors)
    figure = f"{squares:.1f}" if 100 <= squares < 1e7 else f"{squares:.4g}"
    words = f"{SQUARES.get(likelihood.noise, 'Twice the robust cost')} is {figure}"
    if not known:
        violated = f" The largest violation of a constraint is {result.constr_violation:.2g}."
        return (
            f"{words} from {result.fun.size} residuals.{violated * (result.constr_violation > 0)}"
        )
    freedom = known.degrees_of_freedom
    words += f" with {freedom} degree{'s' * (freedom != 1)} of freedom"
    if freedom > 0:
        words += f", or {squares / freedom:.3g} for each"
    if priors:
        words += f".\n{'The' if priors == 1 else 'Each'} prior counts as one more observation"
    return f"{words}.\nThe errors {_source(likelihood.noise, absolute_sigma, freedom)}."


def _source(noise: str, absolute_sigma: bool, freedom: int) -> str:
    if absolute_sigma and noise == "poisson":
        return "take the counts as Poisson"
    if absolute_sigma:
        return "take sigma as the true noise"
    if freedom < 1:
        return "need more data, or known sigmas and absolute_sigma=True"
    return "follow Huber's formula" if noise == "huber" else "are scaled to this scatter"


def _constraints(result: OptimizeResult, at: Linearisation, active: Array) -> Table:
    """Each by its place in the user's call, with the multiplier that ``v`` has for it."""
    sizes = [len(block) for block in result.constr]
    starts, rows = np.cumsum([0, *sizes]), []
    for row in active[:MOST_LINES]:
        i = int(np.searchsorted(starts, row, side="right")) - 1
        label = (result.get("constraint_names") or {}).get(i, f"constraints[{i}]")
        label += f", row {row - starts[i]}" if sizes[i] > 1 else ""
        low, high, multiplier = at.rows.lower[row], at.rows.upper[row], at.rows.multipliers[row]
        limit = f"<= {high:.6g}" if multiplier > 0 else f">= {low:.6g}"
        rows.append((label, f"= {low:.6g}" if low == high else limit, f"{multiplier:.3g}"))
    if active.size > MOST_LINES:
        rows.append((f"and {active.size - MOST_LINES} more", "", ""))
    return Table(("active constraint", "limit", "multiplier"), list(rows), "<<>")


def _correlations(matrix: Array, names: list[str]) -> Table:
    errors = np.sqrt(matrix.diagonal())
    varying = np.flatnonzero((errors > 0) & (errors < np.inf))
    first, second = (varying[each] for each in np.triu_indices(varying.size, 1))
    values = matrix[first, second] / errors[first] / errors[second]
    order = np.argsort(-np.abs(values).round(3), kind="stable")
    strong = order[np.abs(values[order]) >= STRONG_CORRELATION]
    rows: list[tuple[str, ...]] = [
        (f"{names[first[i]]}, {names[second[i]]}", f"{values[i]:+.3f}") for i in strong[:MOST_LINES]
    ]
    if strong.size > MOST_LINES:
        rows.append((f"and {strong.size - MOST_LINES} more", ""))
    return Table(("strongly correlated", "correlation"), rows, "<>")


def _wrapped(words: str) -> str:
    return "\n".join(textwrap.fill(line, WIDTH) for line in words.splitlines())


def _aligned(table: Table) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    forms = [f"{side}{width}" for side, width in zip(table.sides, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in rows)


def _html_table(table: Table) -> str:
    def line(cells: tuple[str, ...], tag: str) -> str:
        sides = ("left" if side == "<" else "right" for side in table.sides)
        return "".join(
            f'<{tag} style="text-align: {side}; padding: 0.2em 0.6em">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )

    head = f"<thead><tr>{line(table.header, 'th')}</tr></thead>"
    body = "\n".join(f"<tr>{line(row, 'td')}</tr>" for row in table.rows)
    return f'<table style="margin: 0 0 1em">\n{head}\n<tbody>\n{body}\n</tbody>\n</table>'
