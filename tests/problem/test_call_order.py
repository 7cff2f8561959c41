"""Models with state rely on the order of the calls, and on where the last one was."""

import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import rosen
from solving import assert_solved, each_backend, ineq, solve

from lmec_scipy._problem import maps


class Can:
    """The least surface for a volume of 2π. `surface` runs the model, and the rest read it."""

    def __init__(self):
        self.x = self.linearised = None

    def surface(self, x):
        self.x = x.copy()
        return x[0] ** 2 + x[0] * x[1]

    def surface_gradient(self, x):
        assert_array_equal(x, self.x)
        self.linearised = x.copy()
        return np.array([2 * x[0] + x[1], x[0]])

    def volume(self, x):
        assert_array_equal(x, self.x)
        return x[0] ** 2 * x[1] - 2

    def volume_gradient(self, x):
        assert_array_equal(x, self.linearised)
        return np.array([2 * x[0] * x[1], x[0] ** 2])

    def solve(self, backend="auto", **options):
        return solve(
            self.surface,
            [4.0, 0.3],
            backend,
            options,
            jac=self.surface_gradient,
            bounds=[(0.1, 10)] * 2,
            constraints=ineq(self.volume, jac=self.volume_gradient),
        )


@each_backend
def test_the_objective_comes_before_the_constraints_and_so_does_its_gradient(backend):
    assert_solved(Can().solve(backend), [1, 2])


@pytest.mark.parametrize("maxiter", [1, 3, 1000])
def test_a_model_is_left_at_the_answer(maxiter):
    can = Can()
    result = can.solve(maxiter=maxiter)
    assert_array_equal(can.x, result.x)


def test_minus_one_workers_are_one_for_each_core(monkeypatch):
    sent = []

    class Executor:
        def __init__(self, count, context):
            self._count = count

        def map(self, fun, points, chunksize):
            sent.append(self._count)
            return map(fun, points)

        def shutdown(self, cancel_futures):
            pass

    monkeypatch.setattr(os, "cpu_count", lambda: 7)
    monkeypatch.setattr(maps, "ProcessPoolExecutor", Executor)
    result = solve(rosen, [0.5, 0.8], options={"workers": -1})
    assert set(sent) == {7}
    assert_array_equal(result.x, solve(rosen, [0.5, 0.8]).x)
