"""The covariance of fitted parameters, on the constraints that hold them.

With J the residuals' Jacobian, and the columns of Z spanning the null space of the equalities,
the active inequalities and the active bounds,

    covariance = σ² Z (ZᵀJᵀJ Z)⁻¹ Zᵀ,    σ² = ‖F‖² / (residuals - rank of J Z).

This module finds the active set and takes the units out. Two others do the algebra.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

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
#: Noise of this much in χ²/σ² hides moves of a third of a standard error.
DOUBTFUL_NOISE = 0.1
#: Noise below this share of the residuals' terms is what any long calculation leaves in rounding.
LEAST_NOISE = 1e-12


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

    def released(self) -> Limits:
        """With nothing pressing, so that only the equalities are active."""
        return replace(self, multipliers=np.zeros(self.values.size))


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
    #: The root mean square of the noise that was measured in the residuals.
    noise: float = 0.0


class Covariance:
    """Factorises once, for any number of questions."""

    def __init__(self, at: Linearisation, x: Array, names: Sequence[str] | None = None) -> None:
        self._at, self._x, self._names = at, np.array(x), names
        fit, constraints = _explicit(at.fit), _explicit(at.constraints)
        columns = Norms(fit).of_columns()
        self._terms = norm(columns * at.bounds.values)
        residuals = at.residuals or fit.shape[0]
        self._noisy = at.noise * residuals**0.5 > LEAST_NOISE * self._terms
        sizes = _sizes(at, np.maximum(columns, at.fit_error), self._terms, constraints)
        self._all_sizes = np.zeros(at.size)
        self._all_sizes[at.free] = sizes
        #: The variables that a bound holds, and the rows of the constraints that are active.
        self.held, self.active = np.zeros(at.size, bool), np.empty(0, int)
        self.held[at.free] = held = at.bounds.active(sizes)
        if constraints.shape[0]:
            self.active = at.rows.active(Norms(constraints).of_rows(sizes)).nonzero()[0]
        moving = (~held).nonzero()[0]
        self._sizes = sizes = sizes[moving]
        self._place = np.zeros(at.size, int) - 1
        self._place[at.free[moving]] = np.arange(moving.size)

        fit = _scaled(fit, moving, sizes)
        fit_error = (at.fit_error + ROUNDING * columns)[moving] * sizes
        rows, row_error = np.empty((0, moving.size)), np.empty(0)
        if self.active.size:
            rows = _scaled(constraints[self.active], moving, sizes)
            unit = _reciprocal(Norms(rows).of_rows(np.ones(moving.size)))
            row_error = Norms(at.constraint_error[self.active][:, moving]).of_rows(sizes)
            rows, row_error = scale_rows(rows, unit), row_error * unit + ROUNDING

        entries = (fit.shape[0] + self.active.size) * moving.size
        small = moving.size <= DENSE_PARAMETERS and entries <= DENSE_ENTRIES
        self._inverse: DenseInverse | SparseInverse
        if small or isinstance(fit, np.ndarray):
            self._inverse = DenseInverse(
                to_dense(fit), to_dense(rows), fit_error, row_error, self._noisy
            )
        else:
            self._inverse = SparseInverse(fit, sp.csr_array(rows), fit_error, row_error)
        self.degrees_of_freedom = residuals - self._inverse.rank

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Those of all the variables, the fixed ones included."""
        at, lower, upper = self._at, self._x.copy(), self._x.copy()
        lower[at.free], upper[at.free] = at.bounds.lower, at.bounds.upper
        return lower, upper

    @property
    def pressed(self) -> bool:
        """Whether a bound or an inequality is active."""
        rows = self._at.rows
        return bool(self.held.any() or (rows.lower[self.active] < rows.upper[self.active]).any())

    @cached_property
    def released(self) -> Covariance:
        """The covariance on the equalities alone."""
        at = self._at
        at = replace(at, bounds=at.bounds.released(), rows=at.rows.released())
        return Covariance(at, self._x, self._names)

    def limited(self, chosen: Array) -> Array:
        """Which of these have no error only because a bound or an inequality is active."""
        limited = self.held[chosen]
        if self.active.size and self.pressed:
            settled = ~limited & (self.block(chosen, True, diagonal=True)[0] == 0)
            if settled.any():
                limited[settled] = self.released.block(chosen[settled], True, diagonal=True)[0] > 0
        return limited

    def of(self, chosen: Array, absolute_sigma: bool, diagonal: bool, stacklevel: int) -> Array:
        """The matrix for the chosen parameters, or its diagonal. Warns `stacklevel` frames up."""
        whole, reasons = self.block(chosen, absolute_sigma, diagonal)
        if reasons:
            message = f"{PREAMBLE}: {' Also, '.join(reasons)}"
            warnings.warn(message, OptimizeWarning, stacklevel=stacklevel + 1)
        return whole

    def pcov(self, absolute_sigma: bool, stacklevel: int) -> Array:
        """The whole matrix, for a caller who sees no report: it warns of zeros and noise too."""
        every, remarks = np.arange(self._at.size), []
        matrix = self.of(every, absolute_sigma, False, stacklevel + 1)
        if (limited := every[self.limited(every)]).size:
            remarks.append(
                f"A bound or an inequality holds {self._listed(limited)}. `pcov` is zero there, "
                "and takes that value as exact in the other errors, which may be too small. For "
                "intervals that allow for it, use `fit(...).intervals(method='profile')`."
            )
        if doubt := self.doubt(absolute_sigma):
            remarks.append(doubt)
        for remark in remarks:
            warnings.warn(remark, OptimizeWarning, stacklevel=stacklevel + 1)
        return matrix

    def block(self, chosen: Array, absolute_sigma: bool, diagonal: bool) -> tuple[Array, list[str]]:
        """As `of`, with no warning, but with the reasons for any infinities."""
        moving = (self._place[chosen] >= 0).nonzero()[0]
        places = self._place[chosen[moving]]
        block, unknown = self._inverse.block(places, diagonal)
        sizes = self._sizes[places]
        block = block * (sizes if diagonal else sizes[:, None]) * sizes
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
        whole[moving if diagonal else (moving[:, None], moving)] = block
        return whole, reasons

    def doubt(self, absolute_sigma: bool = False) -> str:
        """What to tell the user if the model is too noisy to vouch for the answer; else nothing."""
        if not self._noisy:
            return ""
        # Noise e in the residuals F moves χ² by 2 Fᵀe.
        moves = 2 * self._at.noise * (2 * self._at.cost) ** 0.5
        if moves <= DOUBTFUL_NOISE * self.variance(absolute_sigma) and not self._inverse.blurred:
            return ""
        return (
            "The model is too noisy to vouch for these values and errors: it scatters by "
            f"{self._at.noise:.1g} in each weighted residual. Tighten the tolerances of any "
            "integrator or solver inside it, or give it more digits or samples."
        )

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

    def directions(self, read: Callable[[Array], bool]) -> tuple[Array, Array]:
        """L, with L Lᵀ the matrix for σ² = 1; and the undetermined directions, each as long as x.

        A sparse fit pays a solve for each variable, so it covers only those that matter:
        ``read(indices)`` tells whether any of them does.
        """
        chosen = np.flatnonzero(self._place >= 0)
        if isinstance(self._inverse, DenseInverse):
            root, null = self._inverse.root, self._inverse.null
        else:
            chosen = _those_read(chosen, read)
            root, null = self._inverse.directions(self._place[chosen])
        sizes, x = self._sizes[self._place[chosen], None], self._x[chosen, None]
        shares = (np.abs(null) / np.maximum(np.abs(x) / sizes, 1.0)).max(axis=0, initial=0.0)
        whole = np.zeros((self._at.size, root.shape[1] + null.shape[1]))
        whole[chosen] = sizes * np.hstack([root, null * _reciprocal(shares)])
        return whole[:, : root.shape[1]], whole[:, root.shape[1] :]

    def _listed(self, indices: Array) -> str:
        names = [self._names[i] if self._names else f"x[{i}]" for i in indices[:MOST_NAMED]]
        more = f" and {indices.size - MOST_NAMED} more" if indices.size > MOST_NAMED else ""
        return ", ".join(names) + more


def _those_read(indices: Array, read: Callable[[Array], bool]) -> Array:
    """By bisection, which finds a few among many in a few dozen calls."""
    if not (indices.size and read(indices)):
        return indices[:0]
    if indices.size == 1:
        return indices
    return np.concatenate([_those_read(half, read) for half in np.array_split(indices, 2)])


def _scaled(matrix: Matrix, columns: Array, sizes: Array) -> Matrix:
    """Those columns, each times its size."""
    if isinstance(matrix, np.ndarray):
        return matrix[:, columns] * sizes
    return sp.csr_array(matrix[:, columns] @ sp.diags(sizes)) if sizes.size else matrix[:, columns]


def _explicit(matrix: Matrix) -> Matrix:
    """An array or a CSR array. An operator gives up its entries a column at a time."""
    if isinstance(matrix, np.ndarray):
        return matrix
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


def _sizes(at: Linearisation, columns: Array, terms: float, constraints: Matrix) -> Array:
    """For each variable, a change that follows its unit and moves the residuals by at most one.

    The data set it, unless a constraint feels the variable more. The data may not see it at all.
    """
    x = at.bounds.values
    terms = ((terms**2 + 2 * at.cost) / (x.size or 1)) ** 0.5 or 1.0
    sensitivity = columns / terms
    if constraints.shape[0]:
        # A row's terms may all be zero, so the least that the data would notice is added to them.
        inverted = constraints.copy()
        entries = inverted if isinstance(inverted, np.ndarray) else inverted.data
        entries[...] = _reciprocal(np.abs(entries))
        noticed = _reciprocal(Norms(inverted).of_rows(sensitivity))
        norms = Norms(constraints)
        from_rows = norms.of_columns(_reciprocal(norms.of_rows(np.abs(x)) + noticed))
        sensitivity = np.maximum(sensitivity, from_rows)
    return 1 / (np.where(sensitivity > 0, sensitivity, 1.0) * terms)


def _reciprocal(sizes: Array) -> Array:
    """Zero where a size is too small for its reciprocal to be squared."""
    return 1 / np.where(sizes > np.finfo(float).tiny ** 0.4, sizes, np.inf)
