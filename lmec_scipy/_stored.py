"""The names that pickles hold. None of them may ever stop resolving.

A pickle names each class and function by its module. New ones name this module or the package,
wherever the code lives. Those of the first release name modules that have since moved.
"""

import sys

from ._api.minimize import lmec
from ._checks.derivatives import DerivativeCheck, check_derivatives
from ._fitting.covariance import Limits, Linearisation
from ._fitting.curve_fit import curve_fit
from ._fitting.fit import fit
from ._fitting.least_squares import least_squares
from ._fitting.model_result import ModelResult
from ._fitting.orthogonal import fit_implicit
from ._fitting.result import FitResult
from ._problem.objective import SumOfSquares
from ._solver.status import Status

PUBLIC = Status, SumOfSquares, lmec, check_derivatives, curve_fit, least_squares, fit, fit_implicit
PRIVATE = DerivativeCheck, FitResult, Limits, Linearisation, ModelResult
MOVED = "covariance", "curve_fit", "derivative_check", "fit_result", "least_squares"


def fix_names() -> None:
    for public in PUBLIC:
        public.__module__ = __package__
    for private in PRIVATE:
        private.__module__ = __name__
    for name in MOVED:
        sys.modules[f"{__package__}._api.{name}"] = sys.modules[__name__]
