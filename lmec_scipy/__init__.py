"""Constrained nonlinear least squares for SciPy."""

from ._api.derivative_check import check_derivatives

__all__ = ["check_derivatives"]
