"""Exact derivatives from JAX, as dense matrices, sparse ones or products."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from math import prod
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, Matrix
from .jax_tracing import REFUSALS, Traced, backward, forward, second
from .products import Pattern, Products, Sparse, fits_dense
from .protocol import Accuracy, Hessian, Provider
from .sparsity import DETECT_FROM, FIRST_BLOCKS, REACH
from .stencils import generic_step, within


class Variables(Protocol):
    """The free variables, among all those that a function takes."""

    size: int
    start: Array
    lower: Array
    upper: Array

    def expand(self, x: Array) -> Array: ...

    def free_columns(self, matrix: Matrix) -> Matrix: ...


class JaxDerivatives(Provider):
    """`sparsity` is the Jacobian's pattern over all the variables, if the user gives it."""

    def __init__(self, traced: Traced, variables: Variables, sparsity: Matrix | None) -> None:
        self._traced, self._variables, self._sparsity = traced, variables, sparsity
        self._shape = prod(traced.shape), variables.size
        self._rng = np.random.default_rng(0)

    def jacobian(self, x: Array, value: Array, typical: Array, accuracy: Accuracy) -> Matrix:
        return self._variables.free_columns(self.whole_jacobian(x))

    def whole_jacobian(self, x: Array) -> Matrix:
        if not self._shape[0]:
            return np.empty(self._shape)
        return self._form(jacobian_products(self._traced, self._variables.expand(x)))

    @cached_property
    def hessian(self) -> Hessian | None:  # type: ignore[override]
        """Only as a matrix. Products would cost more than the steps that they save."""
        (m, n), variables = self._shape, self._variables

        def products(x: Array, weights: Array) -> Products:
            product = partial(self._traced.run, second, variables.expand(x), weights)
            return Products((n, n), product, product)

        generic = products(self._generic, self._rng.uniform(0.5, 1.0, m))
        try:
            pattern = self._pattern("Hessian", generic) if n >= DETECT_FROM else None
            if pattern is None and (
                not fits_dense((n, n)) or not np.isfinite(generic.rows()).all()
            ):
                return None
        except REFUSALS:
            return None
        form: Callable[[Products], Matrix] = Products.rows if pattern is None else Sparse(pattern)
        return lambda x, weights: form(products(x, weights))

    @cached_property
    def _form(self) -> Callable[[Products], Matrix]:
        traced, (m, n) = self._traced, self._shape
        x, dense = self._variables.expand(self._generic), partial(dense_jacobian, traced)
        small = self._sparsity is None and (n < DETECT_FROM or m <= FIRST_BLOCKS)
        if small or not traced.allows(forward, x, np.ones((1, n))):
            return dense
        if self._sparsity is not None:
            return Sparse(Pattern(sp.csr_array(self._sparsity), np.empty(0, int)))
        has_backward = partial(traced.allows, backward, x, np.ones((1, m)))
        pattern = self._pattern("Jacobian", jacobian_products(traced, x))
        if pattern is not None and (not pattern.long_rows.size or has_backward()):
            return Sparse(pattern)
        return dense if fits_dense(self._shape) or not has_backward() else Products.operator

    def _pattern(self, kind: str, products: Products) -> Pattern | None:
        """It is kept with the compiled program, since a search may cost more than a solve."""
        found = self._traced.patterns[kind] = Pattern.of(products, self._traced.patterns.get(kind))
        return found

    @cached_property
    def _generic(self) -> Array:
        """A point near the start at which no entry is zero by chance."""
        x, variables = self._variables.start, self._variables
        step = generic_step(self._rng, x, REACH * np.where(x == 0, 1.0, abs(x)))
        return within(x, step, variables.lower, variables.upper)


def jacobian_products(traced: Traced, x: Array) -> Products:
    shape = prod(traced.shape), x.size
    return Products(shape, partial(traced.run, forward, x), partial(traced.run, backward, x))


def dense_jacobian(traced: Traced, products: Products) -> Array:
    """By rows or by columns: whichever are fewer, if JAX allows that way."""
    ways = products.rows, products.columns
    return traced.first_of(*(ways if products.shape[0] < products.shape[1] else ways[::-1]))
