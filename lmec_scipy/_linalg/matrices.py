"""The kinds of matrix that the solver meets, and what it needs of each beyond products."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

Array: TypeAlias = NDArray[Any]
#: An array, a canonical CSR array or a LinearOperator.
Matrix: TypeAlias = Any

EPS = float(np.finfo(float).eps)
#: The relative error to expect of a sum of several rounded terms.
ROUNDINGS = 20 * EPS
#: Random products that estimate the norms of an operator's rows to within a small factor.
PROBES = 16
#: Rows in a group, so that its work stays in the cache.
GROUP_SIZE = 16384


def norm(vector: Array) -> float:
    """The 2-norm, with less overhead than NumPy's."""
    return vector.dot(vector) ** 0.5


def largest(vector: Array) -> float:
    """The infinity norm; zero for an empty vector."""
    sizes = abs(vector)
    # Much quicker than max on short vectors, and it too finds a NaN.
    return sizes[sizes.argmax()] if sizes.size else 0.0


def to_dense(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    if sp.issparse(matrix):
        return matrix.toarray()
    return np.column_stack([matrix @ unit for unit in np.eye(matrix.shape[1])])


class Norms:
    """The 2-norms of a matrix's rows and columns under diagonal scalings.

    An operator's are estimated: the mean of (A v)² over random v of unit variance is the squared
    norm of each row.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._squares: Matrix = None
        if not isinstance(matrix, np.ndarray | LinearOperator):
            self._squares = copy(matrix)
            self._squares.data = matrix.data**2

    def of_rows(self, column_scale: Array) -> Array:
        if self._squares is None:
            return _row_norms(self._matrix, column_scale)
        return np.sqrt(self._squares.dot(column_scale * column_scale))

    def of_columns(self, row_scale: Array | None = None) -> Array:
        row_scale = np.ones(self._matrix.shape[0]) if row_scale is None else row_scale
        if self._squares is None:
            return _row_norms(self._matrix.T, row_scale)
        return np.sqrt(self._squares.T.dot(row_scale * row_scale))


def _row_norms(matrix: Matrix, scale: Array) -> Array:
    if not isinstance(matrix, np.ndarray):
        return _probed(matrix, scale)
    if matrix.size <= GROUP_SIZE:
        return np.sqrt((matrix * matrix).dot(scale * scale))
    return np.sqrt(np.einsum("ij,ij,j->i", matrix, matrix, scale * scale))  # It makes no copy.


def _probed(operator: LinearOperator, scale: Array) -> Array:
    """The norms of the rows; exact if the operator has few of them, or few columns."""
    if operator.shape[0] <= min(PROBES, scale.size):
        return np.array([norm(scale * (operator.T @ unit)) for unit in np.eye(operator.shape[0])])
    total = np.zeros(operator.shape[0])
    if scale.size <= PROBES:
        for probe in np.diag(scale):
            total += (operator @ probe) ** 2
        return np.sqrt(total)
    random = np.random.default_rng(0)
    for _ in range(PROBES):
        # Sizes near 1 are nearly exact for a lone entry; unequal ones keep a pair from cancelling.
        jitter = random.uniform(-0.2, 0.2, scale.size)
        total += (operator @ (scale * (jitter + np.copysign(0.9, jitter)))) ** 2
    return np.sqrt(total / PROBES)


@dataclass(frozen=True)
class LowRank:
    """The symmetric matrix diag(diagonal) + Σ signs[k] vectors[k] vectors[k]ᵀ."""

    diagonal: Array
    vectors: Array
    signs: Array
    #: Whether it is known to be positive semidefinite.
    convex: bool = False

    def __matmul__(self, v: Array) -> Array:
        return self.diagonal * v + (self.signs * (self.vectors @ v)) @ self.vectors

    def __mul__(self, weight: float) -> LowRank:
        return LowRank(
            weight * self.diagonal,
            weight**0.5 * self.vectors,
            self.signs,
            self.convex or not weight,
        )


class RowGroup:
    """Rows of a CSR matrix that each have k chosen entries, laid out to be worked on at once.

    ``entries`` and ``columns`` have shape (k, rows): places in the CSR data, and their columns.
    A symmetric k-by-k block for each row is packed as its upper triangle, by ``first <= second``.
    """

    def __init__(self, rows: Array, entries: Array, columns: Array) -> None:
        self.rows, self.entries, self.columns = rows, entries, columns
        self.first, self.second = np.triu_indices(len(entries))
        # Where every row has the same column, as for a parameter, a sum replaces a scatter.
        self._shared = (columns == columns[:, :1]).all(axis=1)

    def multiply(self, blocks: Array, vectors: Array) -> Array:
        """Each row's packed block times that row's vector."""
        product = np.zeros(vectors.shape)
        for block, a, b in zip(blocks, self.first, self.second, strict=True):
            product[a] += block * vectors[b]
            if a != b:
                product[b] += block * vectors[a]
        return product

    def scatter(self, vectors: Array, weights: Array, total: Array) -> None:
        """Add each row's weighted vector into its columns of `total`."""
        for columns, entries, shared in zip(self.columns, vectors, self._shared, strict=True):
            if shared:
                total[columns[0]] += entries @ weights
            else:
                np.add.at(total, columns, entries * weights)


def group_rows(matrix: sp.csr_array, chosen: Array, longest: int) -> tuple[list[RowGroup], Array]:
    """Group the rows by their number of chosen entries; also return those that have too many."""
    places = np.flatnonzero(chosen)
    starts = np.searchsorted(places, matrix.indptr)
    lengths = np.diff(starts)
    groups = []
    for length in np.flatnonzero(np.bincount(lengths)[: longest + 1]):
        alike = np.flatnonzero(lengths == length) if length else np.empty(0, dtype=int)
        for first in range(0, alike.size, GROUP_SIZE):
            rows = alike[first : first + GROUP_SIZE]
            entries = places[starts[rows] + np.arange(length)[:, None]].astype(matrix.indptr.dtype)
            groups.append(RowGroup(rows, entries, matrix.indices[entries]))
    return groups, np.flatnonzero(lengths > longest)


@dataclass(frozen=True)
class RowBlocks:
    """A weighted sum of small symmetric blocks, one over the columns of each row of a group."""

    group: RowGroup
    blocks: Array
    weights: Array

    def __matmul__(self, v: Array) -> Array:
        product = np.zeros(v.size)
        if self.weights.any():
            local = self.group.multiply(self.blocks, v.take(self.group.columns))
            self.group.scatter(local, self.weights, product)
        return product

    def __mul__(self, weight: float) -> RowBlocks:
        return RowBlocks(self.group, self.blocks, weight * self.weights)

    def toarray(self, n: int) -> Array:
        group = self.group
        places = n * group.columns[group.first].astype(np.intp) + group.columns[group.second]
        entries = (self.blocks * self.weights).ravel()
        upper = np.bincount(places.ravel(), entries, n * n).reshape(n, n)
        return upper + np.triu(upper, 1).T


def may_be_indefinite(term: Matrix) -> bool:
    """Of a term of the Hessian. Zeros stand in for those that are not in use."""
    if isinstance(term, LowRank):
        return not term.convex
    if isinstance(term, RowBlocks):
        return bool(term.weights.any())
    return not sp.issparse(term) or bool(term.data.any())
