"""What a global fit adds to a report. Neither table grows with the number of sets."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.optimize import OptimizeResult

from ..._inference.covariance import Covariance, Linearisation
from ..._linalg.matrices import Array
from ..._results.report import MOST_PARAMETERS, Table, note

#: Up to this many sets are all listed; of more, the few that fit worst.
MOST_SETS, WORST = 10, 3
#: What twice a set's cost is called, for each kind of noise.
SQUARES = {"normal": "chi-squared", "poisson": "deviance"}


def own_parameters(
    result: OptimizeResult,
    at: Linearisation,
    known: Covariance | None,
    own: dict[str, Array],
    absolute_sigma: bool,
) -> list[Table | str]:
    """A row for each parameter that is not shared, from its places in `own`."""
    if not own:
        return ["summary(indices) shows the other parameters."]
    errors, rows = np.full(at.size, np.nan), []
    if known is not None:
        errors = np.sqrt(known.block(np.arange(at.size), absolute_sigma, diagonal=True)[0])
    for name, places in list(own.items())[:MOST_PARAMETERS]:
        values = (f"{value:.4g}" for value in np.quantile(result.x[places], [0, 0.5, 1]))
        varying = errors[places][errors[places] > 0]
        error = f"± {np.median(varying):.2g}" if varying.size else ""
        notes = Counter(note(result, at, k, errors[k], known) for k in places)
        said = ", ".join(f"{count} {words}" for words, count in notes.items() if words)
        rows.append((name, str(places.size), *values, error, said))
    header = "in each set", "sets", "least", "median", "greatest", "median error", ""
    first = next(iter(own))
    return [Table(header, rows, "<>>>><<"), f"summary({first!r}) lists each set's {first}."]


def sets_table(sizes: Array, costs: Array, noise: str) -> list[Table | str]:
    each = 2 * costs / sizes
    few = sizes.size <= MOST_SETS
    shown = range(sizes.size) if few else np.argsort(-each, kind="stable")[:WORST]
    rows: list[tuple[str, ...]] = [
        (str(k), str(sizes[k]), f"{2 * costs[k]:.4g}", f"{each[k]:.3g}") for k in shown
    ]
    if not few:
        rows.append((f"median of {sizes.size}", "", "", f"{np.median(each):.3g}"))
    squares = SQUARES.get(noise, "twice the cost")
    return [Table(("set" if few else "worst sets", "points", squares, "for each"), rows, "<>>>")]
