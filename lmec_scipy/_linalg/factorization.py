"""Factorisations of a quasi-definite matrix of fixed pattern, which needs no pivoting.

Each is ordered once. qdldl is the quicker while the factors stay thin; SuperLU's supernodes win
when they fill in.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from .assembly import Pattern
from .matrices import Array, Matrix, largest

try:
    import qdldl
except ImportError:
    qdldl = None
# Before 0.1.7.post0 it does not show its pivots, and so gives no inertia.
if not hasattr(getattr(qdldl, "Solver", None), "factors"):
    qdldl = None

#: A row with more than this many times √size entries is ordered last, as a border.
BORDER_DENSITY = 10.0
#: From the first mean width of the envelope on, a factorisation costs as much as tens of solves.
#: From the second on, supernodes may pay. They do if the factor has columns as long as the third,
#: which lies between the timings on pose graphs and meshes: qdldl wins at 520, and SuperLU at 920.
HEAVY_WIDTH, SUPERNODAL_WIDTH, SUPERNODAL_COLUMN = 150, 400, 650
#: Below this many operations, size times width squared, a factorisation is cheap at any width.
HEAVY_WORK = 2e8
NO_PIVOTING = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Factorization(Protocol):
    """Reading the pivots copies the factors, so it is done only on request."""

    def refactor(self, data: Array) -> None:
        """Factorise the matrix with these values."""

    def is_regular(self) -> bool:
        """False if it met a zero pivot. Solves are then meaningless."""

    def negative_pivots(self) -> int: ...

    def solve(self, rhs: Array) -> Array: ...


def factorization_for(pattern: Pattern, width: float) -> Factorization:
    if qdldl is not None and width <= SUPERNODAL_WIDTH:
        return Qdldl(pattern)
    superlu = SuperLU(pattern, width > HEAVY_WIDTH)
    if qdldl is None or longest_column(superlu.matrix, width) > SUPERNODAL_COLUMN:
        return superlu
    return Qdldl(pattern)


def longest_column(ordered: sp.csc_array, width: float) -> int:
    """Of the factor, sampled a few widths from its end, where the separators are.

    Eliminating a connected set of unknowns leaves a column with all its neighbours.
    """
    size, longest = ordered.shape[0], 0
    for done in (max(size - int(widths * width), 1) for widths in (1, 2, 4)):
        _, labels = connected_components(ordered[:done, :done], directed=False)
        members = sp.csr_array((np.ones(done), (labels, np.arange(done))))
        longest = max(longest, np.diff((members @ ordered[:done, done:]).indptr).max())
    return int(longest)


def envelope_width(pattern: Pattern) -> float:
    """Its mean in a breadth-first order: small for a chain or a tree, and large for a mesh."""
    if pattern.size <= 2 * HEAVY_WIDTH:
        return 0.0
    _, core, _ = _split_border(pattern)
    if not core.shape[0]:
        return 0.0
    place = np.empty(core.shape[0], dtype=np.intp)
    place[reverse_cuthill_mckee(core, symmetric_mode=True)] = np.arange(place.size)
    earliest = np.minimum.reduceat(place[core.indices], core.indptr[:-1])
    return float(np.mean(place - earliest))


def _split_border(pattern: Pattern) -> tuple[sp.csc_array, sp.csc_array, Array]:
    """The whole symmetric pattern, valued 1 + each entry's slot; its core; the mask of the core."""
    whole = pattern.whole()
    inside = np.diff(whole.indptr) <= max(16.0, BORDER_DENSITY * pattern.size**0.5)
    if inside.all():
        return whole, whole, inside
    kept = np.flatnonzero(inside)
    return whole, whole[:, kept][kept], inside


class Qdldl:
    def __init__(self, pattern: Pattern) -> None:
        # qdldl takes matrices, and copies anything else into one.
        self._matrix = sp.csc_matrix(pattern.matrix(np.zeros(pattern.indices.size)))
        self._solver: Any = None
        self._pivots: Array | None = None

    def refactor(self, data: Array) -> None:
        self._matrix.data, self._pivots = data, None
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            self._pivots = np.zeros(1)

    def is_regular(self) -> bool:
        pivots = self._read_pivots()  # An update stops at a zero one without a word.
        return bool(np.count_nonzero(pivots) == pivots.size and largest(pivots) < np.inf)

    def negative_pivots(self) -> int:
        return int(np.count_nonzero(self._read_pivots() < 0))

    def _read_pivots(self) -> Array:
        if self._pivots is None:
            self._pivots = self._solver.factors()[1]
        return self._pivots

    def solve(self, rhs: Array) -> Array:
        return np.zeros(rhs.size) if self._solver is None else self._solver.solve(rhs)


class SuperLU:
    def __init__(self, pattern: Pattern, heavy: bool) -> None:
        whole, core, inside = _split_border(pattern)
        self._order = np.concatenate(
            [np.flatnonzero(inside)[ordering(core, "MMD_AT_PLUS_A")], np.flatnonzero(~inside)]
        )
        self.matrix = for_superlu(whole[:, self._order][self._order])
        self._slots = self.matrix.data.astype(np.intp) - 1
        # Supernodes only slow thin factors down.
        self._tuning = {} if heavy else {"relax": 1, "panel_size": 1}
        self._factors: Any = None

    def refactor(self, data: Array) -> None:
        self.matrix.data, self._factors = data[self._slots], None
        with suppress(RuntimeError):
            self._factors = splu(self.matrix, "NATURAL", **self._tuning, **NO_PIVOTING)

    def is_regular(self) -> bool:
        # At a zero pivot it swaps rows, and U's diagonal then no longer gives the inertia.
        factors = self._factors
        return factors is not None and np.array_equal(factors.perm_r, factors.perm_c)

    def negative_pivots(self) -> int:
        return int(np.count_nonzero(self._factors.U.diagonal() < 0))

    def solve(self, rhs: Array) -> Array:
        solution = np.zeros(rhs.size)
        if self._factors is not None:
            # The matrix is symmetric, and the transposed solve is the quicker.
            solution[self._order] = self._factors.solve(rhs[self._order], "T")
        return solution


def ordering(core: sp.csc_array, method: str) -> Array:
    """One of SuperLU's orderings, got from an incomplete factorisation that drops everything."""
    size = core.shape[0]
    if not size:
        return np.empty(0, dtype=np.intp)
    identity = for_superlu(core)
    identity.data = 1.0 * (identity.indices == np.repeat(np.arange(size), np.diff(core.indptr)))
    cheap = {"drop_tol": 1.0, "fill_factor": 1, "relax": 1, "panel_size": 1}
    return np.argsort(spilu(identity, permc_spec=method, **cheap, **NO_PIVOTING).perm_c)


def for_superlu(matrix: Matrix) -> sp.csc_array:
    """A sorted CSC copy with the 32-bit indices that SuperLU takes."""
    matrix = sp.csc_array(matrix).sorted_indices()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return matrix
