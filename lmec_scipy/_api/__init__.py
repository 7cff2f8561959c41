"""SciPy's faces: minimize, least_squares and curve_fit, with their options and results."""
