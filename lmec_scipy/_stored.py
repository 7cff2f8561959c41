"""The names that pickles hold. None of them may ever stop resolving.

A pickle names each class and function by its module. New ones name this module or the package,
wherever the code lives. Those of earlier releases name modules that have since moved.
"""

import sys

from ._checks.derivatives import DerivativeCheck, check_derivatives
from ._fitting.errors_in_x.orthogonal import fit_implicit
from ._fitting.fit import fit
from ._fitting.global_fit.fit_global import fit_global
from ._fitting.global_fit.result import GlobalResult
from ._fitting.many.fit_many import fit_many
from ._fitting.many.result import ManyResult
from ._fitting.ode.fit import fit_ode
from ._fitting.ode.result import OdeResult
from ._inference.covariance import Limits, Linearisation
from ._problem.objective import SumOfSquares
from ._results.model_result import ModelResult
from ._results.result import FitResult
from ._scipy.curve_fit import curve_fit
from ._scipy.least_squares import least_squares
from ._scipy.minimize import lmec
from ._solver.status import Status
from ._swap.patch import patch_scipy

PUBLIC = (
    *(Status, SumOfSquares, lmec, check_derivatives, patch_scipy),
    *(curve_fit, least_squares, fit, fit_global, fit_implicit, fit_many, fit_ode),
)
PRIVATE = (
    DerivativeCheck,
    FitResult,
    GlobalResult,
    Limits,
    Linearisation,
    ManyResult,
    ModelResult,
    OdeResult,
)
MOVED = "covariance", "curve_fit", "derivative_check", "fit_result", "least_squares", "swap"


def fix_names() -> None:
    for public in PUBLIC:
        public.__module__ = __package__
    for private in PRIVATE:
        private.__module__ = __name__
    sys.modules[f"{__package__}._api"] = sys.modules[__name__]
    for name in MOVED:
        sys.modules[f"{__package__}._api.{name}"] = sys.modules[__name__]
