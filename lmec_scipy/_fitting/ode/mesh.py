"""Piecewise polynomials in time, held as their values at Radau points.

On an element [a, a + h] a state is the polynomial of degree s through its values at a and at the s
points a + c_j h, the last of which is the element's end. Collocation there is the Radau IIA method
(Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5). It is L-stable, and its error
is O(h^(s+1)) within an element and O(h^(2s-1)) at the edges.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from ..._linalg.matrices import EPS, Array

#: s. More points need fewer nodes for six digits, but overshoot more on a coarse mesh.
STAGES = 6
#: 0 and the c_j, which are the roots of P_s - P_(s-1) moved from [-1, 1] to [0, 1].
POINTS = np.r_[0.0, (legendre.legroots(np.r_[np.zeros(STAGES - 1), -1, 1]).real[:-1] + 1) / 2, 1.0]
#: From the values at POINTS to Legendre coefficients, and to h times the slopes at the c_j and 0.
COEFFICIENTS = np.linalg.inv(legendre.legvander(2 * POINTS - 1, STAGES))
SLOPES = 2 * legendre.legval(2 * POINTS[1:] - 1, legendre.legder(COEFFICIENTS)).T
STARTING_SLOPE = 2 * legendre.legval(-1.0, legendre.legder(COEFFICIENTS))
#: From the values at POINTS to those at the collocation points of the element's two halves.
TO_HALVES = legendre.legvander(np.r_[POINTS[1:] - 1, POINTS[1:]], STAGES) @ COEFFICIENTS
#: A time is told from its neighbours by this many roundings.
RESOLUTION = 64 * EPS
#: Below this share of a state's largest value, an estimate of its error is mere rounding.
LEAST_ERROR = 1000 * EPS


@dataclass(frozen=True, eq=False)
class Mesh:
    """The elements of all experiments, one experiment after another.

    The nodes are each experiment's start, and then the collocation points of each element.
    """

    left: Array
    right: Array
    experiment: Array
    #: Whether the right-hand side may jump at each element's end.
    jumps: Array

    @classmethod
    def between(cls, edges: list[Array], breaks: list[Array]) -> Mesh:
        """From each experiment's edges, which rise and include its breaks, to rounding."""
        jumps = []
        for (_, *ends), times in zip(edges, breaks, strict=True):
            slack = RESOLUTION * np.abs(ends)
            jumps.append(
                np.searchsorted(times, ends - slack) < np.searchsorted(times, ends + slack, "right")
            )
        return cls(
            np.concatenate([each[:-1] for each in edges]),
            np.concatenate([each[1:] for each in edges]),
            np.repeat(np.arange(len(edges)), [each.size - 1 for each in edges]),
            np.concatenate(jumps),
        )

    @property
    def elements(self) -> int:
        return self.left.size

    @property
    def experiments(self) -> int:
        return int(self.experiment[-1]) + 1

    @cached_property
    def offsets(self) -> Array:
        """Each experiment's first element, and last their number."""
        return np.searchsorted(self.experiment, np.arange(self.experiments + 1))

    @cached_property
    def nodes(self) -> Array:
        """For each element, the indices of the nodes at POINTS."""
        first = self.experiments - 1 + STAGES * np.arange(self.elements)
        nodes = first[:, None] + np.arange(STAGES + 1)
        nodes[self.offsets[:-1], 0] = np.arange(self.experiments)
        return nodes

    @cached_property
    def times(self) -> Array:
        """Of the collocation points. One at a jump lies just before it, on its element's side."""
        times = self.left[:, None] + (self.right - self.left)[:, None] * POINTS[1:]
        times[:, -1] = self.right - self.jumps * self.resolution
        return times.ravel()

    @property
    def resolution(self) -> Array:
        return RESOLUTION * np.maximum(abs(self.left), abs(self.right))

    @cached_property
    def widths(self) -> Array:
        """h, for each collocation point."""
        return np.repeat(self.right - self.left, STAGES)

    def differentiation(self) -> sp.csr_array:
        """From the nodes' values to h times the slopes at the collocation points."""
        elements = np.repeat(np.arange(self.elements), STAGES)
        return self._matrix(elements, np.tile(SLOPES, (self.elements, 1)))

    def interpolation(self, experiment: Array, t: Array) -> sp.csr_array:
        """From the nodes' values to those at these times, of these experiments."""
        elements = self._holding(experiment, t)
        return self._at(elements, t - self.left[elements])

    def transfer(self, finer: Mesh) -> sp.csr_array:
        """From the nodes' values to those at the collocation points of a split mesh."""
        elements = self._holding(finer.experiment, finer.right)
        # Offsets keep the digits that times would lose, if they lie far from zero.
        offsets = np.outer(finer.right - finer.left, POINTS[1:])
        offsets += (finer.left - self.left[elements])[:, None]
        return self._at(np.repeat(elements, STAGES), offsets.ravel())

    def split(self, pieces: Array | int) -> Mesh:
        """With each element cut into so many equal ones."""
        pieces = np.broadcast_to(pieces, self.elements)
        parent = np.repeat(np.arange(self.elements), pieces)
        place = np.arange(parent.size) - (np.cumsum(pieces) - pieces)[parent]
        left = self.left[parent] + place * ((self.right - self.left) / pieces)[parent]
        last = place + 1 == pieces[parent]
        right = np.where(last, self.right[parent], np.roll(left, -1))
        return Mesh(left, right, self.experiment[parent], self.jumps[parent] & last)

    def _holding(self, experiment: Array, t: Array) -> Array:
        # Complex numbers sort by their real parts first.
        return np.searchsorted(self.experiment + 1j * self.right, experiment + 1j * t)

    def _at(self, elements: Array, offsets: Array) -> sp.csr_array:
        share = offsets / (self.right - self.left)[elements]
        weights = legendre.legvander(2 * share - 1, STAGES) @ COEFFICIENTS
        weights[share == 0], weights[share == 1] = POINTS == 0, POINTS == 1
        return self._matrix(elements, weights)

    def _matrix(self, elements: Array, weights: Array) -> sp.csr_array:
        starts = (STAGES + 1) * np.arange(elements.size + 1)
        shape = elements.size, self.experiments + STAGES * self.elements
        return sp.csr_array((weights.ravel(), self.nodes[elements].ravel(), starts), shape)


@dataclass(frozen=True, eq=False)
class Trajectory:
    mesh: Mesh
    #: A row for each node, and a column for each state.
    values: Array

    @property
    def interior(self) -> Array:
        """The rows of the collocation points."""
        return self.values[self.mesh.experiments :]

    def on(self, mesh: Mesh) -> Trajectory:
        """The same polynomials, on a finer mesh."""
        interior = self.mesh.transfer(mesh) @ self.values
        return Trajectory(mesh, np.vstack([self.values[: mesh.experiments], interior]))

    def magnitudes(self) -> Array:
        """Each state's largest absolute value, on each element."""
        return np.abs(self.values)[self.mesh.nodes].max(axis=1)


@dataclass(frozen=True)
class Accuracy:
    """The error that a state may gather on one element is ``rtol * |state| + atol``."""

    rtol: float
    atol: Array | None = None
    #: The default `atol` is `rtol` times this share of each state's largest value.
    small: float = 1e-4

    def sizes(self, trajectory: Trajectory, contrast: float) -> Array:
        """What `rtol` is a share of, for each element and state.

        A value is not small if the data can see it, which the `contrast` says, or if a state
        starts from it, as a seed that may grow.
        """
        largest = sizes_of(trajectory.values)
        if self.atol is not None:
            floor = np.maximum(self.atol, LEAST_ERROR * largest) / self.rtol
            return trajectory.magnitudes() + floor
        floor = min(max(self.small, LEAST_ERROR / self.rtol), contrast) * largest
        if self.small < 1:
            seeds = np.abs(trajectory.values[: trajectory.mesh.experiments])
            floor = np.minimum(floor, seeds.min(0, where=seeds > EPS * largest, initial=np.inf))
        return trajectory.magnitudes() + floor

    def slack(self, trajectory: Trajectory) -> Array:
        """How far each state may pass its bounds.

        One that decays to a bound overshoots it a little, and must not hold the parameters back.
        """
        return self.rtol * sizes_of(trajectory.values)


def sizes_of(states: Array) -> Array:
    """The largest absolute value in each column. One of zeros takes the median of the others'."""
    sizes = np.abs(states).max(axis=0)
    # Rounding in one state must not pass for the size of another that should be zero.
    seen = sizes > EPS**2 * sizes.max()
    return np.where(seen, sizes, np.median(sizes[seen]) if seen.any() else 1.0)
