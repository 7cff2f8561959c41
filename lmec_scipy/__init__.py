"""Constrained nonlinear least squares for SciPy: ``minimize(fun, x0, method=lmec)``."""

from . import _stored, conditions, plot, testing
from ._api.minimize import lmec
from ._api.swap import patch_scipy
from ._checks.derivatives import check_derivatives
from ._fitting.curve_fit import curve_fit
from ._fitting.fit import fit
from ._fitting.least_squares import least_squares
from ._fitting.orthogonal import fit_implicit
from ._problem.objective import SumOfSquares
from ._solver.status import Status

__version__ = "0.1.0"

_stored.fix_names()

__all__ = [
    "Status",
    "SumOfSquares",
    "check_derivatives",
    "conditions",
    "curve_fit",
    "fit",
    "fit_implicit",
    "least_squares",
    "lmec",
    "patch_scipy",
    "plot",
    "testing",
]
