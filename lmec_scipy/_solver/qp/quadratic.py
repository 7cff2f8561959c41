"""The subproblem of a step, when there are bounds or inequalities as when there are none:

    minimise  gᵀs + ½ sᵀ(H + γI) s + ½ Σ distance(J_i s + shift_i, limits of row i)² / δ_i

with s within its bounds. With the dual regularisation δ there is always a solution, and as δ falls
the rows become constraints with multipliers y = distance / δ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from ..._linalg.matrices import Array
from ..._linalg.protocol import Backend

Limits: TypeAlias = tuple[Array, Array]


@dataclass(slots=True)
class Quadratic:
    """The subproblem. Vectors stack an entry for each variable on one for each row."""

    backend: Backend
    n: int
    #: (g, shift) and (γ, -δ).
    linear: Array
    diagonal: Array
    #: Limits on (s, J s + shift); None holds the rows at zero and leaves the variables free.
    limits: Limits | None
    #: False takes H as zero.
    curved: bool
    #: The relative residual allowed to an iterative solve.
    tolerance: float
    #: How far to follow negative curvature, in search of limits that end it.
    nonconvex_reach: float = 0.0

    def residual(self, stacked: Array) -> Array:
        """The Lagrangian's gradient, on the rows' values less δ y."""
        residual = self.backend.multiply(stacked, self.curved)
        residual += self.diagonal * stacked
        residual += self.linear
        return residual


class Solution(NamedTuple):
    #: (s, y).
    stacked: Array
    #: For each variable and then each row: -1 or 1 if its lower or upper limit holds.
    sides: Array | None
