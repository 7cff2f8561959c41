"""The covariance of fitted parameters, on the constraints that hold them.

With J the residuals' Jacobian, and the columns of Z spanning the null space of the equalities,
the active inequalities and the active bounds,

    covariance = σ² Z (ZᵀJᵀJ Z)⁻¹ Zᵀ,    σ² = ‖F‖² / (residuals - rank of J Z).

This module finds the active set and takes the units out. Two others do the algebra.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import EPS, Array, Matrix, Norms, norm, to_dense
from .._model.problem import scale_rows
from .._problem.formats import Format
from .covariance_dense import DenseInverse
from .covariance_sparse import SparseInverse
from .jacobians import DENSE_ENTRIES, Witnessed

#: The relative error of a derivative that is exact but for rounding.
ROUNDING = 16 * EPS
#: Sparse matrices are made dense up to this many parameters.
DENSE_PARAMETERS = 500
#: Beyond this many parameters, work that takes a solve or a product for each must be asked for.
MANY = 5000
#: How SciPy's warning starts, so that the filters which users have for it still apply.
PREAMBLE = "Covariance of the parameters could not be estimated"
#: A warning names at most this many parameters.
MOST_NAMED = 10


@dataclass(frozen=True)
class Limits:
    """Values between limits. A positive multiplier presses on the upper limit."""

    values: Array
    lower: Array
    upper: Array
    multipliers: Array

    def active(self, sizes: Array) -> Array:
        """Where the force exceeds the gap, both in the residuals' units.

        `sizes` is the change of each value that moves the residuals by one. At a solution either
        the force or the gap vanishes, so this needs no tolerance.
        """
        gap = np.where(self.multipliers > 0, self.upper - self.values, self.values - self.lower)
        pressed = np.abs(self.multipliers) * sizes**2 > np.maximum(gap, 0.0)
        return pressed | (self.lower == self.upper)


@dataclass(frozen=True)
class Linearisation:
    """A fit at its solution, over the variables `free` of `size` that no equal bounds fix."""

    size: int
    free: Array
    cost: float
    bounds: Limits
    rows: Limits
    #: The residuals' Jacobian and the constraints'. None stands for an operator lost in pickling.
    fit: Matrix
    constraints: Matrix
    #: What differencing leaves in each column of the first, and in each entry of the second.
    fit_error: Array
    constraint_error: Matrix
    #: The number of residuals, where `fit` is only the triangular factor of their Jacobian.
    residuals: int | None = None


class Covariance:
    """Factorises once, for any number of questions."""

    def __init__(self, at: Linearisation, x: Array, names: Sequence[str] | None = None) -> None:
        self._at, self._names = at, names
        #: Those of all the variables, the fixed ones included.
        self.bounds = lower, upper = np.array(x), np.array(x)
        lower[at.free], upper[at.free] = at.bounds.lower, at.bounds.upper
        fit, constraints = _explicit(at.fit), _explicit(at.constraints)
        columns = Norms(fit).of_columns(np.ones(fit.shape[0]))
        sizes = _sizes(at.bounds.values, columns, constraints, at.cost)
        moving = np.flatnonzero(~at.bounds.active(sizes))
        active = np.flatnonzero(at.rows.active(Norms(constraints).of_rows(sizes)))
        #: The rows of the constraints that are active, and the variables that a bound holds.
        self.active, self.held = active, np.zeros(at.size, bool)
        self.held[np.delete(at.free, moving)] = True
        self._all_sizes, self._x = np.zeros(at.size), at.bounds.values[moving]
        self._all_sizes[at.free] = sizes
        self._terms = norm(columns * at.bounds.values)
        self._sizes = sizes = sizes[moving]
        self._place = np.full(at.size, -1)
        self._place[at.free[moving]] = np.arange(moving.size)

        fit = scale_rows(fit[:, moving].T, sizes).T
        fit_error = (at.fit_error + ROUNDING * columns)[moving] * sizes
        rows = scale_rows(constraints[active][:, moving].T, sizes).T
        rows = sp.csr_array(rows) if sp.issparse(rows) else rows
        lengths = Norms(rows).of_rows(np.ones(moving.size))
        row_error = Norms(at.constraint_error[active][:, moving]).of_rows(sizes)
        rows = scale_rows(rows, _reciprocal(lengths))
        row_error = row_error * _reciprocal(lengths) + ROUNDING

        entries = (fit.shape[0] + active.size) * moving.size
        small = moving.size <= DENSE_PARAMETERS and entries <= DENSE_ENTRIES
        self._inverse: DenseInverse | SparseInverse
        if small or isinstance(fit, np.ndarray):
            self._inverse = DenseInverse(to_dense(fit), to_dense(rows), fit_error, row_error)
        else:
            self._inverse = SparseInverse(fit, sp.csr_array(rows), fit_error, row_error)
        self.degrees_of_freedom = (at.residuals or fit.shape[0]) - self._inverse.rank

    def of(self, chosen: Array, absolute_sigma: bool, diagonal: bool, stacklevel: int) -> Array:
        """The matrix for the chosen parameters, or its diagonal. Warns `stacklevel` frames up."""
        whole, reasons = self.block(chosen, absolute_sigma, diagonal)
        if reasons:
            message = f"{PREAMBLE}: {' Also, '.join(reasons)}"
            warnings.warn(message, OptimizeWarning, stacklevel=stacklevel + 1)
        return whole

    def block(self, chosen: Array, absolute_sigma: bool, diagonal: bool) -> tuple[Array, list[str]]:
        """The same with no warning, but with the reasons for any infinities."""
        moving = np.flatnonzero(self._place[chosen] >= 0)
        places = self._place[chosen[moving]]
        block, unknown = self._inverse.block(places, diagonal)
        sizes = self._sizes[places]
        block = block * (sizes**2 if diagonal else np.outer(sizes, sizes))
        reasons = []
        if unknown.any():
            reasons.append(
                f"the data do not determine {self._listed(chosen[moving[unknown]])}. Fix or "
                "constrain the parameters that are redundant, or start nearer the solution."
            )
        if not absolute_sigma and self.degrees_of_freedom > 0:
            block *= self.variance(False)
        elif not absolute_sigma and block.any():
            unknown = unknown | ((block if diagonal else block.diagonal()) > 0)
            reasons.append(
                "no degrees of freedom are left to measure the noise. Add data, or weight the "
                "residuals by their known errors and set `absolute_sigma=True`."
            )
        block[unknown if diagonal else unknown[:, None] | unknown] = np.inf
        whole = np.zeros((chosen.size,) * block.ndim)
        whole[np.ix_(*[moving] * block.ndim)] = block
        return whole, reasons

    def variance(self, absolute_sigma: bool) -> float:
        """σ², which is infinite if nothing is left to measure it."""
        if absolute_sigma:
            return 1.0
        freedom = self.degrees_of_freedom
        return 2 * self._at.cost / freedom if freedom > 0 else np.inf

    def size_of(self, index: int) -> float:
        """A change of this variable alone that moves the residuals by at most one."""
        return float(self._all_sizes[index])

    def reach_of(self, index: int) -> float:
        """A change of it that moves them by as much as all their terms come to."""
        return self.size_of(index) * self._terms

    def column(self, index: int) -> Array:
        """For σ² = 1, and zero if the variable is undetermined. A sparse fit gives one entry."""
        column, place = np.zeros(self._at.size), self._place[index]
        variance = self.block(np.array([index]), True, diagonal=True)[0][0]
        if 0 < variance < np.inf:
            if isinstance(self._inverse, DenseInverse):
                root = self._sizes[:, None] * self._inverse.root
                column[self._place >= 0] = root @ root[place]
            column[index] = variance
        return column

    def directions(self, wanted: Callable[[int], bool]) -> tuple[Array, Array]:
        """L, with L Lᵀ the matrix for σ² = 1; and the undetermined directions, each as long as x.

        A sparse fit pays a solve for each variable, so it covers only those that are `wanted`.
        """
        chosen = np.flatnonzero(self._place >= 0)
        if isinstance(self._inverse, DenseInverse):
            root, null = self._inverse.root, self._inverse.null
        else:
            chosen = chosen[np.fromiter(map(wanted, chosen.tolist()), bool)]
            block, unknown = self._inverse.block(self._place[chosen], diagonal=False)
            values, vectors = np.linalg.eigh(block * np.outer(~unknown, ~unknown))
            root, null = vectors * np.sqrt(np.maximum(values, 0)), np.eye(chosen.size)[:, unknown]
        sizes, x = self._sizes[self._place[chosen], None], self._x[self._place[chosen], None]
        shares = (np.abs(null) / np.maximum(np.abs(x) / sizes, 1.0)).max(axis=0, initial=0.0)
        whole = np.zeros((self._at.size, root.shape[1] + null.shape[1]))
        whole[chosen] = sizes * np.hstack([root, null * _reciprocal(shares)])
        return whole[:, : root.shape[1]], whole[:, root.shape[1] :]

    def _listed(self, indices: Array) -> str:
        names = [self._names[i] if self._names else f"x[{i}]" for i in indices[:MOST_NAMED]]
        more = f" and {indices.size - MOST_NAMED} more" if indices.size > MOST_NAMED else ""
        return ", ".join(names) + more


def _explicit(matrix: Matrix) -> Matrix:
    """An array or a CSR array. An operator gives up its entries a column at a time."""
    if matrix is None or (isinstance(matrix, LinearOperator) and matrix.shape[1] > MANY):
        raise ValueError(
            f"A covariance needs the Jacobians' entries. A LinearOperator gives them for up to "
            f"{MANY} parameters, and a large or outdated one is not pickled. Fit again from this "
            "result's x, with sparse Jacobians."
        )
    if isinstance(matrix, Witnessed) and matrix.changed():
        raise ValueError(
            "The Jacobian's LinearOperator no longer gives the products that it gave at the end "
            "of the fit: its model has moved on. Fit again from this result's x, and ask for the "
            "error bars before the model is used elsewhere."
        )
    if isinstance(matrix, LinearOperator):
        return (
            Format("sparse", matrix.shape[1])([matrix])
            if all(matrix.shape)
            else np.zeros(matrix.shape)
        )
    return matrix


def _sizes(x: Array, columns: Array, constraints: Matrix, cost: float) -> Array:
    """For each variable, a change that follows its unit and moves the residuals by at most one.

    The data set it, unless a constraint feels the variable more. The data may not see it at all.
    """
    terms = ((norm(columns * x) ** 2 + 2 * cost) / max(x.size, 1)) ** 0.5 or 1.0
    from_data = columns / terms
    # A row's terms may all be zero, so the least that the data would notice is added to them.
    inverted = constraints.copy()
    entries = inverted if isinstance(inverted, np.ndarray) else inverted.data
    entries[...] = _reciprocal(np.abs(entries))
    noticed = _reciprocal(Norms(inverted).of_rows(from_data))
    norms = Norms(constraints)
    from_rows = norms.of_columns(_reciprocal(norms.of_rows(np.abs(x)) + noticed))
    sensitivity = np.maximum(from_data, from_rows)
    return 1 / (np.where(sensitivity > 0, sensitivity, 1.0) * terms)


def _reciprocal(sizes: Array) -> Array:
    """Zero where a size is too small for its reciprocal to be squared."""
    return 1 / np.where(sizes > np.finfo(float).tiny ** 0.4, sizes, np.inf)
