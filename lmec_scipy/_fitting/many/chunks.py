"""Fits a chunk of the sets: together in the kernel, and then alone any that it could not finish."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._inference.covariance import Covariance
from ..._linalg.matrices import Array
from ..._model.batch import Batch, Plan, Sets
from ..._model.blocks import Misfit
from ..._model.data import Data
from ..._model.description import Description
from ..._model.losses import Softened
from ..._model.noise import Outliers
from ..._model.solve import CODES
from ..._model.starts import solve_best
from ..._results.outcome import linearisation_of
from ..._results.priors import MOST_ROUNDS, SETTLED, with_weighted_priors
from .inputs import Chunk

#: The endings of a set, besides those of a single fit.
NO_DATA, NOT_REACHED, UNDEFINED = -1, -2, -6


class Fits(NamedTuple):
    """A row for each set."""

    x: Array
    cost: Array
    status: Array
    covariance: Array
    freedom: Array


def no_fits(count: int, size: int, status: int) -> Fits:
    x, cost, covariance = (np.full((count, *[size] * axes), np.nan) for axes in (1, 0, 2))
    return Fits(x, cost, np.full(count, status, np.int8), covariance, np.zeros(count, np.int32))


@dataclass(frozen=True)
class Job:
    """What all the sets share. Workers can unpickle it."""

    #: Its block has the x of every set, and its noise is of their kind.
    typical: Description
    plan: Plan | None
    #: These make the noise of one set from its data, and its block.
    noise_of: Callable[[list[Data]], Any]
    block_of: Callable[[Data], Misfit]
    omit: bool

    def __call__(self, chunk: Chunk) -> Fits:
        fits = no_fits(len(chunk.y), chunk.starts.shape[1], NO_DATA)
        # A wild trial overflows now and then, and each status says what matters.
        with np.errstate(all="ignore"):
            sets, usable = self._read(chunk)
            left = np.flatnonzero(usable)
            if self.plan is not None and left.size:
                left = self._fit_together(self.plan, sets, left, fits)
            for k in left.tolist():
                self._fit_alone(chunk, k, fits)
        return fits

    def mean_set(self, chunk: Chunk) -> Chunk | None:
        """The mean of a chunk's usable sets, as a chunk of one; None if there are none."""
        sets, usable = self._read(chunk)
        if not usable.any():
            return None
        seen = np.ones(sets.y.shape) if sets.weights is None else sets.weights > 0
        mean = (sets.y * seen)[usable].sum(axis=0) / seen[usable].sum(axis=0)
        mean = mean.view(complex) if chunk.y.dtype.kind == "c" else mean
        sigma = None if chunk.sigma is None else np.ones((1, mean.size))
        return Chunk(chunk.starts[usable][:1], mean[None], sigma)

    def description(self, chunk: Chunk, k: int) -> Description:
        """Of one set alone. Its gaps leave x whole, as they do in the batch."""
        x, start = self.typical.blocks[0].data.x, chunk.starts[k]  # type: ignore[attr-defined]
        sigma, policy = (
            None if chunk.sigma is None else chunk.sigma[k],
            "omit" if self.omit else None,
        )
        data = Data(
            x, chunk.y[k], sigma, None, policy, ("`x`", "`y`"), any_shape=True, whole_x=True
        )
        lower, upper = self.typical.parameters.lower, self.typical.parameters.upper
        lower, upper = (np.where(lower == upper, start, each) for each in (lower, upper))
        alone = replace(self.typical, blocks=(self.block_of(data),), noise=self.noise_of([data]))
        parameters = replace(alone.parameters, start=start, lower=lower, upper=upper)
        if parameters.defaults is not None:  # No start was given, so others may be tried.
            defaults = np.where(lower == upper, start, parameters.defaults)
            parameters = replace(parameters, defaults=defaults)
        return replace(alone, parameters=parameters)

    def _read(self, chunk: Chunk) -> tuple[Sets, Array]:
        """With a weight of zero in each gap; and which sets can be fitted."""
        is_complex = chunk.y.dtype.kind == "c"
        y = np.ma.filled(chunk.y.astype(complex if is_complex else float, order="C"), np.nan)
        weights = None if chunk.sigma is None else 1 / abs(chunk.sigma.astype(float))
        usable = np.isfinite(chunk.starts).all(axis=1)
        if self.omit and (gaps := np.isnan(y if weights is None else y + weights)).any():
            y[gaps], weights = 0.0, np.where(gaps, 0.0, 1.0 if weights is None else weights)
        usable &= np.isfinite(y).all(axis=1)
        if weights is not None:
            usable &= np.isfinite(weights).all(axis=1) & weights.any(axis=1)
            weights = weights.repeat(2, axis=1) if is_complex else weights
        if self.typical.noise.of_means:
            usable &= (y >= 0).all(axis=1)
        prior_weights = np.ones(len(y)) if self.typical.priors else None
        return Sets(chunk.starts, y.view(float), weights, prior_weights), usable

    def _fit_together(self, plan: Plan, sets: Sets, chosen: Array, fits: Fits) -> Array:
        """Returns the chosen sets that are left unsolved."""
        noise, priors, pending = self.typical.noise, self.typical.priors, chosen
        # Priors beside unknown noise are weighted by its estimate, as in `with_weighted_priors`.
        for _ in range(MOST_ROUNDS):
            these = sets if pending.size == len(sets.y) else sets.chosen(pending)
            batch = Batch(plan, these)
            batch.solve()
            if (model := plan.model.checked(batch.x[batch.solved].T)) is not plan.model:
                fits.status[chosen] = NO_DATA
                return self._fit_together(replace(plan, model=model), sets, chosen, fits)
            seen = these.y.shape[1] if these.weights is None else (these.weights > 0).sum(axis=1)
            freedom, squares = seen + priors - batch.rank, 2 * batch.cost
            if noise.loss is not None:
                squares = self._reweigh(batch, these)
            variance = np.ones(pending.size) if noise.absolute else squares / freedom
            solved = batch.solved & (noise.absolute | (freedom > 0))
            solved &= np.isfinite(batch.inverse).all(axis=(0, 1))
            again = np.zeros(pending.size, bool)
            if sets.prior_weights is not None and not noise.absolute:
                sigma = np.sqrt(variance)
                again = solved & (abs(sigma - these.prior_weights) > SETTLED * sigma)
                sets.prior_weights[pending] = sigma
            done, free = np.flatnonzero(solved & ~again), batch.free
            rows, inverse = pending[done], (batch.inverse * variance).T[done]
            fits.x[rows], fits.cost[rows], fits.status[rows] = batch.x[done], batch.cost[done], 1
            fits.freedom[rows], fits.covariance[rows] = freedom[done], 0.0
            fits.covariance[np.ix_(rows, free, free)] = 0.5 * (inverse + inverse.swapaxes(1, 2))
            if not (pending := pending[again]).size:
                break
        return chosen[fits.status[chosen] != 1]

    def _reweigh(self, batch: Batch, sets: Sets) -> Array:
        """Give the batch the noise's own weights for the error bars, and return the squares."""
        noise, softened, count = self.typical.noise, batch.softened(), self.typical.priors
        weights, squares = softened.weight, 2 * batch.cost
        if isinstance(noise, Outliers):
            for k in np.flatnonzero(batch.solved):
                blank = None if sets.weights is None else np.flatnonzero(sets.weights[k] == 0)
                one = Softened(*(each[k] for each in vars(softened).values()))
                weights[k], half = replace(noise, blank=blank).information(
                    one, 0, 0, batch.free.size
                )
                squares[k] = 2 * half
            if count:
                priors: Any = self.typical.parameters.priors
                squares += (priors(batch.x) ** 2).sum(axis=1) * sets.prior_weights**2  # type: ignore[operator]
        batch.reweigh(weights)
        return squares

    def _fit_alone(self, chunk: Chunk, k: int, fits: Fits) -> None:
        try:
            description = with_weighted_priors(self.description(chunk, k))
            solution = solve_best(description)
            x = solution.x
            if solution.success:
                covariance = Covariance(linearisation_of(solution), x)
                every, absolute = np.arange(x.size), description.noise.absolute
                fits.covariance[k] = covariance.block(every, absolute, diagonal=False)[0]
                fits.freedom[k] = covariance.degrees_of_freedom
        except Exception:  # One set must not end the others. `at` raises it again.
            fits.status[k] = UNDEFINED
        else:
            fits.x[k], fits.cost[k], fits.status[k] = (
                x,
                solution.cost,
                CODES[solution.outcome.status],
            )
