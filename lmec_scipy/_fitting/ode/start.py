"""The first mesh, and guesses at the states on it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._linalg.matrices import Array
from ..._model.parameters import Parameters
from .collocation import NEWTON_STEPS, SETTLED, Collocation, newton_step, unknowns
from .integration import MOST_STEPS, integrate, solution
from .mesh import RESOLUTION, STAGES, Mesh, Trajectory, sizes_of
from .solves import Estimate
from .system import Record, System

#: The first mesh has about this many times to an element, so as to follow all that they show...
TIMES_PER_ELEMENT = 3
#: ...and at least this many elements.
LEAST_ELEMENTS = 10
#: Dense data are averaged while that loses no more than this share of their spread.
SMOOTHING = 0.02
#: The tolerance of hidden states that are integrated, which noisy data make costly.
INTEGRATION_TOLERANCE = 1e-4


def guesses(
    system: System, parameters: Parameters, mesh: Mesh
) -> Iterator[tuple[Estimate | None, bool]]:
    """Starts at which all is defined, the likeliest first; and whether to relax each at first.

    None stands for the turn of shooting.
    """
    x = parameters.start
    constant, hidden = _on_data(system, mesh, x)
    system = system.probed(_lifted(constant), x)
    problem = Collocation(system, mesh, parameters)

    def offered(guess: Trajectory | None, relax: bool) -> Iterator[tuple[Estimate, bool]]:
        if guess is None or not problem.is_defined(z := unknowns(x, guess)):
            return
        jacobians = problem.defect_jacobian(z), problem.misfit_jacobian(z)
        if all(np.isfinite(each.data).all() for each in jacobians):
            yield Estimate(system.probed(guess, x), x, guess), relax

    driven = _driven(problem, constant, hidden) if hidden.any() else None
    yield from offered(driven, True)
    if hidden.all():  # No state can start on its data.
        yield None, False
    yield from offered(_lifted(constant), False)
    if driven is None and hidden.any() and not hidden.all():
        yield from offered(_driven_slowly(problem, constant, hidden), True)
    yield from offered(_lifted(constant), True)
    yield from offered(integrated(system, x, mesh), True)
    if not hidden.all():
        yield None, False


def integrated(system: System, x: Array, mesh: Mesh) -> Trajectory:
    times = np.split(mesh.times, STAGES * mesh.offsets[1:-1])
    paths = [solution(system, x, i, each) for i, each in enumerate(times)]
    return Trajectory(mesh, np.vstack([system.initial(x), *paths]))


def first_mesh(record: Record, most_elements: float) -> Mesh:
    edges = []
    for i, (t0, breaks) in enumerate(zip(record.t0, record.breaks, strict=True)):
        times = np.union1d(record.times[record.rows(i)], t0)
        count = max(np.ceil((times.size - 1) / TIMES_PER_ELEMENT), LEAST_ELEMENTS)
        columns = range(record.table.shape[1])
        if times.size > 2 * TIMES_PER_ELEMENT * LEAST_ELEMENTS:
            needed = max(_smoothed(record, i, column)[0].size for column in columns)
            count = max(min(count, needed), LEAST_ELEMENTS)
        count = min(count, max(most_elements // len(record.t0) - breaks.size, 1))
        places = np.linspace(0, times.size - 1, int(count) + 1)
        own = np.interp(places, np.arange(times.size), times)
        inner = breaks[(t0 < breaks) & (breaks < times[-1])]
        edges.append(_without_slivers(own, inner))
    return Mesh.between(edges, record.breaks)


def _without_slivers(edges: Array, breaks: Array) -> Array:
    """Each break takes the place of the nearest inner edge. Times equal to rounding are one."""
    nearest = np.rint(np.interp(breaks, edges, np.arange(edges.size))).astype(int)
    joined = np.delete(edges, nearest[(nearest > 0) & (nearest < edges.size - 1)])
    inner = np.union1d(joined[1:-1], breaks)
    gaps = np.minimum(np.diff(inner, prepend=edges[0]), edges[-1] - inner)
    return np.r_[edges[0], inner[gaps > RESOLUTION * np.abs(inner)], edges[-1]]


def _smoothed(record: Record, experiment: int, column: int) -> tuple[Array, Array]:
    """One quantity's times and values, as means of the longest runs that lose only noise."""
    rows = record.rows(experiment)
    seen = ~np.isnan(record.table[rows, column])
    t, place, counts = np.unique(record.times[rows][seen], return_inverse=True, return_counts=True)
    y = np.bincount(place, record.table[rows, column][seen]) / counts
    best, run = (t, y), 2 * TIMES_PER_ELEMENT
    while run * LEAST_ELEMENTS <= t.size:
        starts = np.arange(0, t.size, run)
        means = np.add.reduceat([t, y], starts, axis=1) / np.diff(starts, append=t.size)
        noise = np.mean(np.diff(y, 2) ** 2) / 6  # The variance, if the noise is white.
        if np.mean((np.interp(t, *means) - y) ** 2) > noise + (SMOOTHING * y.std()) ** 2:
            break
        best, run = (means[0], means[1]), 2 * run
    return best


def _on_data(system: System, mesh: Mesh, x: Array) -> tuple[Trajectory, Array]:
    """Measured states on their data and the others constant; and which of its values are hidden."""
    record, initial = system.record, system.initial(x)
    owner = np.repeat(mesh.experiment, STAGES)
    interior, hidden = initial[owner], np.ones((owner.size, initial.shape[1]), bool)
    measured = system.observe if isinstance(system.observe, np.ndarray) else ()
    for i in range(mesh.experiments):
        own = slice(*STAGES * mesh.offsets[i : i + 2])
        for column, state in enumerate(measured):
            t, y = _smoothed(record, i, column)
            if t.size and t[0] > record.t0[i]:
                t, y = np.r_[record.t0[i], t], np.r_[initial[i, state], y]
            if t.size > 1:
                interior[own, state], hidden[own, state] = np.interp(mesh.times[own], t, y), False
    return _defined(system, Trajectory(mesh, np.vstack([initial, interior])), x), hidden


def _defined(system: System, trajectory: Trajectory, x: Array) -> Trajectory:
    """Noise may put a state where `rhs` is undefined. It then takes the last value that was not."""
    values, mesh = np.clip(trajectory.values, system.lower, system.upper), trajectory.mesh
    rates = system.rhs(mesh.times, values[mesh.experiments :], x[: system.count])
    good = np.r_[np.ones(mesh.experiments, bool), np.isfinite(rates).all(axis=1)]
    return Trajectory(mesh, values[np.maximum.accumulate(good * np.arange(good.size))])


def _driven(problem: Collocation, guess: Trajectory, hidden: Array) -> Trajectory | None:
    """The hidden states obey their own equations, while the measured ones stay on their data.

    Even a chaotic system then tends to fall into step with its record (Pecora and Carroll, 1990).
    Newton's method takes one step if these equations are linear. None if it does not settle.
    """
    x = problem.parameters.start
    z, rows = unknowns(x, guess), np.flatnonzero(hidden)
    columns = rows + problem.first
    for _ in range(NEWTON_STEPS):
        before, step = problem.defects(z)[rows], np.zeros(hidden.size)
        step[rows] = newton_step(problem.defect_jacobian(z, False)[rows][:, columns], before)
        z = z + np.r_[np.zeros(problem.first), step]
        found = problem.trajectory(z)
        if not np.isfinite(after := problem.defects(z)[rows]).all():
            return None
        small = (np.abs(step.reshape(hidden.shape)) <= SETTLED * sizes_of(found.values)).all()
        if small or np.abs(after).max() <= SETTLED**4 * np.abs(before).max():
            return _defined(problem.system, found, x)
    return None


def _driven_slowly(problem: Collocation, guess: Trajectory, hidden: Array) -> Trajectory | None:
    """As `_driven`, but step by step, which is slower and surer. None if the states blow up."""
    system, mesh, x = problem.system, problem.mesh, problem.parameters.start
    record, values = system.record, guess.values.copy()
    atol = INTEGRATION_TOLERANCE**3 * sizes_of(values)
    for i in range(mesh.experiments):
        own = slice(*STAGES * mesh.offsets[i : i + 2])
        times, known, free = mesh.times[own], guess.interior[own].T.copy(), hidden[own][0]

        def rates(t: float, y: Array, parts: tuple[Array, ...] = (times, known, free)) -> Array:
            times, known, free = parts
            state = np.empty(free.size)
            state[free], state[~free] = y, [np.interp(t, times, each) for each in known[~free]]
            return system.rhs.at(t, state, x[: system.count])[free]

        if free.any():
            options = {"rtol": INTEGRATION_TOLERANCE, "atol": atol[free], "mxstep": MOST_STEPS}
            start = record.t0[i], values[i, free]
            path = integrate(rates, *start, times, record.breaks[i], **options)
            values[mesh.experiments :][own, free] = path
    return Trajectory(mesh, values) if np.isfinite(values).all() else None


def _lifted(guess: Trajectory) -> Trajectory:
    """With a state that is zero throughout raised to the size of the others.

    At zero it would hide its parameters, and any logarithm of it would be undefined.
    """
    values, first = guess.values.copy(), guess.mesh.experiments
    empty = ~values.any(axis=0)
    values[first:, empty] = sizes_of(values)[empty] / values.shape[1]
    return Trajectory(guess.mesh, values)
