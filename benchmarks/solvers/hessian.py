"""The Gauss-Newton Hessian, for the peers that take second derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..problems.problem import Problem


class GaussNewtonHessian:
    """``x -> J_FᵀJ_F``. A constant Jacobian is multiplied once, so that it costs a peer no time."""

    def __init__(self, problem: Problem) -> None:
        self._residual_jac = problem.residual_jac
        self._jacobian: Any = None
        self._product: Any = None

    def __call__(self, x: np.ndarray) -> Any:
        jacobian = self._residual_jac(x)
        if jacobian is not self._jacobian:
            product = jacobian.T @ jacobian
            self._jacobian = jacobian
            self._product = sparse.csr_matrix(product) if sparse.issparse(product) else product
        return self._product
