"""Trace a function with JAX, and run it and its derivatives, compiled, in double precision.

Each solve traces afresh, so it sees the data that the function reads today. The trace is split into
its numbers and its program. JAX's own cache is keyed on the program, so a function is compiled once
for all its data, even if it is a new closure each time.

This is the one module that imports JAX.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from .._linalg.matrices import Array

try:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
except ImportError as error:
    raise ImportError(
        "derivatives='jax' needs JAX: pip install jax. Or leave the option out, to "
        "use finite differences."
    ) from error

if hasattr(jax, "enable_x64"):
    enable_x64 = jax.enable_x64
else:  # Before JAX 0.8.
    from jax.experimental import enable_x64  # type: ignore[attr-defined,no-redef]

#: What JAX, NumPy and Python raise for an operation that cannot be traced or differentiated.
REFUSALS = TypeError, ValueError, IndexError, AttributeError, NotImplementedError


def in_double(fun: Callable[..., Any], *args: Any) -> Any:
    """Call `fun` with JAX in double precision, for this thread and this call alone."""
    with enable_x64(True):
        return fun(*args)


class Traced:
    """A function of one array with the shape of `example`. NumPy arrays go in and come out."""

    def __init__(self, fun: Callable[[Any], Any], example: Array, name: str) -> None:
        self.name = name
        with enable_x64(True):
            try:
                trace = jax.make_jaxpr(lambda x: jnp.asarray(fun(x)))(example)
            except REFUSALS as error:
                raise TypeError(
                    f"JAX cannot trace {name}. Write it with jax.numpy in place of numpy and math, "
                    "jax.numpy.where in place of `if`, and `a.at[i].set(v)` for `a[i] = v`. "
                    "Give it NumPy arrays in place of pandas data. "
                    f"Or give it a `jac` of its own. The cause: {_first_line(error)}"
                ) from error
            program, self._numbers = _split(trace)
            self._program = _first_equal(program)
        #: What earlier solves found out about this program. It is to be checked before use.
        self.patterns: dict[str, Any] = self._program.patterns
        self.shape: tuple[int, ...] = trace.out_avals[0].shape

    def values(self, x: Array) -> Array:
        return self.run(values, x)

    def run(self, operation: Callable[..., Any], *arrays: Array) -> Array:
        """The result of one of the operations below."""
        with enable_x64(True):
            return np.asarray(_compiled(operation, self._program, self._numbers, *arrays))

    def allows(self, operation: Callable[..., Any], *arrays: Array) -> bool:
        """A ``while_loop`` has no backward products, and a ``custom_vjp`` no forward ones."""
        try:
            self.run(operation, *arrays)
        except REFUSALS:
            return False
        return True

    def first_of(self, *attempts: Callable[[], Any]) -> Any:
        """The result of the first way to differentiate that JAX allows."""
        for attempt in attempts:
            try:
                return attempt()
            except REFUSALS as error:
                cause = error
        raise TypeError(
            f"JAX cannot differentiate {self.name}. Write all of it with jax.numpy, or give it a "
            f"`jac` of its own. The cause: {_first_line(cause)}"
        ) from cause


def values(fun: Any, x: Any) -> Any:
    return fun(x)


def forward(fun: Any, x: Any, vectors: Any) -> Any:
    """J v, for each row v."""
    return jax.vmap(lambda v: jax.jvp(_flat(fun), (x,), (v,))[1])(vectors)


def backward(fun: Any, x: Any, weights: Any) -> Any:
    """Jᵀw, for each row w. The function is real."""
    return jax.vmap(jax.vjp(_flat(fun), x)[1])(weights)[0]


def second(fun: Any, x: Any, weights: Any, vectors: Any) -> Any:
    """H v for each row v, where H is the Hessian of ``weights @ fun``."""
    return forward(jax.grad(lambda z: weights @ _flat(fun)(z)), x, vectors)


def each_value(fun: Any, points: Any) -> Any:
    return jax.vmap(fun)(points)


def each_forward(fun: Any, points: Any) -> Any:
    """The Jacobian at each row, by columns."""
    return jax.vmap(jax.jacfwd(_flat(fun)))(points)


def each_backward(fun: Any, points: Any) -> Any:
    """The Jacobian at each row, by rows."""
    return jax.vmap(jax.jacrev(_flat(fun)))(points)


def leaves(data: Any) -> tuple[list[Any], Any]:
    """The arrays in nested tuples, lists and dicts, and the nesting."""
    return jax.tree_util.tree_flatten(data)


def _flat(fun: Any) -> Any:
    def flat(x: Any) -> Any:
        output = fun(x).ravel()
        return output.astype(jnp.promote_types(output.dtype, x.dtype))

    return flat


@partial(jax.jit, static_argnums=0)
def _compiled(operation: Any, program: _Program, numbers: list[Any], *arrays: Any) -> Any:
    fun = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, numbers))
    return operation(lambda x: fun(x)[0], *arrays)


@jax.jit
def _first_equal(program: _Program) -> _Program:
    """The equal program that JAX's cache holds, which then compares by identity."""
    return program


@jax.tree_util.register_static
class _Program:
    """Equal to any other that applies the same operations to arguments of the same shapes."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._key = jaxpr, _key(jaxpr)
        self._hash = hash(self._key)
        self.patterns: dict[str, Any] = {}

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


def _split(trace: ClosedJaxpr) -> tuple[_Program, list[Any]]:
    """A program with a name in place of each of the trace's arrays and floats, and their values."""
    jaxpr = trace.jaxpr
    floats = [np.asarray(v.val, v.aval.dtype) for e in jaxpr.eqns for v in e.invars if _is_float(v)]
    names = jax.make_jaxpr(lambda *_: ())(*floats).jaxpr.invars
    unused = iter(names)
    equations = [
        each.replace(invars=[next(unused) if _is_float(v) else v for v in each.invars])
        for each in jaxpr.eqns
    ]
    program = jaxpr.replace(constvars=[*jaxpr.constvars, *names], eqns=equations)
    numbers = [*trace.consts, *floats]
    return _Program(program), [
        n if isinstance(n, jax.Array) else jax.device_put(np.array(n)) for n in numbers
    ]


def _is_float(operand: Any) -> bool:
    return isinstance(operand, Literal) and np.asarray(operand.val).dtype.kind == "f"


def _key(part: Any) -> Hashable:
    """What is not known here counts by its own equality: at worst that costs a compilation."""
    if isinstance(part, Jaxpr):
        places = {v: i for i, v in enumerate([*part.constvars, *part.invars])}
        key: list[Hashable] = [tuple(v.aval for v in places)]
        for each in part.eqns:
            operands = tuple(_key(v) if isinstance(v, Literal) else places[v] for v in each.invars)
            key.append((each.primitive, operands, _key(sorted(each.params.items()))))
            for v in each.outvars:
                places[v] = len(places)
        return *key, tuple(_key(v) if isinstance(v, Literal) else places[v] for v in part.outvars)
    if isinstance(part, ClosedJaxpr):
        return _key(part.jaxpr), _key(part.consts)
    if isinstance(part, Literal):
        return part.aval, _key(np.asarray(part.val))
    if isinstance(part, np.ndarray):
        return part.dtype, part.shape, part.tobytes()
    if isinstance(part, list | tuple):
        return tuple(map(_key, part))
    return part if isinstance(part, Hashable) else id(part)


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
