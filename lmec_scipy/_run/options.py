"""The options: ours, and SLSQP's and trust-constr's where they mean something here."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from .._problem.arrays import plain, real_array
from .._problem.functions import SCHEMES
from .._solver.tolerances import Tolerances

DEFAULT_TOLERANCE, PAPER_TOLERANCE = 1e-8, 1e-6

#: These only tune another method, or are passed on by a global optimiser.
IGNORED = frozenset(
    [
        "barrier_tol",
        "sparse_jacobian",
        "factorization_method",
        "initial_constr_penalty",
        "initial_tr_radius",
        "initial_barrier_parameter",
        "initial_barrier_tolerance",
    ]
)
CHOICES = {
    "preset": ("default", "paper"),
    "linear_solver": ("auto", "dense", "sparse", "matrix-free"),
    "diff_scheme": (None, *SCHEMES),
    "derivatives": (None, "jax"),
    "verbose": (0, 1, 2, 3),
    "check_conditions": (False, True),
}
AMOUNTS = "maxiter", "maxfev", "max_time", "tol", "gtol", "ctol", "xtol", "ftol"
STEPS = "eps", "finite_diff_rel_step"


@dataclass(frozen=True)
class Options:
    maxiter: float = 1000
    maxfev: float = np.inf
    max_time: float = np.inf
    tol: float | None = None
    gtol: float | None = None
    ctol: float | None = None
    xtol: float | None = None
    ftol: float | None = None
    preset: str = "default"
    linear_solver: str = "auto"
    preconditioner: Callable[..., Any] | None = None
    jac_sparsity: Any = None
    derivatives: str | None = None
    diff_scheme: str | None = None
    finite_diff_rel_step: Any = None
    eps: Any = None
    workers: Any = None
    x_scale: Any = None
    starts: Any = None
    warm_start: Any = None
    check_conditions: bool = False
    disp: bool = False
    iprint: int = 1
    verbose: int = 0

    @property
    def suit_kernel(self) -> bool:
        """A warm start brings multipliers and curvature, which only the general loop can use."""
        scaled = not (self.x_scale is None or isinstance(self.x_scale, str))
        plain = self.preset == "default" and self.warm_start is None and not scaled
        return plain and self.linear_solver in ("auto", "dense")

    @cached_property
    def tolerances(self) -> Tolerances:
        default = PAPER_TOLERANCE if self.preset == "paper" else DEFAULT_TOLERANCE
        common = default if self.tol is None else self.tol
        given = self.gtol, self.ctol, self.xtol, self.ftol
        return Tolerances(*(common if each is None else each for each in given))


NAMES = tuple(field.name for field in fields(Options))


def parse_options(given: Mapping[str, Any], stacklevel: int) -> Options:
    """Check the options. None stands for the default. Warnings point `stacklevel` frames up."""
    known = {}
    for name, value in given.items():
        if name in NAMES:
            if value is not None:
                value = plain(value)
                _check(name, value)
                known[name] = value
        elif name not in IGNORED:
            nearest = get_close_matches(name, NAMES, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            message = f"Unknown solver option {name!r} is ignored.{hint}"
            warnings.warn(message, OptimizeWarning, stacklevel=stacklevel + 1)
    return Options(**known)


def _check(name: str, value: Any) -> None:
    if name in AMOUNTS and type(value) is float and value >= 0:
        return
    many = type(value) not in (int, str) and name in CHOICES and np.ndim(value)
    if name in CHOICES and (many or value not in CHOICES[name]):
        raise ValueError(f"`{name}` must be one of {CHOICES[name]}, not {value!r}.")
    if name in AMOUNTS and not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(f"`{name}` must be a number that is zero or more, not {value!r}.")
    if name == "iprint" and not isinstance(value, Real):
        raise ValueError(f"`iprint` must be a number, not {value!r}.")
    if name in STEPS and not np.isfinite(real_array(value, f"`{name}`")).all():
        raise ValueError(f"`{name}` must be finite: one step, or one for each variable.")
    if name == "preconditioner" and (not callable(value) or hasattr(value, "matvec")):
        raise TypeError("`preconditioner` must be a function of x that returns a LinearOperator.")
    counts = isinstance(value, Integral) and (value == -1 or int(value) >= 1)
    if name == "workers" and not (callable(value) or counts):
        raise ValueError("`workers` must be a map-like callable, a number of processes, or -1.")
    if name == "warm_start" and not (isinstance(value, Mapping) and {"v", "history"} <= set(value)):
        raise TypeError("`warm_start` must be the result of an earlier run of this package.")
