"""What is printed: a result on one screen, and a table and summary that agree with it."""

import copy
import pickle
import pickletools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, OptimizeResult, rosen, rosen_der
from solving import banana, solve

from lmec_scipy import least_squares


@pytest.mark.parametrize("size", [2, 10, 150])
def test_a_result_prints_on_one_screen_and_names_every_field(size):
    rows = LinearConstraint(np.eye(size), 1e-9 * np.arange(size) - 1e5, 0.5)
    result = solve(lambda x: x + 1e7, np.zeros(size), constraints=rows, options={"maxiter": 2})
    result["message"] *= 20
    lines = repr(result).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100 and str(result) == repr(result)
    assert set(result) <= set(repr(result).replace(",", " ").replace(":", " ").split())


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_a_pickled_result_names_no_private_module(protocol):
    result = solve(banana, [-1.2, 1])
    stored = pickle.dumps(result, protocol)
    words = [
        str(word).split()[0] for _, word, _ in pickletools.genops(stored) if "lmec_" in str(word)
    ]
    assert set(words) == {"lmec_scipy"}
    for again in pickle.loads(stored), copy.deepcopy(result):
        assert isinstance(again, OptimizeResult) and repr(again) == repr(result)


def table_and_summary(capsys):
    _, *rows, _, figures, counts = capsys.readouterr().out.splitlines()
    return [row.split() for row in rows], f"{figures} {counts}"


def test_the_table_ends_with_the_figures_of_the_summary_and_the_result(capsys):
    start = np.array([-1.2, 1])
    result = solve(rosen, start, options={"verbose": 1}, bounds=[(-2, 0.5), (-2, 2)])
    (first, *_, last), summary = table_and_summary(capsys)
    assert float(first[4]) == pytest.approx(np.abs(rosen_der(start)).max(), rel=1e-2)
    assert (int(last[1]), last[4]) == (result.nfev, f"{result.optimality:.2e}")
    assert f"optimality {last[4]}" in summary and f" {last[1]} evaluations" in summary


def test_the_table_of_a_fit_counts_as_its_result_does(capsys):
    result = least_squares(banana, [-1.2, 1], verbose=2)
    (first, *_, last), summary = table_and_summary(capsys)
    assert int(first[1]) == 1 < result.history["nfev"][0]  # The history counts differences too.
    assert (int(last[1]), last[4]) == (result.nfev, f"{result.optimality:.2e}")
    assert f"optimality {result.optimality:.2e}" in summary
    assert f" {result.nfev} evaluations" in summary
