"""The paper's 20 small problems, from Hock and Schittkowski (hs) and Schittkowski (tp).

Bounds are dropped, the inequalities of hs65 and tp249 are equalities, and the cubic term of hs47
is a square, so that each has the form min ½‖F‖² subject to C = 0.

Each formula returns its values and its Jacobian's rows; variables count from 1, as in the books.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .problem import Problem

Formula = Callable[..., tuple[Any, Any]]

ROOT2 = np.sqrt(2.0)


def _problem(
    name: str, residuals: Formula, constraints: Formula, x0: Sequence[float], optimum: float
) -> Problem:
    def part(formula: Formula, index: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.array(formula(*x)[index], dtype=float)

    start = np.array(x0, dtype=float)
    start.setflags(write=False)  # every user of SMALL shares this array
    return Problem(
        name,
        start,
        residuals=part(residuals, 0),
        residual_jac=part(residuals, 1),
        constraints=part(constraints, 0),
        constraint_jac=part(constraints, 1),
        optimum=optimum,
    )


def _offset_from(*target: float) -> Formula:
    return lambda *x: (np.subtract(x, target), np.eye(len(target)))


def _hs6_f(x1, x2):
    return [1 - x1], [[-1, 0]]


def _hs6_c(x1, x2):
    return [10 * (x2 - x1**2)], [[-20 * x1, 10]]


def _hs26_f(x1, x2, x3):
    gap = x2 - x3
    return [x1 - x2, gap**2], [[1, -1, 0], [0, 2 * gap, -2 * gap]]


def _hs26_c(x1, x2, x3, level=3.0):
    return [(1 + x2**2) * x1 + x3**4 - level], [[1 + x2**2, 2 * x1 * x2, 4 * x3**3]]


def _hs42_c(x1, x2, x3, x4):
    return [x1 - 2, x3**2 + x4**2 - 2], [[1, 0, 0, 0], [0, 0, 2 * x3, 2 * x4]]


def _hs47_f(x1, x2, x3, x4, x5):
    gap34, gap45 = x3 - x4, x4 - x5
    return [x1 - x2, x2 - x3, gap34**2, gap45**2], [
        [1, -1, 0, 0, 0],
        [0, 1, -1, 0, 0],
        [0, 0, 2 * gap34, -2 * gap34, 0],
        [0, 0, 0, 2 * gap45, -2 * gap45],
    ]


def _hs47_c(x1, x2, x3, x4, x5, levels=(3.0, 1.0, 1.0)):
    return np.subtract([x1 + x2**2 + x3**3, x2 - x3**2 + x4, x1 * x5], levels), [
        [1, 2 * x2, 3 * x3**2, 0, 0],
        [0, 1, -2 * x3, 1, 0],
        [x5, 0, 0, 0, x1],
    ]


def _anchored(formula: Formula) -> Formula:
    """Put the residual x1 − 1 before those of `formula`."""

    def anchored(*x):
        values, rows = formula(*x)
        return [x[0] - 1, *values], [np.eye(len(x))[0], *rows]

    return anchored


_hs60_f = _anchored(_hs26_f)
_hs60_c = partial(_hs26_c, level=4 + 3 * ROOT2)
_hs79_f = _anchored(_hs47_f)
_hs79_c = partial(_hs47_c, levels=(2 + 3 * ROOT2, 2 * ROOT2 - 2, 2.0))


def _hs65_f(x1, x2, x3):
    return [x1 - x2, (x1 + x2 - 10) / 3, x3 - 5], [[1, -1, 0], [1 / 3, 1 / 3, 0], [0, 0, 1]]


def _hs65_c(x1, x2, x3):
    return [48 - x1**2 - x2**2 - x3**2], [[-2 * x1, -2 * x2, -2 * x3]]


def _hs77_f(x1, x2, x3, x4, x5):
    return [x1 - 1, x1 - x2, x3 - 1, (x4 - 1) ** 2, (x5 - 1) ** 3], [
        [1, 0, 0, 0, 0],
        [1, -1, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [0, 0, 0, 2 * (x4 - 1), 0],
        [0, 0, 0, 0, 3 * (x5 - 1) ** 2],
    ]


def _hs77_c(x1, x2, x3, x4, x5):
    cosine = np.cos(x4 - x5)
    return [x1**2 * x4 + np.sin(x4 - x5) - 2 * ROOT2, x2 + x3**4 * x4**2 - 8 - ROOT2], [
        [2 * x1 * x4, 0, 0, x1**2 + cosine, -cosine],
        [0, 1, 4 * x3**3 * x4**2, 2 * x3**4 * x4, 0],
    ]


def _tp216_f(x1, x2):
    return [10 * (x1**2 - x2), x1 - 1], [[20 * x1, -10], [1, 0]]


def _tp216_c(x1, x2):
    return [x1 * (x1 - 4) - 2 * x2 + 12], [[2 * x1 - 4, -2]]


def _tp235_f(x1, x2, x3):
    return [0.1 * (x1 - 1), x2 - x1**2], [[0.1, 0, 0], [-2 * x1, 1, 0]]


def _tp235_c(x1, x2, x3):
    return [x1 + x3**2 + 1], [[1, 0, 2 * x3]]


def _tp249_c(x1, x2, x3):
    return [x1**2 + x2**2 - 1], [[2 * x1, 2 * x2, 0]]


def _tp269_f(*x):
    rows = np.array([[1, -1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, 0, 0, 1]])
    return rows @ x - [0, 2, 1, 1], rows


def _tp269_c(*x):
    rows = np.array([[1, 3, 0, 0, 0], [0, 0, 1, 1, -2], [0, 1, 0, 0, -1]])
    return rows @ x, rows


def _ellipse(axis_squared: float) -> Formula:
    return lambda x1, x2: (
        [x1**2 / 100 + x2**2 / axis_squared - 1],
        [[x1 / 50, 2 * x2 / axis_squared]],
    )


def _tp373_f(x1, x2, x3, *errors):
    return errors, np.eye(9)[3:]


def _tp373_c(x1, x2, x3, *errors):
    times = np.arange(-5, 6, 2)
    growth = np.exp(times * x3)
    values = x1 + x2 * growth + errors - [127, 151, 379, 421, 460, 426]
    return values, np.column_stack([np.ones(6), growth, x2 * times * growth, np.eye(6)])


_TP373_START = [300, -100, -0.1997, -127, -151, 379, 421, 460, 426]

SMALL: dict[str, Problem] = {
    problem.name: problem
    for problem in [
        _problem("hs6", _hs6_f, _hs6_c, [-1.2, 1], 0.0),
        _problem("hs26", _hs26_f, _hs26_c, [-2.6, 2, 2], 0.0),
        _problem("hs42", _offset_from(1, 2, 3, 4), _hs42_c, [1] * 4, 6.928932188),
        _problem("hs47", _hs47_f, _hs47_c, [2, ROOT2, -1, 2 - ROOT2, 0.5], 0.0),
        _problem("hs60", _hs60_f, _hs60_c, [2] * 3, 0.01628410013),
        _problem("hs65", _hs65_f, _hs65_c, [-5, 5, 0], 0.4767644284),
        _problem("hs77", _hs77_f, _hs77_c, [2] * 5, 0.1207525644),
        _problem("hs79", _hs79_f, _hs79_c, [2] * 5, 0.03938841044),
        _problem("tp216", _tp216_f, _tp216_c, [-1.2, 1], 0.4996876464),
        _problem("tp235", _tp235_f, _tp235_c, [-2, 3, 1], 0.02),
        _problem("tp249", _offset_from(0, 0, 0), _tp249_c, [1] * 3, 0.5),
        _problem("tp252", _tp235_f, _tp235_c, [-1, 2, 2], 0.02),
        _problem("tp269", _tp269_f, _tp269_c, [2] * 5, 2.046511628),
        _problem("tp316", _offset_from(20, -20), _ellipse(100), [0, 0], 167.1572875),
        _problem("tp317", _offset_from(20, -20), _ellipse(64), [0, 0], 186.2333029),
        _problem("tp318", _offset_from(20, -20), _ellipse(36), [0, 0], 206.375027),
        _problem("tp322", _offset_from(20, -20), _ellipse(0.01), [0, 0], 249.980006),
        _problem("tp344", _hs60_f, _hs60_c, [2] * 3, 0.01628410013),
        _problem("tp345", _hs60_f, _hs60_c, [0] * 3, 0.01628410013),
        _problem("tp373", _tp373_f, _tp373_c, _TP373_START, 6695.04656),
    ]
}
