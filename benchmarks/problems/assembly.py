"""Sparse derivatives whose pattern does not depend on their values."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse


def assemble(
    shape: tuple[int, int], *blocks: tuple[ArrayLike, ArrayLike, ArrayLike]
) -> sparse.csr_array:
    """Sum blocks of (rows, columns, values), each broadcast together, keeping explicit zeros."""
    entries = [np.broadcast_arrays(*block) for block in blocks]
    rows, columns, values = (
        np.concatenate([part.ravel() for part in parts]) for parts in zip(*entries, strict=True)
    )
    return sparse.csr_array((values, (rows, columns)), shape=shape, dtype=float)


def symmetric(size: int, *blocks: tuple[ArrayLike, ArrayLike, ArrayLike]) -> sparse.csr_array:
    """Return A + Aᵀ for the blocks of A. Entries on the diagonal come out doubled."""
    mirrored = [(columns, rows, values) for rows, columns, values in blocks]
    return assemble((size, size), *blocks, *mirrored)
