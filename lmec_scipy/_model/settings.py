"""How a fit is to be solved: the keywords of SciPy's ``least_squares`` and ``leastsq``, checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from .._problem.arrays import plain, real_array
from .._problem.functions import SCHEMES
from .._run.options import NAMES, Options, parse_options

#: SciPy's default for each of its three tolerances.
TOLERANCE = 1e-8
METHODS = "trf", "dogbox", "lm"
#: LSMR is SciPy's one way with a large problem; ours is chosen by the kind of Jacobian.
TR_SOLVERS = {None: None, "exact": "dense", "lsmr": "auto"}
#: These only tune LSMR.
TR_OPTIONS = frozenset({"regularize", "damp", "atol", "btol", "conlim", "maxiter", "show", "x0"})
#: A misspelt keyword is compared with these, and with the options.
KEYWORDS = (
    *("jac", "bounds", "method", "loss", "f_scale", "diff_step", "tr_solver", "tr_options"),
    *("max_nfev", "args", "kwargs", "callback", "constraints", "names", "fixed", "priors"),
    *("p0", "sigma", "absolute_sigma", "x_sigma", "nan_policy", "check_finite"),
)


@dataclass(frozen=True)
class Settings:
    options: Options
    #: How to difference the residuals, if they come without a Jacobian.
    scheme: str = "2-point"
    #: The most evaluations, not counting those for differences.
    max_nfev: float = np.inf
    callback: Callable[..., Any] | None = None
    #: Whether to print a summary at the end.
    summary: bool = False

    def with_options(self, **options: Any) -> Settings:
        return replace(self, options=replace(self.options, **options))

    def repeated(self) -> Settings:
        """For further, quiet solves. A pool may be shut by then, and the paper has no bounds."""
        quiet = replace(self, callback=None, summary=False)
        cold = {name: None for name in ("warm_start", "workers", "starts") if name in NAMES}
        return quiet.with_options(verbose=0, disp=False, preset="default", **cold)


DEFAULT = Settings(Options(ftol=TOLERANCE, xtol=TOLERANCE, gtol=TOLERANCE))


def parse_settings(
    jac: Any = "2-point",
    method: Any = "trf",
    *,
    ftol: float | None = TOLERANCE,
    xtol: float | None = TOLERANCE,
    gtol: float | None = TOLERANCE,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    max_nfev: float | None = None,
    verbose: int = 0,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Settings:
    """The keywords mean what they do in `least_squares`. The rest are options of `lmec`."""
    _check_keywords(options)
    max_nfev, verbose = plain(max_nfev), plain(verbose)
    _check_method(method, tr_solver, tr_options)
    if not (callable(jac) or (isinstance(jac, str) and jac in SCHEMES)):
        raise ValueError(f"`jac` must be a callable or one of {SCHEMES}, not {jac!r}.")
    if verbose not in (0, 1, 2):
        raise ValueError(f"`verbose` must be 0, 1 or 2, not {verbose!r}.")
    if not (max_nfev is None or (isinstance(max_nfev, Real) and float(max_nfev) > 0)):
        raise ValueError(f"`max_nfev` must be a positive number or None, not {max_nfev!r}.")
    mapped = {
        **_tolerances({"ftol": ftol, "xtol": xtol, "gtol": gtol}, options.get("tol")),
        "finite_diff_rel_step": diff_step,
        "linear_solver": TR_SOLVERS[tr_solver],
        "maxiter": None if max_nfev is None else np.inf,
        "verbose": int(verbose == 2),
    }
    chosen = parse_options(mapped | options, stacklevel=2)
    summary = bool(verbose or (chosen.disp and chosen.iprint > 0))
    scheme = DEFAULT.scheme if callable(jac) else jac
    return Settings(chosen, scheme, max_nfev or np.inf, callback, summary)


def model_settings(jac: Any, method: Any, keywords: Mapping[str, Any]) -> Settings:
    """From the keywords of `curve_fit` and `fit`, which include those of ``leastsq``."""
    if not keywords and (jac is None or callable(jac)) and (method is None or method in METHODS):
        return DEFAULT
    return parse_settings(jac or "2-point", method or "trf", **from_leastsq(keywords))


def from_leastsq(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """With ``leastsq``'s keywords as those of `least_squares`."""
    if "args" in keywords or "kwargs" in keywords:
        raise ValueError("A model takes no `args` or `kwargs`; bind them with functools.partial.")
    kept = {name: value for name, value in keywords.items() if name not in ("factor", "col_deriv")}
    if maxfev := kept.pop("maxfev", None):
        kept.setdefault("max_nfev", maxfev)
    if epsfcn := kept.pop("epsfcn", None):
        kept.setdefault("diff_step", epsfcn**0.5)
    if (diag := kept.pop("diag", None)) is not None:
        kept.setdefault("x_scale", 1 / real_array(diag, "`diag`"))
    return kept


def _check_keywords(options: Mapping[str, Any]) -> None:
    for name in options:
        if name in ("fixed", "priors", "x_sigma"):
            raise TypeError(f"This function takes no `{name}`; `lmec_scipy.fit` does.")
        if name not in NAMES:
            nearest = get_close_matches(name, {*KEYWORDS, *NAMES} - {name}, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(f"Unexpected keyword argument {name!r}.{hint}")


def _check_method(method: Any, tr_solver: Any, tr_options: Mapping[str, Any] | None) -> None:
    # `lmec` itself is a fine method too, but lives in a package above this one.
    if method not in METHODS and getattr(method, "__name__", None) != "lmec":
        raise ValueError(f"`method` must be one of {METHODS}, not {method!r}.")
    if tr_solver not in TR_SOLVERS:
        raise ValueError(f"`tr_solver` must be one of {tuple(TR_SOLVERS)}, not {tr_solver!r}.")
    if tr_options and (unknown := set(tr_options) - TR_OPTIONS):
        raise TypeError(f"`tr_options` has {sorted(unknown)}; it takes {sorted(TR_OPTIONS)}.")


def _tolerances(given: dict[str, Any], common: float | None) -> dict[str, Any]:
    """`common`, the option ``tol``, stands in for those left at their default."""
    if all(value is None for value in given.values()):
        raise ValueError("`ftol`, `xtol` and `gtol` are all None; give at least one a value.")
    return {
        name: 0.0 if value is None else value
        for name, value in given.items()
        if common is None or not np.array_equal(value, TOLERANCE)
    }
