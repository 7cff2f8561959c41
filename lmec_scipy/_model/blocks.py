"""The blocks of a fit's residuals, and all of them joined. Workers can unpickle each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .._derivatives.jax_models import JaxModel
from .._linalg.matrices import EPS, Array, Matrix, to_dense
from .._problem.arrays import GAPS, TIMES_TO_NUMBERS, precision_of, real_array, with_nans
from .data import Data
from .parameters import Parameters, Priors
from .predictors import holds_times
from .quantities import in_unit_of

FLOAT = np.dtype(float)


class Block(Protocol):
    """Residuals in units of their sigma, as a function of the parameters."""

    def __call__(self, parameters: Array, /) -> Any: ...

    @property
    def jacobian(self) -> Callable[[Array], Any] | None:
        """None if it is to be found by differences."""


@dataclass(frozen=True)
class Residuals:
    """A function that returns the residuals themselves, with its further arguments."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)

    def __call__(self, x: Array) -> Any:
        values = self.fun(x, *self.args, **self.kwargs)
        # A table of residuals is more often a slip in broadcasting than meant.
        if getattr(values, "ndim", 1) > 1:
            raise ValueError(
                f"`fun` returned shape {values.shape}; it must return a 1-D array. Check the "
                "shapes that it combines, or flatten its value."
            )
        return values

    @property
    def jacobian(self) -> Callable[[Array], Any] | None:
        return None if self.jac is None else self._jacobian

    def _jacobian(self, x: Array) -> Any:
        assert self.jac is not None
        return self.jac(x, *self.args, **self.kwargs)


class Misfit:
    """A model less its data, weighted. `label` is what the caller names the model.

    `jac` is the model's own, if it is a callable; it may come `transposed`. Without one,
    `derivatives` may ask JAX for it. With `of_means`, nothing is subtracted from the model.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        label: str,
        data: Data,
        parameters: Parameters,
        jac: Any = None,
        transposed: bool = False,
        derivatives: str | None = None,
        of_means: bool = False,
    ) -> None:
        self.model, self.label, self.data = parameters.calling(model), label, data
        self.sets, self.model_jac = (data,), None
        if callable(jac):
            self.model_jac = ModelJacobian(parameters.calling(jac), transposed, data.is_complex)
        elif derivatives == "jax":
            self.model = traced = JaxModel(self.model, label)
            self.model_jac = ModelJacobian(traced.jac, False, data.is_complex)
        self._start, self._y = parameters.start, np.zeros(data.y.size) if of_means else data.y
        #: A float64 array of this shape needs no checking.
        self._usual = data.shape if data.is_vector and not data.unchecked_gaps else None

    def __call__(self, parameters: Array) -> Array:
        data = self.data
        try:
            predicted = self.model(data.x, *parameters)
        except TypeError as error:
            if not holds_times(data.x):
                raise
            raise TypeError(
                f"{data.x_label} holds times, which {self.label} could not use: {error}. "
                f"{TIMES_TO_NUMBERS}"
            ) from error
        usual = type(predicted) is np.ndarray and predicted.shape == self._usual
        if usual and predicted.dtype is FLOAT:
            return predicted - self._y if data.sigma is None else data.weighted(predicted - self._y)
        misfit = data.weighted(self._values(predicted, parameters) - self._y)
        # The differences choose their steps by the precision that the model works in.
        coarse = precision_of(np.real(predicted) if data.is_complex else predicted) > EPS
        return misfit.astype(np.float32) if coarse else misfit

    @property
    def jacobian(self) -> Callable[[Array], Any] | None:
        return None if self.model_jac is None else self._jacobian

    def _jacobian(self, parameters: Array) -> Matrix:
        assert self.model_jac is not None
        data = self.data
        matrix = self.model_jac(data.x, *parameters)
        if not data.is_vector:
            matrix, whole = to_dense(matrix), (*data.shape, parameters.size)
            if matrix.size != np.prod(whole) or matrix.shape[-1] != parameters.size:
                raise ValueError(f"`jac` returned shape {matrix.shape}; it must return {whole}.")
            matrix = data.flat(matrix.reshape(whole))
        return data.weighted(matrix)

    def _values(self, predicted: Any, parameters: Array) -> Array:
        """Checked, and laid out as the data's `y`. A gap at the start may be the data's fault."""
        data, name = self.data, f"The value of {self.label}"
        predicted = in_unit_of(data.y_unit, predicted, name)
        if data.is_complex and parameters.dtype.kind == "c":
            raise ValueError("Complex steps cannot difference a complex model; use '3-point'.")
        if data.is_complex or parameters.dtype.kind == "c":
            values = np.array(predicted, complex)
        elif not np.array_equal(parameters, self._start):
            values = with_nans(predicted, name)
        elif data.unchecked_gaps and np.isnan(with_nans(predicted, name)).any():
            raise ValueError(
                f"{data.x_label} has {GAPS}, and {self.label} reads them; "
                "`nan_policy='omit'` drops them."
            )
        else:
            values = real_array(predicted, name)
        if data.is_vector and values.ndim <= 1 and 1 in (values.size, data.y.size):
            return values
        if values.shape not in (data.shape, ()):
            raise ValueError(
                f"{self.label} returned shape {values.shape}; it must return {data.shape}, as "
                f"{data.y_label} has."
            )
        return data.flat(np.broadcast_to(values, data.shape))


@dataclass(frozen=True)
class ModelJacobian:
    """The user's ``jac(x, *parameters)`` as a matrix with a row for each observation."""

    jac: Callable[..., Any]
    transposed: bool
    is_complex: bool = False

    def __call__(self, x: Any, *parameters: float) -> Any:
        matrix = self.jac(x, *parameters)
        if self.is_complex:
            matrix = np.asarray(matrix, complex)
        elif not hasattr(matrix, "tocsr") and not hasattr(matrix, "matvec"):
            matrix = real_array(matrix, "The value of `jac`")
        return matrix.T if self.transposed else matrix


@dataclass(frozen=True)
class Joined:
    """The residuals of several blocks in turn, and then those of the priors."""

    blocks: Sequence[Block]
    priors: Priors | None

    def __call__(self, parameters: Array) -> Array:
        parts = [np.atleast_1d(block(parameters)) for block in self.blocks]
        if self.priors is not None:
            parts.append(self.priors(parameters).astype(np.result_type(parts[0], np.float32)))
        return np.concatenate(parts)

    @property
    def jacobian(self) -> Callable[[Array], Any] | None:
        return self._jacobian if all(block.jacobian for block in self.blocks) else None

    def _jacobian(self, parameters: Array) -> Matrix:
        parts = [given(parameters) for block in self.blocks if (given := block.jacobian)]
        if any(sp.issparse(part) for part in parts):
            return self.over_priors(sp.vstack([sp.csr_array(part) for part in parts]))
        rows = [to_dense(part).reshape(-1, parameters.size) for part in parts]
        return self.over_priors(np.vstack(rows))

    def over_priors(self, matrix: Matrix) -> Matrix:
        """The blocks' Jacobian, or its pattern, with the rows of the priors below."""
        if self.priors is None:
            return matrix
        count = self.priors.indices.size
        entries = self.priors.slopes, (np.arange(count), self.priors.indices)
        rows = sp.csr_array(entries, shape=(count, np.shape(matrix)[1]))
        if sp.issparse(matrix):
            return sp.csr_array(sp.vstack([matrix, rows]))
        return np.vstack([matrix, rows.toarray()])
