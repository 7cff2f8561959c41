"""What each ending tells the user."""

from .._solver.status import Status

MESSAGES = {
    Status.SUCCESS: "Optimization terminated successfully: the point is feasible and stationary.",
    Status.MAX_ITERATIONS: (
        "The iteration limit was reached. Raise `maxiter`, or go on from this result's x."
    ),
    Status.MAX_EVALUATIONS: (
        "The limit on function evaluations was reached. Raise `maxfev`, or give a Jacobian."
    ),
    Status.MAX_TIME: "The time limit was reached. Raise `max_time`, or go on from this result's x.",
    Status.INFEASIBLE: (
        "The constraints seem infeasible: no point near x violates them less. "
        "Check that they and the bounds can all hold, or try another start."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded: it keeps falling as x grows. "
        "Check its sign, or add the bounds or constraints that are missing."
    ),
    Status.STALLED: (
        "The run stalled at a point that is not a solution. Wrong derivatives are the usual cause: "
        "test them with lmec_scipy.check_derivatives. Otherwise a function may be noisy or not "
        "smooth here, or the constraints nearly dependent; try another start or a looser `tol`."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`, or returned True.",
}
