"""Several data sets, fitted together with some parameters in common."""
