"""The faces of SciPy's ``minimize``, ``least_squares`` and ``curve_fit``."""
