"""The upper triangle of a sparse K: its pattern is built once, and then only refilled.

A residual with few entries adds its outer product to H. A long one would fill H, so it gets an
unknown of its own, as does each vector u of a low-rank term: eliminating e from

    [[H, u], [uᵀ, -sign]] (s, e)

leaves H + sign·u uᵀ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from .matrices import Array, LowRank, Matrix, RowBlocks, RowGroup, group_rows

#: Residuals with more entries than this get an unknown of their own.
LONGEST_OUTER_PRODUCT = 8


@dataclass(frozen=True)
class Part:
    """Entries to add into the upper triangle. Equal keys promise equal places."""

    key: tuple[Any, ...]
    places: Callable[[], tuple[Array, Array]]
    values: Array


def same_key(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    return len(one) == len(other) and all(
        a is b or np.array_equal(a, b) for a, b in zip(one, other, strict=True)
    )


def _row_of_each_entry(matrix: sp.csr_array) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def rows_part(matrix: sp.csr_array, offset: int) -> Part:
    """A matrix's rows, as the columns of K from `offset` on."""
    key = matrix.indptr, matrix.indices, offset
    return Part(key, lambda: (matrix.indices, offset + _row_of_each_entry(matrix)), matrix.data)


def blocks_part(group: RowGroup, blocks: Array) -> Part:
    def places() -> tuple[Array, Array]:
        return group.columns[group.first].ravel(), group.columns[group.second].ravel()

    return Part((group,), places, blocks.ravel())


def curvature_parts(term: Matrix, offset: int) -> tuple[list[Part], Array]:
    """The parts of one term of S, and the diagonal of the unknowns that it adds at `offset`."""
    none = np.empty(0)
    if isinstance(term, RowBlocks):
        return [blocks_part(term.group, term.blocks)], none
    if isinstance(term, LowRank):
        rank, n = term.vectors.shape
        index = np.arange(n)

        def border() -> tuple[Array, Array]:
            return np.tile(index, rank), np.repeat(offset + np.arange(rank), n)

        diagonal = Part(("diagonal",), lambda: (index, index), term.diagonal)
        return [diagonal, Part((offset, rank), border, term.vectors.ravel())], -term.signs
    if isinstance(term, np.ndarray):
        upper = np.triu_indices(len(term))
        return [Part(("full",), lambda: (upper[0], upper[1]), term[upper])], none
    rows = _row_of_each_entry(term)
    above = rows <= term.indices
    key = term.indptr, term.indices
    return [Part(key, lambda: (rows[above], term.indices[above]), term.data[above])], none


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
        parts = [Part((self,), lambda: (columns, offset + rows), fit.data[self._entries])]
        for group in self._groups:
            values = fit.data[group.entries]
            parts.append(blocks_part(group, values[group.first] * values[group.second]))
        return parts


class Pattern:
    """The union of some parts and the diagonal, in CSC order, and where each entry goes."""

    def __init__(self, parts: list[Part], size: int) -> None:
        self.size, self._keys = size, [part.key for part in parts]
        codes = []
        for part in parts:
            rows, columns = part.places()
            codes.append(columns.astype(np.int64) * size + rows)
        codes.append(np.arange(size, dtype=np.int64) * (size + 1))
        ends = np.cumsum([code.size for code in codes])
        joined = np.concatenate(codes)
        # The codes come in long sorted runs, which a stable sort merges quickly.
        order = np.argsort(joined, kind="stable")
        joined = joined[order]
        new = np.concatenate([[True], joined[1:] != joined[:-1]])
        slots = np.empty(joined.size, dtype=np.intp)
        slots[order] = np.cumsum(new) - 1
        *self._slots, self.diagonal = np.split(slots, ends[:-1])
        columns, rows = np.divmod(joined[new], size)
        self.indices = rows.astype(np.int32)
        self.indptr = np.concatenate([[0], self.diagonal + 1]).astype(np.int32)

    def fits(self, parts: list[Part], size: int) -> bool:
        return (size, len(parts)) == (self.size, len(self._keys)) and all(
            same_key(part.key, key) for part, key in zip(parts, self._keys, strict=True)
        )

    def fill(self, parts: list[Part]) -> Array:
        """The data of the sum of the first ``len(parts)`` parts."""
        data = np.zeros(self.indices.size)
        for part, slots in zip(parts, self._slots, strict=False):
            np.add.at(data, slots, part.values)
        return data

    def outer(self, vector: Array) -> Array:
        """vector[i] * vector[j] at each entry (i, j)."""
        return vector[self.indices] * np.repeat(vector, np.diff(self.indptr))

    def matrix(self, data: Array) -> sp.csc_array:
        return sp.csc_array((data, self.indices, self.indptr), shape=(self.size, self.size))
