"""Constrained least-squares problems, one family a module, all of type `problem.Problem`."""
