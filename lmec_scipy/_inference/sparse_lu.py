"""Sparse LU factors with partial pivoting, and what they tell of a matrix beyond solves."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dtrtri
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import splu

from .._linalg.factorization import for_superlu, ordering
from .._linalg.matrices import Array

#: A row would fill the factors as an early pivot if it has this many times √size entries, as the
#: totals of a square table have. It is set apart if it also has that many times the mean.
LONG_ROW, UNUSUAL_ROW = 0.25, 5.0
#: Columns taken together, in a piece of a long row and in a step of the selected inversion.
PIECE, BLOCK = 16, 64


class PivotedLU:
    """The factors of a square matrix with a symmetric pattern."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.size = matrix.shape[0]
        lengths = np.diff(matrix.indptr)
        long = lengths > max(LONG_ROW * self.size**0.5, UNUSUAL_ROW * lengths.mean())
        short = np.flatnonzero(~long)
        order = np.concatenate([short[_ordering(matrix[short][:, short])], np.flatnonzero(long)])
        self._matrix, order, self._diagonal_rows = _stretched(matrix, long, order)
        self._factors = splu(for_superlu(self._matrix[:, order]), "NATURAL")
        self._place = np.argsort(order)
        #: The step of the elimination at which each row, and each column, is the pivot's.
        self._row_step = self._factors.perm_r
        self._column_step = self._factors.perm_c[self._place]

    def solve(self, rhs: Array) -> Array:
        """With one step of refinement. `rhs` may leave out rows of zeros at its end."""
        padded = np.zeros((self._matrix.shape[0], rhs.shape[1]))
        padded[: len(rhs)] = rhs
        solution = self._factors.solve(padded)[self._place]
        solution += self._factors.solve(padded - self._matrix @ solution)[self._place]
        return solution[: self.size]

    def pivot_ratios(self, added: Array) -> Array:
        """The factor by which each column's pivot grows if `added` joins the diagonal's start.

        The same pivots are taken again, so `added` must be small. The product of the factors is
        that of the determinants: those of the links within long rows come last.
        """
        places = self._diagonal_rows[: added.size], np.arange(added.size)
        changed = self._matrix + sp.csr_array((added, places), shape=self._matrix.shape)
        changed = changed[np.argsort(self._row_step)][:, np.argsort(self._column_step)]
        again = splu(for_superlu(changed), "NATURAL", diag_pivot_thresh=0.0)
        ratios = again.U.diagonal()[again.perm_c] / self._factors.U.diagonal()
        return np.abs(ratios[self._column_step])

    def inverse_diagonal(self, count: int, most_entries: int) -> Array | None:
        """Its first `count` entries; None if that needs a dense matrix of over `most_entries`.

        This is the selected inversion of Takahashi, Fagan and Chen (1973). Z = U⁻¹L⁻¹ is found
        from the last block B of pivots to the first. With F the later pivots that B touches,

            Z_FB = -Z_FF L_FB L_BB⁻¹,    Z_BF = -U_BB⁻¹ U_BF Z_FF,
            Z_BB = U_BB⁻¹ (L_BB⁻¹ - U_BF Z_FB).

        Only the front is kept: the rows and columns of Z that an earlier block will touch. For a
        chain or an arrow its size is fixed, so the time is linear.
        """
        lower, upper = sp.csr_array(self._factors.L.T), sp.csr_array(self._factors.U)
        rows, columns = self._column_step[:count], self._row_step[:count]
        due = np.minimum(rows, columns)
        row_need, column_need = _first_use(upper, rows, due), _first_use(lower, columns, due)
        if _widest(row_need) * _widest(column_need) > most_entries:
            return None
        size, by_step = lower.shape[0], np.argsort(due)
        starts = np.arange(0, size, BLOCK)
        batches = np.split(by_step, np.searchsorted(due[by_step], starts[1:]))
        diagonal, z = np.empty(count), np.empty((0, 0))
        z_rows = z_columns = np.empty(0, int)
        for start, batch in zip(starts[::-1], batches[::-1], strict=True):
            block = np.arange(start, min(start + BLOCK, size))
            z_rows, z_columns = np.concatenate([block, z_rows]), np.concatenate([block, z_columns])
            u_inverse, u_front = _block_row(upper, block, z_rows)
            l_inverse, l_front = (each.T for each in _block_row(lower, block, z_columns))
            below = -z @ l_front @ l_inverse
            beside = u_inverse @ np.hstack([l_inverse - u_front @ below, -u_front @ z])
            z = np.vstack([beside, np.hstack([below, z])])
            diagonal[batch] = z[
                z_rows.searchsorted(rows[batch]), z_columns.searchsorted(columns[batch])
            ]
            kept_rows, kept_columns = row_need[z_rows] < start, column_need[z_columns] < start
            z = z[kept_rows][:, kept_columns]
            z_rows, z_columns = z_rows[kept_rows], z_columns[kept_columns]
        return diagonal


def _first_use(triangle: sp.csr_array, wanted: Array, due: Array) -> Array:
    """For each column, the first row that has an entry in it, or at which it is wanted."""
    by_column = sp.csc_array(triangle)
    first = np.minimum.reduceat(by_column.indices, by_column.indptr[:-1])
    first[wanted] = np.minimum(first[wanted], due)
    return first


def _widest(first_use: Array) -> int:
    """The most columns that are in the front at once."""
    return int(np.cumsum(np.bincount(first_use, minlength=first_use.size) - 1).max())


def _block_row(triangle: sp.csr_array, block: Array, columns: Array) -> tuple[Array, Array]:
    """The inverse of an upper triangle's diagonal block, and the rest of those rows."""
    ends = triangle.indptr[block[0] : block[-1] + 2]
    entries, dense = slice(ends[0], ends[-1]), np.zeros((block.size, columns.size))
    places = (
        np.repeat(block - block[0], np.diff(ends)),
        columns.searchsorted(triangle.indices[entries]),
    )
    dense[places] = triangle.data[entries]
    return dtrtri(dense[:, : block.size])[0], dense[:, block.size :]


def _stretched(
    matrix: sp.csr_array, long: Array, order: Array
) -> tuple[sp.csr_array, Array, Array]:
    """Cut the long rows into pieces, linked by new unknowns for their partial sums (Grcar, 1990).

    The determinant and the inverse's old entries stay as they were. Each link is eliminated right
    after its piece, so a pivot spreads one piece through the factors, and never a whole row.

    Returns the matrix, the order of its columns, and the rows that now hold the old diagonal.
    """
    entries, size, step = matrix.tocoo(), matrix.shape[0], np.argsort(order)
    rows, cut = entries.row.astype(np.int64), long[entries.row]
    keys, piece = np.unique(rows[cut] * size + step[entries.col[cut]] // PIECE, return_inverse=True)
    piece_row, stretch = np.divmod(keys, size)
    linked = np.flatnonzero(
        piece_row[:-1] == piece_row[1:]
    )  # The last piece keeps the row's place.
    piece_row[linked] = links = size + np.arange(linked.size)
    rows[cut], ones = piece_row[piece], np.ones(links.size)
    diagonal_rows, on_diagonal = np.arange(size), entries.row == entries.col
    diagonal_rows[entries.col[on_diagonal]] = rows[on_diagonal]
    values = np.concatenate([entries.data, ones, -ones])
    rows = np.concatenate([rows, links, piece_row[linked + 1]])
    columns = np.concatenate([entries.col, links, links])
    step = np.concatenate([step, (stretch[linked] + 1) * PIECE - 0.5])
    return sp.csr_array((values, (rows, columns))), np.argsort(step, kind="stable"), diagonal_rows


def _ordering(matrix: sp.csr_array) -> Array:
    """COLAMD's order, in the postorder of its elimination tree."""
    if not matrix.shape[0]:
        return np.empty(0, int)
    pattern = for_superlu(abs(matrix) + sp.identity(matrix.shape[0]))
    order = ordering(pattern, "COLAMD")
    return order[_postorder(sp.csr_array(pattern[:, order]))]


def _postorder(matrix: sp.csr_array) -> Array:
    """Of the column elimination tree, largest subtree first, which keeps the front narrow (Liu).

    Each column joins the subtrees of the earlier ones that share a row with it. A spanning tree,
    with the later column as the weight of a link, makes the same joins.
    """
    matrix, size = matrix.sorted_indices(), matrix.shape[1]
    within_row = np.delete(np.arange(matrix.nnz), matrix.indptr[:-1])
    earlier, later = matrix.indices[within_row - 1], matrix.indices[within_row]
    links = for_superlu(sp.csc_array((np.ones(later.size), (earlier, later)), shape=(size, size)))
    links.data = links.tocoo().col.astype(float)
    tree = minimum_spanning_tree(links).tocoo()
    earlier, later = np.sort([tree.row, tree.col], axis=0)[:, np.argsort(tree.data)].tolist()
    subtree = [[column] for column in range(size)]
    for child, parent in zip(earlier, later, strict=True):
        small, large = sorted((subtree[parent], subtree[child]), key=len)
        for column in small:
            subtree[column] = large
        large += small
        if large[-1] != parent:
            large.append(large.pop(-len(small) - 1))
    return np.concatenate([each for column, each in enumerate(subtree) if each[-1] == column])
