"""The data of a fit: checked, rid of missing values, and weighted by their errors."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from .._linalg.matrices import Array, Matrix, to_dense
from .._problem.arrays import GAPS, read, with_nans
from .predictors import (
    in_unit,
    is_converted,
    is_table,
    numbers_in,
    observations,
    read_predictors,
    time_type,
)
from .problem import scale_rows
from .quantities import as_deviation_in, is_complex, magnitude, parts_of, unit_of

#: A covariance matrix may be this far from symmetric, relative to its diagonal.
ASYMMETRY = 1e-6


class Data:
    """`labels` are what the caller names x and y.

    `y` holds the observations as one real vector, and `sigma` their deviations or covariance. With
    `any_shape`, y may be given in any `shape`, and a complex value is two observations. With
    `whole_x`, the model is computed even at the observations that are omitted.
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        sigma: Any,
        check_finite: bool | None,
        nan_policy: str | None,
        labels: tuple[str, str] = ("`xdata`", "`ydata`"),
        x_sigma: Any = None,
        any_shape: bool = False,
        whole_x: bool = False,
    ) -> None:
        if nan_policy is not None:
            check_policy(nan_policy)
        self.x_label, self.y_label = labels
        if x_sigma is not None and is_table(x):
            raise ValueError("With `x_sigma`, `x` must be an array with a row for each predictor.")
        self.x_unit, self.y_unit = unit_of(x), unit_of(y)
        if x_sigma is not None:
            x_sigma = as_deviation_in(self.x_unit, x_sigma, "`x_sigma`")
            x = x if is_converted(x) else np.asarray(magnitude(x))
        y, self.time_type = y if self.y_unit is None else magnitude(y), time_type(x)
        self.x: Any
        self.x, x_marked = read_predictors(x, self.x_label, any_shape)
        self.is_complex = any_shape and is_complex(y)
        y, y_marked = read(parts_of(y) if self.is_complex else y, self.y_label)
        if (y.ndim > 1 and not any_shape) or not y.size:
            wanted = "not be empty" if any_shape else "be 1-D and not empty"
            raise ValueError(f"{self.y_label} must {wanted}; its shape is {y.shape}.")
        #: What the model must return; and the entries of that, as a real vector, that are fitted.
        self.shape: tuple[int, ...] = (y.shape[:-1] if self.is_complex else y.shape) or (1,)
        self.kept: Array | None = None
        self.y = y.ravel()
        self.sigma = None if sigma is None else self._shaped_sigma(sigma)
        self.x_sigma = None if x_sigma is None else self._shaped_x_sigma(x_sigma)

        entries = numbers_in(self.x)
        #: Whether x has NaNs that are left for the model to skip, or to trip over.
        self.unchecked_gaps = False
        if nan_policy is None and (check_finite or check_finite is None) and not is_table(self.x):
            self._require_finite(entries, self.y)
        else:
            if check_finite or (check_finite is None and nan_policy is None):
                # A table may have columns that the model never reads.
                self._require_finite(None if is_table(self.x) else entries, self.y)
            if nan_policy is not None:
                self._omit(entries, nan_policy, whole_x)
            else:
                self._require_finite(entries if x_marked else None, self.y if y_marked else None)
                self.unchecked_gaps = entries is not None and bool(np.isnan(entries).any())
        self._root = None if self.sigma is None else _root(self.sigma, x_sigma is not None)
        if self.x_sigma is not None:
            require_usable(self.x, self.x_sigma, self.x_label, "`x_sigma`")

    @property
    def is_vector(self) -> bool:
        """Whether `y` is just as the model returns it."""
        return len(self.shape) == 1 and not self.is_complex and self.kept is None

    @property
    def blank(self) -> Array:
        """For each observation, whether its sigma is infinite."""
        sigma = self.y_sigma
        return np.zeros(self.y.size, bool) if sigma is None else sigma == np.inf

    @property
    def log_determinant(self) -> float:
        """Of the covariance of those observations that have some noise, and a finite one."""
        if self._root is None:
            return 0.0
        roots = abs(self._root) if self._root.ndim == 1 else self._root.diagonal()
        return 2 * float(np.log(roots[(roots > 0) & (roots < np.inf)]).sum())

    def flat(self, values: Array) -> Array:
        """An array of `shape`, or a Jacobian with one more axis, with a row for each of `y`."""
        more = values.shape[len(self.shape) :]
        if self.is_complex:
            values = np.stack([values.real, values.imag], len(self.shape))
        values = values.reshape(-1, *more)
        return values if self.kept is None else values[self.kept]

    def shaped(self, values: Array) -> Array:
        """The reverse of `flat` for a vector such as `y`, with NaN for what was left out."""
        whole = np.full(prod(self.shape) * (1 + self.is_complex), np.nan)
        whole[slice(None) if self.kept is None else self.kept] = values
        return (whole.view(complex) if self.is_complex else whole).reshape(self.shape)

    @property
    def y_sigma(self) -> Array | None:
        sigma = self.sigma
        return None if sigma is None else abs(sigma) if sigma.ndim == 1 else sigma.diagonal() ** 0.5

    def weighted(self, values: Matrix) -> Matrix:
        """L⁻¹ times residuals or their Jacobian, where L Lᵀ is the covariance of the data."""
        root = self._root
        if root is None:
            return values
        if root.ndim == 1 and root.size == 1:
            return values * (1 / root[0])
        if values.shape[:1] != root.shape[:1]:
            raise ValueError(
                f"The model and `jac` must return a row for each of the {len(root)} observations, "
                f"not shape {values.shape}."
            )
        if root.ndim == 2:
            return solve_triangular(root, to_dense(values), lower=True, check_finite=False)
        return values / root if values.ndim == 1 else scale_rows(values, 1 / root)

    def _shaped_sigma(self, given: Any) -> Array:
        square = self.y.size, self.y.size
        is_matrix = self.y_unit is not None and getattr(given, "shape", ()) == square != (1, 1)
        given = as_deviation_in(self.y_unit, given, "`sigma`", 2 if is_matrix else 1)
        if self.is_vector:
            return _shaped(with_nans(given, "`sigma`"), self.y.size)
        apart = self.is_complex and is_complex(given)
        sigma = with_nans(parts_of(given) if apart else given, "`sigma`")
        if not apart and sigma.shape == square:
            return sigma
        whole = (*self.shape, 1 + self.is_complex)
        try:
            return np.broadcast_to(sigma if apart else sigma[..., None], whole).ravel()
        except ValueError:
            raise ValueError(
                f"`sigma` has shape {np.shape(given)}; it must broadcast to {self.shape}, as "
                f"{self.y_label} has, or be a covariance matrix of shape {square}."
            ) from None

    def _shaped_x_sigma(self, given: Any) -> Array:
        if not self.is_vector:
            raise ValueError("With `x_sigma`, `y` must be real and 1-D.")
        if self.x.ndim > 2 or self.x.shape[-1:] != self.y.shape:
            raise ValueError(
                f"With `x_sigma`, `x` must have shape (m,) or (k, m) for the m = {self.y.size} "
                f"observations, not {self.x.shape}."
            )
        if self.sigma is not None and self.sigma.ndim == 2:
            raise ValueError("With `x_sigma`, `sigma` must be standard deviations, not a matrix.")
        return coordinate_sigma(in_unit(given, self.time_type, "`x_sigma`"), self.x, "`x_sigma`")

    def _require_finite(self, x: Array | None, y: Array | None) -> None:
        for label, values in (self.x_label, x), (self.y_label, y):
            if values is not None and not np.isfinite(values).all():
                raise ValueError(
                    f"{label} must not contain infs or {GAPS}; `nan_policy='omit'` drops what is "
                    "missing."
                )

    def _omit(self, entries: Array | None, nan_policy: str, whole_x: bool) -> None:
        shorten = len(self.shape) == 1 and not whole_x
        sigma, missing = self.sigma, np.isnan(self.y)
        if sigma is not None:
            missing |= np.isnan(sigma if sigma.ndim == 1 else sigma.diagonal())
        if self.x_sigma is not None:
            missing |= np.isnan(self.x_sigma).any(axis=0)
        gaps = np.zeros(missing.size, bool) if entries is None else np.isnan(entries)
        if not (gaps.any() or missing.any()):
            return
        if nan_policy == "raise":
            raise ValueError(
                f"The input contains nan or other {GAPS}; `nan_policy='omit'` drops them."
            )
        if entries is None and shorten:
            raise ValueError(f"`nan_policy='omit'` needs {self.x_label} as an array or a table.")
        if gaps.shape[-len(self.shape) :] == self.shape:
            in_x = gaps.reshape(-1, prod(self.shape)).any(axis=0)
            missing |= np.repeat(in_x, 1 + self.is_complex)
        elif shorten or gaps.any():
            raise ValueError(
                f"With `nan_policy`, the last axis of {self.x_label} must run over the "
                f"{prod(self.shape)} observations; its shape is {gaps.shape}."
            )
        if self.is_complex:
            missing = missing.reshape(-1, 2).any(axis=1).repeat(2)
        kept = np.flatnonzero(~missing)
        if not kept.size:
            raise ValueError(f"Every observation has {GAPS}.")
        if shorten:
            points = kept[::2] // 2 if self.is_complex else kept
            self.x, self.shape = observations(self.x, points), points.shape
        else:  # An image cannot lose a pixel, so the model is computed in full.
            self.kept = kept
        self.y = self.y[kept]
        self.sigma = None if sigma is None else sigma[np.ix_(*[kept] * sigma.ndim)]
        self.x_sigma = None if self.x_sigma is None else self.x_sigma[:, kept]


def check_policy(nan_policy: Any) -> None:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}.")


def coordinate_sigma(given: Any, points: Array, label: str) -> Array:
    """In shape (k, m), from one number, or one for each coordinate, point or entry."""
    sigma, shape = with_nans(given, label), np.atleast_2d(points).shape
    try:
        return np.broadcast_to(sigma[:, None] if sigma.shape == shape[:1] else sigma, shape)
    except ValueError:
        raise ValueError(
            f"{label} has shape {sigma.shape}; give one standard deviation, or one for each of the "
            f"{shape[0]} coordinates, or of the {shape[1]} points, or shape {shape}."
        ) from None


def require_usable(points: Array, sigma: Array, points_label: str, sigma_label: str) -> None:
    if not np.isfinite(points).all():
        raise ValueError(f"{points_label} must not contain infs or {GAPS}.")
    if not ((sigma >= 0) & (sigma < np.inf)).all():
        raise ValueError(f"{sigma_label} must be finite and not negative, with no {GAPS}.")


def _shaped(sigma: Array, count: int) -> Array:
    if sigma.size == 1 and (sigma.ndim < 2 or count > 1):
        return np.broadcast_to(sigma.item(), count)
    if sigma.shape not in ((count,), (count, count)):
        raise ValueError(
            f"`sigma` has shape {sigma.shape}; give one standard deviation, {count} of them, or a "
            f"covariance matrix of shape {(count, count)}."
        )
    return sigma


def _root(sigma: Array, may_be_zero: bool) -> Array:
    """Standard deviations as they are; a covariance matrix's Cholesky factor."""
    if np.isnan(sigma).any():
        raise ValueError(f"`sigma` has {GAPS}; `nan_policy='omit'` drops their observations.")
    if sigma.ndim == 1:
        if not (may_be_zero or sigma.all()):
            raise ValueError(
                "`sigma` has a zero. To make the curve meet a point, use `constraints`."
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
