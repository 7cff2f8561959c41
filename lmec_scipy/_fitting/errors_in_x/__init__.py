"""Orthogonal distance regression, and implicit curves."""
