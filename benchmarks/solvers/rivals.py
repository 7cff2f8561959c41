"""The paper's two rivals, built from the package's back ends, step and acceptance rule.

Gauss-Newton  takes the paper's composite step with no damping, and accepts it always.
Trust region  is Ulbrich and Ulbrich's nonmonotone SQP, whose acceptance rule the paper adopts:

    n  minimises ½‖C + J n‖²                       over ‖n‖ <= Δ,
    t  minimises ĝᵀt + ½ tᵀH t, with H = J_FᵀJ_F,  over ‖t‖ <= Δ and J t = 0,

both by Steihaug's CG. The paper states only the first radius; how it changes is our choice.
Neither has a stall test: as in the paper, a run that does not converge uses all its iterations.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from lmec_scipy._linalg.dense import DenseBackend
from lmec_scipy._linalg.matrix_free import CG_ITERATIONS, CG_RELATIVE, MatrixFreeBackend
from lmec_scipy._linalg.protocol import Backend, Scale
from lmec_scipy._linalg.sparse import SparseBackend
from lmec_scipy._solver.acceptance import Acceptance
from lmec_scipy._solver.damping import PAPER_LEAST
from lmec_scipy._solver.model import Damping, Model, Step
from lmec_scipy._solver.standard_form import Point, Values
from lmec_scipy._solver.steps.paper import TIGHTEST, paper_step

from ..problems.problem import Problem
from .request import Request

Product = Callable[[np.ndarray], np.ndarray]

#: γ = 0 but for rounding, which leaves a singular subproblem with an answer.
UNDAMPED = Damping(PAPER_LEAST, PAPER_LEAST)
#: Past this size of F or C, Gauss-Newton has diverged and its next products would overflow.
DIVERGED = 1e50
FIRST_RADIUS = 1.0
#: The radius shrinks after a rejection, and grows after a step that gave this share of its promise.
SHRINK, GROW, GOOD = 0.5, 2.0, 0.75
#: The method's theory asks that every iteration start with some least radius.
LEAST_START_RADIUS = 1e-5
#: Within a smaller radius no step changes x.
SMALLEST_RADIUS = 1e-16


def gauss_newton(problem: Problem, request: Request) -> np.ndarray:
    """GN-EC-EXACT, or GN-EC-MATRIXFREE if the Jacobians are operators."""
    form = _StandardForm(problem)
    model = form.model(form.evaluate(problem.x0))
    for _ in range(request.iterations):
        step = paper_step(model, UNDAMPED)
        if step is None or _converged(model, step, request):
            break
        trial = form.evaluate(model.destination(step.move))
        if not norm(trial.residuals) + norm(trial.violation) < DIVERGED:
            break
        model = form.model(trial)
        if request.observe:
            request.observe(trial.x)
    return model.point.x


def trust_region(problem: Problem, request: Request) -> np.ndarray:
    """TR-EC-EXACT. As in the paper, only an accepted step counts as an iteration."""
    form, acceptance = _StandardForm(problem), Acceptance(literal=True)
    model, radius, iterations = form.model(form.evaluate(problem.x0)), FIRST_RADIUS, 0
    while iterations < request.iterations and radius > SMALLEST_RADIUS:
        step = _trust_region_step(model, radius)
        if not np.isfinite(step.move).all() or _converged(model, step, request):
            break
        trial = form.evaluate(model.destination(step.move))
        verdict = acceptance.judge(model, step, trial)
        if not verdict.accepted:
            radius = SHRINK * min(radius, norm(step.move))
            continue
        if verdict.gain_ratio >= GOOD:
            radius = max(radius, GROW * min(radius, norm(step.move)))
        radius = max(radius, LEAST_START_RADIUS)
        acceptance.advance(model, step)
        model, iterations = form.model(trial), iterations + 1
        if request.observe:
            request.observe(trial.x)
    return model.point.x


def steihaug(
    multiply: Product, gradient: np.ndarray, radius: float, project: Product = lambda v: v
) -> np.ndarray:
    """Lower gᵀs + ½ sᵀA s by CG until it converges, or would leave the ball ‖s‖ <= radius.

    The gradient must lie in the range of `project`; the step then does too.

    Examples
    --------
    >>> steihaug(lambda v: v, np.array([3.0, 4.0]), radius=1.0)
    array([-0.6, -0.8])
    """
    step, residual, direction = np.zeros(gradient.size), -gradient, -gradient
    square = residual @ residual
    target = CG_RELATIVE**2 * square
    for _ in range(min(CG_ITERATIONS, 2 * gradient.size)):
        if not square > target:
            break
        product = multiply(direction)
        curvature = direction @ product
        if curvature <= 0 or norm(step + square / curvature * direction) >= radius:
            unit = direction / norm(direction)
            along = step @ unit
            return step + (np.sqrt(along**2 + radius**2 - step @ step) - along) * unit
        step = step + square / curvature * direction
        residual = project(residual - square / curvature * product)
        previous, square = square, residual @ residual
        direction = residual + square / previous * direction
    return step


def _trust_region_step(model: Model, radius: float) -> Step:
    backend, violation, fit = model.backend, model.violation, model.point.residual_jacobian

    def hessian_times(v: np.ndarray) -> np.ndarray:
        return fit.T @ (fit @ v)

    def project(v: np.ndarray) -> np.ndarray:
        return backend.project(v, TIGHTEST)[0]

    normal = steihaug(
        lambda v: backend.transpose_times(backend.jacobian_times(v)),
        backend.transpose_times(violation),
        radius,
    )
    multipliers = backend.project(model.gradient, TIGHTEST)[1]
    slope = model.gradient + backend.transpose_times(multipliers)
    reduced = project(slope + hessian_times(normal))
    tangential = steihaug(hessian_times, reduced, radius, project)
    move = normal + tangential
    normal_change, row_change = backend.jacobian_times(normal), backend.jacobian_times(move)
    curvature = move @ hessian_times(move)
    return Step(
        move=move,
        length=norm(move, np.inf),
        multipliers=multipliers,
        damping=UNDAMPED,
        row_change=row_change,
        violation=violation + row_change,
        curvature=curvature,
        predicted_violation=max(-normal_change @ (violation + 0.5 * normal_change), 0.0),
        predicted_tangential=-tangential @ (reduced + 0.5 * hessian_times(tangential)),
        predicted_lagrangian=-(slope @ move + 0.5 * curvature),
        reduced_gradient=reduced,
        slope=float(np.abs(reduced).max()),
    )


def _converged(model: Model, step: Step, request: Request) -> bool:
    return max(model.infeasibility, norm(step.reduced_gradient)) <= request.tolerance


class _StandardForm:
    """As much of the package's standard form as its parts use under equalities, unscaled."""

    limited = False

    def __init__(self, problem: Problem) -> None:
        if problem.bounds is not None:
            raise ValueError(f"The paper's solvers take no bounds, and {problem.name} has some.")
        jacobian = problem.constraint_jac(problem.x0)
        rows, variables = jacobian.shape
        self._problem, self._scale = problem, Scale(np.ones(variables), np.ones(rows), 1.0)
        self._backend: Backend = MatrixFreeBackend(problem.preconditioner)
        if isinstance(jacobian, np.ndarray):
            self._backend = DenseBackend()
        elif sparse.issparse(jacobian):
            self._backend = SparseBackend()

    def evaluate(self, x: np.ndarray) -> Values:
        residuals, rows = self._problem.residuals(x), self._problem.constraints(x)
        return Values(x, 0.5 * residuals @ residuals, residuals, rows, rows)

    def model(self, at: Values) -> Model:
        fit, jacobian = self._problem.residual_jac(at.x), self._problem.constraint_jac(at.x)
        gradient = fit.T @ at.residuals
        point = Point(at.x, at.cost, at.residuals, at.rows, at.violation, gradient, fit, jacobian)
        return Model(self, point, np.zeros(at.rows.size), self._scale, [], self._backend)
