"""Many fits of one model in the kernel, each with its own data or its own start.

The kernel's algebra runs on all the sets at once. The model runs on a block of them at a time, so
that its values stay in the processor's cache. Inequalities are left out of the steps: an answer
that meets them anyway is a solution, and any other is left to the general loop.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._derivatives.jax_models import JaxModel, JaxRows
from .._linalg.matrices import EPS, Array
from .._problem.arrays import precision_of
from .._run.single import MOST_VARIABLES
from .._solver.kernel.algebra import Many
from .._solver.kernel.loop import Exit, iterate
from .._solver.kernel.model import Model, Point, first_sizes, forward_steps, has_room
from .._solver.kernel.step import covariance
from .._solver.kernel.verdict import goal_of
from .blocks import Misfit
from .description import Description
from .losses import Deviance, Loss, Softened
from .rules import Rules, moved, rules_of
from .stacked import OfParameters, Stacked

#: The model's values in one call: 192 kB, so that a few such arrays fit in a core's own cache.
BLOCK = 24_000


@dataclass(frozen=True)
class Plan:
    """What all the sets share. The description's one block has the data of a typical set."""

    description: Description
    model: Stacked
    #: From parameters of shape (n, K) to (K, m, n); None for differences.
    jacobians: Callable[[Array], Array] | None
    rules: Rules | None


class Sets(NamedTuple):
    """A row for each set. Complex data are pairs of reals."""

    #: All the parameters, with the values of those that are fixed.
    starts: Array
    y: Array
    #: 1 / sigma, and zero in a gap; None if all are 1.
    weights: Array | None = None
    #: The factor on the residuals of the priors.
    prior_weights: Array | None = None

    def chosen(self, rows: Any) -> Sets:
        return Sets(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]


def plan_of(description: Description) -> Plan | None:
    """None for a fit that the kernel cannot take as a batch."""
    parameters, settings, loss = (
        description.parameters,
        description.settings,
        description.noise.loss,
    )
    options, block = settings.options, description.blocks[0]
    if len(description.blocks) > 1 or not isinstance(block, Misfit):
        return None
    start, lower, upper, data = parameters.start, parameters.lower, parameters.upper, block.data
    free = lower < upper
    chosen = options.diff_scheme, options.finite_diff_rel_step, options.eps, options.jac_sparsity
    plain = settings.scheme == "2-point" and all(each is None for each in chosen)
    small = 0 < free.sum() <= MOST_VARIABLES and has_room(start[free], (lower[free], upper[free]))
    if not (plain and small and options.suit_kernel and len(data.shape) == 1 and data.kept is None):
        return None
    if (isinstance(loss, Loss) and not loss.elementwise) or getattr(data.sigma, "ndim", 1) == 2:
        return None
    call = OfParameters(block.model, data.x)
    if precision_of(np.real(call(start.copy()))) > EPS:
        return None
    rules = rules_of(description.constraints, parameters)
    if rules is not None and np.count_nonzero(rules.lower == rules.upper) >= free.sum():
        return None
    dtype, jacobians = complex if data.is_complex else float, None
    if isinstance(block.model, JaxModel):
        rows = _Traced(OfParameters(block.model.__wrapped__, data.x), start.size)
        return Plan(
            description, Stacked(call, rows.values, data.shape, dtype, True), rows.jacobians, rules
        )
    model = Stacked(call, call, data.shape, dtype).probed(start, lower, upper)
    # Differences of all the sets at once cost less than a call of `jac` for each.
    if block.model_jac is not None and model.many is None:
        shape = *data.shape, start.size
        jacobians = Stacked(OfParameters(block.model_jac, data.x), None, shape, dtype)
    return Plan(description, model, jacobians, rules)


def solve_batch(description: Description, starts: Array) -> tuple[Array, Array, Array] | None:
    """One fit from each row of `starts`: the last points, their costs, and which are solutions.

    None if the model does not take many sets in one call, or the fit is not one for the kernel.
    """
    with np.errstate(all="ignore"):
        if (plan := plan_of(description)) is None or plan.model.many is None:
            return None
        # The description's own start may lie on a plateau, where any two calls agree.
        if plan.model.checked(starts.T).many is None:
            return None
        data, priors = description.blocks[0].data, description.parameters.priors  # type: ignore[attr-defined]
        shape = len(starts), data.y.size
        weights = None if data.sigma is None else np.broadcast_to(1 / abs(data.sigma), shape)
        prior_weights = None if priors is None else np.full(len(starts), priors.weight)
        batch = Batch(plan, Sets(starts, np.broadcast_to(data.y, shape), weights, prior_weights))
        batch.solve()
    return batch.x, batch.cost, batch.solved


class Batch:
    """Implements the kernel's `Problems`. `solve` fills in the public arrays."""

    #: A set that leaves costs as much as hundreds of passes here.
    patience = np.inf

    def __init__(self, plan: Plan, sets: Sets) -> None:
        parameters, rules = plan.description.parameters, plan.rules
        self._plan, self._sets, self._priors = plan, sets, parameters.priors
        self._loss = plan.description.noise.loss
        self.free = free = np.flatnonzero(parameters.lower < parameters.upper)
        self.algebra, count = Many(free.size), len(sets.y)
        bounds = np.array([parameters.lower, parameters.upper])[:, free, None]
        self.bounds = bounds if np.isfinite(bounds).any() else None
        self._equal = None if rules is None else np.flatnonzero(rules.lower == rules.upper)
        self._constrained = self._equal is not None and self._equal.size > 0
        #: All the parameters. For a set that is not solved, they are its last iterate.
        self.x, self.cost = sets.starts.copy(), np.full(count, np.inf)
        self.solved = np.zeros(count, bool)
        #: Of the free parameters: (J_FᵀJ_F)⁻¹ on the active constraints, and the bounds held.
        self.inverse = np.zeros((free.size, free.size, count))
        self.sides = np.zeros((free.size, count))
        # The sets that are still in the kernel, and what the last trial gave for those.
        self._live, self._passes = np.arange(count), 0
        self._predicted, self._residuals, self._slopes = np.empty((3, *sets.y.shape))
        self._sizes = np.ones((free.size, count))
        self._violation: Any = None

    @property
    def rank(self) -> Array:
        rows = 0 if self._equal is None else self._equal.size
        return self.free.size - rows - np.count_nonzero(self.sides, axis=0)

    def solve(self) -> None:
        plan, rules = self._plan, self._plan.rules
        differenced = plan.jacobians is None or (self._constrained and not rules.linear)  # type: ignore[union-attr]
        goal = goal_of(plan.description.settings.options.tolerances, differenced)
        self.evaluate(x := self.x.T[self.free])
        iterate(self, self._differentiated(self._live, first_sizes(x, self.bounds)), goal)
        if rules is not None and (inequality := rules.lower < rules.upper).any():
            values = rules(self.x.T).T
            self.solved &= ((rules.lower <= values) & (values <= rules.upper))[:, inequality].all(1)
        if isinstance(self._loss, Deviance):
            self.cost -= 0.5 * np.count_nonzero(self._empty_bins(), axis=1)

    def softened(self) -> Softened:
        """What the loss makes of the residuals at `x`."""
        every = slice(None)
        return self._soften(self._weighted(self._predict(self.x.T), every), every)

    def reweigh(self, weights: Array) -> None:
        """Make `inverse` that of J_FᵀW²J_F at `x`, for these weights W on the plain residuals."""
        self._live = np.arange(len(self.x))
        self.evaluate(self.x.T[self.free])
        self._slopes = weights
        model = Model(self.algebra, self._differentiated(self._live, self._sizes), self._sizes)
        self.inverse = covariance(self.algebra, model, self.sides)

    def proposed(self, model: Model, *_: Any) -> bool:
        settings = self._plan.description.settings
        self._sizes[:, self._live] = model.point.sizes
        self._passes += 1
        calls = (self._passes + 1) * (1 + self.free.size * (self._plan.jacobians is None))
        options = settings.options
        return (
            self._passes <= min(options.maxiter, settings.max_nfev - 1) and calls <= options.maxfev
        )

    def evaluate(self, x: Array) -> tuple[Any, Any]:
        count, squares = self._live.size, np.empty(self._live.size)
        self._parameters = parameters = self._sets.starts.T.take(self._live, 1)
        parameters[self.free] = x
        # Sets that share their start need the model only once there.
        self._alike = not self._passes and bool((parameters == parameters[:, :1]).all())
        for block in self._blocks(count):
            live = block if count == len(self.x) else self._live[block]
            predicted = self._predict(parameters[:, slice(0, 1) if self._alike else block])
            self._predicted[block] = predicted
            residuals = self._weighted(self._predicted[block], live, self._residuals[block])
            if self._loss:
                softened = self._soften(residuals, live)
                self._residuals[block] = residuals = softened.residuals
                self._slopes[block] = softened.slope
            squares[block] = np.einsum("km,km->k", residuals, residuals)
        if self._priors is not None:
            squares += (self._prior_terms(parameters, self._live)[0] ** 2).sum(axis=0)
        self._cost, self._violation = 0.5 * squares, None
        if self._constrained:
            rules: Any = self._plan.rules
            self._violation = (rules(parameters) - rules.lower[:, None])[self._equal]
        return self._cost, self._violation

    def advance(self, point: Point, trial: Any, accepted: Array, sizes: Array) -> Point:
        chosen = np.flatnonzero(accepted)
        fields: list[Any] = []
        for old, new in zip(
            point, self._differentiated(chosen, sizes.take(chosen, 1)), strict=True
        ):
            if old is not None:
                old = old.copy()
                old[..., chosen] = new
            fields.append(old)
        return Point(*fields)

    def leave(self, exit: Exit) -> None:
        leaving = np.flatnonzero(np.broadcast_to(exit.leaving, self._live.shape))
        sets = self._live[leaving]
        self.x[sets[:, None], self.free], self.cost[sets] = exit.x[:, leaving].T, exit.cost[leaving]
        if np.any(exit.solved):
            self.solved[sets], sides = exit.solved[leaving], exit.verdict.step.sides
            self.inverse[..., sets] = exit.verdict.covariance[..., leaving]
            self.sides[:, sets] = 0.0 if sides is None else sides[:, leaving]

    def keep(self, going: Array) -> None:
        self._live = self._live[going]

    def _differentiated(self, chosen: Array, sizes: Array) -> Point:
        """At the last trial, for these places among the sets that are live."""
        parameters, free, n = self._parameters.take(chosen, 1), self.free, self.free.size
        x, given, weights = parameters[free], self._plan.jacobians, self._sets.weights
        steps = forward_steps(x, sizes, self.bounds)
        probes = [moved(parameters, j, step) for j, step in zip(free, steps, strict=True)]
        products = np.empty((chosen.size, n, n + 1))
        for block in self._blocks(chosen.size):
            places, at = chosen[block], slice(0, 1) if self._alike else block
            # The Jacobian's columns, times their steps, and then the residuals.
            table = np.empty((n + 1, places.size, self._predicted.shape[1]))
            if given is None:
                base = self._predicted[places]
                for j in range(n):
                    np.subtract(self._predict(probes[j][:, at]), base, out=table[j])
            else:
                table[:n] = _real(np.moveaxis(given(parameters[:, at]), 2, 0)[free])
            if weights is not None:
                table[:n] *= weights[self._live[places]]
            if self._loss:
                table[:n] *= self._slopes[places]
            self._residuals.take(places, 0, table[n], mode="clip")  # Unbuffered, in this mode.
            np.matmul(table[:n].transpose(1, 0, 2), table.transpose(1, 2, 0), out=products[block])
        products = products.transpose(1, 2, 0).copy()
        hessian, gradient = products[:, :n], products[:, n]
        if given is None:
            hessian, gradient = hessian / (steps * steps[:, None]), gradient / steps
        if self._priors is not None:
            residuals, slopes = self._prior_terms(parameters, self._live[chosen])
            with_priors = np.searchsorted(free, self._priors.indices)
            hessian[with_priors, with_priors] += slopes**2
            gradient[with_priors] += slopes * residuals
        violation = rows = None
        if self._constrained:
            violation = self._violation[:, chosen]
            rows = self._plan.rules.jacobian(parameters, free, steps)[self._equal]  # type: ignore[union-attr]
        return Point(x, self._cost[chosen], violation, gradient, hessian, rows, sizes)

    def _blocks(self, count: int) -> Iterator[slice]:
        size = max(BLOCK // self._sets.y.shape[1], 1)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def _predict(self, parameters: Array) -> Array:
        return _real(self._plan.model(parameters))

    def _weighted(self, predicted: Array, sets: Any, out: Array | None = None) -> Array:
        """The residuals. The deviance takes the means themselves."""
        if isinstance(self._loss, Deviance):
            return predicted
        residuals = np.subtract(predicted, self._sets.y[sets], out=out)
        if self._sets.weights is not None:
            residuals *= self._sets.weights[sets]
        return residuals

    def _soften(self, residuals: Array, sets: Any) -> Softened:
        if not isinstance(self._loss, Deviance):
            return self._loss(residuals)  # type: ignore[misc]
        softened = Deviance(self._sets.y[sets], of_means=True)(residuals)
        if self._sets.weights is None:
            return softened
        seen = self._sets.weights[sets] > 0
        return Softened(*(np.where(seen, each, 0.0) for each in vars(softened).values()))

    def _empty_bins(self) -> Array:
        _, y, weights, _ = self._sets
        return y == 0 if weights is None else (y == 0) & (weights > 0)

    def _prior_terms(self, parameters: Array, sets: Array) -> tuple[Array, Array]:
        """The residuals of the priors, and their slopes."""
        priors: Any = self._priors
        slopes = self._sets.prior_weights[sets] / priors.sigmas[:, None]  # type: ignore[index]
        return (parameters[priors.indices] - priors.means[:, None]) * slopes, slopes


def _real(values: Array) -> Array:
    return np.ascontiguousarray(values).view(float) if values.dtype.kind == "c" else values


class _Traced:
    """A model written with JAX. Each process that unpickles it compiles it anew."""

    def __init__(self, call: OfParameters, size: int) -> None:
        self._parts, self._rows = (call, size), JaxRows(call, "`model`", size)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Traced, self._parts

    def values(self, parameters: Array) -> Array:
        return self._rows.values(parameters.T)

    def jacobians(self, parameters: Array) -> Array:
        return self._rows.jacobians(parameters.T)
