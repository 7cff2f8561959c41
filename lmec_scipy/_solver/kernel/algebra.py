"""The few operations that differ between one problem and a batch.

A batch adds a last axis over problems: a number has shape (K,), a vector (n, K) and a matrix
(n, n, K). Arithmetic then broadcasts alike for both, and runs along contiguous memory. One problem
has no such axis, so its numbers are scalars, which cost a tenth as much as the smallest array.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from ..._linalg.matrices import Array


class One:
    """One problem of n variables."""

    dot = times = product = staticmethod(np.ndarray.dot)
    maximum, minimum = staticmethod(max), staticmethod(min)
    any = all = staticmethod(bool)

    def __init__(self, n: int) -> None:
        self.identity = np.eye(n)

    @staticmethod
    def where(condition: Any, yes: Any, no: Any) -> Any:
        return yes if condition else no

    @staticmethod
    def largest(vector: Array) -> Any:
        return vector[vector.argmax()]

    diagonal = staticmethod(np.ndarray.diagonal)

    def inverse(self, matrix: Array) -> Array:
        """Of a positive definite matrix. That of any other has a huge or NaN diagonal entry."""
        _, inverse, failed = dposv(matrix, self.identity[: len(matrix), : len(matrix)])
        return inverse * np.nan if failed else inverse


class Many:
    """A batch of problems of n variables each."""

    maximum, minimum, where = (
        staticmethod(np.maximum),
        staticmethod(np.minimum),
        staticmethod(np.where),
    )
    any, all = staticmethod(np.any), staticmethod(np.all)

    def __init__(self, n: int) -> None:
        self.identity = np.eye(n)[:, :, None]

    @staticmethod
    def dot(one: Array, other: Array) -> Array:
        return np.einsum("ik,ik->k", one, other)

    @staticmethod
    def times(matrix: Array, vector: Array) -> Array:
        return np.einsum("ijk,jk->ik", matrix, vector)

    @staticmethod
    def product(left: Array, right: Array) -> Array:
        return np.einsum("ijk,jlk->ilk", left, right)

    @staticmethod
    def largest(vector: Array) -> Array:
        return vector.max(axis=0)

    @staticmethod
    def diagonal(matrix: Array) -> Array:
        return matrix.diagonal().T

    @staticmethod
    def inverse(matrix: Array) -> Array:
        """Gauss-Jordan elimination, which needs no pivoting on a positive definite matrix."""
        inverse = matrix.copy()
        for j in range(len(matrix)):
            pivot, column = inverse[j, j].copy(), inverse[:, j].copy()
            inverse[:, j], inverse[j, j], column[j] = 0.0, 1.0, 0.0
            inverse[j] /= np.where(pivot > 0, pivot, np.nan)
            inverse -= column[:, None] * inverse[j]
        return inverse


#: One or Many. The same code runs on scalars and on arrays, which types cannot tell apart.
Algebra = Any
