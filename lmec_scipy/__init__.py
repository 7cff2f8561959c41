"""Constrained nonlinear least squares for SciPy: ``minimize(fun, x0, method=lmec)``."""

from . import conditions, plot, testing
from ._api.curve_fit import curve_fit
from ._api.derivative_check import check_derivatives
from ._api.least_squares import least_squares
from ._api.minimize import lmec
from ._problem.objective import SumOfSquares
from ._solver.status import Status

# Pickles then name the public place of each, which will not move.
Status.__module__ = SumOfSquares.__module__ = lmec.__module__ = __name__

__all__ = [
    "Status",
    "SumOfSquares",
    "check_derivatives",
    "conditions",
    "curve_fit",
    "least_squares",
    "lmec",
    "plot",
    "testing",
]
