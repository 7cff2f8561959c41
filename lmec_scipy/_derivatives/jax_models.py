"""A fit's functions, written with JAX, as NumPy functions with Jacobians.

JAX is imported when one of these is built, and not before.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._linalg.matrices import Array

if TYPE_CHECKING:
    from .jax_tracing import Traced


class JaxModel:
    """``model(x, *parameters)`` in double precision. It is traced again whenever x changes."""

    def __init__(self, model: Callable[..., Any], name: str) -> None:
        self.__wrapped__, self._name = model, name
        self._last: tuple[Any, Traced, list[Array]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxModel, (self.__wrapped__, self._name)

    def __call__(self, x: Any, *parameters: float) -> Array:
        p = np.array(parameters, dtype=float)
        return self._traced(x, p).values(p).copy()

    def jac(self, x: Any, *parameters: float) -> Array:
        """A row for each value, and a column for each parameter."""
        from .jax_provider import dense_jacobian, jacobian_products

        traced = self._traced(x, p := np.array(parameters, dtype=float))
        return dense_jacobian(traced, jacobian_products(traced, p))

    def _traced(self, x: Any, p: Array) -> Traced:
        from .jax_tracing import Traced, leaves

        # By its contents, since x may have been changed in place.
        parts, nesting = leaves(x)
        arrays = [np.asarray(part) for part in parts]
        key = p.size, nesting, [(a.dtype, a.shape, a.tobytes()) for a in arrays]
        if (last := self._last) is None or last[0] != key:
            traced = Traced(lambda p: self.__wrapped__(x, *p), p, self._name)
            last = self._last = key, traced, arrays  # The bytes of an object are its address.
        return last[1]


class JaxRows:
    """A function of a vector of this `size`, for each row of an array at once."""

    def __init__(self, fun: Callable[[Any], Any], name: str, size: int) -> None:
        from .jax_tracing import Traced

        self._traced = Traced(fun, np.ones(size), name)

    def values(self, points: Array) -> Array:
        from .jax_tracing import each_value

        return self._run(each_value, points)

    def jacobians(self, points: Array) -> Array:
        """Shaped as the values, with a last axis over the vector's entries."""
        from .jax_tracing import each_backward, each_forward

        jacobians = self._traced.first_of(
            lambda: self._run(each_forward, points), lambda: self._run(each_backward, points)
        )
        return jacobians.reshape(len(points), *self._traced.shape, points.shape[1])

    def _run(self, operation: Callable[..., Any], points: Array) -> Array:
        """Each number of rows is compiled apart, so it is rounded up to a power of four."""
        count = len(points)
        padded = np.resize(
            np.asarray(points, dtype=float),
            (4 ** (((count - 1).bit_length() + 1) // 2), points.shape[1]),
        )
        result = self._traced.run(operation, padded)[:count]
        return result.astype(np.promote_types(result.dtype, float))


def by_name(fun: Callable[..., Any], x: Any, index: Callable[[Any], Any], *args: Any) -> Any:
    """``fun(x, *args)`` for a traced x, which answers to names if `fun` uses any.

    `index` turns a name into an index, and leaves any other key as it is.
    """
    try:
        return fun(x, *args)
    except (TypeError, IndexError):
        return fun(_Named(x, index), *args)


class _Named:
    """JAX's tracers cannot be subclassed, so this stands in for one."""

    def __init__(self, x: Any, index: Callable[[Any], Any]) -> None:
        self._x, self._index = x, index

    def __getitem__(self, key: Any) -> Any:
        return self._x[self._index(key)]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._x)

    def __len__(self) -> int:
        return len(self._x)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._x, name)

    def __jax_array__(self) -> Any:
        return self._x
