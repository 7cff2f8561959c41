"""Every solver in the comparisons, behind one call: ``solver.solve(problem, request) -> x``."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec

import numpy as np

from ..problems.problem import Problem
from .ipopt import ipopt
from .pounce import pounce
from .request import Request
from .rivals import gauss_newton, trust_region
from .through_minimize import default, paper_preset, slsqp, trust_constr, without_qdldl

#: What a solver is given beside the first derivatives, which are always exact.
FIRST, GAUSS_NEWTON, EXACT = "first only", "Gauss-Newton Hessian", "exact Hessian"


@dataclass(frozen=True)
class Solver:
    name: str
    solve: Callable[[Problem, Request], np.ndarray]
    #: Whether it is given products with the Jacobians, and never their entries.
    matrix_free: bool = False
    #: The optional package that it needs.
    needs: str | None = None
    derivatives: str = FIRST

    @property
    def installed(self) -> bool:
        return self.needs is None or find_spec(self.needs) is not None


LMEC = Solver("lmec", default)
LMEC_MATRIX_FREE = Solver("lmec, matrix-free", partial(default, linear_solver="matrix-free"), True)
LMEC_NO_QDLDL = Solver("lmec-no-qdldl", without_qdldl)
LM_EXACT = Solver("LM-EC-EXACT", paper_preset)
LM_MATRIX_FREE = Solver(
    "LM-EC-MATRIXFREE", partial(paper_preset, linear_solver="matrix-free"), True
)
GN_EXACT = Solver("GN-EC-EXACT", gauss_newton)
GN_MATRIX_FREE = Solver("GN-EC-MATRIXFREE", gauss_newton, True)
TR_EXACT = Solver("TR-EC-EXACT", trust_region)
SLSQP = Solver("SLSQP", slsqp)
TRUST_CONSTR = Solver("trust-constr", trust_constr, derivatives=GAUSS_NEWTON)
IPOPT = Solver("IPOPT", ipopt, needs="ipyopt", derivatives=GAUSS_NEWTON)
POUNCE = Solver("POUNCE", pounce, needs="pounce", derivatives=GAUSS_NEWTON)


def _exact(solver: Solver) -> Solver:
    solve = partial(solver.solve, exact=True)
    return replace(solver, name=f"{solver.name}-hess", solve=solve, derivatives=EXACT)


LMEC_HESS, IPOPT_HESS, POUNCE_HESS = map(_exact, (LMEC, IPOPT, POUNCE))

NO_IPOPT = "IPOPT is skipped: it needs ipyopt, from the `bench` extra."
NO_POUNCE = "POUNCE is skipped: it needs pounce-solver, from the `bench` extra."


def installed(solvers: Iterable[Solver]) -> list[Solver]:
    return [solver for solver in solvers if solver.installed]
