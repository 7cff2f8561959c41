"""The upper triangle of a sparse K: its pattern is built once, and then only refilled.

A residual with few entries adds its outer product to H. A long one would fill H, so it gets an
unknown of its own, as does each vector u of a low-rank term: eliminating e from

    [[H, u], [uᵀ, -sign]] (s, e)

leaves H + sign·u uᵀ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .matrices import Array, LowRank, Matrix, RowBlocks, RowGroup, group_rows

#: Residuals with more entries than this get an unknown of their own.
LONGEST_OUTER_PRODUCT = 8


@dataclass(frozen=True)
class Part:
    """Entries to add into the upper triangle, in runs. Equal keys promise equal places."""

    key: tuple[Any, ...]
    #: Gives the rows and columns of each run. It is called only to build a pattern.
    places: Callable[[], Iterable[tuple[Array, Array]]]
    values: Array | list[Array]
    #: Multiplies each run, if given.
    weights: Array | None = None


def _single(key: tuple[Any, ...], places: Callable[[], Any], values: Array) -> Part:
    return Part(key, lambda: [places()], [values])


def same_key(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    return len(one) == len(other) and all(map(_same, one, other))


def _same(a: Any, b: Any) -> bool:
    if a is b or not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return a is b or (type(a) is type(b) and a == b)
    return a.shape == b.shape and not np.count_nonzero(a != b)


def _row_of_each_entry(matrix: sp.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def rows_part(matrix: sp.csr_array, offset: int) -> Part:
    """A matrix's rows, as the columns of K from `offset` on."""
    key = matrix.indptr, matrix.indices, offset
    return _single(key, lambda: (matrix.indices, offset + _row_of_each_entry(matrix)), matrix.data)


def blocks_part(group: RowGroup, blocks: Array, weights: Array | None = None) -> Part:
    def places() -> Iterable[tuple[Array, Array]]:
        pairs = zip(group.first, group.second, strict=True)
        return ((group.columns[a], group.columns[b]) for a, b in pairs)

    return Part((group,), places, blocks, weights)


def curvature_parts(term: Matrix, offset: int) -> tuple[list[Part], Array]:
    """The parts of one term of S, and the diagonal of the unknowns that it adds at `offset`."""
    none = np.empty(0)
    if isinstance(term, RowBlocks):
        return [blocks_part(term.group, term.blocks, term.weights)], none
    if isinstance(term, LowRank):
        rank, n = term.vectors.shape
        index = np.arange(n)

        def border() -> tuple[Array, Array]:
            return np.tile(index, rank), np.repeat(offset + np.arange(rank), n)

        diagonal = _single(("diagonal",), lambda: (index, index), term.diagonal)
        return [diagonal, _single((offset, rank), border, term.vectors.ravel())], -term.signs
    if isinstance(term, np.ndarray):
        upper = np.triu_indices(len(term))
        return [_single(("full",), lambda: (upper[0], upper[1]), term[upper])], none
    rows = _row_of_each_entry(term)
    above = rows <= term.indices
    key = term.indptr, term.indices
    return [_single(key, lambda: (rows[above], term.indices[above]), term.data[above])], none


class GaussNewtonParts:
    """J_FᵀJ_F as parts, for the residual Jacobians of one pattern."""

    def __init__(self, fit: sp.csr_array) -> None:
        self.key = fit.indptr, fit.indices
        everything = np.ones(fit.nnz, dtype=bool)
        self._groups, long = group_rows(fit, everything, LONGEST_OUTER_PRODUCT)
        lengths = np.diff(fit.indptr)
        self._entries = np.flatnonzero(np.repeat(lengths > LONGEST_OUTER_PRODUCT, lengths))
        self._places = fit.indices[self._entries], np.repeat(np.arange(long.size), lengths[long])
        self.diagonal = -np.ones(long.size)

    def parts(self, fit: sp.csr_array, offset: int) -> list[Part]:
        columns, rows = self._places
        parts = [_single((self,), lambda: (columns, offset + rows), fit.data[self._entries])]
        for group in self._groups:
            values = fit.data.take(group.entries)
            parts.append(blocks_part(group, values[group.first] * values[group.second]))
        return parts


def _codes(rows: Array, columns: Array, size: int) -> Array:
    """One code for each entry, or just one if they all share a place, as parameters do."""
    codes = columns.astype(np.int64) * size + rows
    return codes[:1].copy() if (codes == codes[:1]).all() else codes


class Pattern:
    """The union of some parts and the diagonal, in CSC order, and where each entry goes."""

    def __init__(self, parts: list[Part], size: int) -> None:
        self.size, self._keys = size, [part.key for part in parts]
        # An entry's code is its place in the whole matrix, by columns.
        runs = [[_codes(*run, size) for run in part.places()] for part in parts]
        diagonal = np.arange(size, dtype=np.int64) * (size + 1)
        codes = np.concatenate([diagonal, *(run for part in runs for run in part)])
        # They come in long sorted stretches, which a stable sort merges quickly.
        codes.sort(kind="stable")
        codes = codes[np.concatenate([[True], codes[1:] != codes[:-1]])]
        self._codes = codes, runs
        self.diagonal = codes.searchsorted(diagonal)
        self.indptr = np.concatenate([[0], self.diagonal + 1]).astype(np.int32)
        self.indices = (codes % size).astype(np.int32)

    @cached_property
    def _slots(self) -> list[list[Array]]:
        """Found at the first fill, since a pattern may be built only to be measured."""
        codes, runs = self._codes
        del self._codes
        return [[codes.searchsorted(run).astype(np.int32) for run in part] for part in runs]

    def fits(self, parts: list[Part], size: int) -> bool:
        return (size, len(parts)) == (self.size, len(self._keys)) and all(
            same_key(part.key, key) for part, key in zip(parts, self._keys, strict=True)
        )

    def fill(self, parts: list[Part], data: Array) -> None:
        """Make `data` that of the sum of the first ``len(parts)`` parts."""
        data.fill(0.0)
        for part, slots in zip(parts, self._slots, strict=False):
            weights = part.weights
            if weights is not None and not weights.any():
                continue
            for places, values in zip(slots, part.values, strict=True):
                if places.size == 1:
                    data[places] += values.sum() if weights is None else values @ weights
                else:
                    np.add.at(data, places, values if weights is None else values * weights)

    def whole(self) -> sp.csc_array:
        """Both triangles. Each entry is 1 + its place in the data."""
        upper = self.matrix(np.arange(1.0, self.indices.size + 1))
        return sp.csc_array(upper.maximum(upper.T))

    def matrix(self, data: Array) -> sp.csc_array:
        return sp.csc_array((data, self.indices, self.indptr), shape=(self.size, self.size))
