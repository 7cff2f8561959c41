"""The values of a sparse K on its pattern, in scaled units, and its products."""

from __future__ import annotations

import numpy as np

from .assembly import Part, Pattern
from .matrices import GROUP_SIZE, Array, Matrix


class Assembled:
    """`data` holds the upper triangle, and `diagonal` a copy of its diagonal."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self._upper = pattern, pattern.matrix(np.empty(pattern.indices.size))
        self.data, self._lower = self._upper.data, self._upper.T  # All three share the values.
        self._whole: Matrix = None
        self._shortfall: Array | None = None

    def fill(self, parts: list[Part], units: Array) -> None:
        """With the sum of the parts, whose entry (i, j) is multiplied by units[i] * units[j]."""
        pattern, data = self.pattern, self.data
        pattern.fill(parts, data)
        for first in range(0, pattern.size, GROUP_SIZE):
            ends = pattern.indptr[first : first + GROUP_SIZE + 1]
            factors = units.take(pattern.indices[ends[0] : ends[-1]])
            factors *= units[first : first + GROUP_SIZE].repeat(ends[1:] - ends[:-1])
            data[ends[0] : ends[-1]] *= factors
        self.diagonal, self._shortfall = data[pattern.diagonal], None
        # A short product is mostly SciPy's overhead, so one is quicker than two.
        if pattern.size <= GROUP_SIZE:
            if self._whole is None:
                self._whole = pattern.whole()
                self._places = self._whole.data.astype(np.intp) - 1
            self._whole.data = data[self._places]

    def times(self, vector: Array) -> Array:
        if self._whole is not None:
            return self._whole @ vector
        product = self._upper @ vector
        product += self._lower @ vector
        product -= self.diagonal * vector
        return product

    def shortfall(self, n: int) -> Array:
        """What each row of the leading n-by-n block lacks of being diagonally dominant."""
        if self._shortfall is None:
            indptr, diagonal = self.pattern.indptr, self.diagonal[:n]
            sizes = abs(self.data[: indptr[n]])
            sums = np.bincount(self.pattern.indices[: indptr[n]], sizes)
            sums += np.add.reduceat(sizes, indptr[:n])
            self._shortfall = sums - 2 * abs(diagonal) - diagonal
        return self._shortfall
