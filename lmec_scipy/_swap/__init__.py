"""This solver in the place of SciPy's functions, and the two side by side."""
