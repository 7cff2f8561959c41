"""The data of `curve_fit`: checked, rid of missing values, and weighted by their errors."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from .._linalg.matrices import Array, Matrix, to_dense
from .._problem.arrays import real_array
from .problem import scale_rows

#: A covariance matrix may be this far from symmetric, relative to its diagonal.
ASYMMETRY = 1e-6


class Data:
    def __init__(
        self, x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
    ) -> None:
        if nan_policy == "propagate":
            raise ValueError("`nan_policy='propagate'` is not supported by this function.")
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}.")
        self.x: Any = real_array(x, "`xdata`") if isinstance(x, list | tuple | np.ndarray) else x
        self.y = np.atleast_1d(real_array(y, "`ydata`"))
        if self.y.ndim > 1 or not self.y.size:
            raise ValueError(f"`ydata` must be 1-D and not empty; its shape is {self.y.shape}.")
        sigma = None if sigma is None else _shaped(real_array(sigma, "`sigma`"), self.y.size)
        if check_finite or (check_finite is None and nan_policy is None):
            self._require_finite()
        elif nan_policy is not None and (missing := self._missing()).any():
            if nan_policy == "raise":
                raise ValueError("The input contains nan values; `nan_policy='omit'` drops them.")
            if missing.all():
                raise ValueError("Every observation has a NaN in `xdata` or `ydata`.")
            kept = np.flatnonzero(~missing)
            self.x, self.y = self._x_at(kept), self.y[kept]
            if sigma is not None:
                sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
        self._root = None if sigma is None else _root(sigma)

    def weighted(self, values: Matrix) -> Matrix:
        """L⁻¹ times residuals or their Jacobian, where L Lᵀ is the covariance of the data."""
        root = self._root
        if root is None:
            return values
        if root.ndim == 1 and root.size == 1:
            return values * (1 / root[0])
        if values.shape[:1] != root.shape[:1]:
            raise ValueError(
                f"`f` and `jac` must return a row for each of the {len(root)} observations, "
                f"not shape {values.shape}."
            )
        if root.ndim == 2:
            return solve_triangular(root, to_dense(values), lower=True, check_finite=False)
        return values / root if values.ndim == 1 else scale_rows(values, 1 / root)

    def _require_finite(self) -> None:
        # A table may have columns that the model never reads.
        column = hasattr(self.x, "iloc") and self.x.ndim == 1 and self.x.dtype.kind == "f"
        x = self.x if column or isinstance(self.x, np.ndarray) else 0.0
        for name, values in ("xdata", real_array(x, "`xdata`")), ("ydata", self.y):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"`{name}` must not contain infs or NaNs; `nan_policy='omit'` drops NaNs."
                )

    def _missing(self) -> Array:
        """Observations lie along an array's last axis, and down the rows of a pandas table."""
        missing = np.isnan(self.y)
        if hasattr(self.x, "iloc"):
            gaps = np.asarray(self.x.isna()).T
        elif isinstance(self.x, np.ndarray):
            gaps = np.isnan(self.x)
        else:
            return missing
        if not (gaps.any() or missing.any()):
            return missing
        if gaps.shape[-1:] != missing.shape:
            raise ValueError(
                f"With `nan_policy`, the last axis of `xdata` must run over the {missing.size} "
                f"observations; its shape is {gaps.shape}."
            )
        return missing | gaps.reshape(-1, missing.size).any(axis=0)

    def _x_at(self, kept: Array) -> Any:
        if hasattr(self.x, "iloc"):
            return self.x.iloc[kept]
        if isinstance(self.x, np.ndarray):
            return self.x[..., kept]
        raise ValueError("`nan_policy='omit'` needs `xdata` as an array, a list or pandas data.")


def _shaped(sigma: Array, count: int) -> Array:
    if sigma.size == 1 and (sigma.ndim < 2 or count > 1):
        return np.full(count, sigma.item())
    if sigma.shape not in ((count,), (count, count)):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}; give one standard deviation, {count} of them, or a "
            f"covariance matrix of shape {(count, count)}."
        )
    return sigma


def _root(sigma: Array) -> Array:
    """Standard deviations as they are; a covariance matrix's Cholesky factor."""
    if sigma.ndim == 1:
        if not (np.abs(sigma) > 0).all():
            raise ValueError(
                "`sigma` has a zero or a NaN. To make the curve meet a point, use `constraints`."
            )
        return sigma
    try:
        root = cholesky(sigma, lower=True)
    except (LinAlgError, ValueError):
        raise ValueError("A 2-D `sigma` must be finite and positive definite.") from None
    deviations = np.sqrt(sigma.diagonal())
    if (np.abs(sigma - sigma.T) > ASYMMETRY * np.outer(deviations, deviations)).any():
        raise ValueError("A 2-D `sigma` is a covariance matrix, and must be symmetric.")
    return root
