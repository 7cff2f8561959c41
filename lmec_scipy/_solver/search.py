"""Look for a way down by values alone, where derivatives cannot vouch for a point.

The directions keep the active limits to first order. Along them the Lagrangian shows, to second
order, what the objective does on those limits. Lengths are in units of each variable's size.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from .._derivatives.protocol import Accuracy
from .._linalg.matrices import ROUNDINGS, Array, Norms, largest
from .acceptance import RHO_1
from .evidence import DEFAULT_TOLERANCE, Evidence
from .model import LEAST_DELTA, Model, Step
from .standard_form import Values
from .steps.safeguard import knows_inertia

#: Up to this many variables each is tried; beyond it, a few random directions.
SMALL, RANDOM_DIRECTIONS = 100, 3
#: A line is first tried at this length, then at up to RUNGS - 1 others, a factor RUNG apart.
FIRST_LENGTH, RUNG, RUNGS = 1e-3, 30.0, 3
#: The factor by which a move that went down is lengthened, or a long step shortened.
GROWTH = 4.0
#: Noise beyond this share of the cost is loud, if it exceeds the tolerance too.
LOUD = 1e-2
#: The most passes over the directions in one search.
SWEEPS = 5
#: Variables this close count as equal: forward differences break a tie by about the root of it.
TIE = 1e-6


class Search:
    """`lowest` is the best point seen, and stays None until one is lower by `worthwhile`."""

    def __init__(
        self, model: Model, evidence: Evidence, in_doubt: bool, may_evaluate: Callable[[], bool]
    ) -> None:
        self._may_evaluate, step = may_evaluate, evidence.step
        worthwhile = evidence.acceptable if in_doubt else evidence.worthwhile
        self._model, self._multipliers = model, model.in_user_units(step.multipliers)
        point, n = model.point, model.n
        cost_noise, row_noise = model.problem.noise(point)
        noise = cost_noise + np.sum(np.abs(self._multipliers) * row_noise)
        self._noise = noise + ROUNDINGS * abs(point.cost)
        self._worthwhile = noise + worthwhile
        self._loud = self._noise > max(LOUD * abs(point.cost), worthwhile)
        self._base: Values = point
        # A variable far from zero, such as a time stamp, may matter over a sliver of its size.
        self.sizes = np.fmin(model.typical, np.maximum(RUNG * evidence.lengths, 1.0))
        self.lowest: Values | None = None
        # A limit holds only if its multiplier would make it cost something to leave.
        multipliers = np.abs(np.concatenate([step.reduced_gradient, step.multipliers]))
        multipliers[:n] = np.abs(model.gradient + model.backend.transpose_times(step.multipliers))
        held = multipliers * model.scale.objective * FIRST_LENGTH > self._worthwhile
        held &= step.sides != 0 if step.sides is not None else False
        held[n:] |= model.problem.row_lower == model.problem.row_upper
        self._free, self._held_rows = ~held[:n], held[n:]
        # On a large problem, factors of the true Hessian say more than a few random directions.
        exact = model.problem.hessian_given and not model.problem.rows_to_learn.any()
        undamped = step.damping.tangential < DEFAULT_TOLERANCE and knows_inertia(model)
        firm = step.sides is None or not step.sides[~held].any()
        self._proved_convex = n > SMALL and exact and undamped and firm
        self._units = self.sizes / model.scale.variables
        self._factored = False
        self._sloped = (in_doubt and not evidence.nearly_stationary) or model.problem.differenced
        #: Whether every variable is tried. A few directions alone cannot overrule a slope.
        self.thorough = n <= SMALL
        #: Whether a budget or loud noise kept it from seeing, and whether a line's values made a V.
        self.cut_short = self._kinked = False

    def along_every_axis(self, undamped: Step | None, jumps: bool) -> Values | None:
        """Try the undamped step, the axes of the model's curvature, and the variables.

        Where the cost `jumps`, the first two are enough: a jump has no direction of its own.
        """
        if undamped is not None and self._backtrack(undamped):
            return self.lowest
        directions, gain = [self._projected(each) for each in self._directions(jumps)], np.inf
        for _ in range(SWEEPS):
            base = self._base
            for direction in directions:
                self._line(direction)
            if self._kinked and not jumps and self._base is base:
                self._along_kinks()
            # Along a kink no step does better, so go on while the sweeps converge.
            before, gain = gain, base.cost - self._base.cost
            if not 0 < gain < before:
                break
        return self.lowest

    def where_derivatives_are_blind(self, start: Array, hidden: Array | None) -> Values | None:
        """Probe across the start's symmetry, and along the variables that no function feels."""
        if not self._proved_convex:
            self._across_symmetry(start)
        if hidden is not None and hidden.any():
            chosen = np.flatnonzero(hidden & (Norms(self._model.point.jacobian).of_columns() == 0))
            for j in chosen if chosen.size <= SMALL else chosen[:RANDOM_DIRECTIONS]:
                if self.lowest is None:
                    self._line(np.eye(1, hidden.size, j)[0])
        return self.lowest

    def _across_symmetry(self, start: Array) -> None:
        """Look for negative curvature in the directions that a symmetric start never tried."""
        basis = self._asymmetric_basis(start)
        form, length = np.zeros((len(basis),) * 2), RUNG * FIRST_LENGTH
        for i, direction in enumerate(basis):
            form[i, i] = self._second_derivative(direction, length)
        for i, j in combinations(range(min(len(basis), RANDOM_DIRECTIONS + 1)), 2):
            both = self._second_derivative(basis[i] + basis[j], length)
            form[i, j] = form[j, i] = (both - form[i, i] - form[j, j]) / 2
        if basis and self.lowest is None:
            curvatures, axes = np.linalg.eigh(np.nan_to_num(form, posinf=0.0))
            if curvatures[0] * length**2 < -2 * self._worthwhile:
                self._second_derivative(axes[:, 0] @ basis, length)

    def _second_derivative(self, direction: Array, length: float) -> float:
        """Along a direction of no slope, on the side with room. A fall is followed at once."""
        if self.lowest is not None:
            return 0.0
        ahead, behind = self._room(direction), self._room(-direction)
        length = min(length, ahead) if ahead >= min(length, behind) else -min(length, behind)
        return 2 * self._rise(direction, length) / length**2 if length else np.nan

    def _asymmetric_basis(self, start: Array) -> list[Array]:
        """Directions that move a variable which never moved, or part two that never parted."""
        x, size, free = self._model.point.x, self.sizes, np.flatnonzero(self._free)
        # Among many variables, chance brings some pair that close.
        tie = (
            TIE
            if self._model.problem.differenced
            else max(TIE * min(SMALL / x.size, 1.0) ** 2, TIE**2)
        )
        still = free[(np.abs(x - start) <= tie * size)[free]]
        order = free[np.lexsort((np.abs(x[free]), np.abs(start[free])))]
        tied = np.abs(np.diff(np.abs(x[order]))) <= tie * size[order[1:]]
        tied &= np.diff(np.abs(start[order])) == 0
        first, second = order[:-1][tied], order[1:][tied]
        count = still.size + first.size
        if not count:
            return []
        rng = np.random.default_rng(0)
        # Each direction costs a solve, so a very large problem affords fewer.
        each = count <= np.clip(SMALL**3 // x.size, RANDOM_DIRECTIONS, SMALL)
        weights = np.eye(count) if each else rng.normal(size=(RANDOM_DIRECTIONS, count))
        basis: list[Array] = []
        for row in weights:
            direction, parting = np.zeros(x.size), row[still.size :]
            direction[still] = row[: still.size]
            direction[first] += parting * np.sign(x[first])
            direction[second] -= parting * np.sign(x[second])
            length, direction = largest(direction), self._projected(direction)
            for earlier in basis:
                direction -= earlier * (earlier.dot(direction) / earlier.dot(earlier))
            if largest(direction) > FIRST_LENGTH * length:
                basis.append(direction / largest(direction))
        return basis

    def _directions(self, jumps: bool) -> Iterator[Array]:
        model, n = self._model, self._model.n
        if n > SMALL:
            slope = model.gradient + model.backend.transpose_times(
                self._multipliers / model.scale.multipliers
            )
            yield slope * self._units * self._free
            yield from np.random.default_rng(0).normal(size=(RANDOM_DIRECTIONS, n)) * self._free
            return
        # A narrow valley, or a kink, runs along an axis of the curvature and across the variables.
        span = np.array([self._projected(axis) for axis in np.eye(n)[self._free]]).reshape(-1, n)
        _, sizes, basis = np.linalg.svd(span, full_matrices=False)
        if len(basis := basis[sizes > FIRST_LENGTH]) > 1:
            moves, rows = basis * self._units, np.zeros(self._held_rows.size)
            images = [model.backend.multiply(np.concatenate([move, rows]))[:n] for move in moves]
            yield from np.linalg.eigh(moves @ np.transpose(images))[1].T @ basis
            if jumps:
                return
        yield from np.eye(n)

    def _projected(self, direction: Array) -> Array:
        """The nearest direction that keeps the held rows, and moves no other held variable."""
        backend, n = self._model.backend, self._model.n
        if not self._held_rows.any():
            return direction.copy()
        if not self._factored:
            diagonal = np.concatenate(
                [self._units**-2, np.full(self._held_rows.size, -LEAST_DELTA)]
            )
            keep = np.concatenate([self._free, self._held_rows])
            if not backend.factor(diagonal, keep, curved=False):
                return 0.0 * direction
            self._factored = True
        change = np.concatenate([np.zeros(n), backend.jacobian_times(direction * self._units)])
        return direction - backend.solve(change, DEFAULT_TOLERANCE**0.5)[:n] / self._units

    def _backtrack(self, step: Step) -> bool:
        """Shorten a step until it goes down, and say whether that bore its prediction out."""
        direction = step.move / self._units
        predicted = step.predicted_lagrangian * self._model.scale.objective
        share = min(1.0, self._room(direction), RUNG / (largest(direction) or 1.0))
        for _ in range(2 * RUNGS):
            if self.lowest is None and share * predicted > self._worthwhile:
                if self._rise(direction, share) < -max(RHO_1 * share * predicted, self._worthwhile):
                    return True
                share /= GROWTH**2
        return False

    def _line(self, direction: Array) -> None:
        """Seek a length at which the values show a parabola, and try its vertex."""
        if not FIRST_LENGTH < largest(direction) < np.inf and self._model.n <= SMALL:
            return
        direction, length, base = direction / largest(direction), FIRST_LENGTH, self._base
        room, earlier = (self._room(direction), self._room(-direction)), np.inf
        for _ in range(RUNGS):
            rises = []
            for side, most in zip((1, -1), room, strict=True):
                if most >= length:
                    rises.append(self._rise(direction, side * length))
                if self._base is not base:
                    return
            if rises and max(rises) <= self._worthwhile and length == FIRST_LENGTH:
                return self._plateau(direction)
            if len(rises) == 2 and 0 < sum(rises) < np.inf:
                vertex = (rises[1] - rises[0]) / (2 * sum(rises))
                # Over a shorter length a parabola's rise falls by RUNG², and a V's by RUNG.
                self._kinked |= RUNG**1.5 * sum(rises) > earlier
                if 0.5 * sum(rises) * vertex**2 <= self._worthwhile and not (
                    self._sloped and earlier == np.inf
                ):
                    return
                earlier = sum(rises)
                self._rise(
                    direction, np.clip(vertex * length, -room[1] / 2, room[0] / 2), follow=False
                )
            if self._base is not base:
                return
            length /= RUNG

    def _along_kinks(self) -> None:
        """Go down the shortest convex combination of nearby gradients (Burke, Lewis and Overton).

        The gradients on the two sides of a kink differ across it, and agree along it.
        """
        model, base, problem = self._model, self._base, self._model.problem
        gradients: list[Array] = []
        direction = self._projected(np.random.default_rng(0).normal(size=model.n) * self._free)
        for _ in range(min(model.n, SWEEPS) + 2):
            if not (largest(direction) > 0 and self._may_evaluate()):
                return
            move = FIRST_LENGTH / RUNG * direction / largest(direction) * self.sizes
            values = problem.evaluate(np.clip(base.x + move, problem.lower, problem.upper))
            point = values.cost < np.inf and problem.differentiate(
                values, self.sizes, Accuracy.FORWARD
            )
            if not point:
                return
            gradient = (point.gradient + point.jacobian.T @ self._multipliers) * self.sizes
            gradients.append(self._projected(gradient * self._free))
            direction = -_shortest_combination(np.array(gradients))
            if len(gradients) > 1 and (
                length := min(FIRST_LENGTH, self._room(direction / (largest(direction) or 1.0)))
            ):
                line = direction / (largest(direction) or 1.0)
                if -self._worthwhile <= (rise := self._rise(line, length)) < -self._noise:
                    self._slope(line, length, rise)
            if self._base is not base:
                return

    def _plateau(self, direction: Array) -> None:
        """Seek the edge of a flat stretch on either side: a slope there may lead down."""
        base, leading = self._base, np.abs(direction).argmax()
        for line in direction, -direction:
            # Models change on a logarithmic scale towards a bound, or towards zero.
            to_zero = -base.x[leading] / (line[leading] * self.sizes[leading])
            end = min(self._room(line), to_zero if to_zero > FIRST_LENGTH else np.inf)
            shares = GROWTH ** -np.arange(1.0, 2 * RUNGS, 2)
            lengths = [
                RUNG * FIRST_LENGTH * min(end, 1.0),
                *(end * (1 - shares) if end < GROWTH else (1.0, min(GROWTH**2, end / 2))),
            ]
            flat, edge, last = 0.0, np.inf, 0.0
            for _ in range(3 * RUNGS if end > 0 else 0):
                if edge == np.inf and not lengths:
                    break
                length = lengths.pop(0) if edge == np.inf else (flat + edge) / 2
                rise = self._rise(line, length, follow=False)
                if self._base is not base:
                    return
                if edge == np.inf and not lengths and rise < min(2 * last, -self._noise):
                    return self._slope(line, length, rise)
                last = rise
                flat, edge = (length, edge) if rise <= self._worthwhile else (flat, length)
                if edge <= RUNG * FIRST_LENGTH:
                    break  # It is a gentle bowl.
            # Loud noise that hides so long a stretch may hide a valley too.
            self.cut_short |= bool(flat > 0 and self._loud)

    def _slope(self, direction: Array, length: float, rise: float) -> None:
        """Follow a slope that is too gentle to count: the variable's unit may be far too small."""
        base = self._base
        while self._base is base and RUNG * length < self._room(direction):
            length, before = RUNG * length, rise
            if not (rise := self._rise(direction, length)) < 2 * before:
                return

    def _room(self, direction: Array) -> float:
        """How far the direction stays within the bounds and the rows that are not held."""
        model, (lower, upper) = self._model, self._model.problem.limits
        if not model.problem.limited:
            return np.inf
        move = direction * self.sizes
        change = np.concatenate([move, (model.point.jacobian @ move) * ~self._held_rows])
        here = np.concatenate([self._base.x, self._base.rows])
        gaps = np.maximum(np.where(change > 0, upper - here, here - lower), 0.0)
        size = np.concatenate([self.sizes, model.scale.rows])
        moving = np.abs(change) > DEFAULT_TOLERANCE * size * largest(direction)
        return np.min(gaps[moving] / np.abs(change[moving]), initial=np.inf)

    def _rise(self, direction: Array, length: float, follow: bool = True) -> float:
        """The Lagrangian's rise over a move. A worthwhile fall is taken, and followed further."""
        model, base, problem = self._model, self._base, self._model.problem
        if not self._may_evaluate():
            self.cut_short = True
            return np.inf
        x = np.clip(base.x + length * direction * self.sizes, problem.lower, problem.upper)
        trial = problem.evaluate(x)
        # The edge of a function's domain is a constraint of unknown shape, and may hide a way down.
        self.thorough &= trial.cost < np.inf or abs(length) > FIRST_LENGTH or not follow
        rise = trial.cost - base.cost + self._multipliers.dot(trial.rows - base.rows)
        # The multipliers allow for a violation only while it is of second order.
        if not model.size_of(trial.violation) <= model.infeasibility + RUNG * FIRST_LENGTH:
            return np.inf
        if rise < -self._worthwhile:
            self._base = self.lowest = trial
            further = GROWTH * abs(length)
            if follow and further * largest(direction) < RUNG**RUNGS:
                further = min(further, self._room(np.sign(length) * direction) / 2)
                if further > abs(length):
                    self._rise(direction, np.copysign(further, length))
        return rise if rise == rise else np.inf

    def contradicts_derivatives(self, step: Step) -> bool:
        """Whether a long way down is steeply uphill by derivatives that the user gave."""
        model, move = self._model, self._base.x - self._model.point.x
        rise = step.reduced_gradient.dot(move / model.scale.variables) * model.scale.objective
        steep = GROWTH * rise > model.point.cost - self._base.cost
        return bool(steep and self.moved > RUNG * FIRST_LENGTH and not model.problem.differenced)

    @property
    def moved(self) -> float:
        return largest((self._base.x - self._model.point.x) / self.sizes)


def _shortest_combination(vectors: Array) -> Array:
    """The point of their convex hull nearest to zero, by dropping those of negative weight."""
    while True:
        spans = vectors[1:] - vectors[0]
        weights = np.linalg.lstsq(spans.T, -vectors[0], rcond=FIRST_LENGTH)[0]
        shares = np.concatenate([[1 - weights.sum()], weights])
        if shares.min() >= 0:
            return shares @ vectors
        vectors = np.delete(vectors, shares.argmin(), axis=0)
