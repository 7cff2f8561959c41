"""Constrained nonlinear least squares for SciPy: ``minimize(fun, x0, method=lmec)``."""

from . import _stored, conditions, plot, testing
from ._checks.derivatives import check_derivatives
from ._fitting.errors_in_x.orthogonal import fit_implicit
from ._fitting.fit import fit
from ._fitting.global_fit.fit_global import fit_global
from ._fitting.many.fit_many import fit_many
from ._fitting.ode.fit import fit_ode
from ._problem.objective import SumOfSquares
from ._scipy.curve_fit import curve_fit
from ._scipy.least_squares import least_squares
from ._scipy.minimize import lmec
from ._solver.status import Status
from ._swap.patch import patch_scipy

__version__ = "0.1.0"

_stored.fix_names()

__all__ = [
    "Status",
    "SumOfSquares",
    "check_derivatives",
    "conditions",
    "curve_fit",
    "fit",
    "fit_global",
    "fit_implicit",
    "fit_many",
    "fit_ode",
    "least_squares",
    "lmec",
    "patch_scipy",
    "plot",
    "testing",
]
