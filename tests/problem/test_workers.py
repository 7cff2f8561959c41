"""Processes are started afresh, and only the objective has to pickle."""

import multiprocessing
import os
import pickle
import sys
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning

from lmec_scipy import least_squares

OFFSET = partial(np.subtract, [5.0, 12.0])
CIRCLE = {"type": "eq", "fun": lambda x: x @ x - 1}


@pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")
def test_no_fork_and_no_trace(monkeypatch):
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("forked"), raising=False)
    before = multiprocessing.get_start_method(allow_none=True)
    result = least_squares(OFFSET, [1, 0], constraints=CIRCLE, workers=np.array(2))
    assert_allclose(result.x, [5 / 13, 12 / 13], atol=1e-6)
    assert multiprocessing.get_start_method(allow_none=True) == before


def test_a_users_map_gets_only_the_constraints_that_it_can_send():
    def sending(fun, points):
        return map(pickle.loads(pickle.dumps(fun)), points)

    result = least_squares(OFFSET, [1, 0], constraints=CIRCLE, workers=sending)
    assert_allclose(result.x, [5 / 13, 12 / 13], atol=1e-6)


def test_an_objective_that_does_not_pickle_is_refused():
    with pytest.raises(TypeError, match="`workers`.*must pickle"):
        least_squares(lambda x: x - 1, [0.0], workers=2)


def test_a_function_typed_into_a_notebook_runs_here(monkeypatch):
    def typed(x):
        return x - 3

    typed.__module__, typed.__qualname__ = "__main__", "typed"
    monkeypatch.setattr(sys.modules["__main__"], "typed", typed, raising=False)
    with pytest.warns(OptimizeWarning, match="runs in this one"):
        assert_allclose(least_squares(typed, [0.0], workers=2).x, 3)
