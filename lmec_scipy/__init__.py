"""Constrained nonlinear least squares for SciPy: ``minimize(fun, x0, method=lmec)``."""

from . import _stored, conditions, plot, testing
from ._api.minimize import lmec
from ._checks.derivatives import check_derivatives
from ._fitting.curve_fit import curve_fit
from ._fitting.least_squares import least_squares
from ._problem.objective import SumOfSquares
from ._solver.status import Status

_stored.fix_names()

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
