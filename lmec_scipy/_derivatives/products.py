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
    """Where a sparse matrix has entries. Each matrix is checked, and widens it if need be."""

    def __init__(self, entries: sp.csr_array, long_rows: Array) -> None:
        """`entries` leaves the `long_rows` empty."""
        self._layout, self._long = ColouredLayout(entries), long_rows
        self._rng = np.random.default_rng(0)

    @classmethod
    def of(cls, products: Products) -> Pattern | None:
        """None unless a pattern saves products. These should be taken at a generic point."""
        (m, n), rng = products.shape, np.random.default_rng(0)
        # A row that every one of many random groups of columns reaches would need many colours.
        groups, long = rng.permutation(n) % FIRST_BLOCKS, np.ones(m, dtype=bool)
        vector = rng.uniform(0.5, 1.0, n)
        for image in products.each_forward(vector * (groups == g) for g in range(FIRST_BLOCKS)):
            if not (long := long & (image != 0)).any():
                break
        if long.sum() > min(m // 2, MOST_PRODUCTS):
            return None
        entries = _search(products, np.flatnonzero(long), rng)
        if entries is None:
            return None
        pattern = cls(entries, np.flatnonzero(long))
        return pattern if pattern.cost < min(m, n, MOST_PRODUCTS) else None

    @property
    def cost(self) -> int:
        return self._layout.cost(np.ones(self._layout.pattern.shape[1], bool)) + self._long.size

    @property
    def has_long_rows(self) -> bool:
        """Whether it takes any backward product."""
        return bool(self._long.size)

    def matrix(self, products: Products) -> Matrix:
        matrix = self._coloured(products)
        vector = self._rng.uniform(0.5, 1.0, products.shape[1])
        miss = abs(products.forward(vector[None])[0] - matrix @ vector)
        miss[self._long] = 0.0
        if (miss > EPS**0.5 * (abs(matrix) @ vector)).any():  # A branch has changed.
            found = _search(products, self._long, self._rng)
            found = sp.csr_array(products.columns()) if found is None else found
            short = sp.diags(np.isin(np.arange(miss.size), self._long, invert=True), dtype=float)
            self._layout = ColouredLayout(self._layout.pattern + (short @ found != 0))
            matrix = self._coloured(products)
        if not self._long.size:
            return matrix
        units = (np.eye(1, miss.size, row) for row in self._long)
        rows = sp.coo_array(np.concatenate([products.backward(unit) for unit in units]))
        short = matrix.tocoo()  # A sum would drop the stored zeros, and so change the pattern.
        places = np.r_[short.row, self._long[rows.row]], np.r_[short.col, rows.col]
        return sp.csr_array((np.r_[short.data, rows.data], places), shape=products.shape)

    def _coloured(self, products: Products) -> sp.csr_array:
        (m, n), layout = products.shape, self._layout
        ends = np.zeros(n), np.zeros(m), np.ones(n)
        return layout.matrix(layout.changes(products.each_forward, *ends, np.ones(n, dtype=bool)))


def _search(products: Products, long_rows: Array, rng: np.random.Generator) -> sp.csr_array | None:
    """The pattern of the other rows, as that of the linear function v -> A v."""
    (m, n), short = products.shape, np.ones(products.shape[0], dtype=bool)
    short[long_rows] = False

    def reached(vectors: Iterable[Array]) -> Iterator[Array]:
        return (short & (image != 0) for image in products.each_forward(vectors))

    return find_pattern(reached, np.zeros(n), np.zeros(m), rng.uniform(0.5, 1.0, n), rng)


def _with_units(product: Callable[[Array], Array], size: int) -> Array:
    """The products with all the unit vectors, in batches of one size, which compile once."""
    count = min(size, BATCH)
    batches = [product(np.eye(count, size, first)) for first in range(0, size, count)]
    return np.concatenate(batches)[:size]
