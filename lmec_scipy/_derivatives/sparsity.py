"""Where the entries of a Jacobian are: two layouts to difference by, and a search for the pattern.

A layout holds one number an entry, as an (m, n) array or as the data of a CSR matrix, so that the
formulas for differences are written once.

The search is group testing: a value that stays exactly the same when a group of variables moves
depends on none of them. It keeps a list of (row, block of columns) candidates, strikes out those
that random groups of blocks clear, and splits the rest until each block is one column.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from .colouring import colour_columns
from .probes import BATCH

Evaluate = Callable[[Iterable[np.ndarray]], Iterable[np.ndarray]]

DETECT_FROM = 200  # from this many variables on, a search costs less than one dense Jacobian
REACH = 1e-2  # relative distance of the generic points at which a pattern is sought
FIRST_BLOCKS = 32  # as many evaluations tell a dense Jacobian from a sparse one
SPLIT = 4  # parts into which a block is split
ROUNDS = 3  # a round clears over half of the false candidates, so three undo a split
FULL = 0.9  # share of the first blocks hit at which the search is given up
BLOCK = 8192  # rows of a dense Jacobian that are copied at once
MOST_ENTRIES = 250_000_000  # of a dense Jacobian: 2 GB, and a run holds about four
SPARSE = 0.2  # share of entries below which a sparse matrix pays


class DenseLayout:
    """Every entry is kept, and each column takes its own evaluation."""

    def spread(self, by_column: np.ndarray) -> np.ndarray:
        return by_column

    def spread_rows(self, by_row: np.ndarray) -> np.ndarray:
        return by_row[:, None]

    def column_sums(self, entries: np.ndarray) -> np.ndarray:
        return np.add.reduce(entries)

    def column_norms(self, entries: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The 2-norms, with a weight on each row, and without a copy of many entries."""
        if entries.size <= BLOCK:
            squares = entries * entries
            return np.sqrt(
                np.add.reduce(squares) if weights is None else (weights * weights) @ squares
            )
        if weights is None:
            return np.sqrt(np.einsum("ij,ij->j", entries, entries))
        return np.sqrt(np.einsum("ij,ij,i->j", entries, entries, weights * weights))

    def row_sums(self, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the absolute values, with a weight on each column, and a few rows at a time."""
        if entries.shape[0] <= BLOCK:
            return abs(entries).dot(abs(weights))
        blocks = (entries[first : first + BLOCK] for first in range(0, len(entries), BLOCK))
        return np.concatenate([abs(block).dot(abs(weights)) for block in blocks])

    def check_size(self, rows: int, columns: int) -> None:
        if rows * columns > MOST_ENTRIES:
            raise ValueError(
                f"Finite differences would fill a dense {rows} by {columns} Jacobian, and they "
                f"take at most {MOST_ENTRIES:,} entries. Give `jac`, as a sparse matrix or a "
                "LinearOperator, or give `jac_sparsity` if most entries are zero."
            )

    def matrix(self, entries: np.ndarray) -> Any:
        return entries

    def cost(self, columns: np.ndarray) -> int:
        return int(np.count_nonzero(columns))

    def changes(
        self,
        evaluate: Evaluate,
        x: np.ndarray,
        value: np.ndarray,
        to: np.ndarray,
        columns: np.ndarray,
    ) -> np.ndarray:
        """The change of the values as each chosen variable moves `to`; zero for the others."""
        chosen, changes = columns.nonzero()[0], np.zeros((x.size, value.size), dtype=to.dtype)
        for first in range(0, chosen.size, BATCH):
            batch = chosen[first : first + BATCH]
            points = np.where(batch[:, None] == np.arange(x.size), to, x)
            for j, moved in zip(batch.tolist(), evaluate(points), strict=True):
                changes[j] = moved - value
        return changes.T


class ColouredLayout:
    """The entries of a pattern are kept, and the columns of a colour share an evaluation."""

    def __init__(self, pattern: Any) -> None:
        # A stored zero counts: the pattern may be a Jacobian at a point where an entry vanishes.
        self.pattern = csr_array(pattern, copy=True).astype(bool)
        self.pattern.sum_duplicates()
        self.pattern.data[:] = True
        m, self._n = self.pattern.shape
        self._rows = np.repeat(np.arange(m), np.diff(self.pattern.indptr))
        self._columns = self.pattern.indices
        self._colours = colour_columns(self.pattern)
        count = int(self._colours.max()) + 1
        self._members = _positions(self._colours, count)
        self._entries = _positions(self._colours[self._columns], count)

    def spread(self, by_column: np.ndarray) -> np.ndarray:
        return by_column[self._columns]

    def spread_rows(self, by_row: np.ndarray) -> np.ndarray:
        return by_row[self._rows]

    def column_sums(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self._columns, entries, self._n)

    def column_norms(self, entries: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        weighted = entries if weights is None else entries * weights[self._rows]
        return np.sqrt(self.column_sums(weighted * weighted))

    def row_sums(self, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
        terms = abs(entries * weights[self._columns])
        return np.bincount(self._rows, terms, self.pattern.shape[0]).astype(float, copy=False)

    def check_size(self, rows: int, columns: int) -> None:
        """The pattern is in memory already."""

    def matrix(self, entries: np.ndarray) -> Any:
        structure = self._columns.copy(), self.pattern.indptr.copy()
        return csr_array((entries, *structure), shape=self.pattern.shape)

    def cost(self, columns: np.ndarray) -> int:
        return int(np.count_nonzero(np.bincount(self._colours[columns])))

    def changes(
        self,
        evaluate: Evaluate,
        x: np.ndarray,
        value: np.ndarray,
        to: np.ndarray,
        columns: np.ndarray,
    ) -> np.ndarray:
        """The change of the values as each chosen variable moves `to`; zero for the others."""
        colours = np.flatnonzero(np.bincount(self._colours[columns])).tolist()
        points = _moved(x, np.where(columns, to, x), (self._members[c] for c in colours))
        changes = np.zeros(self._rows.size, dtype=to.dtype)
        for colour, moved in zip(colours, evaluate(points), strict=True):
            entries = self._entries[colour]
            rows = self._rows[entries]
            changes[entries] = moved[rows] - value[rows]
        return np.where(self.spread(columns), changes, 0.0)


Layout: TypeAlias = DenseLayout | ColouredLayout


def find_pattern(
    evaluate: Evaluate, x: np.ndarray, value: np.ndarray, to: np.ndarray, rng: np.random.Generator
) -> csr_array | None:
    """Find which values change as each variable moves from `x` to `to`; None if most do."""
    m, n = value.size, x.size
    count = min(n, FIRST_BLOCKS)

    def hits(group_of_block: np.ndarray) -> Iterator[np.ndarray]:
        group = group_of_block[np.arange(n, dtype=np.int64) * count // n]
        points = _moved(x, to, _positions(group, group_of_block.max() + 1))
        return (moved != value for moved in evaluate(points))

    blocks, rows = np.nonzero(list(hits(np.arange(count))))
    longest = np.bincount(rows, minlength=1).max()
    exact = True
    while count < n and rows.size:
        # Blocks fill up more slowly as they shrink, unless the matrix is dense.
        if rows.size > m * count * max(SPARSE, FULL * np.sqrt(FIRST_BLOCKS / count)):
            return None
        rows, blocks, count = _split(rows, blocks, count, n)
        for _ in range(ROUNDS):
            # With twice as many groups as a row has entries, most groups miss that row.
            groups = 2 * max(longest, SPLIT)
            exact = ROUNDS * groups >= count
            groups = count if exact else groups
            group_of_block = rng.permutation(count) % groups
            kept, lengths = np.empty(rows.size, dtype=bool), np.zeros(m, dtype=np.intp)
            tested = _positions(group_of_block[blocks], groups)
            for candidates, hit in zip(tested, hits(group_of_block), strict=True):
                kept[candidates] = hit[rows[candidates]]
                lengths += hit
            rows, blocks, longest = rows[kept], blocks[kept], lengths.max()
            if exact:
                break

    pattern = csr_array((np.ones(rows.size, dtype=bool), (rows, blocks)), shape=(m, n))
    if not exact:  # one pass by colours tests each remaining candidate alone
        layout = ColouredLayout(pattern)
        pattern = layout.matrix(layout.changes(evaluate, x, value, to, np.ones(n, dtype=bool)) != 0)
        pattern.eliminate_zeros()
    return pattern


def _split(
    rows: np.ndarray, blocks: np.ndarray, count: int, n: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Replace each candidate by its parts. Column j lies in block j * count // n."""
    finer = n if 2 * SPLIT * count > n else SPLIT * count
    first_column = -(-np.arange(count + 1, dtype=np.int64) * n // count)
    first, last = first_column[:-1] * finer // n, (first_column[1:] - 1) * finer // n
    parts = (last - first + 1)[blocks]
    offsets = np.arange(parts.sum(), dtype=np.int64) - np.repeat(parts.cumsum() - parts, parts)
    return np.repeat(rows, parts), np.repeat(first[blocks], parts) + offsets, finer


def _positions(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """For each label below `count`, where it occurs."""
    ends = np.bincount(labels, minlength=count).cumsum()
    small = labels.astype(np.min_scalar_type(count))  # NumPy sorts short integers by radix.
    return np.split(np.argsort(small, kind="stable"), ends[:-1])


def _moved(x: np.ndarray, to: np.ndarray, groups: Iterable[Any]) -> Iterator[np.ndarray]:
    """Copies of `x`, each with one group of variables taken from `to`."""
    for group in groups:
        point = x.astype(to.dtype)
        point[group] = to[group]
        yield point
