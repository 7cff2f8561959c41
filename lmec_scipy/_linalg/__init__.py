"""One protocol for the linear subproblems, and three back ends behind it."""
