"""The quadratic subproblem of a step, with its bounds and inequalities."""
