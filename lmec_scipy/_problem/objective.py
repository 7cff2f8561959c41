"""The objective: one number, or residuals whose squares are summed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from .._derivatives.differences import Differences
from .._linalg.matrices import Array, Matrix
from .arrays import real_array
from .calls import Call, checked_matrix
from .functions import Differencing, Function
from .variables import Variables


class SumOfSquares:
    """The objective ½‖F(x)‖², in a form that shows `lmec` its residuals.

    It is an ordinary scalar function, so any method of ``minimize`` and any global optimiser
    accepts it. `lmec` unwraps it and works with F and its Jacobian.

    Parameters
    ----------
    residuals : callable
        ``residuals(x, *args)`` returns F(x): one number or many.
    jac : callable, optional
        ``jac(x, *args)`` returns the Jacobian of F, a row for each residual, as an array, a sparse
        matrix or a ``LinearOperator``. Without it, differences are used.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from lmec_scipy import SumOfSquares, lmec
    >>> cost = SumOfSquares(lambda x: x - [3.0, 4.0])
    >>> cost([0.0, 0.0])
    12.5
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    >>> minimize(cost, [1.0, 0.0], method=lmec, constraints=circle).x.round(6)
    array([0.6, 0.8])
    """

    def __init__(
        self, residuals: Callable[..., Any], jac: Callable[..., Any] | None = None
    ) -> None:
        if not callable(residuals):
            raise TypeError(f"`residuals` must be a callable, not {type(residuals).__name__}.")
        if not (jac is None or callable(jac)):
            raise TypeError("`jac` must be a callable, or None for finite differences.")
        self.residuals, self.jac = residuals, jac

    def __call__(self, x: Any, *args: Any) -> float:
        """Return ½‖F(x)‖²."""
        values = self._values(real_array(x, "`x`"), args)
        return 0.5 * float(values @ values)

    def gradient(self, x: Any, *args: Any) -> Array:
        """Return the gradient of ½‖F(x)‖², to pass as ``jac`` to other methods.

        Parameters
        ----------
        x : array_like, shape (n,)
            The point.
        *args
            Passed on to the residuals and their Jacobian.

        Returns
        -------
        ndarray, shape (n,)
            The transposed Jacobian times the residuals.

        Examples
        --------
        >>> from lmec_scipy import SumOfSquares
        >>> SumOfSquares(lambda x: 2 * x).gradient([1.0, -2.0]).round(6)
        array([ 4., -8.])
        """
        x = np.atleast_1d(real_array(x, "`x`"))
        values = self._values(x, args)
        if self.jac is None:
            open_side = np.full(x.size, np.inf)
            differences = Differences(
                lambda z: self._values(z, args), -open_side, open_side, scheme="3-point"
            )
            jacobian = differences.jacobian(x, values, first_sizes(x))
        else:
            shape = values.size, x.size
            jacobian = checked_matrix(self.jac(x, *args), shape, "The Jacobian of `residuals`")
        return jacobian.T @ values

    def _values(self, x: Array, args: tuple[Any, ...]) -> Array:
        return real_array(self.residuals(x.copy(), *args), "The value of `residuals`").ravel()


def first_sizes(x: Array) -> Array:
    """The sizes of the variables, before any derivative has said more."""
    return np.where(x == 0, 1.0, np.abs(x))


class _Paired:
    """Splits a function that returns its value and its derivative together."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun = fun
        self._last: tuple[Array, Any] | None = None

    def value(self, x: Array, *args: Any) -> Any:
        at = x.copy()
        value, derivative = self._fun(x, *args)
        self._last = at, derivative
        return value

    def derivative(self, x: Array, *args: Any) -> Any:
        if self._last is None or not np.array_equal(x, self._last[0]):
            self.value(x, *args)
        assert self._last is not None
        return self._last[1]


class Objective:
    def __init__(
        self,
        fun: Any,
        variables: Variables,
        differencing: Differencing,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
    ) -> None:
        #: Whether the values are residuals even if there is only one.
        self.declared_squares = False
        if jac is True:
            paired = _Paired(fun)
            fun, jac = paired.value, paired.derivative
        elif jac is False:
            jac = None
        # A `jac` beside a SumOfSquares is the scalar's gradient, of use only if it is all there is.
        if isinstance(fun, SumOfSquares) and (fun.jac or not callable(jac) or jac == fun.gradient):
            scheme = jac if isinstance(jac, str) else None
            fun, jac, self.declared_squares = fun.residuals, fun.jac or scheme, True
        self.function = Function("`fun`", fun, jac, args, variables, differencing)
        self._size = variables.size
        for name, given in ("hess", hess), ("hessp", hessp):
            if not (callable(given) or isinstance(given, str | HessianUpdateStrategy | None)):
                raise ValueError(f"`{name}` must be a callable, not {type(given).__name__}.")
        # SciPy's other forms of `hess` all ask for an approximation, and ours is the secant.
        self._hess = Call(hess, args, variables) if callable(hess) else None
        self._hessp = Call(hessp, args, variables) if callable(hessp) else None
        self.hessian_given = bool(self._hess or self._hessp)
        self.nhev = 0

    def hessian(self, x: Array) -> Matrix:
        """The user's Hessian, over all the variables."""
        shape, hessp = (self._size, self._size), self._hessp
        if self._hess is not None:
            self.nhev += 1
            return checked_hessian(self._hess(x), self._size, "The value of `hess`")
        assert hessp is not None

        def product(v: Array) -> Array:
            self.nhev += 1
            return checked_matrix(hessp(x, v.flatten()), (1, self._size), "The value of `hessp`")[0]

        return LinearOperator(shape, product, product, dtype=float)


def checked_hessian(given: Any, size: int, name: str) -> Matrix:
    if isinstance(given, LinearOperator):
        # A Hessian is symmetric, so it need not come with `rmatvec`.
        given = LinearOperator(given.shape, given.matvec, given.matvec, dtype=given.dtype)
    return checked_matrix(given, (size, size), name)
