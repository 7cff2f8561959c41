"""A call of one of SciPy's functions, and who answers it."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.linalg import LinAlgError

from .caller import from_callers_line, package_of
from .curve_fit import curve_fit
from .least_squares import least_squares
from .slsqp import fmin_slsqp, slsqp
from .trust_constr import trust_constr

#: Each function that is swapped, with its stand-in for each method that is.
STAND_INS: dict[str, dict[str, Callable[..., Any]]] = {
    "minimize": {"SLSQP": slsqp, "trust-constr": trust_constr},
    "fmin_slsqp": {"fmin_slsqp": fmin_slsqp},
    "least_squares": {"least_squares": least_squares},
    "curve_fit": {"curve_fit": curve_fit},
}
#: What bad input raises. An error that passed through any other package is the model's own.
REFUSALS = ValueError, TypeError, LookupError, AttributeError, LinAlgError
LIBRARIES = "lmec_scipy", "numpy", "scipy"


@dataclass(frozen=True)
class Request:
    function: str
    arguments: dict[str, Any]
    original: Callable[..., Any]

    @property
    def method(self) -> str:
        """The method that ``minimize`` would run; for any other function, its name."""
        if self.function != "minimize":
            return self.function
        method = self.arguments.get("method")
        if method is None and self.arguments.get("constraints"):
            return "SLSQP"
        if method is None:
            return "BFGS" if self.arguments.get("bounds") is None else "L-BFGS-B"
        if not isinstance(method, str):
            return "a custom method"
        return {"slsqp": "SLSQP", "trust-constr": "trust-constr"}.get(method.lower(), method)

    @property
    def swapped(self) -> bool:
        return self.method in STAND_INS.get(self.function, ())

    def answer(self) -> Any:
        """lmec's answer, where the method is swapped. Bad input gets SciPy's own error."""
        if not self.swapped:
            return self.by_scipy()
        request = self.repeatable()
        try:
            return request.by_lmec()
        except REFUSALS as error:
            frames = traceback.walk_tb(error.__traceback__)
            if any(package_of(frame) not in LIBRARIES for frame, _ in frames):
                raise
            refusal = error
        # Callers match the type and the words, and only SciPy knows those of its version.
        request.by_scipy()
        raise refusal

    def by_lmec(self) -> Any:
        return STAND_INS[self.function][self.method](**self.arguments)

    def by_scipy(self) -> Any:
        return from_callers_line(self.original, (), self.arguments)

    def repeatable(self) -> Request:
        """With a list for each generator, which one solver would use up."""
        spent = {
            name: list(self.arguments[name])
            for name in ("constraints", "bounds", "eqcons", "ieqcons")
            if hasattr(self.arguments.get(name), "__next__")
        }
        if not spent:
            return self
        # An empty generator of constraints selects SLSQP, and an empty list does not.
        method = {"method": self.method} if self.function == "minimize" else {}
        return Request(self.function, self.arguments | spent | method, self.original)
