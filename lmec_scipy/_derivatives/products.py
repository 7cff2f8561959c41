"""A matrix from its exact products, in the form that takes the fewest of them.

Dense: one product for each row or each column, whichever are fewer. Sparse: one for each colour of
the columns, and one for each row that is too long to colour. Otherwise the products themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import EPS, Array, Matrix
from .sparsity import FIRST_BLOCKS, ColouredLayout, find_pattern

#: Vectors multiplied at once. Each holds its own copy of the function's intermediate arrays.
BATCH = 32
#: An iterative solve takes hundreds of products a step, and is less sure than a factorisation. So
#: a matrix with no pattern is formed if that takes at most this many products...
MOST_PRODUCTS = 1000
#: ...and at most this many entries: 400 MB.
MOST_ENTRIES = 5 * 10**7


class Products(NamedTuple):
    """A v and Aᵀw, for each row of the array that is given."""

    shape: tuple[int, int]
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]

    def columns(self) -> Array:
        return _with_units(self.forward, self.shape[1]).T

    def rows(self) -> Array:
        return _with_units(self.backward, self.shape[0])

    def operator(self) -> LinearOperator:
        def single(product: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda v: product(np.asarray(v, float).reshape(1, -1))[0].copy()

        return LinearOperator(self.shape, single(self.forward), single(self.backward), dtype=float)

    def each_forward(self, vectors: Iterable[Array]) -> Iterator[Array]:
        return (self.forward(v[None])[0] for v in vectors)


def fits_dense(shape: tuple[int, int]) -> bool:
    return min(shape) <= MOST_PRODUCTS and shape[0] * shape[1] <= MOST_ENTRIES


class Pattern:
    """Where a sparse matrix has entries. `entries` leaves the `long_rows` empty."""

    def __init__(self, entries: sp.csr_array, long_rows: Array) -> None:
        self._layout, self.long_rows = ColouredLayout(entries), long_rows
        self._check = np.random.default_rng(0).uniform(0.5, 1.0, entries.shape[1])

    @classmethod
    def of(cls, products: Products, guess: Pattern | None) -> Pattern | None:
        """None unless a pattern saves products. These should be taken at a generic point."""
        if guess and (matrix := guess._short_rows(products)) is not None and matrix.data.all():
            return guess  # A search would find just that.
        (m, n), rng = products.shape, np.random.default_rng(0)
        # A row that every one of many random groups of columns reaches would need many colours.
        groups, long = rng.permutation(n) % FIRST_BLOCKS, np.ones(m, dtype=bool)
        vector = rng.uniform(0.5, 1.0, n)
        for image in products.each_forward(vector * (groups == g) for g in range(FIRST_BLOCKS)):
            if not (long := long & (image != 0)).any():
                break
        long_rows = np.flatnonzero(long)
        if long_rows.size > min(m // 2, MOST_PRODUCTS):
            return None
        if (entries := _search(products, long_rows)) is None:
            return None
        pattern = cls(entries, long_rows)
        cost = pattern._layout.cost(np.ones(n, dtype=bool)) + long_rows.size
        return pattern if cost < min(m, n, MOST_PRODUCTS) else None

    def matrix(self, products: Products) -> tuple[sp.csr_array, Pattern]:
        """The matrix, and its pattern: a wider one if a branch of the function has changed."""
        pattern, (m, n) = self, products.shape
        if (matrix := self._short_rows(products)) is None:
            found = _search(products, self.long_rows, give_up=False)
            pattern = Pattern(self._layout.pattern + found, self.long_rows)
            matrix = pattern._coloured(products)
        if self.long_rows.size:
            rows = [products.backward(np.eye(1, m, row)) for row in self.long_rows]
            long, short = sp.coo_array(np.concatenate(rows)), matrix.tocoo()
            # A sum would drop the stored zeros, and so change the pattern.
            places = np.r_[short.row, self.long_rows[long.row]], np.r_[short.col, long.col]
            matrix = sp.csr_array((np.r_[short.data, long.data], places), shape=(m, n))
        return matrix, pattern

    def _short_rows(self, products: Products) -> sp.csr_array | None:
        """None if one more product shows an entry outside the pattern."""
        matrix = self._coloured(products)
        miss = abs(products.forward(self._check[None])[0] - matrix @ self._check)
        miss[self.long_rows] = 0.0
        return None if (miss > EPS**0.5 * (abs(matrix) @ self._check)).any() else matrix

    def _coloured(self, products: Products) -> sp.csr_array:
        (m, n), layout = products.shape, self._layout
        ends = np.zeros(n), np.zeros(m), np.ones(n)
        return layout.matrix(layout.changes(products.each_forward, *ends, np.ones(n, dtype=bool)))


class Sparse:
    """Forms matrix after matrix on a pattern, which widens as need be."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    def __call__(self, products: Products) -> Matrix:
        matrix, self._pattern = self._pattern.matrix(products)
        return matrix


def _search(products: Products, long_rows: Array, give_up: bool = True) -> sp.csr_array | None:
    """The pattern of the other rows, as that of the linear function v -> A v."""
    (m, n), rng = products.shape, np.random.default_rng(0)
    short = np.ones(m, dtype=bool)
    short[long_rows] = False

    def reached(vectors: Iterable[Array]) -> Iterator[Array]:
        return (short & (image != 0) for image in products.each_forward(vectors))

    found = find_pattern(reached, np.zeros(n), np.zeros(m), rng.uniform(0.5, 1.0, n), rng)
    if found is None and not give_up:
        return sp.csr_array(short[:, None] & (products.columns() != 0))
    return found


def _with_units(product: Callable[[Array], Array], size: int) -> Array:
    """The products with all the unit vectors, in batches of one size, which compile once."""
    count = min(size, BATCH)
    batches = [product(np.eye(count, size, first)) for first in range(0, size, count)]
    return np.concatenate(batches)[:size]
