"""What ``least_squares`` and ``curve_fit`` share: the residuals, a run on them, and its result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from .._linalg.matrices import Array, to_dense
from .._model.data import Data
from .._model.description import Description
from .._model.noise import NORMAL, Noise
from .._model.parameters import Parameters
from .._model.settings import DEFAULT, parse_settings
from .._model.starts import solve_best
from .._problem.problem import UndefinedStart
from .._results.outcome import fit_result
from .functions import Followed, floats, is_implicit, require, scipys_sparse

#: SciPy's only code for a run that did not converge, and its words for a spent budget.
UNFINISHED, SPENT = 0, "The maximum number of function evaluations is exceeded."
MESSAGES = {
    -2: "Stopped because `callback` function raised `StopIteration` or returned `True`",
    UNFINISHED: SPENT,
    1: "`gtol` termination condition is satisfied.",
}


class Residuals(Followed):
    """A block of a `Description`. `minpack` says whether the method is 'lm'.

    `sets` holds the data of a curve that came with no start, from which others may be guessed.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: Any,
        jacobian: Jacobian | None,
        minpack: bool,
        sets: Sequence[Data],
    ) -> None:
        super().__init__(fun, args)
        self.sets = sets
        self.jacobian, self.minpack, self._shape = jacobian, minpack, (-1,)

    def read(self, value: Any, x: Array) -> Array:
        if type(value) is np.ndarray and value.shape == self._shape and value.dtype is x.dtype:
            return value
        values = np.atleast_1d(floats(value, x))
        require(values.ndim == 1, "the residuals have one dimension")
        if self.calls == 1:
            self._shape, real = values.shape, not np.iscomplexobj(value)
            require(not self.minpack or (real and values.size >= x.size), "'lm' has n real values")
            if not values.size:
                raise UndefinedStart("There are no residuals.")
        if values.size == 1 < self._shape[0]:  # Models return one large number to refuse a point.
            return np.full(self._shape, values[0] / self._shape[0] ** 0.5)
        return values


class Jacobian:
    def __init__(self, jac: Callable[..., Any], args: Any, dense: bool, operators: bool) -> None:
        self._jac, self._args, self._dense, self._operators = jac, args, dense, operators

    def __call__(self, x: Array) -> Any:
        matrix = self._jac(x, *self._args)
        if not is_implicit(matrix):
            return floats(matrix, x)
        require(not self._dense, "a dense method has a dense Jacobian")
        require(self._operators or sp.issparse(matrix), "an operator comes without x_scale='jac'")
        return matrix


def solved(
    residuals: Residuals,
    start: Array,
    bounds: tuple[Array, Array],
    chosen: dict[str, Any],
    brief: bool,
    noise: Noise = NORMAL,
) -> Any:
    """A result with SciPy's codes, words and types. lmec's message becomes its ``detail``.

    `chosen` holds the keywords of `parse_settings`, with None for a default. If the result may be
    `brief`, a success need only have ``x``, ``fun``, ``jac`` and ``cost``.
    """
    given = {name: value for name, value in chosen.items() if value is not None}
    settings = parse_settings(**given) if given else DEFAULT
    parameters = Parameters(None, start, *bounds, defaults=start if residuals.sets else None)
    description = Description(parameters, (residuals,), noise, (), settings)
    try:
        if not np.isfinite(start).all():
            raise UndefinedStart("The start is not finite.")
        solution = solve_best(description)
    except UndefinedStart as error:
        result = _at_start(residuals, start, str(error))
        if not (residuals.minpack or result.success):  # Only MINPACK returns from such a start.
            raise
        return result
    if brief and (plain := solution.plain_linearisation) is not None:
        x, (fun, jac) = solution.x, plain
        residuals.leave_at(x)
        return OptimizeResult(x=x, fun=fun, jac=jac, cost=0.5 * fun.dot(fun), success=True)
    result = fit_result(solution)
    residuals.leave_at(result["x"])
    status, matrix = result["status"], result["jac"]
    if not isinstance(matrix, LinearOperator):
        matrix = to_dense(matrix) if solution.kind == "dense" else scipys_sparse(matrix)
    result.update(
        status=status if status in MESSAGES else UNFINISHED,
        message=MESSAGES.get(status, result["message"]),
        detail=result["message"],
        jac=matrix,
        cost=np.float64(result["cost"]),
        optimality=np.float64(result["optimality"]),
    )
    return result


def _at_start(residuals: Residuals, x: Array, message: str) -> OptimizeResult:
    """No run could start. That is a failure, unless there is nothing to fit."""
    values = residuals(x.copy()).astype(float)
    success = not values.size
    slope = np.float64(0.0 if success else np.nan)
    with np.errstate(all="ignore"):
        result = OptimizeResult(x=x, fun=values, cost=0.5 * (values @ values), optimality=slope)
    result.update(jac=np.full((values.size, x.size), slope), grad=np.full(x.size, slope))
    result.update(active_mask=np.zeros(x.size, int), nfev=1, njev=1, history=None)
    result.update(status=int(success), success=success, message=message, detail=message)
    return result
