"""`fit_many`: one model fitted to every pixel, voxel or spectrum."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import ceil, prod
from time import monotonic
from typing import Any

import numpy as np

from ..._linalg.matrices import Array
from ..._model.batch import plan_of
from ..._model.blocks import Misfit
from ..._model.data import Data, check_policy
from ..._model.description import describe
from ..._model.noise import parse_noise
from ..._model.parameters import UNBOUNDED
from ..._model.predictors import numbers_in, read_predictors
from ..._model.quantities import unit_of
from ..._model.settings import model_settings
from ..._model.starts import solve_best
from ..._problem.arrays import GAPS
from ..._problem.calls import checked_matrix
from ..._results.model_result import ModelResult
from ..._results.observed import Observed
from ..._results.priors import solved_with_priors
from ..._run.options import parse_options
from ..._run.workers import mapper
from .chunks import NOT_REACHED, Fits, Job, no_fits
from .inputs import Inputs, stacked_data, stacked_parameters
from .result import ManyResult

#: The most sets in a chunk, and the most observations. Each pass of the kernel has a fixed cost
#: that a few thousand sets make negligible, and holds a few arrays of the chunk's size.
MOST_SETS, MOST_OBSERVATIONS = 4096, 2**19
#: The fewest chunks with workers or a bar, and the most that are sent to a map at once.
LEAST_CHUNKS, MOST_SENT = 32, 256
#: These speak of one run.
REFUSED = "callback", "verbose", "disp", "warm_start", "check_conditions", "x_sigma", "full_output"
#: With no `p0`, the mean of this many sets is fitted, and the start is this share off its answer.
SAMPLED, OFFSET = 256, 1e-4
#: The characters in the bar.
BAR = 30


def fit_many(
    model: Callable[..., Any],
    x: Any,
    y: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    axis: int = -1,
    workers: Any = 1,
    progress: bool = False,
    *,
    bounds: Any = UNBOUNDED,
    constraints: Any = (),
    fixed: Any = None,
    priors: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    nan_policy: str | None = None,
    check_finite: bool = False,
    names: Any = None,
    jac: Any = None,
    method: Any = None,
    **kwargs: Any,
) -> ManyResult:
    """Fit one model to each of many data sets, and return a map of each parameter.

    The sets are solved thousands at a time. One that fails raises nothing and spoils no other.

    Parameters
    ----------
    model : callable
        ``model(x, *parameters)``, as for `fit`. It is called with a column of values for each
        parameter if that gives every set its own answer, and otherwise set by set.
    x : array_like or object
        The predictor, which all the sets share.
    y : array_like
        The data. Each set lies along `axis`, and the other axes are the batch. An array is read a
        chunk at a time, and never copied whole.
    p0 : array_like or dict, optional
        One start for all the sets, or one for each: an array with the batch's shape and a last axis
        over the parameters, or a dict whose values may have the batch's shape. A set's own start is
        moved inside the bounds. By default all start from a fit to the mean of the sets.
    sigma : float or array_like, optional
        The standard deviations: one, one for each observation, one for each set, or any array that
        broadcasts to the shape of `y`.
    absolute_sigma : bool, optional
        Whether `sigma` is the true size of the errors. By default each set's own residuals give it.
    axis : int, optional
        The axis of `y` that runs along `x`.
    workers : int or map-like callable, optional
        Spreads the chunks over this many processes (-1 for all the cores), or through this map.
    progress : bool, optional
        Whether to show a bar on stderr.
    fixed : dict, optional
        ``{name: value}``. A value may have the batch's shape.
    nan_policy : {None, 'omit', 'raise'}, optional
        By default a set with a gap is not fitted. 'omit' drops its gaps, and 'raise' refuses `y`.
    check_finite : bool, optional
        Whether to refuse `y` if it has a gap or an infinity.
    bounds, constraints, priors, loss, f_scale, names, jac, method, **kwargs
        As for `fit`, and the same for every set. Budgets such as ``maxiter`` are for each set.

    Returns
    -------
    OptimizeResult
        ``x`` has the batch's shape plus an axis over the parameters. ``cost``, ``success``,
        ``status`` and each ``params[name]`` have the batch's shape. ``status`` is as for
        `least_squares`, with -1 for a set that has no usable data and -6 for one on which the
        model is undefined; those have NaN for ``x``. The methods ``standard_errors``,
        ``covariance`` and ``degrees_of_freedom`` give arrays over the batch, ``at(index)`` is one
        set's whole result, and ``print`` counts the endings.

    Raises
    ------
    KeyboardInterrupt
        Ctrl-C reaches the caller, with the sets that are done as the exception's ``result``.

    Examples
    --------
    >>> import numpy as np
    >>> from lmec_scipy import fit_many
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> t, rates = np.linspace(0, 4, 20), np.array([[0.5, 1.0], [1.5, 2.0]])
    >>> result = fit_many(decay, t, decay(t, 3, rates[..., None]), [2, 0.8])
    >>> result.params["rate"].round(6)
    array([[0.5, 1. ],
           [1.5, 2. ]])
    """
    for name in REFUSED:
        if (given := kwargs.pop(name, None)) is not None and not (np.isscalar(given) and not given):
            raise TypeError(f"`fit_many` takes no `{name}`; `fit` does, for one set at a time.")
    check_policy(nan_policy)
    workers = parse_options({"workers": workers}, stacklevel=2).workers
    settings = model_settings(jac, method, kwargs)
    unit, (y, sigma) = unit_of(y), stacked_data(y, sigma, axis)
    _check_values(y, nan_policy, check_finite)
    parameters, starts = stacked_parameters(model, y.shape[:-1], p0, bounds, names, fixed, priors)
    data, columns = _typical_data(x, y, sigma, nan_policy)
    noise_of = partial(parse_noise, loss, f_scale, absolute_sigma, of_means=True)
    noise = noise_of([data])
    how: Any = {
        "transposed": kwargs.get("col_deriv", False),
        "derivatives": kwargs.get("derivatives"),
    }
    block_of: Any = partial(
        Misfit, model, "`model`", parameters=parameters, jac=jac, of_means=noise.of_means, **how
    )
    typical = describe(parameters, [block := block_of(data)], noise, constraints, settings)
    with np.errstate(all="ignore"):
        _check_model(block, parameters.start, y.shape, axis, unit)
        plan = plan_of(typical) if settings.options.starts is None else None
        job = Job(typical, plan, noise_of, block_of, nan_policy == "omit")
    inputs = Inputs(starts, y, sigma, columns)
    if parameters.defaults is not None:
        inputs = _started_from_the_mean(job, inputs)
    fits = no_fits(prod(inputs.shape), parameters.start.size, NOT_REACHED)
    try:
        _fill(fits, job, inputs, workers, progress)
    except KeyboardInterrupt as stop:
        vars(stop).update(result=_result(fits, job, inputs))
        raise
    return _result(fits, job, inputs)


def _check_values(y: Array, nan_policy: str | None, check_finite: bool) -> None:
    if check_finite and (np.ma.is_masked(y) or not np.isfinite(y).all()):
        raise ValueError(f"`y` must not contain infs or {GAPS}, since `check_finite` is True.")
    if nan_policy == "raise" and (np.ma.is_masked(y) or np.isnan(y).any()):
        raise ValueError(f"`y` contains nan or other {GAPS}; `nan_policy='omit'` drops them.")


def _typical_data(x: Any, y: Array, sigma: Any, nan_policy: str | None) -> tuple[Data, Any]:
    """A set that stands for all of them; and the observations that are left by any gaps in x."""
    count, entries = y.shape[-1], numbers_in(read_predictors(x, "`x`", True)[0])
    gaps = entries is not None and nan_policy is not None and bool(np.isnan(entries).any())
    places = np.arange(count, dtype=complex if y.dtype.kind == "c" else float)
    unit, policy = None if sigma is None else 1.0, nan_policy if gaps else None
    data = Data(x, places, unit, None, policy, ("`x`", "`y`"), any_shape=True)
    return data, data.y[:: 1 + data.is_complex].astype(int) if gaps else slice(None)


def _check_model(block: Misfit, start: Array, shape: tuple[int, ...], axis: int, unit: Any) -> None:
    """The one call whose errors reach the caller. `shape` and `unit` are y's, with `axis` last."""
    data = block.data
    try:
        value = block.model(data.x, *start)
    except ValueError as error:
        raise ValueError(f"`model` raised at `p0`: {error}") from error
    if unit is not None and (own := unit_of(value)) is not None and own != unit:
        raise ValueError(f"`model` returns values in {own}, but `y` is in {unit}. Convert one.")
    if (found := np.shape(value)) not in (data.shape, (), (1,)):
        others = [size for size in shape[:-1] if (size,) == found]
        hint = (
            "Another axis of `y` has that length: name it by `axis`."
            if others
            else "Check `x` and `axis`."
        )
        raise ValueError(
            f"`model` returns shape {found} for this `x`, but `axis`={axis} of `y` has "
            f"{shape[-1]} observations. {hint}"
        )
    block(start)
    if block.jacobian is not None:
        checked_matrix(block.jacobian(start), (data.y.size, start.size), "The value of `jac`")


def _started_from_the_mean(job: Job, inputs: Inputs) -> Inputs:
    """With no `p0`, one search for a start serves all the sets."""
    total = prod(inputs.shape)
    with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError):
        if (mean := job.mean_set(inputs.chunk(0, total, ceil(total / SAMPLED)))) is not None:
            parameters, found = job.typical.parameters, solve_best(job.description(mean, 0)).x
            # A start that is already the answer could be a saddle, and has to be examined alone.
            found = np.clip(found * (1 + OFFSET), parameters.lower, parameters.upper)
            starts = np.where(parameters.lower < parameters.upper, found, inputs.starts)
            return replace(inputs, starts=starts)
    return inputs


def _fill(fits: Fits, job: Job, inputs: Inputs, workers: Any, progress: bool) -> None:
    total, began = len(fits.cost), monotonic()
    size = max(min(MOST_SETS, MOST_OBSERVATIONS // inputs.y.shape[-1]), 1)
    if progress or workers not in (None, 1):
        size = min(size, ceil(total / LEAST_CHUNKS))
    firsts = range(0, total, size)
    try:
        with mapper(workers) as spread:
            for first, part in zip(
                firsts, _mapped(spread, job, inputs, firsts, progress), strict=True
            ):
                for whole, rows in zip(fits, part, strict=True):
                    whole[first : first + size] = rows
                if progress:
                    _show(min(first + size, total), total, monotonic() - began)
    finally:
        if progress:
            print(file=sys.stderr)


def _mapped(spread: Any, job: Job, inputs: Inputs, firsts: range, progress: bool) -> Iterator[Fits]:
    """A map may take all its chunks before it gives an answer, so it gets them in rounds."""
    sent = 1 if spread is map else min(ceil(len(firsts) / 4), MOST_SENT) if progress else MOST_SENT
    for i in range(0, len(firsts), sent):
        yield from spread(job, [inputs.chunk(k, k + firsts.step) for k in firsts[i : i + sent]])


def _show(done: int, total: int, seconds: float) -> None:
    bar = ("#" * (BAR * done // total)).ljust(BAR, "-")
    time = f"{seconds:.0f} s" if done == total else f"{seconds * (total - done) / done:.0f} s left"
    print(f"\r[{bar}] {done:,} of {total:,} sets, {time:14}", end="", file=sys.stderr, flush=True)


def _result(fits: Fits, job: Job, inputs: Inputs) -> ManyResult:
    x, cost, status, covariance, freedom = (
        each.reshape((*inputs.shape, *each.shape[1:])) for each in fits
    )
    names = job.typical.parameters.names
    fields = {"x": x, "cost": cost, "success": status == 1, "status": status, "names": names}
    return ManyResult(fields, covariance, freedom, partial(_alone, job, inputs))


def _alone(job: Job, inputs: Inputs, number: int, answer: Array | None) -> ModelResult:
    chunk = inputs.chunk(number, number + 1)
    if not np.isfinite(chunk.starts).all():
        raise ValueError("`p0` or `fixed` is not finite for this set.")
    description = job.description(chunk, 0)
    description = description if answer is None else description.at(answer)
    block: Any = description.blocks[0]
    observed = Observed.of(block.model, block.data, description.noise)
    return solved_with_priors(description, ModelResult, observed=observed)
