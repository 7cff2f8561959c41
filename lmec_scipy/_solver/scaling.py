"""Sizes for the variables, the rows and the objective, so that the user's units do not matter.

They shape the steps. For residuals they make the Jacobian's columns equal (Moré, 1978). A row's
size is the norm of its gradient, and the objective's the larger of its slope and its curvature.
All are measured again as x moves, so a scale shrinks when its column does.

A variable's *typical* size is |x_j|, or its unit if that is more. The unit is how far it must move
to matter as much as the other terms of a function, and at most the user's own.
"""

from __future__ import annotations

from math import log

import numpy as np

from .._linalg.matrices import ROUNDINGS, Array, Norms, largest, norm
from .._linalg.protocol import Scale
from .standard_form import Point, Problem

#: The sizes are measured again after a move this long, or a change of the cost by this factor.
FAR, COST_CHANGE = 0.5, 100.0
#: They are replaced if any is off by this factor, which is also the most that a unit grows at once.
DRIFT = 3.0
#: A faint column makes its variable's size at most this many times the typical one.
MOST_STRETCH = 10.0
#: A row is at least this share of its violation, so that a vanishing gradient shows as one.
VIOLATION_SHARE = 0.2
#: A variable shrinks if a row is this many times more curved in it than usual; an objective, whose
#: minimum is made of curvature, if it is the square of this.
STIFF = 25.0
#: Among more variables than this, a stiff objective is a coupling and not a narrow variable.
FEW = 50
#: A secant shows the curvature at its end if the values bear out a parabola to this share...
PARABOLIC = 0.1
#: ...and it is longer than this, below which the change of a differenced slope is noise.
SHORTEST_SECANT = 1e-8


class UnitScaling:
    """The paper's: none."""

    def __init__(self, point: Point) -> None:
        self.scale = Scale(np.ones(point.x.size), np.ones(point.rows.size), 1.0)

    def typical(self, x: Array) -> Array:
        return np.maximum(np.abs(x), 1.0)

    def moved(self, old: Point, new: Point, length: float, difficult: bool) -> None:
        pass

    def restart(self, point: Point) -> None:
        pass


class AutomaticScaling:
    def __init__(self, problem: Problem, point: Point, given: Array | None = None) -> None:
        self._problem, self._given, self._width = problem, given, problem.upper - problem.lower
        self._unit = np.full(point.x.size, np.nan) if given is None else given
        self._least_terms = np.nan
        self.scale = Scale(np.ones(point.x.size), np.ones(point.rows.size), 1.0)
        self.restart(point)

    def typical(self, x: Array) -> Array:
        return np.minimum(np.maximum(self._unit, np.abs(x)), self._width)

    def restart(self, point: Point) -> None:
        self._curvature, self._ceiling = 0.0, np.full(point.x.size, np.inf)
        variables, rows = self._measure(point)
        self.scale = Scale(variables, rows, self._objective_size(point, variables))

    def moved(self, old: Point, new: Point, length: float, difficult: bool) -> None:
        """Follow an accepted step: a `difficult` one was composite, or came after a rejection."""
        scale, scalar = self.scale, new.residual_jacobian is None
        variables, rows, move = scale.variables, scale.rows, new.x - old.x
        if not scalar:  # A factor that shrinks by decades changes the other columns as much.
            same_sign = old.x * new.x > 0
            length = max(length, largest((move / np.maximum(abs(old.x), abs(new.x)))[same_sign]))
        self._travelled += max(length, largest(move / self._typical))
        costs = abs(new.cost), abs(self._cost)
        if far := self._travelled > FAR or max(costs) > COST_CHANGE * min(costs):
            self._ceiling *= 2.0  # Far from where they were set, the ceilings count for less.
        elif not (scalar or difficult):
            return
        span = norm(move / variables)
        if (span > SHORTEST_SECANT and self._lower_ceilings(old, new, span, difficult)) or far:
            fresh = self._measure(new)
            ratios = np.concatenate([fresh[0] / variables, fresh[1] / rows])
            if largest(np.log(ratios)) > log(DRIFT):
                self._curvature *= min(ratios[: move.size].min(), 1.0) ** 2
                (variables, rows), span = fresh, norm(move / fresh[0])
        if scalar and span > SHORTEST_SECANT:
            if is_parabolic(old, new):
                self._curvature = norm((new.gradient - old.gradient) * variables) / span
            elif span > FAR:
                self._curvature = 0.0
        size = self._objective_size(new, variables)
        if variables is not scale.variables or not 1 / DRIFT < size / scale.objective < DRIFT:
            self.scale = Scale(variables, rows, size)

    def _objective_size(self, point: Point, variables: Array) -> float:
        slope = largest(point.gradient * variables)
        return max(slope, self._curvature, self._stiffest) or self.scale.objective

    def _measure(self, point: Point) -> tuple[Array, Array]:
        """The sizes of the variables and of the rows."""
        self._cost, self._travelled, self._stiffest = point.cost, 0.0, 0.0
        problem, norms, fit = self._problem, Norms(point.jacobian), point.residual_jacobian
        gap = np.minimum(abs(point.rows - problem.row_lower), abs(point.rows - problem.row_upper))
        gap[gap == np.inf] = 0.0
        columns = None if fit is None else Norms(fit).of_columns()
        if self._given is None:
            self._unit = self._units(point, columns, norms, gap)
        sizes = self._typical = self.typical(point.x)
        if columns is None:
            sizes = problem.smooth_lengths(sizes)
        if columns is not None:
            share = columns / (_terms(point, columns, sizes) or np.inf)
            sizes = np.where(share > 0, 1 / np.maximum(share, 1 / (MOST_STRETCH * sizes)), sizes)
        sizes = np.minimum(sizes, self._ceiling) if self._given is None else self._given
        if columns is not None:
            self._stiffest = largest(columns * sizes) ** 2
        elif (hessian := problem.objective_hessian(point.x)) is not None:
            self._stiffest = largest(Norms(hessian).of_rows(sizes) * sizes)
        slopes = norms.of_rows(sizes)
        rows = np.where(slopes > 0, np.maximum(slopes, VIOLATION_SHARE * gap), self.scale.rows)
        return sizes, rows

    def _units(self, point: Point, columns: Array | None, norms: Norms, gap: Array) -> Array:
        """From each variable's slopes over their functions' terms: zero where those say nothing."""
        magnitude, least = np.abs(point.x), self._unit
        terms = np.hypot(norms.of_rows(magnitude), gap)
        by_rows = norms.of_columns(1 / np.where(terms > 0, terms, np.inf))
        if columns is None:
            slope = np.abs(point.gradient)
            by_objective = slope / (max(largest(slope * magnitude), abs(point.cost)) or np.inf)
        else:
            # A unit shrinks as its column grows, but not because all the terms tend to zero.
            usual = _terms(point, columns, magnitude)
            self._least_terms = np.fmax(self._least_terms, min(usual, 1.0))
            by_objective = columns / (self._least_terms and max(usual, self._least_terms) or np.inf)
            least = least * (columns == 0)
        lesser = np.minimum(by_rows, by_objective)
        unit = 1 / np.maximum(np.where(lesser > 0, lesser, by_rows + by_objective), 1.0)
        # A slope may vanish by accident, and a variable on its way to zero keeps its unit.
        unit = np.fmax(np.fmin(unit, DRIFT * self._unit), least)
        return np.maximum(unit, np.minimum(magnitude, 1.0))

    def _lower_ceilings(self, old: Point, new: Point, span: float, difficult: bool) -> bool:
        """Shrink the variables in which a step showed far more curvature than in the others.

        The normal step knows no curvature, and zigzags across a valley that its metric ignores.
        Nor can a secant update unlearn a stiffness that it first gave to every variable.
        """
        size, stiffness = self.scale.variables, np.zeros(old.x.size)
        if difficult and old.rows.size:
            second = (
                Norms(new.jacobian - old.jacobian).of_columns(1 / self.scale.rows) * size / span
            )
            usual = max(_median(second[second > 0]), largest(new.violation / self.scale.rows))
            stiffness = second / min(max(usual, STIFF**-1.5), 1.0)
        if old.residuals is None and size.size <= FEW:
            second = np.abs(new.gradient - old.gradient) * size / span
            if largest(second) > STIFF**2 * abs(new.cost):
                usual = max(_median(second), abs(new.cost)) or np.inf
                stiffness = np.maximum(stiffness, second / (STIFF * usual))
        if self._given is not None or not np.count_nonzero(stiff := stiffness > STIFF):
            return False
        lowered = np.maximum(size / np.sqrt(stiffness), SHORTEST_SECANT * self._typical)
        self._ceiling = np.where(stiff, lowered, self._ceiling)
        return True


def is_parabolic(old: Point, new: Point) -> bool:
    """Whether the objective's values at two points bear out the parabola that its slopes give."""
    move = new.x - old.x
    before, after = old.gradient.dot(move), new.gradient.dot(move)
    cubic = new.cost - old.cost - 0.5 * (before + after)
    return bool(abs(cubic) <= PARABOLIC * abs(after - before) + ROUNDINGS * abs(new.cost))


def _terms(point: Point, columns: Array, sizes: Array) -> float:
    """The usual term of the residuals, for variables of these sizes."""
    return ((norm(columns * sizes) ** 2 + 2 * point.cost) / sizes.size) ** 0.5


def _median(values: Array) -> float:
    """The lower one: of two variables, the gentler."""
    middle = (values.size - 1) // 2
    return np.partition(values, middle)[middle] if values.size else 0.0
