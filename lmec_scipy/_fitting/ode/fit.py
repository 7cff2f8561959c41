"""`fit_ode`: the parameters of a differential equation, from measurements of its solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ..._model.description import Description, describe
from ..._model.noise import parse_noise
from ..._model.parameters import UNBOUNDED, Parameters
from ..._model.settings import model_settings
from ..._model.solve import CODES, Solution
from ..._problem.arrays import plain, real_array
from ..._results.priors import with_weighted_priors
from ..._run.minima import End
from ..._run.options import Options
from ..._run.spread import starts_for
from ..._run.starts import best_from
from ..._solver.status import Status
from .answer import Answer
from .arguments import (
    by_label,
    parse_constraints,
    parse_fitted,
    parse_functions,
    parse_record,
    parse_state_bounds,
    parse_state_names,
    parse_unknowns,
    require_plain,
)
from .mesh import Accuracy
from .pointwise import Pointwise
from .result import OdeResult
from .search import Search
from .solves import Estimate, Solves
from .system import System

#: By default the mesh may have this many elements for each time and break, beyond the least.
ELEMENTS_PER_TIME, LEAST_LIMIT = 20, 5000
#: Below this, rounding would swamp the estimate of the error.
LEAST_RTOL = 1e-12
INTERRUPTED = {
    "success": False,
    "status": CODES[Status.CALLBACK],
    "message": "The fit was interrupted. Go on from this result's x.",
}
#: Keywords of `fit` that are about its residuals' Jacobian or its x, which here are others.
NOT_TAKEN = {
    *("jac", "col_deriv", "jac_sparsity", "diff_step", "finite_diff_rel_step", "eps", "epsfcn"),
    *("diff_scheme", "x_sigma", "x_scale", "diag", "preconditioner", "warm_start"),
}


def fit_ode(
    rhs: Callable[..., Any],
    t: Any,
    y: Any,
    p0: Any,
    y0: Any,
    t0: Any = None,
    observe: Any = None,
    fit_y0: Any = False,
    breaks: Any = (),
    state_bounds: Any = None,
    state_names: Any = None,
    rtol: float = 1e-6,
    *,
    atol: Any = None,
    max_elements: float | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = UNBOUNDED,
    constraints: Any = (),
    fixed: Any = None,
    priors: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    nan_policy: str | None = None,
    names: Any = None,
    **kwargs: Any,
) -> OdeResult:
    """Fit the parameters of a differential equation to measurements of its solution.

    The states are unknowns that start on the data, and the equations are constraints on them
    (Radau collocation). So a poor `p0` often does, and the system may be stiff, unstable or
    chaotic. The mesh is refined until the equations hold to `rtol`. A fit that fails says so.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, state, *parameters)`` returns the states' rates of change, as for ``solve_ivp``.
        Its signature names the parameters. It is called with a vector of times and a row for each
        state if a probe shows that to give the same values, and otherwise time by time.
    t : array_like, shape (m,), or a list of them
        The times of the measurements, in any order and with any repeats. A list of arrays is
        several experiments that share the parameters; `y` is then a list too.
    y : array_like, shape (m,) or (m, q), or a list of them
        A row for each time, and a column for each measured quantity.
    p0 : array_like, dict or None
        The start of the parameters, as for `fit`.
    y0 : array_like, shape (n,), or a list of them
        The state at `t0`, or a guess at it where `fit_y0` says so. A dict or a pandas Series goes
        by `state_names`, or else gives them.
    t0 : float or one for each experiment, optional
        By default the first time in `t`.
    observe : sequence of int or str, or callable, optional
        The state that each column of `y` measures; by default all in turn, or those that the
        columns of a table name. Or a function
        ``observe(t, state, *parameters)`` that returns the q measured quantities.
    fit_y0 : bool or sequence of int or str, optional
        The entries of `y0` to estimate, or a list of such for each experiment. They follow the
        parameters in ``x``, and are named ``y0[state]`` or ``y0[experiment][state]``.
    breaks : array_like or a list of them, optional
        The times at which `rhs` jumps, as when an input is switched.
    state_bounds : (lb, ub), Bounds or dict, optional
        Limits on the states at the nodes of the mesh. `rhs` is never called outside them.
    state_names : sequence of str, optional
        For `observe`, `fit_y0`, `state_bounds`, the report and the picture.
    rtol : float, optional
        The error that a state gathers on one element is at most ``rtol * abs(state) + atol``.
    atol : float or array_like, shape (n,), optional
        By default ``1e-4 * rtol`` times each state's largest value.
    max_elements : int, optional
        The limit on the mesh. By default 5000, and 20 more for each time and break.
    sigma : float or array_like, or a list of them, optional
        The standard deviations of `y`, in any shape that broadcasts to it: a vector of q gives one
        to each column. For one experiment it may be the covariance matrix of ``y.ravel()``.
    bounds : (lb, ub), Bounds or dict, optional
        Of the parameters. A dict may name estimated entries of `y0` too, as may `priors`.
    nan_policy : {'raise', 'omit'}, optional
        'omit' drops the single entries of `y` that are missing.
    absolute_sigma, constraints, fixed, priors, loss, f_scale, names, **kwargs
        As for `fit`. Constraints get all of ``x``. Budgets count all the solves together.

    Returns
    -------
    OptimizeResult
        As from `fit`, in the parameters and the estimated entries of `y0`. ``states(t)`` gives all
        the states, and ``predict(t)`` and ``band(t)`` the measured quantities. ``mesh`` holds the
        edges of the elements, and ``ode_error`` the largest error over its tolerance.

    Examples
    --------
    A dose passes from the gut into the blood, where alone it is measured:

    >>> from lmec_scipy import fit_ode
    >>> def drug(t, amount, uptake, loss):
    ...     gut, blood = amount
    ...     return -uptake * gut, uptake * gut - loss * blood
    >>> t, blood = [0.5, 1, 2, 4, 8, 12], [1.93, 2.55, 2.69, 1.74, 0.68, 0.22]
    >>> result = fit_ode(drug, t, blood, [3, 0.1], [4, 0], t0=0, observe=[1])
    >>> print("uptake %.1f, loss %.2f" % tuple(result.x))
    uptake 1.4, loss 0.25
    >>> result.states([0, 1]).round(1)
    array([[4. , 0. ],
           [1. , 2.6]])
    """
    if refused := sorted(NOT_TAKEN.intersection(kwargs)):
        raise TypeError(f"`fit_ode` takes no `{refused[0]}`: it builds its own Jacobians and mesh.")
    for ignored in "full_output", "check_finite":  # The data are always checked.
        kwargs.pop(ignored, None)
    if (derivatives := kwargs.pop("derivatives", None)) not in (None, "jax"):
        raise ValueError(f"`derivatives` must be None or 'jax', not {derivatives!r}.")
    settings = model_settings(None, kwargs.pop("method", None), kwargs)

    require_plain(t=t, y=y, y0=y0, t0=t0, breaks=breaks, sigma=sigma, p0=p0)
    require_plain(state_bounds=state_bounds, atol=atol)
    y0, state_names = by_label(y0, state_names)
    record = parse_record(t, y, y0, t0, breaks, sigma, nan_policy)
    labels = parse_state_names(state_names, record.y0.shape[1])
    lower, upper = parse_state_bounds(state_bounds, labels, record.y0)
    fitted, fitted_names = parse_fitted(fit_y0, labels, record)
    limits = lower[fitted % lower.size], upper[fitted % lower.size]
    initial = Parameters(tuple(fitted_names), record.y0.flat[fitted], *limits)
    parameters = parse_unknowns(rhs, p0, bounds, names, fixed, priors, initial)
    count = parameters.start.size - fitted.size
    observe = parameters.calling(observe) if callable(observe) else observe
    p = parameters.start[:count]
    field, measured = parse_functions(parameters.calling(rhs), observe, record, p, labels)
    field = field.prepared((lower, upper), count, derivatives)
    if isinstance(measured, Pointwise):
        measured = measured.prepared((lower, upper), count, derivatives)
    system = System(
        record, field, measured, np.where(p, np.abs(p), 1.0), fitted, lower, upper, labels
    )

    noise = parse_noise(loss, f_scale, absolute_sigma, [record.data])
    description = describe(parameters, [], noise, constraints, settings)
    constraints = parse_constraints(description.constraints, parameters.start)
    description = replace(description, constraints=constraints)
    accuracy, limit = _accuracy(rtol, atol, lower.size), _limit(max_elements, system)
    try:
        return _Fits(system, description, accuracy, limit).best().result()
    except KeyboardInterrupt as stop:
        if isinstance(best := getattr(stop, "result", None), Answer):
            vars(stop).update(result=best.result())
        raise


@dataclass(frozen=True)
class _Fits:
    """One fit, to be solved from any start. Workers can unpickle it."""

    system: System
    description: Description
    accuracy: Accuracy
    most_elements: float

    def best(self) -> Answer:
        parameters, settings = self.description.parameters, self.description.settings
        if (given := settings.options.starts) is None:
            return _with_weighted_priors(self.solve(parameters.start, settings.options))
        starts = starts_for(given, parameters.start, parameters.lower, parameters.upper)
        watched = settings.callback is not None
        return _with_weighted_priors(best_from(self, starts, settings.options, watched))

    def solve(self, start: Array, options: Options) -> Answer:
        settings = replace(self.description.settings, options=options)
        solves = Solves(replace(self.description.at(start), settings=settings))
        search = Search(solves, self.accuracy, self.most_elements)
        try:
            with np.errstate(all="ignore"):
                return Answer(search, search.from_start(self.system))
        except KeyboardInterrupt as stop:
            unfinished, best = vars(stop).pop("result", None), search.latest
            if best is None and isinstance(unfinished, Estimate):
                best = search.judged(unfinished)
            if best is not None:
                vars(stop).update(result=Answer(search, best, INTERRUPTED))
            raise

    def end_of(self, result: Answer, start: Array) -> End:
        spent = result.search.solves.spent
        stopped = spent is not None and spent.outcome.status is Status.CALLBACK
        return End(start, result.x, result.cost, result.success, result.constr_violation, stopped)

    def with_fields(self, result: Answer, fields: dict[str, Any]) -> Answer:
        return replace(result, fields=result.fields | fields)


def _with_weighted_priors(answer: Answer) -> Answer:
    def solve_again(description: Description) -> Solution:
        nonlocal answer
        answer = answer.again(Solves(description, earlier=answer.search.solves))
        return answer.linearised

    found = answer.search.solves.description.at(answer.x)
    if answer.success and (weighted := with_weighted_priors(found, solve_again)) is not found:
        solve_again(weighted)
    return answer


def _accuracy(rtol: Any, atol: Any, states: int) -> Accuracy:
    if not (isinstance(rtol := plain(rtol), Real) and LEAST_RTOL <= float(rtol) < 1):
        raise ValueError(f"`rtol` must be a number from {LEAST_RTOL:g} up to 1, not {rtol!r}.")
    if atol is not None:
        atol = real_array(atol, "`atol`")
        if atol.shape not in ((), (states,)) or not ((atol >= 0) & (atol < np.inf)).all():
            raise ValueError("`atol` must be a number that is zero or more, or one for each state.")
    return Accuracy(float(rtol), atol)


def _limit(given: Any, system: System) -> float:
    if given is None:
        edges = system.record.times.size + sum(map(len, system.record.breaks))
        return LEAST_LIMIT + ELEMENTS_PER_TIME * edges
    if not (isinstance(given := plain(given), Real) and float(given) >= 1):
        raise ValueError(f"`max_elements` must be a number that is 1 or more, not {given!r}.")
    return float(given)
