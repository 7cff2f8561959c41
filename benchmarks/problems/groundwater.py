"""The paper's G_Water problem: fit five transport parameters to a tracer's breakthrough curve.

A pulse enters a column 0 < x < 80 that holds mobile water (c_m) and immobile water (c_im):

    θ_m ∂c_m/∂t = θ_m (D ∂²c_m/∂x² − V ∂c_m/∂x) − α (c_m − c_im)
    θ_im ∂c_im/∂t = α (c_m − c_im)
    V c_m − D ∂c_m/∂x = V c_in(t) at x = 0,    V c_m + D ∂c_m/∂x = 0 at x = 80,

from zero at t = 0. The data are c_m − (D/V) ∂c_m/∂x at x = 40, without noise. The paper omits the
exchange term of the first equation, without which mass is not conserved.

Scaling θ_m, θ_im and α together changes no solution, so only the four numbers of `identifiable` can
be recovered. As written, the equations are polynomials that any field obeys when all five
parameters are zero. Newton steps from a far start head there and then fit the data, so a zero cost
does not show that the parameters were found. The divided form, in which the equations are divided
by θ_m, θ_im and V, has poles in place of those false solutions. The bounded form keeps
the parameters away from those poles as well.

Space has central finite volumes, with a ghost cell at each end; time has backward Euler. The paper
gives neither its parameters nor the range of its starts: both are this project's choices.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import spsolve

from .assembly import assemble
from .problem import Problem

LENGTH, END_TIME = 80.0, 2.55
PULSE_HEIGHT, PULSE_END = 5800.0, 0.01042
PULSE_SHARE = 24  # one time step in this many lies in the pulse: 8 of the paper's 196

# The last five unknowns, in this order.
THETA_M, THETA_IM, VELOCITY, ALPHA, DISPERSION = range(5)
# The curve peaks and decays within END_TIME, and the cell Péclet number is 1.7: no oscillation.
TRUE_PARAMETERS = np.array([0.3, 0.1, 60.0, 0.4, 200.0])
# Starts span a factor of ten around each parameter; the water contents sum to less than 1.
START_LOW = np.array([0.05, 0.05, 15.0, 0.1, 50.0])
START_HIGH = 10 * START_LOW
TYPICAL_VELOCITY = 100.0  # divides the polynomial boundary rows, to make them concentrations


class _Term(NamedTuple):
    """One term of C: a product of powers of the parameters, times ``matrix @ fields - offset``."""

    powers: np.ndarray
    matrix: sparse.coo_matrix
    offset: np.ndarray | float = 0.0


def time_grid(times: int = 197) -> np.ndarray:
    """Return the time points: even steps to the end of the pulse, then growing ones.

    Examples
    --------
    >>> time_grid()[[0, 8, -1]].tolist()
    [0.0, 0.01042, 2.55]
    """
    in_pulse = max(1, times // PULSE_SHARE)
    pulse = np.linspace(0.0, PULSE_END, in_pulse, endpoint=False)
    return np.concatenate([pulse, np.geomspace(PULSE_END, END_TIME, times - in_pulse)])


def identifiable(x: np.ndarray) -> np.ndarray:
    """Return D, V, α/θ_m and α/θ_im, from all the unknowns or from the five parameters.

    Examples
    --------
    >>> identifiable(TRUE_PARAMETERS).round(2).tolist()
    [200.0, 60.0, 1.33, 4.0]
    """
    theta_m, theta_im, velocity, alpha, dispersion = x[-5:]
    return np.array([dispersion, velocity, alpha / theta_m, alpha / theta_im])


def _constraint_terms(points: int, times: int, divided: bool) -> list[_Term]:
    width = LENGTH / (points - 2)
    grid = time_grid(times)
    boundary_scale = 1.0 if divided else 1 / TYPICAL_VELOCITY

    # In space: from cells to faces, and from faces to the rows of the cells or of the ghosts.
    mean = sparse.diags([0.5, 0.5], [0, 1], shape=(points - 1, points))
    slope = sparse.diags([-1 / width, 1 / width], [0, 1], shape=(points - 1, points))
    every = sparse.identity(points)
    inner = sparse.diags(np.r_[0.0, np.ones(points - 2), 0.0])
    divergence = -inner @ slope.T
    inlet = boundary_scale * sparse.coo_matrix(([1.0], ([0], [0])), shape=slope.T.shape)
    outlet = inlet.tocsr()[::-1, ::-1]

    # In time: the rows of t = 0 hold the initial condition, and the others a step times its length.
    first = sparse.diags(np.r_[1.0, np.zeros(times - 1)])
    later = sparse.identity(times) - first
    change = later - sparse.eye(times, k=-1)
    duration = sparse.diags(np.r_[0.0, np.diff(grid)])

    # Between the fields: whose equation (row), and whose values (column).
    mobile, immobile = sparse.diags([1.0, 0.0]), sparse.diags([0.0, 1.0])
    mobile_loss, immobile_loss = np.array([[1, -1], [0, 0]]), np.array([[0, 0], [-1, 1]])

    def block(fields, time, space) -> sparse.coo_matrix:
        matrix = sparse.kron(fields, sparse.kron(time, space), format="coo")
        matrix.eliminate_zeros()
        return matrix

    def powers(*factors: int, over: int) -> np.ndarray:
        return np.bincount(factors, minlength=5) - divided * np.eye(5, dtype=int)[over]

    inflow = np.zeros((2, times, points))
    inflow[0, (grid > 0) & (grid <= PULSE_END), 0] = boundary_scale * PULSE_HEIGHT
    return [
        _Term(np.zeros(5, dtype=int), block(mobile + immobile, first, every)),
        _Term(powers(THETA_M, over=THETA_M), block(mobile, change, inner)),
        _Term(powers(THETA_M, VELOCITY, over=THETA_M), block(mobile, duration, divergence @ mean)),
        _Term(
            powers(THETA_M, DISPERSION, over=THETA_M), block(mobile, duration, -divergence @ slope)
        ),
        _Term(powers(ALPHA, over=THETA_M), block(mobile_loss, duration, inner)),
        _Term(powers(THETA_IM, over=THETA_IM), block(immobile, change, every)),
        _Term(powers(ALPHA, over=THETA_IM), block(immobile_loss, duration, every)),
        _Term(
            powers(VELOCITY, over=VELOCITY),
            block(mobile, later, (inlet + outlet) @ mean),
            inflow.ravel(),
        ),
        _Term(powers(DISPERSION, over=VELOCITY), block(mobile, later, (outlet - inlet) @ slope)),
    ]


def groundwater(
    seed: int = 0, points: int = 16, times: int = 197, divided: bool = False
) -> Problem:
    """Build the problem, with ``2 * points * times + 5`` unknowns and sparse Jacobians.

    The unknowns are c_m and c_im, each of shape (times, points), then θ_m, θ_im, V, α and D.

    Parameters
    ----------
    seed : int
        Seeds the start, and nothing else. It is uniform: the fields between 0 and
        `PULSE_HEIGHT`, and the parameters between `START_LOW` and `START_HIGH`.
    points : int
        Points in space, an even number so that x = 40 is a face.
    times : int
        Points in time, with one residual each. The defaults are the paper's sizes.
    divided : bool
        Whether the constraints take the divided form, and not the polynomial one.

    Examples
    --------
    >>> problem = groundwater()
    >>> problem.constraint_jac(problem.x0).shape
    (6304, 6309)
    """
    if points < 4 or points % 2:
        raise ValueError(f"points must be even and at least 4, not {points}")
    if times < 3:
        raise ValueError(f"times must be at least 3, not {times}")
    states = 2 * points * times
    terms = _constraint_terms(points, times, divided)
    term_rows = [np.unique(term.matrix.row) for term in terms]

    def constraints(x: np.ndarray) -> np.ndarray:
        fields, parameters = x[:states], x[states:]
        return sum(
            np.prod(parameters**powers) * (matrix @ fields - offset)
            for powers, matrix, offset in terms
        )

    def constraint_jac(x: np.ndarray) -> sparse.csr_array:
        fields, parameters = x[:states], x[states:]
        blocks = []
        for (powers, matrix, offset), rows in zip(terms, term_rows, strict=True):
            blocks.append((matrix.row, matrix.col, np.prod(parameters**powers) * matrix.data))
            values = (matrix @ fields - offset)[rows]
            for index in np.flatnonzero(powers):
                lowered = powers - (np.arange(5) == index)
                derivative = powers[index] * np.prod(parameters**lowered)
                blocks.append((rows, states + index, derivative * values))
        return assemble((states, states + 5), *blocks)

    # The cells on either side of x = 40, at each time.
    samples = np.arange(times)
    left = samples * points + points // 2 - 1
    right = left + 1
    width = LENGTH / (points - 2)

    def breakthrough(x: np.ndarray) -> np.ndarray:
        dispersivity = x[states + DISPERSION] / x[states + VELOCITY]
        return (x[left] + x[right]) / 2 - dispersivity * (x[right] - x[left]) / width

    def residual_jac(x: np.ndarray) -> sparse.csr_array:
        velocity = x[states + VELOCITY]
        dispersivity = x[states + DISPERSION] / velocity
        slope = (x[right] - x[left]) / width
        return assemble(
            (times, states + 5),
            (samples, left, 0.5 + dispersivity / width),
            (samples, right, 0.5 - dispersivity / width),
            (samples, states + VELOCITY, dispersivity * slope / velocity),
            (samples, states + DISPERSION, -slope / velocity),
        )

    # C is linear in the fields, so one Newton step from zero simulates them.
    truth = np.concatenate([np.zeros(states), TRUE_PARAMETERS])
    system = sparse.csc_matrix(constraint_jac(truth))[:, :states]
    truth[:states] = spsolve(system, -constraints(truth))
    data = breakthrough(truth)

    rng = np.random.default_rng(seed)
    x0 = np.concatenate([rng.uniform(0, PULSE_HEIGHT, states), rng.uniform(START_LOW, START_HIGH)])
    return Problem(
        f"groundwater-{states + 5}" + ("-divided" if divided else ""),
        x0,
        residuals=lambda x: breakthrough(x) - data,
        residual_jac=residual_jac,
        constraints=constraints,
        constraint_jac=constraint_jac,
        optimum=0.0,
        truth=truth,
    )


def bounded_groundwater(seed: int = 0, points: int = 16, times: int = 197) -> Problem:
    """Build the divided form, with each parameter between half its least start and twice its most.

    Examples
    --------
    >>> bounded_groundwater().bounds.ub[-6:].tolist()
    [inf, 1.0, 1.0, 300.0, 2.0, 1000.0]
    """
    problem = groundwater(seed, points, times, divided=True)
    free = np.full(problem.x0.size - START_LOW.size, np.inf)
    bounds = Bounds(np.append(-free, START_LOW / 2), np.append(free, 2 * START_HIGH))
    return replace(problem, name=f"{problem.name}-bounded", bounds=bounds)
