"""Covariance, intervals, profiles and the propagation of errors."""
