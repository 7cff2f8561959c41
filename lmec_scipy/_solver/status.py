"""The ways a run can end."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended: the ``status`` of a result.

    Attributes
    ----------
    SUCCESS
        The point is feasible, and no worthwhile decrease was found. The message names the test.
    MAX_ITERATIONS
        The budget of iterations ran out.
    MAX_EVALUATIONS
        The budget of evaluations ran out.
    MAX_TIME
        The budget of time ran out.
    INFEASIBLE
        Linear constraints and bounds cannot all hold, or no nearby point violates the constraints
        less. The result's ``conflict`` names them.
    UNBOUNDED
        The objective falls without limit among feasible points. A sum of squares never does.
    STALLED
        The steps fail, yet the point is infeasible or there are lower values nearby. Or parameters
        run away while the cost levels off, and the message names them.
    CALLBACK
        The callback asked to stop.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from lmec_scipy import Status, lmec
    >>> impossible = {"type": "eq", "fun": lambda x: x @ x + 1}
    >>> result = minimize(sum, [1.0, 2.0], method=lmec, constraints=impossible)
    >>> result.status == Status.INFEASIBLE
    True
    """

    SUCCESS = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    MAX_TIME = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    STALLED = 6
    CALLBACK = 99
