"""Which back end suits a problem, and its matrices in the form that this back end takes."""

from __future__ import annotations

from copy import copy
from itertools import groupby

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._linalg.dense import MAX_SIZE
from .._linalg.matrices import GROUP_SIZE, Array, Matrix, to_dense

#: Variables plus constraints up to which dense algebra wins whatever the pattern...
ALWAYS_DENSE = 250
#: ...and up to which it does for what came as arrays, where a full secant matrix pays.
ARRAYS_DENSE = 600
#: Beyond those it wins if this share of the entries that it would store are not zero.
DENSE_SHARE = 0.05
FEW_ROWS, FEW_VARIABLES = 20, 30
#: Entries of a Jacobian that the dense path may allocate: 800 MB.
MAX_ENTRIES = MAX_SIZE**2


def choose_backend(jacobians: list[Matrix], hessians: list[Matrix], rows: int) -> str:
    """By the cost of a dense step: size³ to factorise, and p n² to form J_FᵀJ_F of p residuals."""
    if any(isinstance(matrix, LinearOperator) for matrix in jacobians):
        return "matrix-free"
    residuals, n = jacobians[0].shape
    size = n + rows
    matrices = jacobians + [h for h in hessians if not isinstance(h, LinearOperator)]
    if not any(map(sp.issparse, matrices)):
        if size <= ARRAYS_DENSE:
            return "dense"
    elif max(size**3, residuals * n**2) <= ALWAYS_DENSE**3:
        return "dense"
    if n <= FEW_VARIABLES and size * n <= MAX_ENTRIES:
        return "dense"  # However many rows there are, few of them hold.
    if len(matrices) < len(jacobians) + len(hessians) and rows <= FEW_ROWS:
        # The Hessian comes as products, and there is little else to factorise.
        return "matrix-free"
    entries = sum(m.nnz if sp.issparse(m) else np.count_nonzero(m) for m in matrices)
    full = entries >= DENSE_SHARE * max(size**2, residuals * n)
    return "dense" if full and size <= MAX_SIZE else "sparse"


def check_dense_size(size: int) -> None:
    if size > MAX_SIZE:
        raise ValueError(
            f"linear_solver='dense' takes at most {MAX_SIZE} variables and constraints together, "
            f"and this problem has {size} or more. Use 'auto', 'sparse' or 'matrix-free'."
        )


class Format:
    """Stacks the blocks of one matrix for a back end, call after call."""

    def __init__(self, backend: str, columns: int) -> None:
        self._backend, self._columns = backend, columns
        self._pattern = SteadyPattern()

    def __call__(self, blocks: list[Matrix]) -> Matrix:
        if self._backend == "dense":
            if len(blocks) == 1 and type(blocks[0]) is np.ndarray:
                return blocks[0]
            if len(blocks) == 1 and blocks[0].shape[0] * self._columns > MAX_ENTRIES:
                return self._one(blocks[0])
            if len(blocks) == 1:
                return to_dense(blocks[0]).astype(float, copy=False)
            return np.concatenate([np.empty((0, self._columns)), *map(to_dense, blocks)])
        if self._backend == "matrix-free":
            return self._one(blocks[0]) if len(blocks) == 1 else self._operator(blocks)
        if len(blocks) > FEW_ROWS:  # Making a sparse matrix costs more than copying a short row.
            runs = groupby(
                blocks, key=lambda block: isinstance(block, np.ndarray) and len(block) == 1
            )
            blocks = [b for rows, run in runs for b in (_batched(list(run)) if rows else run)]
        parts = [(b if sp.issparse(b) else _sparse(b)).tocsr() for b in blocks]
        if not parts:
            return sp.csr_array((0, self._columns))
        return self._pattern(parts[0] if len(parts) == 1 else sp.vstack(parts, format="csr"))

    def _one(self, block: Matrix) -> Matrix:
        return self._pattern(sp.csr_array(block)) if sp.issparse(block) else block

    def _operator(self, blocks: list[Matrix]) -> Matrix:
        if not blocks:
            return np.empty((0, self._columns))
        blocks = [sp.csr_array(b, copy=True) if sp.issparse(b) else b for b in blocks]
        ends = np.cumsum([block.shape[0] for block in blocks])

        def backward(v: Array) -> Array:
            pairs = zip(blocks, np.split(v, ends[:-1]), strict=True)
            return np.sum([block.T @ piece for block, piece in pairs], axis=0)

        def forward(v: Array) -> Array:
            return np.concatenate([block @ v for block in blocks])

        return LinearOperator((ends[-1], self._columns), forward, backward, dtype=float)


def _batched(rows: list[Array]) -> list[Array]:
    count = max(1, GROUP_SIZE * FEW_ROWS // rows[0].size)
    return [np.concatenate(rows[first : first + count]) for first in range(0, len(rows), count)]


def _sparse(block: Matrix) -> sp.csr_array:
    """An array's nonzeros; an operator's, found a column at a time."""
    if isinstance(block, np.ndarray):
        return sp.csr_array(block)
    n = block.shape[1]
    columns = [sp.csr_array((block @ np.eye(1, n, j)[0])[None]) for j in range(n)]
    return sp.vstack(columns).T if n else sp.csr_array(block.shape)


class SteadyPattern:
    """Copies CSR matrices onto the union of all the patterns seen, sorted and without duplicates.

    Zeros that a user's code drops now and then would otherwise force a new ordering each time.
    """

    def __init__(self) -> None:
        self._seen: tuple[Array, Array] | None = None
        self._template: Matrix = None
        self._slots: Array | None = None

    def __call__(self, matrix: sp.csr_array) -> sp.csr_array:
        data, indices = matrix.data[: matrix.nnz], matrix.indices[: matrix.nnz]
        seen = self._seen
        if not (
            seen and np.array_equal(seen[0], matrix.indptr) and np.array_equal(seen[1], indices)
        ):
            self._seen = matrix.indptr.astype(np.int32), indices.astype(np.int32)
            self._place(*self._seen, matrix.shape)
        if self._slots is None:
            data = data.astype(float)
        else:
            data = np.bincount(self._slots, data, self._template.indices.size).astype(
                float, copy=False
            )
        steady = copy(self._template)  # SciPy's constructor would check the pattern again.
        steady.data = data
        return steady

    def _place(self, indptr: Array, indices: Array, shape: tuple[int, int]) -> None:
        starts, old = np.arange(shape[0] + 1, dtype=np.int64) * shape[1], self._template
        codes = merged = np.repeat(starts[:-1], np.diff(indptr)) + indices
        if old is not None:
            merged = np.concatenate(
                [np.repeat(starts[:-1], np.diff(old.indptr)) + old.indices, codes]
            )
        if old is not None or (codes[1:] <= codes[:-1]).any():
            merged = np.sort(merged, kind="stable")
            merged = merged[np.diff(merged, prepend=-1) != 0]
            self._slots = np.searchsorted(merged, codes)
            indices, indptr = merged % shape[1], np.searchsorted(merged, starts)
        structure = indices.astype(np.int32, copy=False), indptr.astype(np.int32, copy=False)
        self._template = sp.csr_array((np.empty(indices.size), *structure), shape=shape)
        self._template.data = np.empty(0)
