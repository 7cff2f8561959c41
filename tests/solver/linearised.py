"""A problem at one point, for the tests of the solver's parts."""

import numpy as np

from lmec_scipy._derivatives.protocol import Accuracy
from lmec_scipy._linalg.dense import DenseBackend
from lmec_scipy._linalg.protocol import Scale
from lmec_scipy._problem.constraints import parse_constraints
from lmec_scipy._problem.functions import Differencing
from lmec_scipy._problem.objective import Objective
from lmec_scipy._problem.problem import UserProblem
from lmec_scipy._problem.variables import Variables
from lmec_scipy._solver.model import Damping, Model
from lmec_scipy._solver.scaling import AutomaticScaling
from lmec_scipy._solver.steps.default import DefaultSteps


def pose(fun, jac, x, hess=None, bounds=None, constraints=(), backend="dense"):
    variables, differencing = Variables(x, bounds), Differencing(None, None, None, None, map)
    objective = Objective(fun, variables, differencing, args=(), jac=jac, hess=hess, hessp=None)
    rows = parse_constraints(constraints, variables, differencing)
    return UserProblem(objective, rows, variables, backend)


def point_at(problem, x):
    x = np.array(x, dtype=float)
    return problem.differentiate(problem.evaluate(x), np.ones(x.size), Accuracy.FORWARD)


def model_of(problem):
    point = problem.start
    scaling, multipliers = AutomaticScaling(problem, point), np.zeros(point.rows.size)
    terms, typical = problem.hessians(point, multipliers), scaling.typical(point.x)
    return Model(problem, point, multipliers, scaling.scale, terms, DenseBackend(np.inf), typical)


def step_of(model, gamma=1e-10):
    return DefaultSteps().propose(model, Damping(gamma, 1e-10))


def in_units(model, variables, rows, objective):
    """The same point, where the method treats these sizes as 1."""
    scale = Scale(np.array(variables, float), np.array(rows, float), objective)
    multipliers = np.zeros(scale.rows.size)
    return Model(model.problem, model.point, multipliers, scale, [], DenseBackend())
