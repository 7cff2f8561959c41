"""The same call with and without the swap: what SciPy solves or refuses, so does the swap."""

import warnings

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator
from spellings import CALLS

from lmec_scipy import patch_scipy

#: The draws of each kind. SciPy's trust-constr takes most of the time.
COUNTS = {"SLSQP": 50, "trust-constr": 12, "fmin_slsqp": 15, "least_squares": 50, "curve_fit": 50}
#: How the warnings begin that speak of a call, and not of the course that its run takes.
OF_THE_CALL = "Unknown solver", "Method", "Constraint option", "Equality and", "Setting", "Covar"


def outcome(kind, seed):
    """The call's answer or its error, the warnings that it gave, and the cost that it posed."""
    function, draw = CALLS[kind]
    call, cost = draw(np.random.default_rng([seed, list(CALLS).index(kind)]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = getattr(so, function)(**call)
        except Exception as error:
            answer = error
    heard = {(w.category, str(w.message)) for w in caught}
    return answer, {each for each in heard if each[1].startswith(OF_THE_CALL)}, cost


def assert_same_types(ours, theirs, where):
    """Arrays have the same shape and kind of number. A float may be NumPy's, which is one too."""
    if isinstance(theirs, dict):
        assert set(theirs) <= set(ours), where
        for name in theirs:
            assert_same_types(ours[name], theirs[name], f"{where}.{name}")
    elif isinstance(theirs, list | tuple):
        assert (type(ours), len(ours)) == (type(theirs), len(theirs)), where
        for pair in zip(ours, theirs, strict=True):
            assert_same_types(*pair, where)
    elif isinstance(theirs, LinearOperator):
        assert isinstance(ours, LinearOperator) and ours.shape == theirs.shape, where
    elif sp.issparse(theirs):
        assert sp.issparse(ours) and ours.shape == theirs.shape, where
    elif isinstance(theirs, np.ndarray):
        assert type(ours) is np.ndarray, where
        assert (ours.shape, ours.dtype.kind) == (theirs.shape, theirs.dtype.kind), where
    elif where.endswith("constr_violation"):  # SciPy's is the integer 0 without constraints.
        assert isinstance(ours, np.float64)
    elif where.endswith("success"):  # It was NumPy's bool in older versions.
        assert isinstance(ours, bool)
    else:
        assert isinstance(ours, type(theirs)), f"{where}: {type(ours)}, not {type(theirs)}"


def point_and_success(kind, answer):
    if kind == "curve_fit":
        return answer[0], answer[4] in (1, 2, 3, 4)
    return (answer[0], answer[3] == 0) if kind == "fmin_slsqp" else (answer.x, answer.success)


def compare(kind, theirs, ours):
    """Return whether SciPy solved it."""
    (expected, their_warnings, cost), (answer, our_warnings, _) = theirs, ours
    if isinstance(expected, Exception):
        # The swap also takes a few calls that only an accident stops in SciPy.
        if isinstance(answer, Exception):
            assert (type(answer), str(answer)) == (type(expected), str(expected))
        return False
    if isinstance(answer, Exception):
        raise answer
    their_x, solved = point_and_success(kind, expected)
    if solved:
        x, success = point_and_success(kind, answer)
        assert success and our_warnings == their_warnings
        assert_same_types(answer, expected, kind)
        # SLSQP may gain about its tolerance of 1e-6, times a multiplier, by its violation.
        assert cost(x) <= cost(their_x) + (2e-5 if "slsqp" in kind.lower() else 1e-7)
        if kind == "curve_fit":
            assert_allclose(answer[1], expected[1], rtol=1e-3)
    return solved


@pytest.mark.parametrize("kind", CALLS)
def test_a_call_in_any_spelling(kind):
    seeds = range(COUNTS[kind])
    theirs = [outcome(kind, seed) for seed in seeds]
    with patch_scipy():
        ours = [outcome(kind, seed) for seed in seeds]
    solved = 0
    for seed in seeds:
        print("seed", seed)  # The last one shown is the one that failed.
        solved += compare(kind, theirs[seed], ours[seed])
    assert solved > len(seeds) / 2
