"""Parameters of differential equations, by collocation."""
