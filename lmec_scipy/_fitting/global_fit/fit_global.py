"""`fit_global`: several data sets fitted at once, with parameters in common."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._model.blocks import Misfit
from ..._model.data import Data
from ..._model.description import describe
from ..._model.noise import parse_noise
from ..._model.parameters import UNBOUNDED
from ..._model.sets import DataSets, Member
from ..._model.settings import model_settings
from ..._results.priors import solved_with_priors
from .layout import joined, parse_each
from .result import GlobalResult

#: The keywords of `fit` that have no place here, and what to do instead.
REFUSED = {
    "x_sigma": "errors in x need `fit`, with the sets joined into one",
    "jac_sparsity": "the pattern follows from `shared`",
}


def fit_global(
    model: Any,
    xs: Any,
    ys: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = UNBOUNDED,
    method: Any = None,
    jac: Any = None,
    *,
    shared: Any = (),
    constraints: Any = (),
    nan_policy: str | None = None,
    names: Any = None,
    fixed: Any = None,
    priors: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    **kwargs: Any,
) -> GlobalResult:
    """Fit several data sets at once, with some parameters in common.

    A parameter that is not `shared` has a value for each set. That of set k is ``"height[k]"``,
    and ``"height"`` stands for all of them, wherever a name is taken.

    Parameters
    ----------
    model : callable, or a list with one for each set
        ``model(x, *parameters)``. Its signature names the parameters.
    xs : list, or one 1-D array for all the sets
        Each set's x, as `fit` takes it.
    ys : list, or an array with a row for each set
        Each set's observations. They may differ in length and shape.
    p0 : dict or array_like, optional
        ``{name: start}``, with one start or one for each set; or a start for each of the model's
        parameters; or a row of those for each set. Without it, a fit that ends poorly is started
        again from a fit of each set alone.
    sigma : float or list, optional
        One standard deviation, or each set's `sigma` as `fit` takes it.
    bounds : dict, (lb, ub) or Bounds, optional
        ``{name: (low, high)}``, where either side may have a value for each set; or bounds on the
        model's parameters by place.
    jac : callable, list or str, optional
        The Jacobian of each model in its own parameters, or a difference scheme.
    shared : str or sequence of str, optional
        The parameters that have one value in all the sets whose model names them.
    constraints : NonlinearConstraint, LinearConstraint, dict or a list of them, optional
        On all the parameters, as one array in the order of the result's ``names``. In it,
        ``p["height"]`` holds every set's height.
    fixed, priors : dict, optional
        ``{name: value}`` and ``{name: (mean, sigma)}``. Each number may be one for each set.
    absolute_sigma, check_finite, method, nan_policy, names, loss, f_scale, **kwargs
        As for `fit`. Unless `absolute_sigma` is set, one scale of the noise is estimated for all.

    Returns
    -------
    OptimizeResult
        As from `fit`. ``params`` has an array for each parameter that is not in ``shared``.
        ``predict`` and ``band`` take the number of a ``data_set``. ``fun`` holds the sets'
        residuals in turn; ``set_sizes`` counts each one's, and ``set_costs`` is its part of
        ``cost``.

    Examples
    --------
    Two lines with one slope:

    >>> from lmec_scipy import fit_global
    >>> def line(x, slope, level):
    ...     return slope * x + level
    >>> xs, ys = [[0, 1, 2], [0, 2]], [[1.0, 3.1, 4.9], [5.0, 9.1]]
    >>> result = fit_global(line, xs, ys, shared="slope")
    >>> result.names
    ('slope', 'level[0]', 'level[1]')
    >>> round(result.params["slope"], 3), result.params["level"].round(3)
    (2.0, array([1.  , 5.05]))
    """
    for keyword, cure in REFUSED.items():
        if kwargs.pop(keyword, None) is not None:
            raise TypeError(f"`fit_global` takes no `{keyword}`: {cure}.")
    kwargs.pop("full_output", None)  # The result holds all of it.
    sets = _sets(xs, ys, sigma, check_finite, nan_policy)
    models = _for_each(model, "model", len(sets), not isinstance(model, list | tuple))
    jacs = _for_each(jac, "jac", len(sets), not isinstance(jac, list | tuple))
    if len({callable(each) for each, _ in jacs}) > 1:
        raise ValueError("`jac` must have a function for every set, or for none.")
    settings = model_settings(jacs[0][0], method, kwargs)
    shared = [shared] if isinstance(shared, str) else list(shared or ())

    each = parse_each(models, shared, p0, bounds, names, fixed, priors)
    parameters, places = joined(each, shared)
    noise = parse_noise(loss, f_scale, absolute_sigma, sets, of_means=True)
    how = bool(kwargs.get("col_deriv")), kwargs.get("derivatives"), noise.of_means
    members = [
        Member(Misfit(function, label, sets[k], each[k], jacs[k][0], *how), each[k], places[k])
        for k, (function, label) in enumerate(models)
    ]
    block = DataSets(members, parameters.start.size)
    # The pattern must at least halve the calls of a Jacobian to repay the sparse bookkeeping.
    if block.jacobian is None and 2 * max(map(len, places)) < parameters.start.size:
        settings = settings.with_options(jac_sparsity=block.pattern())
    description = describe(parameters, [block], noise, constraints, settings)
    more = {"fields": {"shared": tuple(shared)}, "fitted": (block, noise)}
    return solved_with_priors(description, GlobalResult, **more)


def _sets(
    xs: Any, ys: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> list[Data]:
    if not (_is_list(ys) and len(ys) and all(map(np.iterable, ys))):
        raise ValueError(
            "`ys` must be a list with the observations of each data set, or an array with a row "
            "for each. For one set, use `fit`."
        )
    one_x = not (_is_list(xs) and any(map(np.iterable, xs)))
    each = (
        _for_each(xs, "xs", len(ys), one_x),
        _for_each(ys, "ys", len(ys), False),
        _for_each(sigma, "sigma", len(ys), not np.iterable(sigma)),
    )
    sets = []
    for k, ((x, x_label), (y, y_label), (deviation, _)) in enumerate(zip(*each, strict=True)):
        labels = x_label, y_label
        try:
            sets.append(Data(x, y, deviation, check_finite, nan_policy, labels, any_shape=True))
        except ValueError as error:
            raise ValueError(f"In data set {k}: {error}") from None
    return sets


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)


def _for_each(given: Any, name: str, count: int, one: bool) -> list[tuple[Any, str]]:
    """Each set's part of an argument, and what an error calls that. It may be `one` for all."""
    if one:
        return [(given, f"`{name}`")] * count
    if len(given) != count:
        raise ValueError(f"`{name}` has {len(given)} entries; give one for each of {count} sets.")
    return [(each, f"`{name}[{k}]`") for k, each in enumerate(given)]
