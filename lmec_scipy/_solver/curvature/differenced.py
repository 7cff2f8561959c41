"""The sparse Hessian of a scalar objective, from differences of its gradient.

Limited memory needs about as many steps as the Hessian has unlike eigenvalues. But a large
objective is nearly always a sum of small terms, so its gradient has a sparse Jacobian, which a few
more gradients give in full. Its terms mostly join neighbours, or variables that share a constraint,
so those patterns are tried at once. A search for any other waits until the run has proved slow.
The matrix is kept for as long as it predicts the gradient's changes.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._linalg.matrices import Array, Matrix, norm
from ..standard_form import Point, Problem

#: Steps that limited memory is given before the search.
PATIENCE = 30
#: A guess covers as many neighbours on each side as a squared second difference joins, and the
#: constraints with at most this many variables, since a row of k takes at least k colours.
BAND, MOST_JOINED = 2, 8
#: The share of a change that a model may miss. Beyond it, the model is measured again.
STALE = 0.1


class DifferencedHessian:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._steps = problem, 0
        self._hopeless = False
        self.matrix: Matrix | None = None

    def update(self, old: Point, new: Point, size: Array) -> None:
        change = new.gradient - old.gradient
        self._steps += bool(change.any())
        if self._hopeless or not change.any():
            return
        if self.matrix is None and 1 < self._steps < PATIENCE:
            return
        if self.matrix is not None:
            miss = change - self.matrix @ (new.x - old.x)
            if norm(miss * size) <= STALE * norm(change * size):
                return
        search = self._steps >= PATIENCE
        found = self._problem.differenced_hessian(new, size, _guesses(new.jacobian), search)
        self._hopeless = search and found is None
        self.matrix = None if found is None else _symmetric(found)


def _guesses(jacobian: sp.csr_array) -> Iterator[Matrix]:
    n = jacobian.shape[1]
    yield sp.identity(n)
    offsets = [k for k in range(-BAND, BAND + 1) if abs(k) < n]
    band = sp.diags([1.0] * len(offsets), offsets, shape=(n, n))
    yield band
    rows = jacobian[np.diff(jacobian.indptr) <= MOST_JOINED]
    rows.data = np.ones(rows.nnz)
    if rows.nnz:
        yield band + rows.T @ rows


def _symmetric(matrix: sp.csr_array) -> sp.csr_array:
    """The mean with the transpose. Zeros stay, so that the pattern does."""
    entries = matrix.tocoo()
    places = np.concatenate([entries.row, entries.col]), np.concatenate([entries.col, entries.row])
    return sp.csr_array((np.tile(entries.data / 2, 2), places), shape=matrix.shape)
